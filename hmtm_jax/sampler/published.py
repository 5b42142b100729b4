"""One sweep of the paper's algorithm, with only its misprints mended.

It is here to reproduce the paper and to compare with. Its U step is not a full conditional and its
S step leaves out the prior of V, so it does not sample the model's posterior exactly.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hmtm_jax.sampler import blocks
from hmtm_jax.sampler.exact import Draw, Tuning, unless
from hmtm_jax.sampler.gaussian import condition, multiply
from hmtm_jax.sampler.likelihood import noise_term, residual_squares
from hmtm_jax.sampler.matrices import einsum
from hmtm_jax.sampler.noise import Noise, draw_noise, normal, open_uniform
from hmtm_jax.sampler.positions import orthonormalise
from hmtm_jax.sampler.projection import Projection, project
from hmtm_jax.sampler.state import Scalar, State, Target, layer_precision, membership, own, starts

# Unconstrained, a column that only fits noise shrinks at every sweep while its rule grows, until
# the rule overflows. Only their product is identified, so a floor on the length costs no fit.
SHORTEST_COLUMN = 0.01


class Spread(NamedTuple):
    """The mean and variance of a regime's positions or rules."""

    mean: Float[Array, "regime rank"]  # μ
    variance: Float[Array, "regime rank"]  # ψ


class ExtraNoise(NamedTuple):
    """Uniform variates for the steps that the exact sweep does not have."""

    perturbation: Float[Array, " time"]
    position_spread: Float[Array, "regime 2 4 rank"]


def draw_extra_noise(key: PRNGKeyArray, state: State) -> ExtraNoise:
    """Variates independent of `draw_noise`'s for the same key. Regimes come last here too."""
    (regimes, rank, _), times = state.positions.shape, len(state.layer_weight)
    uniform = open_uniform(jax.random.fold_in(key, 1), (times + regimes * 8 * rank,), state.positions.dtype)
    return ExtraNoise(uniform[:times], uniform[times:].reshape(regimes, 2, 4, rank))


def draw_position_spread(extra: ExtraNoise, state: State, target: Target) -> Spread:
    """(μ_u, ψ_u) | U: see `draw_spread`.

    The state holds no ψ_u to keep when a gamma variate fails, so an earlier try stands in for it.
    """
    prior, counted = target.prior, jnp.ones_like(state.positions[:, 0])
    variance = jnp.full_like(state.rule_variance, prior.u1 / prior.u0)
    for uniform in jnp.unstack(extra.position_spread, axis=1):
        mean, variance = blocks.draw_spread(uniform, state.positions, counted, prior.u0, prior.u1, variance)
    return Spread(mean, variance)


def _regress_rows(
    state: State, target: Target
) -> tuple[Float[Array, "regime rank node"], Float[Array, "regime rank rank #node"]]:
    """L / σ² and Q / σ² of the U step, which regresses each row of the layers on the current U.

    As in the paper, Q counts a node's own cell as an observed zero. With missing dyads each row has
    its own Q, in which that cell counts as far as the rest of the row is observed.
    """
    layers, positions = target.layers, state.positions
    precision = jnp.where(membership(state), layer_precision(state, target.model), 0)
    pull = precision[:, None] * state.rules[None]
    strength = pull[:, :, None] * state.rules[None, None]
    pairs = positions[:, :, None] * positions[:, None]

    def weighted(matrices: Any) -> Float[Array, "regime rank node"]:
        return einsum("mrij,mrj->mri", einsum("mrt,tij->mrij", pull, matrices), positions)

    linear = weighted(layers.values)
    if layers.observed is None:
        of_ones = pull.sum(-1, keepdims=True) * (positions.sum(-1, keepdims=True) - positions)
        return linear - state.intercept * of_ones, (strength.sum(-1) * pairs.sum(-1))[..., None]
    if target.model.intercept:
        linear -= state.intercept * weighted(layers.observed)
    overlap = einsum("mrst,tij->mrsij", strength, layers.observed)
    own_cell = overlap.sum(-1) / (positions.shape[-1] - 1) * pairs
    return linear, einsum("mrsij,mrsj->mrsi", overlap, pairs) + own_cell


def draw_matrix_normal(noise: Noise, state: State, target: Target, spread: Spread, constraint: str) -> State:
    """The rows of U_m, all at once: normal with precision Q/σ² + Ψ⁻¹ and linear term L/σ² + Ψ⁻¹μ.

    The columns are then made "orthonormal", scaled to "unit" length, or left as they are ("none").
    """
    linear, quadratic = _regress_rows(state, target)
    posterior, mean = condition(quadratic, spread.variance), spread.mean[..., None]
    white = posterior.whiten(linear - multiply(quadratic, mean)) + normal(noise.momentum)
    positions = mean + posterior.colour(white)
    if constraint == "orthonormal":
        return state._replace(positions=orthonormalise(positions))
    length = jnp.linalg.norm(positions, axis=-1, keepdims=True)
    divisor = length if constraint == "unit" else jnp.minimum(length / SHORTEST_COLUMN, 1)
    return state._replace(positions=positions / divisor)


