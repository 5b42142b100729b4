"""The charts of the segments that matter, and annealing runs through them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.devices.program import Problem, Program, take
from hmtm_jax.evidence.anneal import Run, anneal
from hmtm_jax.evidence.charts import Regimes, blank_chart, frames, locate, regimes_at
from hmtm_jax.partition.segmentations import Segment, Table, logsumexp

SHARPNESS = 25.0  # of the boundary between two charts of one segment

Indices = Int[np.ndarray, " slot"]


@dataclass(frozen=True)
class Atlas:
    """Charts, with an estimate of the log evidence that each covers. A segment may have several."""

    charts: Any  # a batch of Chart
    constant: Float[np.ndarray, " chart"]  # added to each annealing weight
    score: Float[np.ndarray, " chart"]
    spread: Float[np.ndarray, " chart"]  # the variance of a log weight
    intercept: Float[np.ndarray, "chart 2"]  # β's mean and standard deviation in the pilot run

    @cached_property
    def by_segment(self) -> dict[Segment, list[int]]:
        found: dict[Segment, list[int]] = {}
        for index, (start, end) in enumerate(self.charts.bounds.tolist()):
            found.setdefault((start, end), []).append(index)
        return found

    def scores(self, power: float = 1.0) -> dict[Segment, float]:
        """Each segment's log evidence; its charts' shares are combined at the given power."""
        return {
            segment: float(
                self.score[own[0]] if len(own) == 1 else logsumexp(power * self.score[own]) / power
            )
            for segment, own in self.by_segment.items()
        }

    def table(self, power: float = 1.0) -> Table:
        return Table.of(self.scores(power))

    @cached_property
    def siblings(self) -> Int[np.ndarray, "chart sibling"]:
        """For each chart, all the charts of its segment, padded with -1."""
        table = np.full((len(self.score), max(map(len, self.by_segment.values()))), -1)
        for own in self.by_segment.values():
            table[own, : len(own)] = own
        return table

    @cached_property
    def _frames(self) -> Float[np.ndarray, "chart rank node"]:
        return frames(self.charts)

    def log_shares(
        self, charts: Indices, positions: Float[np.ndarray, "slot rank node"]
    ) -> Float[np.ndarray, "slot sibling"]:
        """The log probability that positions belong to each sibling of a chart, however they are labelled."""
        siblings = self.siblings[charts]
        closest = ((self._frames[siblings] @ positions.mT[:, None]) ** 2).max(-1)
        suits = np.where(siblings < 0, -np.inf, SHARPNESS * closest.sum(-1))
        return suits - logsumexp(suits)[:, None]


class Weighed(NamedTuple):
    """The end of a batch of annealing runs."""

    log_weight: Float[np.ndarray, " slot"]  # whose mean weight, for forward runs, is the chart's evidence
    log_share: Float[np.ndarray, " slot"]  # the part of it that comes from sharing the segment
    regimes: Regimes
    acceptance: Float[np.ndarray, " slot"]


class Annealer:
    """The compiled annealing program, and the bookkeeping around it."""

    def __init__(self, problem: Problem, slots: int) -> None:
        self.problem = problem
        chart, rank = blank_chart(problem), problem.rank
        item: Any = (chart, chart.centre, False, np.eye(rank), 0.0, np.zeros(2, np.uint32))
        width = problem.placement.width(slots, problem.regime_bytes())
        self.program = Program(anneal, problem, np.int32(0), Run(*item), width)

    def weigh(
        self,
        atlas: Atlas,
        charts: Indices,
        intercepts: Float[np.ndarray, " slot"],
        temperatures: int,
        rng: np.random.Generator,
        current: Regimes | None = None,
    ) -> Weighed:
        """Anneal through each chart. The last runs go in reverse, one from each `current` regime."""
        size, rank = len(charts), self.problem.rank
        batch = take(atlas.charts, charts)
        start = rng.normal(size=batch.centre.shape)
        order = rng.permuted(np.tile(np.arange(rank), (size, 1)), axis=1)
        reverse = np.arange(size) >= size - (0 if current is None else len(current.positions))
        if current is not None:
            start[reverse], order[reverse] = locate(take(batch, reverse), current, rng)
        seeds = rng.integers(1 << 32, size=(size, 2), dtype=np.uint32)
        fields: Any = (batch, start, reverse, np.eye(rank)[order].mT, intercepts, seeds)
        outcome = self.program(temperatures, Run(*fields))
        positions = outcome.positions.copy()
        if current is not None:
            positions[reverse] = current.positions
        share = atlas.log_shares(charts, positions)[atlas.siblings[charts] == charts[:, None]]
        log_weight = outcome.log_weight + atlas.constant[charts] + share
        # A run that broke down must never win: no weight going forward, all of it in reverse.
        log_weight = np.where(np.isfinite(log_weight), log_weight, np.where(reverse, np.inf, -np.inf))
        with np.errstate(over="ignore"):
            regimes = regimes_at(outcome.coordinates, outcome.positions, order)
        return Weighed(log_weight, np.nan_to_num(share), regimes, outcome.acceptance)
