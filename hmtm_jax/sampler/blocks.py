"""The Gibbs blocks for everything but the positions. Each docstring gives the conditional drawn from."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from hmtm_jax.sampler.gaussian import multiply
from hmtm_jax.sampler.hmm import draw_ends
from hmtm_jax.sampler.likelihood import Collapsed, collapse, noise_term
from hmtm_jax.sampler.noise import Noise, gamma, normal
from hmtm_jax.sampler.projection import Projection
from hmtm_jax.sampler.regression import Products, coefficient_posterior, intercept_posterior, unexplained
from hmtm_jax.sampler.state import (
    OFF,
    Prior,
    State,
    Target,
    layer_precision,
    membership,
    own,
    starts,
    switched_on,
)


def collapse_rules(state: State, target: Target, projection: Projection) -> Collapsed:
    """Prepare the integral over the rules at the current state."""
    return collapse(projection, state.intercept, layer_precision(state, target.model), state.rule_variance)


def rule_term(state: State, target: Target, projection: Projection) -> Float[Array, " time"]:
    """log p(B_t | θ) - log p(B_t | v_t, θ): what integrating a layer's own rules out adds to its likelihood.

    It is log p(v_t | θ) - log p(v_t | B_t, θ), in which no large terms cancel.
    """
    collapsed, variance = collapse_rules(state, target, projection), state.rule_variance[..., None]
    deviation = state.rules[None] - state.rule_mean[..., None]
    slope = collapsed.linear - multiply(collapsed.quadratic, state.rules[None]) - deviation / variance
    squares = (collapsed.posterior.whiten(slope) ** 2 - deviation**2 / variance).sum(1)
    return own(membership(state), squares / 2 - collapsed.posterior.log_shrinkage)


def _regress(state: State, target: Target, projection: Projection) -> Products:
    collapsed, precision = collapse_rules(state, target, projection), layer_precision(state, target.model)
    return unexplained(target.layers, projection, collapsed, state.reciprocity, membership(state), precision)


def draw_intercept(noise: Noise, state: State, target: Target, projection: Projection) -> State:
    """β | U, S, σ², γ, ρ, ψ_v: normal, with V, μ_v and the coefficients integrated out."""
    mean, variance = intercept_posterior(_regress(state, target, projection), target.prior)
    return state._replace(intercept=mean + jnp.sqrt(variance) * normal(noise.intercept))


def draw_coefficients(noise: Noise, state: State, target: Target, projection: Projection) -> State:
    """α_m | U, S, σ², γ, ρ, β, ψ_v: normal, with V and μ_v integrated out."""
    assert noise.coefficients is not None
    mean, posterior = coefficient_posterior(
        _regress(state, target, projection), target.prior, state.intercept
    )
    return state._replace(coefficients=mean + posterior.colour(normal(noise.coefficients)[..., None])[..., 0])


def draw_rule_mean(noise: Noise, state: State, collapsed: Collapsed) -> State:
    """μ_v | U, S, σ², γ, β, ψ_v: normal, with V integrated out."""
    mean, pooled = collapsed.pool(membership(state))
    return state._replace(rule_mean=mean + pooled.colour(normal(noise.rule_mean)[..., None])[..., 0])


def draw_stay(noise: Noise, state: State, target: Target) -> State:
    """p_mm | S ~ Beta(a + stays, b + 1), for every regime but the last."""
    candidate = target.candidate
    stays = jnp.maximum(state.ends - starts(state) - 1, 0).astype(state.stay.dtype)
    shapes = jnp.stack([candidate.a + stays, jnp.full_like(stays, candidate.b + 1)], 1)
    variates, succeeded = gamma(noise.stay.swapaxes(0, 1), shapes)
    stay = jnp.where(succeeded.all(1), variates[:, 0] / variates.sum(1), state.stay)
    return state._replace(stay=jnp.where(jnp.arange(len(stay)) < candidate.n_breaks, stay, 1))


def draw_path(noise: Noise, state: State, target: Target, emission: Float[Array, "regime time"]) -> State:
    """S | p and the log likelihood of every layer under every regime."""
    n_breaks, min_length = target.candidate.n_breaks, target.model.min_length
    return state._replace(ends=draw_ends(noise.path, emission, state.stay, n_breaks, min_length, state.ends))


def draw_breaks(noise: Noise, state: State, target: Target, collapsed: Collapsed) -> State:
    """S | U, μ_v, ψ_v, σ², β, p, with V integrated out.

    With Student-t errors each layer's precision λ_t = γ_t / σ² stays fixed, and its density
    Gamma(ν0/2, ν1 σ²/2) takes the place of the noise term.
    """
    prior, precision = target.prior, layer_precision(state, target.model)
    emission = collapsed.layer_evidence(state.rule_mean)
    if not target.model.student_t:
        return draw_path(
            noise, state, target, emission + noise_term(target.layers, state.intercept, precision)
        )
    weight = precision * state.noise_variance[:, None]
    state = draw_path(noise, state, target, emission + (prior.nu0 * jnp.log(weight) - prior.nu1 * weight) / 2)
    return state._replace(layer_weight=own(membership(state), weight))


def draw_rules(noise: Noise, state: State, collapsed: Collapsed) -> State:
    """v_t | everything else: normal with precision λ_t Q + Ψ⁻¹ and linear term λ_t h_t + Ψ⁻¹μ."""
    posterior = collapsed.posterior
    white = posterior.whiten(collapsed.surprise(state.rule_mean)) + normal(noise.rules)[None]
    return state._replace(rules=own(membership(state), state.rule_mean[..., None] + posterior.colour(white)))


def draw_spread(
    uniform: Float[Array, "regime 4 rank"],
    values: Float[Array, "#regime rank item"],
    counted: Float[Array, "regime item"],
    degrees: Float[Array, ""],
    scale: Float[Array, ""],
    variance: Float[Array, "regime rank"],
) -> tuple[Float[Array, "regime rank"], Float[Array, "regime rank"]]:
    """(μ, ψ) for n values x ~ N(μ, ψ), where μ ~ N(0, ψ) and ψ ~ InverseGamma(degrees/2, scale/2).

    ψ ~ InverseGamma((degrees + n)/2, (scale + Σx² - (Σx)²/(n + 1))/2), then μ ~ N(Σx/(n + 1), ψ/(n + 1)).
    """
    counted = counted[:, None]
    n = counted.sum(-1)
    centre = (counted * values).sum(-1) / (n + 1)
    squares = (counted * (values - centre[..., None]) ** 2).sum(-1) + centre**2
    variate, succeeded = gamma(uniform[:, :3].swapaxes(0, 1), (degrees + n) / 2)
    variance = jnp.where(succeeded & (n > 0), (scale + squares) / (2 * variate), variance)
    return centre + jnp.sqrt(variance / (n + 1)) * normal(uniform[:, 3]), variance


def draw_rule_spread(noise: Noise, state: State, target: Target) -> State:
    """(μ_v, ψ_v) | V, S: see `draw_spread`."""
    counted = membership(state).astype(state.rules.dtype)
    mean, variance = draw_spread(
        noise.rule_spread, state.rules[None], counted, target.prior.v0, target.prior.v1, state.rule_variance
    )
    on = switched_on(state.rule_variance)
    return state._replace(rule_mean=jnp.where(on, mean, 0), rule_variance=jnp.where(on, variance, OFF))


def draw_noise_variance(noise: Noise, state: State, target: Target, squares: Float[Array, " time"]) -> State:
    """σ²_m | everything else ~ InverseGamma((c0 + Σ D_t)/2, (d0 + Σ γ_t RSS_t)/2)."""
    member, prior = membership(state), target.prior
    count = jnp.where(member, target.layers.n_dyads[None], 0).sum(1)
    total = jnp.where(member, (state.layer_weight * squares)[None], 0).sum(1)
    variate, succeeded = gamma(noise.noise_variance.T, (prior.c0 + count) / 2)
    variance = jnp.where(succeeded & member.any(1), (prior.d0 + total) / (2 * variate), state.noise_variance)
    return state._replace(noise_variance=variance)


def draw_layer_weights(noise: Noise, state: State, target: Target, squares: Float[Array, " time"]) -> State:
    """γ_t | everything else ~ Gamma((ν0 + D_t)/2, (ν1 + RSS_t / σ²)/2)."""
    prior = target.prior
    variate, succeeded = gamma(noise.layer_weight, (prior.nu0 + target.layers.n_dyads) / 2)
    rate = (prior.nu1 + squares / own(membership(state), state.noise_variance[:, None])) / 2
    return state._replace(layer_weight=jnp.where(succeeded, variate / rate, state.layer_weight))


def noise_level_mode(
    prior: Prior, length: Float[Array, " regime"], total_precision: Float[Array, " regime"]
) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """For `draw_noise_level`: the most probable σ², the curvature there, and (k, A, B)."""
    k, rising, falling = (prior.nu0 * length - prior.c0) / 2, prior.nu1 * total_precision / 2, prior.d0 / 2
    curvature = jnp.sqrt(k**2 + 4 * rising * falling)
    level = jnp.where(k > 0, (k + curvature) / (2 * rising), 2 * falling / (curvature - k))
    return level, curvature, (k, rising, falling)


def draw_noise_level(noise: Noise, state: State, target: Target) -> State:
    """σ²_m | each layer's precision λ_t = γ_t / σ², for Student-t errors.

    The data fix λ_t, so σ² given γ would hardly move. Given λ, y = log σ² has the log density
    k y - A exp(y) - B exp(-y). A logistic proposal at its mode has the heavier tails.
    """
    member, prior = membership(state), target.prior
    precision = layer_precision(state, target.model)
    length, total = member.sum(1).astype(precision.dtype), jnp.where(member, precision, 0).sum(1)
    level, curvature, (k, rising, falling) = noise_level_mode(prior, length, total)
    mode, width = jnp.log(level), 0.7 / jnp.sqrt(curvature)

    def log_weight(y: Float[Array, " regime"]) -> Float[Array, " regime"]:
        z = (y - mode) / (2 * width)
        return k * (y - mode) - rising * jnp.exp(y) - falling * jnp.exp(-y) + 2 * jnp.logaddexp(z, -z)

    place, accept = noise.noise_variance[:, 0], noise.noise_variance[:, 1]
    proposal = mode + width * (jnp.log(place) - jnp.log1p(-place))
    accepted = jnp.log(accept) < log_weight(proposal) - log_weight(jnp.log(state.noise_variance))
    variance = jnp.where(accepted & member.any(1), jnp.exp(proposal), state.noise_variance)
    return state._replace(noise_variance=variance, layer_weight=own(member, precision * variance[:, None]))
