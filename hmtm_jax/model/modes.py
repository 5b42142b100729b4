"""Point fits on the host: what a search compares, where a chart begins, and where a chain starts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.model.absent import complete, observed_nodes
from hmtm_jax.model.optimise import PointFit
from hmtm_jax.model.score import score_fits
from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.sampler.prepare import make_state
from hmtm_jax.sampler.state import State


@dataclass(frozen=True)
class Mode:
    """One local optimum for one segment."""

    segment: Segment
    score: float  # a rough log evidence, less the layers' `baseline`
    overlap: Float[np.ndarray, " rank"]  # each column's squared cosine with the truth; 0 if it fits noise
    fit: Any  # a PointFit for this segment alone

    @property
    def positions(self) -> Float[np.ndarray, "rank node"]:
        return self.fit.positions

    @property
    def height(self) -> float:
        """The log likelihood, which compares fits of one segment more finely than the score does."""
        return float(np.nan_to_num(self.fit.by_layer[slice(*self.segment)].sum(dtype=float), nan=-np.inf))

    @property
    def order(self) -> np.ndarray:
        """The columns, strongest first."""
        return np.lexsort((-self.fit.moments[2], -self.overlap))

    @property
    def magnitude(self) -> float:
        """The size in nats of the terms that cancel in `log_joint`."""
        return float(self.fit.moments[2].sum(dtype=float)) / 2


def describe(problem: Problem, segments: list[Segment], fits: PointFit) -> list[Mode]:
    """The modes for a batch of point fits."""
    scores, overlaps = score_fits(problem, np.array(segments), fits)
    each = map(PointFit._make, zip(*fits, strict=True))
    return list(map(Mode, segments, scores, overlaps, each))


def blank_mode(problem: Problem) -> Mode:
    """A mode of the right shapes, for compiling before there is a real one."""
    rank, times = problem.rank, problem.n_layers
    shapes: Any = rank, rank, (), times, times, times, (3, rank)
    fields: Any = np.eye(rank, problem.n_nodes) + 1, *map(np.ones, shapes)
    return Mode((0, times), 0.0, np.zeros(rank), PointFit(*fields))


def mean_dyad(problem: Problem) -> float:
    """A first guess at the intercept."""
    return float(np.sum(problem.layers.total) / problem.count.sum()) if problem.model.intercept else 0.0


def exposure(problem: Problem, segment: Segment) -> Float[np.ndarray, " node"]:
    """How much a segment observes each node: 0 for an absent one, and 1 on average for the others."""
    if problem.layers.partners is None:
        return np.ones(problem.n_nodes)
    dyads = np.asarray(problem.layers.partners)[slice(*segment)].sum(0, dtype=float)
    present = observed_nodes(dyads, problem.rank)
    dyads = present * np.maximum(dyads, 1)
    return dyads / dyads[present].mean()


def scalars_at(problem: Problem, mode: Mode) -> Float[np.ndarray, "2 scalar"]:
    """A mode's `Regime.scalars`, strongest column first, and a guess at their spread; 0 if one is unused."""
    prior, fit, (start, end) = problem.prior, mode.fit, mode.segment
    share = np.mean(exposure(problem, mode.segment) > 0)
    values = [*fit.rule_variance[mode.order] / share**2, fit.noise_variance]
    terms = [*[prior.v0 + end - start] * problem.rank, prior.c0 + problem.count[start:end].sum()]
    if problem.model.student_t:
        terms[-1] = prior.c0 + prior.nu0 * (end - start)
        values += list(fit.precision)
        terms += [prior.nu0 + n if start <= t < end else np.inf for t, n in enumerate(problem.count)]
    return np.array([np.log(np.array(values, float)), np.sqrt(2 / np.array(terms, float))])


def start_state(problem: Problem, modes: list[Mode], regimes: int, intercept: float) -> State:
    """A chain's state at the modes of a segmentation, padded to this many regimes."""
    fits = [complete(mode.fit, exposure(problem, mode.segment) > 0) for mode in modes]
    padded = stack([*fits, *fits[-1:] * (regimes - len(fits))])
    breaks, time = [mode.segment[0] for mode in modes[1:]], np.arange(problem.n_layers)
    regime = np.searchsorted(breaks, time, "right")
    weights = padded.precision * padded.noise_variance[:, None]
    return make_state(
        padded.positions,
        breaks,
        problem.n_layers,
        rules=padded.rule_mean[regime].T,
        rule_mean=padded.rule_mean,
        rule_variance=padded.rule_variance,
        noise_variance=padded.noise_variance,
        layer_weight=weights[regime, time] if problem.model.student_t else np.ones(problem.n_layers),
        intercept=intercept,
    )
