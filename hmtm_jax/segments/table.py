"""The table of segment evidence: a chart for each mode, annealed as long as its error matters."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.devices.program import Problem, Program, stack, take
from hmtm_jax.partition.segmentations import Segment, logsumexp
from hmtm_jax.sampler.likelihood import baseline
from hmtm_jax.segments.anneal import SNAPSHOTS, WIDEST_ANGLE, Annealing, anneal, blank_annealing
from hmtm_jax.segments.bridge import bridge
from hmtm_jax.segments.chart import make_chart
from hmtm_jax.segments.fits import Fits
from hmtm_jax.segments.gaussian import Gaussian

RUNS = 16  # each way; with fewer, the stated error is itself too rough
FEWEST_STEPS = 2 * SNAPSHOTS  # a pilot run then takes two steps between snapshots
MOST_STEPS = 256  # where one chart costs about as much as the chains of one regime
ROUNDING = 0.05  # nats of rounding error in a log density, beyond which float64 is used
BATCH = 1 << 23  # numbers that the host holds for the runs of one batch of charts


class Entries(NamedTuple):
    """A row for each mode of each segment. A segment's rows are adjacent, best mode first."""

    chart: Any
    gaussian: Any
    intercept: Float[np.ndarray, " row"]
    angle: Float[np.ndarray, " row"]
    steps: Int[np.ndarray, " row"]
    magnitude: Float[np.ndarray, " row"]
    log_evidence: Float[np.ndarray, " row"]
    error: Float[np.ndarray, " row"]
    particles: Float[np.ndarray, "row run coordinate"]  # independent draws of θ


class Annealer:
    """The compiled annealing program, in the precision that the data need."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._programs: dict[bool, tuple[Program, np.ndarray]] = {}
        self.program(False)  # compiles while other work goes on

    def program(self, precise: bool) -> tuple[Program, Float[np.ndarray, " cut"]]:
        """The program, and the running sum over the layers of what its log densities leave out."""
        if precise not in self._programs:
            problem = self.problem.in_float64() if precise else self.problem
            width = problem.placement.width(2 * RUNS, problem.regime_bytes())
            item = blank_annealing(problem)
            left_out = baseline(problem.count, np.asarray(problem.layers.energy))
            self._programs[precise] = (
                Program(anneal, problem, np.int32(0), item, width),
                np.cumsum([0, *left_out]),
            )
        return self._programs[precise]

    def run(
        self, entries: Entries, rows: Any, start: Any, heat: Any, steps: int, rng: np.random.Generator
    ) -> Any:
        """A run for each of these rows, from a point in its Gaussian's units. The weights are complete."""
        chart, gaussian, intercept, angle = take(entries[:4], rows)
        seeds: Any = rng.integers(1 << 32, size=(len(rows), 2), dtype=np.uint32)
        runs = Annealing(chart, gaussian, intercept, angle, start, heat + np.zeros((len(rows), 2)), seeds)
        rounding = entries.magnitude[rows].max() * np.finfo(self.problem.dtype).eps
        program, left_out = self.program(bool(rounding > ROUNDING))
        outcome = program(steps, runs)
        constant = gaussian.log_volume() + np.diff(left_out[chart.bounds])[:, 0]
        return outcome._replace(log_weight=outcome.log_weight + constant)


class EvidenceTable:
    """Each segment's log evidence given the intercept, with a standard error."""

    def __init__(self, annealer: Annealer, rng: np.random.Generator, entries: Entries | None = None) -> None:
        self.annealer, self.rng = annealer, rng
        self.entries: Any = entries

    def rows(self) -> dict[Segment, list[int]]:
        found = defaultdict(list)
        for row, (start, end) in enumerate(
            [] if self.entries is None else self.entries.chart.bounds.tolist()
        ):
            found[start, end].append(row)
        return dict(found)

    def estimates(self) -> dict[Segment, tuple[float, float]]:
        """Log evidence and standard error."""
        found = {}
        for segment, rows in self.rows().items():
            value, error = self.entries.log_evidence[rows], self.entries.error[rows]
            total = float(logsumexp(value))
            found[segment] = total, float(np.linalg.norm(np.exp(value - total) * error))
        return found

    def add(self, fits: Fits, segments: Iterable[Segment]) -> None:
        """Chart the modes of those segments that are new, and estimate their evidence."""
        fresh = [fits.modes[segment] for segment in sorted(set(segments) - set(self.rows()))]
        rotated = [modes[k:] + modes[:k] for modes in fresh for k in range(len(modes))]
        if not rotated:
            return
        chart, mean, scale = stack([make_chart(self.annealer.problem, modes) for modes in rotated])
        gaussian, zero = Gaussian.diagonal(mean, scale), np.zeros(len(mean))
        particles = gaussian.colour(self.rng.normal(size=(len(mean), RUNS, mean.shape[1])))
        steps, magnitude = np.full(len(mean), FEWEST_STEPS), np.array([m[0].magnitude for m in rotated])
        new = Entries(
            chart,
            gaussian,
            zero + fits.intercept,
            zero + WIDEST_ANGLE / 2,
            steps,
            magnitude,
            zero,
            zero + np.inf,
            particles,
        )
        known = 0 if self.entries is None else len(self.entries.steps)
        self.entries = jax.tree.map(lambda *x: np.concatenate(x), self.entries, new) if known else new
        rows = known + np.arange(len(mean))
        self._estimate(rows, pilots=2)  # the first guess may be far off
        self._double(rows)

    def refine(self, allowed: Callable[[], dict[Segment, float]]) -> None:
        """Double the steps of every mode that adds more than the `allowed` error to its segment's."""
        while True:
            entries, estimates, limits = self.entries, self.estimates(), allowed()
            total, limit = np.array(
                [(estimates[a, b][0], limits.get((a, b), np.inf)) for a, b in entries.chart.bounds.tolist()]
            ).T
            share = np.exp(np.minimum(entries.log_evidence + 2 * entries.error - total, 0))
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
            self._estimate(rows[entries.steps[rows] == steps], pilots=1)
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
