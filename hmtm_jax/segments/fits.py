"""Point fits of segments on request, keeping the best few modes of each."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from hmtm_jax.devices.program import Problem, Program
from hmtm_jax.model.modes import Mode, describe, mean_dyad
from hmtm_jax.model.optimise import Effort, Start, fit_segments
from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.segments.chart import MODES

WIDTH = 64  # fits per call; enough to hide the cost of a call
QUICK_STEPS = 15  # enough to tell which optimum a start leads to
FULL_STEPS = 60  # enough to reach it
RANDOM_STARTS = 11  # an optimum that a quarter of them lead to is then missed one time in 24
MARGIN = 6.0  # nats below a segment's best mode, where another holds 0.2% of its evidence
SAME = 0.8  # the cosine above which two columns are at one peak

Request = tuple[Segment, Float[np.ndarray, "rank node"] | str]


class Fits:
    """The modes found so far, given an intercept. Two of these with different generators are independent."""

    def __init__(self, problem: Problem, rng: np.random.Generator, intercept: float | None = None) -> None:
        self.problem, self.rng = problem, rng
        self.intercept = mean_dyad(problem) if intercept is None else intercept
        self.modes: dict[Segment, list[Mode]] = {}  # best first
        item: Any = (np.zeros(2, np.int32), np.zeros((problem.rank, problem.n_nodes)), False)
        width = problem.placement.width(WIDTH, problem.regime_bytes())
        self.program = Program(fit_segments, problem, self._effort(0), Start(*item), width)

    def _effort(self, steps: int) -> Effort:
        fields: Any = (np.int32(steps), self.intercept)
        return Effort(*fields)

    def fit(self, requests: Iterable[Request], steps: int) -> list[Mode]:
        """Fit each segment from its start: given positions, "spectral" or "random". Returns every fit."""
        if not (requests := list(requests)):
            return []
        segments, starts = map(list, zip(*requests, strict=True))
        shape = (len(requests), self.problem.n_nodes, self.problem.rank)
        positions = np.linalg.qr(self.rng.normal(size=shape))[0].mT
        for row, start in enumerate(starts):
            if not isinstance(start, str):
                positions[row] = start
        spectral = np.array([isinstance(start, str) and start == "spectral" for start in starts])
        fields: Any = (np.array(segments), positions, spectral)
        found = describe(self.problem, segments, self.program(self._effort(steps), Start(*fields)))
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
                    and not any(_alike(other, m) for m in kept)
                ):
                    kept.append(other)

    def settle(self, segments: Iterable[Segment]) -> None:
        """Fit these segments from many starts, and take their best modes to convergence."""
        segments = list(segments)
        starts = ["spectral", *["random"] * RANDOM_STARTS]
        self.fit([(s, start) for s in segments for start in starts], 2 * QUICK_STEPS)
        self.fit([(s, m.positions) for s in segments for m in self.modes[s]], FULL_STEPS)

    def scores(self) -> dict[Segment, float]:
        return {segment: modes[0].score for segment, modes in self.modes.items()}


def _alike(first: Mode, second: Mode) -> bool:
    """Whether one's settled columns all lie in the other's span."""
    few, many = sorted((first, second), key=lambda mode: np.count_nonzero(mode.overlap))
    span = np.linalg.qr(np.nan_to_num(many.positions).T)[0]
    inside = ((few.positions @ span) ** 2).sum(1)
    # A sharp column is another one at a smaller angle: here, six times its own squared error.
    return bool(((inside > np.clip(1 - 6 * (1 - few.overlap), SAME**2, 0.9)) | (few.overlap == 0)).all())
