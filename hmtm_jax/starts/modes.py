"""Point fits on the host: what a search compares, where a chart begins, and where a chain starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.likelihood import baseline
from hmtm_jax.sampler.prepare import make_state
from hmtm_jax.sampler.state import State, switched_on
from hmtm_jax.starts.absent import complete, observed_nodes
from hmtm_jax.starts.effects import as_effects, count_effects
from hmtm_jax.starts.optimise import PointFit
from hmtm_jax.starts.score import score_fits

SAME = 0.8  # the cosine above which two loose columns are at one peak


@dataclass(frozen=True)
class Mode:
    """One local optimum for one segment."""

    segment: Segment
    score: float  # a rough log evidence
    overlap: Float[np.ndarray, " rank"]  # each column's squared cosine with the truth; 0 if it fits noise
    fit: Any  # a PointFit for this segment alone
    kind: Kind
    excess: float = 0.0  # the size in nats of the terms that reciprocity and covariates bring

    @property
    def rank(self) -> int:
        """The number of columns that are switched on. They come first."""
        return int(switched_on(self.fit.rule_variance).sum())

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
        return np.lexsort((-self.fit.moments[2], -self.overlap, ~switched_on(self.fit.rule_variance)))

    @property
    def magnitude(self) -> float:
        """The size in nats of the terms that cancel in `log_joint`."""
        return float(self.fit.moments[2].sum(dtype=float)) / 2 + self.excess

    @cached_property
    def overlaps(self) -> list[Float[np.ndarray, " rank"]]:
        """Each side's own, of which `overlap` is the geometric mean. The longer side has the lower."""
        if not self.kind.two_sided:
            return [self.overlap]
        ratio, product = (
            np.divide(*(side.shape[1] for side in self.kind.ends(self.positions))),
            self.overlap**2,
        )
        return [
            np.sqrt(((r - 1) * product / 2) ** 2 + r * product) - (r - 1) * product / 2
            for r in (1 / ratio, ratio)
        ]

    @cached_property
    def _spans(self) -> list[Float[np.ndarray, "node rank"]]:
        return [np.linalg.qr(side.T)[0] for side in self.kind.split(np.nan_to_num(self.positions))]

    @cached_property
    def _reach(self) -> Float[np.ndarray, "side rank"]:
        """The squared cosine that a column needs with another fit: within six times its own squared error."""
        return np.where(self.overlap > 0, np.clip(1 - 6 * (1 - np.array(self.overlaps)), SAME**2, 0.9), -1)

    def resembles(self, other: "Mode") -> bool:
        """Whether the settled columns of the one that has fewer all lie in the other's span."""
        few, many = sorted((self, other), key=lambda mode: np.count_nonzero(mode.overlap))
        inside = map(np.matmul, self.kind.split(few.positions), many._spans)
        return bool(((np.array(list(inside)) ** 2).sum(2) > few._reach).all())


def left_out(problem: Problem, bounds: Int[np.ndarray, "segment 2"]) -> Float[np.ndarray, " segment"]:
    """What the log densities on the devices leave out for each segment. It depends on no parameter."""
    by_layer = baseline(problem.count, np.asarray(problem.layers.energy))
    return np.diff(np.insert(np.cumsum(by_layer), 0, 0)[bounds])[:, 0]


def describe(problem: Problem, segments: list[Segment], fits: PointFit) -> list[Mode]:
    """The modes for a batch of point fits."""
    scores, overlaps = score_fits(problem, np.array(segments), fits)
    scores += left_out(problem, np.array(segments))
    each = map(PointFit._make, zip(*fits, strict=True))
    return [
        Mode(segment, score, cosine, fit, problem.kind, _excess(problem, segment, fit))
        for segment, score, cosine, fit in zip(segments, scores, overlaps, each, strict=True)
    ]


def _excess(problem: Problem, segment: Segment, fit: Any) -> float:
    if problem.layers.products is None:
        return 0.0
    reciprocity = as_effects(problem.layers, fit.effects[0]).reciprocity
    energy = (fit.precision * np.asarray(problem.layers.energy))[slice(*segment)].sum(dtype=float)
    return float(energy / 2 / (1 - (reciprocity or 0) ** 2))


def blank_mode(problem: Problem) -> Mode:
    """A mode of the right shapes, for compiling before there is a real one."""
    rank, times = problem.rank, problem.n_layers
    shapes: Any = rank, rank, (), times, times, (3, rank), (2, count_effects(problem.layers))
    fields: Any = (
        problem.kind.each(lambda x: x + np.eye(*x.shape), np.ones((rank, problem.n_nodes))),
        *map(np.ones, shapes),
    )
    return Mode((0, times), 0.0, np.zeros(rank), PointFit(*fields), problem.kind)