def intercept_conditional(state: State, target: Target, projection: Projection) -> tuple[Scalar, Scalar]:
    """The mean and variance of β | everything else, with each layer weighted by γ_t / σ²."""
    layers, prior, member = target.layers, target.prior, membership(state)
    precision = own(member, layer_precision(state, target.model))
    unexplained = layers.total - (own(member, projection.ones) * state.rules).sum(0)
    variance = 1 / (1 / prior.B0 + (precision * layers.n_dyads).sum())
    return variance * (prior.b0 / prior.B0 + (precision * unexplained).sum()), variance


def draw_intercept_given_rules(noise: Noise, state: State, target: Target, projection: Projection) -> State:
    """β | everything else: normal, see `intercept_conditional`."""
    mean, variance = intercept_conditional(state, target, projection)
    return state._replace(intercept=mean + jnp.sqrt(variance) * normal(noise.intercept))


def layer_likelihood(state: State, target: Target, projection: Projection) -> Float[Array, "regime time"]:
    """The log likelihood of each layer, with its current v_t and γ_t, under each regime's U and σ²."""
    precision, rules = state.layer_weight[None] / state.noise_variance[:, None], state.rules[None]
    explained = (rules * (projection.signal(state.intercept) - multiply(projection.gram, rules) / 2)).sum(1)
    return noise_term(target.layers, state.intercept, precision) + precision * explained


def perturb_breaks(
    uniform: Float[Array, " time"], state: State, target: Target, weights: tuple[float, ...] | None
) -> State:
    """If a regime is as short as allowed, deal the layers out to the regimes afresh.

    The paper does this for a regime of one layer, which is the case `min_length=1`. Each regime
    gets `min_length` layers, and every other layer goes to a regime drawn by the weights. A
    candidate with fewer regimes than weights uses the first ones.
    """
    n_breaks, shortest = target.candidate.n_breaks, target.model.min_length
    regime, times = jnp.arange(len(state.ends)), len(uniform)
    used = regime <= n_breaks
    relative = [w / max(weights) for w in weights] if weights else [1.0] * len(regime)
    shares = jnp.cumsum(jnp.where(used, jnp.asarray(relative, uniform.dtype), 0))
    spare = jnp.arange(times) < times - (n_breaks + 1) * shortest
    dealt = (spare[None] & (uniform[None] * shares[-1] < shares[:, None])).sum(1)
    ends = jnp.where(regime < n_breaks, (regime + 1) * shortest + dealt, times).astype(state.ends.dtype)
    collapsed = (used & (state.ends - starts(state) <= shortest)).any()
    return state._replace(ends=jnp.where(collapsed, ends, state.ends))


@dataclass(frozen=True)
class PublishedSweep:
    """The paper's steps in the paper's order, called as `hmtm_jax.sampler.sweep` is.

    Attributes:
        constraint: "orthonormal", "unit" or "none"; see `draw_matrix_normal`.
        perturbation: a weight for each regime of the state, or None for equal ones; see `perturb_breaks`.
    """

    constraint: str = "orthonormal"
    perturbation: tuple[float, ...] | None = None

    def __call__(self, key: PRNGKeyArray, state: State, target: Target, tuning: Tuning) -> tuple[State, Draw]:
        """Update every parameter once. Unlike the exact sweep, this reads the incoming V."""
        noise, extra = draw_noise(key, state), draw_extra_noise(key, state)
        spread = draw_position_spread(extra, state, target)
        state = draw_matrix_normal(noise, state, target, spread, self.constraint)
        projection = project(target.layers, state.positions)
        state = blocks.draw_rule_spread(noise, state, target)
        state = blocks.draw_rules(noise, state, blocks.collapse_rules(state, target, projection))
        if target.model.intercept:
            state = draw_intercept_given_rules(noise, state, target, projection)
        squares = residual_squares(state, target.layers, projection)
        state = blocks.draw_noise_variance(noise, state, target, squares)
        if target.model.student_t:
            state = blocks.draw_layer_weights(noise, state, target, squares)
        moved = blocks.draw_path(noise, state, target, layer_likelihood(state, target, projection))
        moved = unless(
            jnp.logical_not(tuning.warming),
            moved,
            perturb_breaks(extra.perturbation, moved, target, self.perturbation),
        )
        state = blocks.draw_stay(noise, unless(tuning.hold_breaks, state, moved), target)
        squares = residual_squares(state, target.layers, projection)
        return state, Draw(state, squares, jnp.ones_like(state.rule_mean))
