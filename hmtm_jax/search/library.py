"""The fits made so far, and what they suggest about segments that have not been fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.devices.program import Problem, Program
from hmtm_jax.model.optimise import Effort, PointFit, Start, fit_segments
from hmtm_jax.model.score import score_fits
from hmtm_jax.partition.segmentations import Segment, Table

MODES_KEPT = 3  # and twice as many for a small network
MODE_MARGIN = 5.0  # nats below a segment's best fit at which another mode stops mattering

Positions = Float[np.ndarray, "rank node"]


@dataclass(frozen=True)
class Mode:
    """One local optimum for one segment."""

    segment: Segment
    score: float
    overlap: Float[np.ndarray, " rank"]
    fit: Any  # a PointFit for this segment alone, on the host

    def resembles(self, other: "Mode") -> bool:
        """Whether the other has this one's settled columns, or their span if the rules are alike."""
        few, many = sorted((self, other), key=lambda mode: np.count_nonzero(mode.overlap))
        settled = few.overlap > 0
        shared = (few.fit.positions[settled] @ many.fit.positions.T) ** 2
        signal = (few.fit.moments[1] / np.sqrt(few.fit.moments[0]))[settled]
        alike = (np.abs(signal[:, None] - signal) < 10).sum(1) > 1
        missing = 1 - np.where(alike, shared.sum(1), shared.max(1))
        return bool((missing < np.clip(6 * (1 - few.overlap[settled]), 0.1, 0.36)).all())


