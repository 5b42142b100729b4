"""The correlation ρ of the errors e_ij and e_ji in a directed network."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hmtm_jax.priors import MOST_RECIPROCITY
from hmtm_jax.sampler.gaussian import multiply
from hmtm_jax.sampler.noise import Noise
from hmtm_jax.sampler.projection import Projection, centred_energy, project_term, terms
from hmtm_jax.sampler.state import Layers, Scalar, State, Target, layer_precision, membership

EachRegime = Float[Array, " regime"]


class Residuals(NamedTuple):
    """y = atanh ρ has the log likelihood P log cosh y - (E₊ exp(-2y) + E₋ exp(2y)) / 4."""

    pairs: EachRegime  # P, those that are observed both ways
    symmetric: EachRegime  # E₊ = Σ λ (e_ij + e_ji)² / 2
    antisymmetric: EachRegime  # E₋ = Σ λ (e_ij - e_ji)² / 2

    def mode(self) -> tuple[EachRegime, EachRegime]:
        """Nearly the most likely y, and its spread. Adding one keeps both finite without any pair."""
        pairs, plus, minus = (part + 1 for part in self)
        mode = jnp.log(plus / minus) / 2
        for _ in range(3):
            pull = pairs * jnp.tanh(mode)
            mode = (jnp.log(plus / minus) / 2 + jnp.arcsinh(pull / jnp.sqrt(plus * minus))) / 2
        bound = jnp.arctanh(jnp.asarray(MOST_RECIPROCITY, mode.dtype))
        mode = jnp.clip(mode, -bound, bound)
        return mode, 1 / jnp.sqrt(pairs * (1 + jnp.tanh(mode) ** 2))


def paired_residuals(
    layers: Layers,
    projection: Projection,
    coefficients: Float[Array, "regime covariate"] | None,
    intercept: Scalar,
    rules: Float[Array, "#regime rank time"],
    weight: Float[Array, "regime time"],
) -> Residuals:
    """Each regime's sums over its layers, where `weight` is 1[S_t = m] λ_t."""

    def energy(sign: int) -> EachRegime:
        assert projection.statistics is not None
        weights = jnp.array([[0.5, sign / 2, 0][: len(terms(layers))]], weight.dtype)
        part = project_term(layers, projection.statistics, weights, coefficients)
        assert part.excess is not None
        explained = (rules * (2 * part.signal(intercept) - multiply(part.gram, rules))).sum(1)
        squares = centred_energy(layers, intercept)[None] + part.excess.squares(intercept) - explained
        return (weight * jnp.maximum(squares, 0)).sum(1)

    return Residuals(jnp.where(weight > 0, layers.pairs[None], 0).sum(1), energy(1), energy(-1))


def draw_reciprocity(noise: Noise, state: State, target: Target, projection: Projection) -> State:
    """ρ_m | everything else, by a logistic proposal at the mode of `Residuals`. Its prior is uniform."""
    assert state.reciprocity is not None and noise.reciprocity is not None
    member = membership(state)
    weight = jnp.where(member, layer_precision(state, target.model), 0)
    residuals = paired_residuals(
        target.layers, projection, state.coefficients, state.intercept, state.rules[None], weight
    )
    mode, spread = residuals.mode()
    width = 0.7 * spread

    def log_weight(step: EachRegime) -> EachRegime:
        """Formed from the step away from the mode, since each part can be millions of nats."""
        value = (residuals.pairs - 2) * jnp.log1p(
            2 * jnp.sinh(step / 2) ** 2 + jnp.tanh(mode) * jnp.sinh(step)
        )
        value -= residuals.symmetric * jnp.exp(-2 * mode) * jnp.expm1(-2 * step) / 4
        value -= residuals.antisymmetric * jnp.exp(2 * mode) * jnp.expm1(2 * step) / 4
        return value + 2 * jnp.logaddexp(step / (2 * width), -step / (2 * width))

    place, accept = noise.reciprocity[:, 0], noise.reciprocity[:, 1]
    step = width * (jnp.log(place) - jnp.log1p(-place))
    proposal = jnp.tanh(mode + step)
    accepted = jnp.log(accept) < log_weight(step) - log_weight(jnp.arctanh(state.reciprocity) - mode)
    accepted &= member.any(1) & (jnp.abs(proposal) < MOST_RECIPROCITY)
    return state._replace(reciprocity=jnp.where(accepted, proposal, state.reciprocity))
