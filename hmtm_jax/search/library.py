"""The fits made so far, and what they suggest about segments that have not been fitted."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.devices.program import Problem, Program
from hmtm_jax.search.optimise import Effort, PointFit, Start, fit_segments
from hmtm_jax.search.score import score_fits
from hmtm_jax.search.segmentations import Segment, Table

MODES_KEPT = 3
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
        """Whether the well-determined columns of the one with fewer lie in the span of the other."""
        few, many = sorted((self, other), key=lambda mode: (mode.overlap > 0).sum())
        inside = ((few.fit.positions[few.overlap > 0] @ many.fit.positions.T) ** 2).sum(1)
        return bool((inside > 0.64).all())


class Library:
    """Fits segments on request, and keeps the best few modes of each."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng = problem, rng
        self.modes: dict[Segment, list[Mode]] = {}
        self.intercept = 0.0
        item: Any = (np.zeros(2, np.int32), np.zeros((problem.rank, problem.n_nodes)), False)
        width = problem.placement.width(64, problem.regime_bytes())
        self.program = Program(fit_segments, problem, self._effort(0), Start(*item), width)
        self._table: tuple[np.ndarray, np.ndarray] | None = None
        self._lenders: list[Mode] = []
        self._lent = 0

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
        for other in sorted([*self.modes.get(mode.segment, []), mode], key=lambda m: -m.score):
            if not kept or (
                other.score > kept[0].score - MODE_MARGIN and not any(map(other.resembles, kept))
            ):
                kept.append(other)
        self.modes[mode.segment] = kept[:MODES_KEPT]
        if kept[0] is mode:
            self._lenders.append(mode)

    def reset(self, intercept: float) -> None:
        """Forget every score, since they were for another intercept."""
        self.modes, self._lenders, self._table, self.intercept = {}, [], None, intercept

    def scores(self) -> dict[Segment, float]:
        return {segment: modes[0].score for segment, modes in self.modes.items()}

    def _lend(
        self, lenders: list[Mode], start: np.ndarray, end: np.ndarray
    ) -> Float[np.ndarray, "lender segment"]:
        """Score segments with other segments' parameters, plus what a refit could be expected to gain."""
        first, last = np.array([mode.segment for mode in lenders]).T[..., None]
        sums = np.pad(np.cumsum([mode.fit.by_layer for mode in lenders], 1, dtype=float), ((0, 0), (1, 0)))
        sums = np.nan_to_num(sums)
        own = np.take_along_axis(sums, last, 1) - np.take_along_axis(sums, first, 1)
        base = np.array([[mode.score] for mode in lenders]) - own
        strong = np.array([[np.count_nonzero(mode.overlap)] for mode in lenders])
        ratio = (end - start) / (last - first)
        shared = np.maximum(np.minimum(end, last) - np.maximum(start, first), 0) / (last - first)
        refit = self.problem.rank * np.minimum(ratio + 1 - 2 * shared, 1)
        occam = strong * np.log(ratio)
        return base + sums[:, end] - sums[:, start] + (self.problem.n_nodes - 1) / 2 * (refit - occam)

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
