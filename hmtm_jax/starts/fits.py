"""Point fits of segments on request, keeping the best few modes of each."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.devices.program import Problem
from hmtm_jax.sampler.state import Layers, Model, Prior
from hmtm_jax.starts.modes import Mode, describe, mean_dyad, orthonormal
from hmtm_jax.starts.optimise import Effort, PointFit, Start, fit_segments
from hmtm_jax.starts.windows import Windowed, window

CPU_WIDTH, WIDTH = 24, 256  # fits at a time: enough to hide the launches. An idle place costs a CPU time.
PEAKED_WIDTH = 2  # where each segment has one start, and so there are few fits to make
QUICK_STEPS = 14  # enough to tell which optimum a start leads to
FULL_STEPS = 60  # enough to reach it
RANDOM_STARTS = 11  # an optimum that a quarter of them lead to is then missed one time in 24
MODES = 4  # the most that are kept for one segment; each costs a chart of the evidence
MARGIN = 6.0  # nats below a segment's best mode, where another holds 0.2% of its evidence

Request = tuple[Segment, Float[np.ndarray, "rank node"] | str]


def _cross(modes: list[Mode]) -> Float[np.ndarray, "rank node"]:
    """The strongest distinct columns of all these fits of a segment, completed from the first.

    Where there are more patterns than columns, few starts reach the best set, though many reach a part of it.
    """
    kind = modes[0].kind
    chosen: list[np.ndarray] = []
    columns = np.nan_to_num(np.concatenate([mode.positions[: mode.rank] for mode in modes]))
    strength = np.concatenate(
        [mode.fit.moments[2, : mode.rank] / mode.fit.precision.mean() for mode in modes]
    )
    for column in columns[np.argsort(-strength)]:
        if sum((kind.total(column * other) ** 2).mean() for other in chosen) < 0.5:  # mostly new
            chosen.append(column)
    chosen = chosen[: modes[0].rank]
    return kind.each(orthonormal, np.array([*chosen, *modes[0].positions[len(chosen) :]]))


def _fit_in_window(
    length: int,
    layers: Layers,
    prior: Prior,
    model: Model,
    shared: tuple[Int[Array, ""], Effort],
    start: Start,
) -> PointFit:
    first, effort = shared
    fit = fit_segments(
        window(layers, first, length), prior, model, effort, start._replace(bounds=start.bounds - first)
    )
    blank = jnp.zeros((len(start.bounds), len(layers.n_dyads)), fit.by_layer.dtype)
    return fit._replace(by_layer=jax.lax.dynamic_update_slice_in_dim(blank, fit.by_layer, first, 1))


def _twins(mode: Mode) -> Iterator[Float[np.ndarray, "rank node"]]:
    """The other optimum of each column that mostly fits one hub's ties.

    Negating the rule and the hub's own entries keeps those ties, and negates the rest of the pattern. The
    hub's tie to itself would tell the two apart, but is never observed. No small step leads across.
    """
    kind = mode.kind
    for column in range(mode.rank if kind.hollow else 0):
        sent, received = kind.ends(mode.positions[column] ** 2)
        hub = np.argmax(own := sent * (1 - received) + received * (1 - sent))
        if own[hub] > (1 - sent[hub]) * (1 - received[hub]):
            twin = mode.positions.copy()
            for side in kind.split(twin[column]):
                side[hub] *= -1
            yield twin


class Fits:
    """The modes found so far, given an intercept. Two of these with different generators are independent."""

    def __init__(self, problem: Problem, rng: np.random.Generator, intercept: float | None = None) -> None:
        self.problem, self.rng = problem, rng
        self.intercept = mean_dyad(problem) if intercept is None else intercept
        self.modes: dict[Segment, list[Mode]] = {}  # best first
        self.settled: set[Segment] = set()
        item: Any = (
            np.zeros(2, np.int32),
            np.zeros((problem.rank, problem.n_nodes)),
            False,
            np.ones(problem.rank, bool),
        )
        wanted = PEAKED_WIDTH if problem.is_peaked else CPU_WIDTH
        width = problem.placement.width(wanted if problem.placement.on_cpu else WIDTH, problem.regime_bytes())
        self.program = Windowed(_fit_in_window, problem, self._effort(0), Start(*item), width)

    @classmethod
    def pooled(cls, searches: list["Fits"], rng: np.random.Generator) -> "Fits":
        """All that these have found."""
        fits = cls(searches[0].problem, rng, searches[0].intercept)
        fits.add(mode for search in searches for modes in search.modes.values() for mode in modes)
        fits.settled.update(*(search.settled for search in searches))
        return fits

    def given(self, intercept: float, segments: Iterable[Segment]) -> "Fits":
        """These segments' modes, refitted for another intercept."""
        fits = Fits(self.problem, self.rng, intercept)
        fits.fit([(s, mode.positions) for s in segments for mode in self.modes.get(s, ())], 2 * QUICK_STEPS)
        return fits

    def _effort(self, steps: int) -> Effort:
        fields: Any = (np.int32(steps), self.intercept)
        return Effort(*fields)

    def fit(self, requests: Iterable[Request], steps: int) -> list[Mode]:
        """Fit each segment from its start: given positions, "spectral" or "random". Returns every fit."""
        if not (requests := list(requests)):
            return []
        segments, starts = map(list, zip(*requests, strict=True))
        shape = (len(requests), self.problem.n_nodes, self.problem.rank)
        positions = self.problem.kind.each(orthonormal, self.rng.normal(size=shape).mT)
        for row, start in enumerate(starts):
            if not isinstance(start, str):
                positions[row] = start
        spectral = np.array([isinstance(start, str) and start == "spectral" for start in starts])
        ranks = np.array(list(map(self.problem.own_rank or (lambda _: self.problem.rank), segments)))
        fields: Any = (np.array(segments), positions, spectral, np.arange(self.problem.rank) < ranks[:, None])
        found = describe(self.problem, segments, self.program(self._effort(steps), Start(*fields), fields[0]))
        self.add(found)
        return found

    def add(self, found: Iterable[Mode]) -> None:
        """Keep those that are among the best distinct modes of their segments."""
        for mode in found:
            best, *others = sorted([*self.modes.get(mode.segment, []), mode], key=lambda m: -m.score)
            kept = self.modes[mode.segment] = [best]
            for other in others:
                if (
                    other.score > best.score - MARGIN
                    and len(kept) < MODES
                    and not any(map(other.resembles, kept))
                ):
                    kept.append(other)

    def settle(self, segments: Iterable[Segment]) -> set[Segment]:
        """Fit from many starts, and take the best modes to convergence. Returns the new segments."""
        new, peaked = sorted(set(segments) - self.settled), self.problem.is_peaked
        if peaked:
            self.fit([(s, "spectral") for s in new], QUICK_STEPS)
        else:
            starts = ["spectral", *["random"] * RANDOM_STARTS]
            found = self.fit([(s, start) for s in new for start in starts], 2 * QUICK_STEPS)
            crossed = [(s, _cross([*self.modes[s], *(m for m in found if m.segment == s)])) for s in new]
            self.fit(crossed, 2 * QUICK_STEPS)
        self.settled.update(moving := new)
        steps = QUICK_STEPS if peaked else FULL_STEPS
        while moving:
            bar = {s: self.modes[s][0].score + self.problem.resolution for s in moving}
            self.fit([(s, mode.positions) for s in moving for mode in self.modes[s]], steps)
            if self.problem.own_rank:  # otherwise a column may fit noise, and then has many more optima
                stalled = [s for s in moving if self.modes[s][0].score <= bar[s]]
                self.fit([(s, twin) for s in stalled for twin in _twins(self.modes[s][0])], steps)
            moving = [s for s in moving if self.modes[s][0].score > bar[s]]
        return set(new)

    def scores(self) -> dict[Segment, float]:
        return {segment: modes[0].score for segment, modes in self.modes.items()}
