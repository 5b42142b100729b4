"""A brute-force posterior for small problems that shares no numerical code with the sampler.

Without an intercept the regimes are independent given the breaks. So each segment's evidence is
estimated on its own, by annealed importance sampling from the prior in float64, and every
segmentation is then enumerated.

V and μ_v are integrated out exactly. So are μ_u and ψ_u: they leave each column of X normal with
covariance ψ(I + 11'), and Gram-Schmidt removes ψ. A particle is one column of an array that stacks
X, log ψ_v, log σ² and, for Student-t errors, log γ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import betaln, logsumexp

from hmtm_jax.errors import InputError
from hmtm_jax.priors import Priors

# These extra particles tune the step size and are then discarded, so the rest stay independent.
SCOUTS = 32
LEAPFROG_STEPS = 3
LADDER_POWER = 2
# The share of the temperatures that a segment gets once its posterior probability, for some number
# of breaks, passes each threshold.
EFFORT = ((0.0, 0.03), (0.001, 0.2), (0.04, 1.0))
# Fewer temperatures can miss a segment's evidence by enough to drop it for good.
SHORTEST_RUN = 100

Span = tuple[int, int]
Particles = Float[Array, "coordinate particle"]
# Small matrices are nested lists of arrays, so that all the algebra is elementwise over particles.
Vector = list[Array]
Matrix = list[Vector]


class Estimate(NamedTuple):
    """A log evidence and its standard error."""

    value: float
    error: float


@dataclass(frozen=True)
class Posterior:
    """The answer for one number of breaks. Errors are Monte Carlo standard errors."""

    log_marginal: float
    log_marginal_error: float
    break_probability: Float[np.ndarray, "time"]
    break_probability_error: Float[np.ndarray, "time"]
    segmentations: dict[tuple[int, ...], float]


@dataclass(frozen=True)
class Reference:
    """The posterior for each number of breaks, and the evidence of each segment [start, stop)."""

    posteriors: dict[int, Posterior]
    segments: dict[Span, Estimate]


class Segment(NamedTuple):
    """All the layers, with ``inside`` picking out one segment so that one program serves them all."""

    dyads: Float[Array, "time dyad"]
    observed: Float[Array, "#time dyad"]
    inside: Float[Array, "time 1"]
    # Every coordinate after X is the log of an inverse gamma variable: ψ_v, σ² and 1/γ.
    shape: Float[Array, "variance 1"]
    scale: Float[Array, "variance 1"]

    @property
    def n_nodes(self) -> int:
        return round((1 + (1 + 8 * self.dyads.shape[1]) ** 0.5) / 2)


def reference(
    layers: Float[np.ndarray, "time node node"],
    n_breaks: Sequence[int],
    *,
    rank: int,
    priors: Priors | None = None,
    error: str = "normal",
    min_length: int = 2,
    particles: int = 288,
    temperatures: int = 4000,
    seed: int = 0,
) -> Reference:
    """The posterior over breaks for corrected ``layers``, in which NaN is unobserved.

    Every segment gets a short run. Those that matter get fresh, longer ones, up to ``temperatures``.
    """
    n_layers = len(layers)
    if (max(n_breaks) + 1) * min_length > n_layers:
        raise InputError(f"{max(n_breaks)} breaks do not fit in {n_layers} layers. Ask for fewer.")
    priors = (priors or Priors()).resolve(layers)
    paths = {count: path_prior(n_layers, count, min_length, priors) for count in n_breaks}
    spans = sorted({span for prior in paths.values() for path in prior for span in _spans(path, n_layers)})

    def run(span: Span, stage: int) -> Estimate:
        key = int(np.random.SeedSequence([seed, *span, stage]).generate_state(1)[0])
        length = max(round(temperatures * EFFORT[stage][1]), SHORTEST_RUN)
        return segment_evidence(layers, span, rank, priors, error, particles, length, key)

    stages = dict.fromkeys(spans, 0)
    segments = {span: run(span, 0) for span in spans}
    while due := _due(_shares(paths, segments, n_layers), stages):
        stages |= due
        segments |= {span: run(span, stage) for span, stage in due.items()}
    return Reference({count: _enumerate(paths[count], segments, n_layers) for count in paths}, segments)


def path_prior(n_layers: int, n_breaks: int, min_length: int, priors: Priors) -> dict[tuple[int, ...], float]:
    """The log prior of every allowed tuple of breaks, with the staying probabilities integrated out."""
    a, b = priors.stay(n_layers, n_breaks + 1)
    weights = {}
    for path in combinations(range(1, n_layers), n_breaks):
        lengths = np.diff([0, *path, n_layers])
        if lengths.min() >= min_length:
            weights[path] = np.sum(betaln(a + lengths[:-1] - 1, b + 1) - betaln(a, b))
    total = logsumexp(list(weights.values()))
    return {path: float(weight - total) for path, weight in weights.items()}


def _spans(path: tuple[int, ...], n_layers: int) -> list[Span]:
    return list(pairwise((0, *path, n_layers)))


def _weigh(
    prior: dict[tuple[int, ...], float], segments: dict[Span, Estimate], n_layers: int
) -> tuple[float, Float[np.ndarray, "path"], Float[np.ndarray, "path segment"]]:
    """The log marginal likelihood, each path's probability, and which segments each path uses."""
    uses = np.array([[span in _spans(path, n_layers) for span in segments] for path in prior], float)
    joint = np.array(list(prior.values())) + uses @ [estimate.value for estimate in segments.values()]
    return float(logsumexp(joint)), np.exp(joint - logsumexp(joint)), uses


