"""The table of segment evidence: a chart for each mode, annealed as long as its error matters."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.dates.segmentations import Segment, logsumexp
from hmtm_jax.devices.program import Problem, stack, take
from hmtm_jax.evidence.anneal import SNAPSHOTS, WIDEST_ANGLE, Annealing, anneal, blank_annealing
from hmtm_jax.evidence.bridge import bridge
from hmtm_jax.evidence.chart import make_chart
from hmtm_jax.evidence.gaussian import Gaussian
from hmtm_jax.starts.fits import MARGIN, Fits
from hmtm_jax.starts.modes import left_out
from hmtm_jax.starts.windows import Windowed

RUNS = 16  # each way; with fewer, the stated error is itself too rough
FEWEST_STEPS = 2 * SNAPSHOTS  # a pilot run then takes two steps between snapshots
MOST_STEPS = 256  # where one chart costs about as much as the chains of one regime
ROUGH_TOLERANCE = 1.0  # nats of error for a segment whose evidence is reported and chooses nothing
ROUNDING = 0.05  # nats of rounding error in a log density, beyond which float64 is used
ROUGH_ROUNDING = 0.15  # the same where many nodes make the runs' own errors several times that
BATCH = 1 << 23  # numbers that the host holds for the runs of one batch of charts


class Entries(NamedTuple):
    """A row for each mode of each segment. A segment's rows are adjacent, best mode first."""

    chart: Any
    gaussian: Any
    intercept: Float[np.ndarray, " row"]
    angle: Float[np.ndarray, " row"]
    steps: Int[np.ndarray, " row"]
    magnitude: Float[np.ndarray, " row"]
    rough: Float[np.ndarray, " row"]  # the mode's score
    log_evidence: Float[np.ndarray, " row"]
    error: Float[np.ndarray, " row"]
    particles: Float[np.ndarray, "row run coordinate"]  # independent draws of θ


class Annealer:
    """The compiled annealing program, in the precision that the data need."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, self._build(problem)

    @staticmethod
    def _build(problem: Problem) -> Windowed:
        width = problem.placement.width(2 * RUNS, problem.regime_bytes())
        return Windowed(anneal, problem, np.int32(0), blank_annealing(problem), width)

    @cached_property
    def _precise(self) -> Windowed:
        return self._build(
            replace(self.problem.in_float64(), rank=self.problem.rank, window=self.problem.window)
        )

    def run(
        self,
        entries: Entries,
        rows: Any,
        start: Any,
        heat: Any,
        steps: int,
        rng: np.random.Generator,
        given: Any = None,
    ) -> Any:
        """A run for each row, from a point in its Gaussian's units, with `given` intercepts or its own."""
        chart, gaussian, intercept, angle = take(entries[:4], rows)
        seeds: Any = rng.integers(1 << 32, size=(len(rows), 2), dtype=np.uint32)
        intercept = intercept if given is None else given
        runs = Annealing(chart, gaussian, intercept, angle, start, heat + np.zeros((len(rows), 2)), seeds)
        rounding = entries.magnitude[rows].max() * np.finfo(self.problem.dtype).eps
        program = (
            self._precise
            if rounding > (ROUGH_ROUNDING if self.problem.is_peaked else ROUNDING)
            else self.program
        )
        outcome = program(steps, runs, chart.bounds)
        constant = gaussian.log_volume() + left_out(program.problem, chart.bounds)
        return outcome._replace(log_weight=outcome.log_weight + constant)