def mean_dyad(problem: Problem) -> float:
    """A first guess at the intercept, by least squares."""
    if not problem.model.intercept:
        return 0.0
    if not problem.covariates:
        return float(np.sum(problem.layers.total) / problem.count.sum())
    products = np.delete(np.asarray(problem.layers.products, float)[::2].sum((0, -1)), 1, 0)
    return float(np.linalg.lstsq(np.delete(products, 1, 1), products[:, 1])[0][0])


def exposure(problem: Problem, segment: Segment) -> Float[np.ndarray, " node"]:
    """How much a segment observes each node: 0 for an absent one, and 1 on average for the others."""
    if problem.layers.partners is None:
        return np.ones(problem.n_nodes)
    dyads = np.asarray(problem.layers.partners)[slice(*segment)].sum(0, dtype=float)
    present = observed_nodes(problem.kind, dyads, problem.rank)
    dyads = present * np.maximum(dyads, 1)
    return dyads * problem.kind.total(present) / problem.kind.total(dyads)


def scalars_at(problem: Problem, mode: Mode) -> Float[np.ndarray, "2 scalar"]:
    """A mode's `Regime.scalars`, strongest column first, and a guess at their spread; 0 if one is unused."""
    prior, fit, (start, end) = problem.prior, mode.fit, mode.segment
    left, right = (np.mean(side > 0) for side in problem.kind.ends(exposure(problem, mode.segment)))
    values = [*fit.rule_variance[mode.order] / (left * right), fit.noise_variance]
    terms = [
        *np.where(np.arange(problem.rank) < mode.rank, prior.v0 + end - start, np.inf),
        prior.c0 + problem.count[start:end].sum(),
    ]
    if problem.model.student_t:
        terms[-1] = prior.c0 + prior.nu0 * (end - start)
        values += list(fit.precision)
        terms += [prior.nu0 + n if start <= t < end else np.inf for t, n in enumerate(problem.count)]
    variances = np.array([np.log(np.array(values, float)), np.sqrt(2 / np.array(terms, float))])
    return np.hstack([variances[:, : problem.rank + 1], fit.effects, variances[:, problem.rank + 1 :]])


def start_state(problem: Problem, modes: list[Mode], regimes: int, intercept: float) -> State:
    """A chain's state at the modes of a segmentation, padded to this many regimes."""
    fits = [complete(problem.kind, mode.fit, exposure(problem, mode.segment) > 0) for mode in modes]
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
        **as_effects(problem.layers, padded.effects[:, 0])._asdict(),
    )


def orthonormal(columns: Float[np.ndarray, "... rank node"]) -> Float[np.ndarray, "... rank node"]:
    """Gram-Schmidt, so that each column keeps its sign."""
    basis, triangle = np.linalg.qr(columns.mT)
    return basis.mT * np.where(np.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1, 1)[..., None]


def scattered(state: State, modes: list[Mode], rng: np.random.Generator) -> State:
    """With each column as far from its mode as a draw would be.

    In many dimensions the mode is far from every draw. Steps from it would be refused until they were tiny.
    """
    positions = np.array(state.positions)
    for columns, mode in zip(positions, modes, strict=False):
        for side, overlap in zip(mode.kind.split(columns), mode.overlaps, strict=True):
            kept = np.maximum(overlap, 0.5)[:, None]  # a weak column still starts near its mode
            moved = np.sqrt(kept) * side + np.sqrt((1 - kept) / side.shape[1]) * rng.normal(size=side.shape)
            side[:] = orthonormal(moved)
    return state._replace(positions=positions)  # type: ignore[arg-type]


def mean_layer(problem: Problem, states: Any, regime: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A regime's mean fitted layer Σ_r v_r u_r w_r' in each state, as u and w without absent nodes, and v."""
    time, bounds = np.arange(problem.n_layers), np.insert(states.ends, 0, 0, -1)[..., regime : regime + 2]
    member = (bounds[..., :1] <= time) & (time < bounds[..., 1:])
    seen = np.sqrt(exposure(problem, tuple(bounds.reshape(-1, 2)[-1])))
    u, w = problem.kind.ends(states.positions[..., regime, :, :] * seen)
    return u, w, states.rules.mean(-1, float, where=member[..., None, :])