class Library:
    """Fits segments on request, and keeps the best few modes of each."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.modes: dict[Segment, list[Mode]] = {}
        self.intercept = 0.0
        # Small networks have many local optima and cost little, so they get more starts and segments.
        self.effort = int(np.clip(400 // problem.n_nodes**2, 1, 6))
        item: Any = (np.zeros(2, np.int32), np.zeros((problem.rank, problem.n_nodes)), False)
        width = problem.placement.width(64, problem.regime_bytes())
        self.program = Program(fit_segments, problem, self._effort(0), Start(*item), width)
        self._table: tuple[np.ndarray, np.ndarray] | None = None
        self._lenders: list[Mode] = []
        self._lent = self._shared = 0  # how many lenders `hopes` and `share` have seen

    def _effort(self, steps: int) -> Effort:
        fields: Any = (np.int32(steps), self.intercept)
        return Effort(*fields)

    def fit(self, requests: Iterable[tuple[Segment, Positions | str]], steps: int) -> list[Mode]:
        """Fit each segment from its start: given positions, "spectral" or "random". Returns every fit."""
        requests = list(requests)
        if not requests:
            return []
        bounds = np.array([segment for segment, _ in requests])
        shape = (len(requests), self.problem.n_nodes, self.problem.rank)
        positions = np.linalg.qr(self.rng.normal(size=shape))[0].mT
        for row, (_, start) in enumerate(requests):
            if not isinstance(start, str):
                positions[row] = start
        spectral = np.array([isinstance(start, str) and start == "spectral" for _, start in requests])
        starts: Any = (bounds, positions, spectral)
        fits = self.program(self._effort(steps), Start(*starts))
        scores, overlaps = score_fits(self.problem, bounds, fits)
        found = [
            Mode(requests[k][0], scores[k], overlaps[k], PointFit(*(x[k] for x in fits)))
            for k in np.argsort(-scores)
        ]
        for mode in found:
            if mode.segment not in self.modes or mode.score > self.modes[mode.segment][0].score - MODE_MARGIN:
                self._add(mode)
        return found

    def _add(self, mode: Mode) -> None:
        kept: list[Mode] = []
        rivals = sorted([*self.modes.get(mode.segment, []), mode], key=lambda m: -m.score)
        for other in rivals:
            if not kept or (
                other.score > kept[0].score - MODE_MARGIN and not any(map(other.resembles, kept))
            ):
                kept.append(other)
        self.modes[mode.segment] = kept[: MODES_KEPT * min(self.effort, 2)]
        if kept[0] is mode and (len(rivals) == 1 or mode.score > rivals[1].score + 0.5):
            self._lenders.append(mode)

    def reset(self, intercept: float) -> None:
        """Forget every score, since they were for another intercept."""
        self.modes, self._lenders, self._table, self._shared, self.intercept = {}, [], None, 0, intercept

    def scores(self) -> dict[Segment, float]:
        return {segment: modes[0].score for segment, modes in self.modes.items()}

    def _lend(
        self, lenders: list[Mode], start: np.ndarray, end: np.ndarray, optimism: float = 1
    ) -> Float[np.ndarray, "lender segment"]:
        """Score segments with other segments' parameters, plus what a refit could be expected to gain."""
        first, last = np.array([mode.segment for mode in lenders]).T[..., None]

        def total(by_layer: Any, start: np.ndarray, end: np.ndarray) -> np.ndarray:
            sums = np.pad(np.cumsum(np.nan_to_num(by_layer), 1, dtype=float), ((0, 0), (1, 0)))
            return np.take_along_axis(sums, end, 1) - np.take_along_axis(sums, start, 1)

        by_layer, span = [mode.fit.by_layer for mode in lenders], (start[None], end[None])
        lent = (
            np.array([[mode.score] for mode in lenders])
            - total(by_layer, first, last)
            + total(by_layer, *span)
        )
        if not self.problem.model.student_t:  # the borrower has a noise variance of its own
            count = total(self.problem.count[None], *span) + float(self.problem.prior.c0)
            squares = total([mode.fit.squares for mode in lenders], *span) + float(self.problem.prior.d0)
            noise = squares / count / np.array([[mode.fit.noise_variance] for mode in lenders])
            lent += count / 2 * (noise - 1 - np.log(noise))
        strong = np.array([[np.count_nonzero(mode.overlap)] for mode in lenders])
        ratio = (end - start) / (last - first)
        shared = np.maximum(np.minimum(end, last) - np.maximum(start, first), 0) / (last - first)
        refit = self.problem.rank * np.minimum(ratio + 1 - 2 * shared, 1)
        occam = strong * np.log(ratio)
        return lent + (self.problem.n_nodes - 1) / 2 * (optimism * refit - occam)

    def hopes(self, cuts: Int[np.ndarray, " cut"]) -> Table:
        """Scores for all segments between the cuts: actual where fitted, and optimistic elsewhere."""
        rows, columns = np.triu_indices(len(cuts), 1)
        if self._table is None or not np.array_equal(self._table[0], cuts):
            self._table, self._lent = (cuts, np.full(len(rows), -np.inf)), 0
        best = self._table[1]
        for first in range(self._lent, len(self._lenders), 64):
            lent = self._lend(self._lenders[first : first + 64], cuts[rows], cuts[columns])
            np.maximum(best, lent.max(0), out=best)
        self._lent = len(self._lenders)
        scores = np.full((len(cuts), len(cuts)), -np.inf)
        scores[rows, columns] = best
        place = {cut: index for index, cut in enumerate(cuts.tolist())}
        for (start, end), modes in self.modes.items():
            if start in place and end in place:
                scores[place[start], place[end]] = modes[0].score
        return Table(cuts, scores)

    def sharpest_cuts(self, count: int) -> list[int]:
        """The layers at which the fit that suits a layer best most clearly gives way to another."""
        by_layer = np.nan_to_num([modes[0].fit.by_layer for modes in self.modes.values()])
        regret = by_layer.max(0) - by_layer
        suited, time = by_layer.argmax(0), np.arange(1, self.problem.n_layers)
        change = np.minimum(regret[suited[:-1], time], regret[suited[1:], time - 1])
        return time[np.argsort(-change)[:count]].tolist()

    def share(self, steps: int) -> None:
        """Refit every segment that a recent fit of another segment suits better than its own."""
        lenders, self._shared = self._lenders[self._shared :], len(self._lenders)
        if not lenders:
            return
        scores = self.scores()
        segments = list(scores)
        starts, ends = np.array(segments).T
        lent = self._lend(lenders, starts, ends, optimism=0)
        beaten = np.flatnonzero(lent.max(0) > np.array(list(scores.values())) + self.problem.n_nodes / 2)
        self.fit([(segments[k], lenders[lent[:, k].argmax()].fit.positions) for k in beaten], steps)

    def borrowed_starts(self, segments: list[Segment], count: int) -> list[tuple[Segment, Positions]]:
        """For each segment, the positions of the other segments that suit it best."""
        if not segments:
            return []
        lenders = [modes[0] for modes in self.modes.values()]
        order = np.argsort(-self._lend(lenders, *np.array(segments).T), 0)[:count]
        return [
            (segment, lenders[k].fit.positions)
            for row in order
            for segment, k in zip(segments, row, strict=True)
        ]