class EvidenceTable:
    """Each segment's log evidence given the intercept, with a standard error."""

    def __init__(self, annealer: Annealer, rng: np.random.Generator, entries: Entries | None = None) -> None:
        self.annealer, self.rng = annealer, rng
        self.entries: Any = entries

    def segments(self) -> list[Segment]:
        """Each row's."""
        return [] if self.entries is None else list(map(tuple, self.entries.chart.bounds.tolist()))

    def rows(self) -> dict[Segment, list[int]]:
        found = defaultdict(list)
        for row, segment in enumerate(self.segments()):
            found[segment].append(row)
        return dict(found)

    def scores(self) -> dict[Segment, float]:
        return {segment: value for segment, (value, _) in self.estimates().items()}

    def estimates(self) -> dict[Segment, tuple[float, float]]:
        """Log evidence and standard error."""
        found = {}
        for segment, rows in self.rows().items():
            value, error = self.entries.log_evidence[rows], self.entries.error[rows]
            total = float(logsumexp(value))
            found[segment] = total, float(np.linalg.norm(np.exp(value - total) * error))
        return found

    def add(self, fits: Fits, segments: Iterable[Segment]) -> None:
        """Chart and estimate the segments that are new, or that now have a clearly higher mode."""
        old = {segment: self.entries.rough[rows[0]] for segment, rows in self.rows().items()}
        due = sorted(s for s in set(segments) if s not in old or fits.modes[s][0].score > old[s] + MARGIN)
        if not due:
            return
        fits.settle(due)
        rotated = [fits.modes[s][k:] + fits.modes[s][:k] for s in due for k in range(len(fits.modes[s]))]
        chart, mean, scale = stack([make_chart(self.annealer.problem, modes) for modes in rotated])
        gaussian, zero = Gaussian.diagonal(mean, scale), np.zeros(len(mean))
        particles = gaussian.colour(self.rng.normal(size=(len(mean), RUNS, mean.shape[1])))
        tuning = zero + fits.intercept, zero + WIDEST_ANGLE / 2, np.full(len(mean), FEWEST_STEPS)
        facts = np.array([(modes[0].magnitude, modes[0].score, 0, np.inf) for modes in rotated]).T
        parts = [Entries._make((chart, gaussian, *tuning, *facts, particles))]
        if old:
            parts.insert(0, take(self.entries, np.array([s not in due for s in self.segments()])))
        self.entries = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        rows = np.arange(len(self.entries.steps))[-len(mean) :]
        self._estimate(rows, pilots=2)  # the first guess may be far off
        self._double(rows)

    def refine(self, allowed: Callable[[], dict[Segment, float]]) -> None:
        """Double the steps of every mode that adds more than the `allowed` error to its segment's."""
        while True:
            entries, scores, limits = self.entries, self.scores(), allowed()
            total, limit = np.array([(scores[s], limits.get(s, np.inf)) for s in self.segments()]).T
            share = np.exp(np.minimum(entries.log_evidence + 2 * entries.error - total, 0))  # at its most
            due = np.flatnonzero((share * entries.error > limit) & (entries.steps < MOST_STEPS))
            if not len(due):
                return
            self._double(due)

    def _double(self, rows: np.ndarray) -> None:
        """Estimate again with twice the steps.

        Runs that are too short give too little, by more than their weights show. That bias about halves
        with each doubling, so a change that chance does not explain is added to the error.
        """
        entries = self.entries
        value, error = entries.log_evidence[rows], entries.error[rows]
        entries.steps[rows] *= 2
        for steps in np.unique(entries.steps[rows]):
            settled = self.annealer.problem.is_peaked and steps == 2 * FEWEST_STEPS  # by the first pilots
            self._estimate(rows[entries.steps[rows] == steps], pilots=0 if settled else 1)
        unexplained = (entries.log_evidence[rows] - value) ** 2 - np.minimum(
            error, 2 * entries.error[rows]
        ) ** 2
        entries.error[rows] = np.sqrt(np.maximum(unexplained, entries.error[rows] ** 2))

    def _estimate(self, rows: np.ndarray, pilots: int) -> None:
        """Refit these rows' Gaussians to pilot runs, then anneal afresh both ways."""
        size = self.entries.particles[0].size + RUNS * self.entries.gaussian.directions[0].size
        for part in np.array_split(rows, min(-(-len(rows) * size // BATCH), len(rows))):
            for _ in range(pilots):
                self._pilot(part)
            posterior = take(self.entries.gaussian, part).whiten(self.entries.particles[part])
            start = np.concatenate([self.rng.normal(size=posterior.shape), posterior], 1)
            weights = self._run(part, start, np.repeat([[0, 1], [1, 0]], RUNS, 0), 1).log_weight
            # A run that broke down counts as the furthest out in its direction.
            low, high = np.nanmin(weights, 1, keepdims=True), np.nanmax(weights, 1, keepdims=True)
            weights = np.where(np.isnan(weights), np.where(np.arange(2 * RUNS) < RUNS, low, high), weights)
            self.entries.log_evidence[part], self.entries.error[part] = bridge(*np.split(weights, 2, 1))

    def _pilot(self, rows: np.ndarray) -> None:
        entries, gaussian = self.entries, take(self.entries.gaussian, rows)
        outcome = self._run(rows, gaussian.whiten(entries.particles[rows]), np.ones((RUNS, 2)), 2)
        entries.particles[rows], entries.angle[rows] = (
            gaussian.colour(outcome.end),
            np.median(outcome.angle, 1),
        )
        draws = (
            x.reshape(len(rows), -1, x.shape[-1]).astype(float) for x in (outcome.points, outcome.slopes)
        )
        for field, values in zip(entries.gaussian, gaussian.refit(*draws), strict=True):
            field[rows] = values

    def _run(self, rows: np.ndarray, start: np.ndarray, heat: np.ndarray, lengths: int) -> Any:
        """Runs with the axes (row, run), of this many times the rows' steps."""
        flat = np.repeat(rows, len(heat)), start.reshape(-1, start.shape[-1]), np.tile(heat, (len(rows), 1))
        outcome = self.annealer.run(self.entries, *flat, lengths * self.entries.steps[rows[0]], self.rng)
        return jax.tree.map(lambda x: x.reshape(*start.shape[:2], *x.shape[1:]), outcome)