def _shares(
    paths: dict[int, dict[tuple[int, ...], float]], segments: dict[Span, Estimate], n_layers: int
) -> dict[Span, float]:
    """Each segment's largest posterior probability, were its evidence three standard errors higher."""
    weighed = [_weigh(prior, segments, n_layers) for prior in paths.values()]
    shares = np.max([probability @ uses for _, probability, uses in weighed], axis=0)
    return {
        span: share * np.exp(3 * segments[span].error) for span, share in zip(segments, shares, strict=True)
    }


def _due(shares: dict[Span, float], stages: dict[Span, int]) -> dict[Span, int]:
    """The segments that have earned a longer run, with their next stage."""
    following = {span: stage + 1 for span, stage in stages.items() if stage + 1 < len(EFFORT)}
    return {span: stage for span, stage in following.items() if shares[span] > EFFORT[stage][0]}


def _enumerate(
    prior: dict[tuple[int, ...], float], segments: dict[Span, Estimate], n_layers: int
) -> Posterior:
    """Sum over paths, carrying the segments' independent errors through to first order."""
    log_marginal, probability, uses = _weigh(prior, segments, n_layers)
    errors = np.array([estimate.error for estimate in segments.values()])
    starts = np.array([[time in path for time in range(n_layers)] for path in prior], float)
    shares = probability @ uses
    slopes = (starts.T * probability) @ (uses - shares)
    return Posterior(
        log_marginal,
        float(np.linalg.norm(shares * errors)),
        probability @ starts,
        np.linalg.norm(slopes * errors, axis=1),
        dict(zip(prior, probability.tolist(), strict=True)),
    )


def segment_evidence(
    layers: Float[np.ndarray, "time node node"],
    span: Span,
    rank: int,
    priors: Priors,
    error: str,
    particles: int,
    temperatures: int,
    seed: int,
) -> Estimate:
    """The log evidence of layers [start, stop) as one regime, under resolved ``priors``."""
    if error not in ("normal", "student-t"):
        raise InputError(f"Unknown error {error!r}. Choose normal or student-t.")
    rows, columns = np.triu_indices(layers.shape[1], 1)
    dyads = np.asarray(layers, float)[:, rows, columns]
    observed = ~np.isnan(dyads)
    inside = np.isin(np.arange(len(layers)), range(*span))[:, None]
    constants = [(priors.v0, priors.v1)] * rank + [(priors.c0, priors.d0)]
    constants += [(priors.nu0, priors.nu1)] * (len(layers) if error == "student-t" else 0)
    shape, scale = np.array(constants).T[:, :, None] / 2
    generator = np.random.default_rng(seed)
    size = particles + SCOUTS
    free = generator.normal(size=(rank, layers.shape[1], size)) + generator.normal(size=(rank, 1, size))
    variances = scale / generator.gamma(shape, size=(len(shape), size))
    start = np.concatenate([free.reshape(-1, size), np.log(variances)])
    parts = (np.nan_to_num(dyads), observed[:1] if observed.all() else observed, inside, shape, scale)
    with jax.enable_x64(True):
        segment = Segment(*(jnp.asarray(part, float) for part in parts))
        log_weights = np.asarray(_anneal(jax.random.key(seed), start, segment, temperatures, rank))[SCOUTS:]
    weights = np.exp(log_weights - log_weights.max())
    return Estimate(
        float(log_weights.max() + np.log(weights.mean())),
        float(weights.std(ddof=1) / weights.mean() / np.sqrt(particles)),
    )


def _invert(matrix: Matrix) -> tuple[Matrix, Array]:
    """The inverse and determinant of a positive definite matrix, by the sweep operator."""
    size = range(len(matrix))
    determinant = jnp.ones(())
    for k in size:
        determinant, pivot = determinant * matrix[k][k], 1 / matrix[k][k]
        edge = [entry * pivot for entry in matrix[k]]
        matrix = [[matrix[r][s] - edge[r] * matrix[k][s] for s in size] for r in size]
        for r in size:
            matrix[r][k] = matrix[k][r] = edge[r]
        matrix[k][k] = -pivot
    return [[-entry for entry in row] for row in matrix], determinant


def _dot(left: Vector, right: Vector) -> Array:
    return sum((x * y for x, y in zip(left[1:], right[1:], strict=True)), left[0] * right[0])


def _integrate(curvature: Matrix, slope: Vector) -> tuple[Array, Matrix, Vector]:
    """For e ~ N(0, I): log E exp(slope·e - e'(curvature)e/2), and e's covariance and mean after that tilt."""
    size = range(len(slope))
    covariance, determinant = _invert([[curvature[r][s] + float(r == s) for s in size] for r in size])
    mean = [_dot(row, slope) for row in covariance]
    return (_dot(mean, slope) - jnp.log(determinant)) / 2, covariance, mean


def _log_likelihood(particles: Particles, segment: Segment, rank: int) -> Float[Array, "particle"]:
    """Write v_t = sqrt(ψ)(m + e_t) with m and e_t standard normal. Integrate each e_t, then m."""
    n_nodes, size = segment.n_nodes, range(rank)
    free, logs = particles[: rank * n_nodes].reshape(rank, n_nodes, -1), particles[rank * n_nodes :]
    positions: Vector = []
    for column in free:
        for earlier in positions:
            column = column - (earlier * column).sum(axis=0) * earlier
        positions.append(column / jnp.sqrt((column**2).sum(axis=0)))
    first, second = (np.eye(n_nodes)[ends] for ends in np.triu_indices(n_nodes, 1))
    design = [(first @ positions[r]) * (second @ positions[r]) for r in size]
    log_variance = logs[rank : rank + 1] + (logs[rank + 1 :] if len(logs) > rank + 1 else 0.0)
    precision, spread = jnp.exp(-log_variance), jnp.exp(logs[:rank] / 2)

    gram = {(r, s): segment.observed @ (design[r] * design[s]) for r in size for s in size if r <= s}
    layer_terms, covariance, mean = _integrate(
        [[precision * spread[r] * spread[s] * gram[min(r, s), max(r, s)] for s in size] for r in size],
        [precision * spread[r] * (segment.dyads @ design[r]) for r in size],
    )
    layer_terms -= segment.observed.sum(axis=1, keepdims=True) * (jnp.log(2 * jnp.pi) + log_variance) / 2
    layer_terms -= (segment.dyads**2).sum(axis=1, keepdims=True) * precision / 2

    def total(terms: Array) -> Array:
        return terms[0] * segment.inside.sum() if len(terms) == 1 else segment.inside[:, 0] @ terms

    shared_term, _, _ = _integrate(
        [[total(float(r == s) - covariance[r][s]) for s in size] for r in size], [total(row) for row in mean]
    )
    return total(layer_terms) + shared_term


def _log_prior(
    particles: Particles, segment: Segment, rank: int
) -> tuple[Float[Array, "particle"], Particles]:
    """The log prior, up to a constant, and its gradient."""
    n_nodes = segment.n_nodes
    free, logs = particles[: rank * n_nodes].reshape(rank, n_nodes, -1), particles[rank * n_nodes :]
    pull = free.sum(axis=1, keepdims=True) / (n_nodes + 1) - free
    barrier = segment.scale * jnp.exp(-logs)
    value = (free * pull).sum(axis=(0, 1)) / 2 - (segment.shape * logs + barrier).sum(axis=0)
    return value, jnp.concatenate([pull.reshape(rank * n_nodes, -1), barrier - segment.shape])


def _step_sizes(step: Array, heat: Array, segment: Segment, rank: int) -> Float[Array, "coordinate 1"]:
    """X takes the tuned step. Each log variance takes a share of its rough posterior spread."""
    counts = segment.inside * segment.observed.sum(axis=1, keepdims=True)
    terms = jnp.concatenate([jnp.full((rank, 1), segment.inside.sum()), counts.sum(keepdims=True), counts])
    spread = (1 + segment.shape + heat * terms[: len(segment.shape)] / 2) ** -0.5
    return jnp.concatenate([jnp.full((rank * segment.n_nodes, 1), step), jnp.minimum(2 * step, 0.5) * spread])


@partial(jax.jit, static_argnames="rank")
def _anneal(
    key: Array, start: Particles, segment: Segment, temperatures: int, rank: int
) -> Float[Array, "particle"]:
    """Log importance weights, with one Hamiltonian move at each power of the likelihood."""

    def evaluate(particles: Particles) -> tuple[Array, ...]:
        value, backward = jax.vjp(lambda at: _log_likelihood(at, segment, rank), particles)
        return particles, value, backward(jnp.ones_like(value))[0], *_log_prior(particles, segment, rank)

    def advance(index: Array, carry: tuple) -> tuple:
        point, log_weights, step = carry
        heat = ((index + 1) / temperatures) ** LADDER_POWER
        log_weights += (heat - (index / temperatures) ** LADDER_POWER) * point[1]
        momentum_key, uniform_key = jax.random.split(jax.random.fold_in(key, index))
        momentum = jax.random.normal(momentum_key, start.shape)
        jitter, threshold = jax.random.uniform(uniform_key, (2, start.shape[1]))
        steps = _step_sizes(step, heat, segment, rank) * (0.4 + jitter)[None]

        def kick(point: tuple[Array, ...], momentum: Particles) -> Particles:
            _, _, likelihood_slope, _, prior_slope = point
            return momentum + steps / 2 * (heat * likelihood_slope + prior_slope)

        def leapfrog(_: Array, phase: tuple) -> tuple:
            momentum = kick(*phase)
            moved = evaluate(phase[0][0] + steps * momentum)
            return moved, kick(moved, momentum)

        def log_density(point: tuple[Array, ...], momentum: Particles) -> Array:
            _, likelihood, _, prior, _ = point
            return heat * likelihood + prior - (momentum**2).sum(axis=0) / 2

        proposal = jax.lax.fori_loop(0, LEAPFROG_STEPS, leapfrog, (point, momentum))
        gain = log_density(*proposal) - log_density(point, momentum)
        accept = jnp.isfinite(gain) & (jnp.log(threshold) < gain)
        point = jax.tree.map(lambda new, old: jnp.where(accept, new, old), proposal[0], point)
        return point, log_weights, step * jnp.exp(0.4 * (accept[:SCOUTS].mean(dtype=float) - 0.75))

    initial = (evaluate(start), jnp.zeros(start.shape[1]), jnp.asarray(0.6))
    return jax.lax.fori_loop(0, temperatures, advance, initial)[1]
