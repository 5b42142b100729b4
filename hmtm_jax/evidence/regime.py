"""One regime's parameters, with V and μ_v integrated out, and their joint density with its layers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.likelihood import collapse, noise_term
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.sampler.projection import project
from hmtm_jax.sampler.state import Layers, Model, Prior, switched_on
from hmtm_jax.starts.effects import as_effects, as_numbers, count_effects, log_effect_prior

# The trapezoid rule in `log_unordered_prior`. Its error is below 1e-4 up to rank 15 and 5,000 nodes.
_STEP = 0.35
_LOG_POINTS = np.arange(-13, 4.5, _STEP)


class Regime(NamedTuple):
    """A batch of regimes: orthonormal columns, and real numbers of which the first R go with the columns."""

    positions: Float[Array, "slot rank node"]
    # log ψ_v, log σ², the numbers of `as_effects` and, for Student-t errors, each layer's log λ_t
    scalars: Float[Array, "slot scalar"]


def columns_on(regime: Any, xp: Any = np) -> Any:
    """Which columns are switched on. They come first."""
    return switched_on(xp.exp(regime.scalars[:, : regime.positions.shape[1]]))


def _split(layers: Layers, regime: Any, xp: Any = np) -> list[Any]:
    """The four parts of the scalars."""
    rank = regime.positions.shape[-2]
    return xp.split(regime.scalars, [rank, rank + 1, rank + 1 + count_effects(layers)], -1)


def log_joint(
    layers: Layers,
    prior: Prior,
    model: Model,
    member: Bool[Array, "slot time"],
    intercept: Float[Array, " slot"],
    regime: Regime,
) -> Float[Array, " slot"]:
    """log p(the member layers, the regime | β), less their `baseline`, against uniform positions.

    It is the same for any signs and order of the columns that are on. The others stay uniform.
    """
    log_spread, log_noise, numbers, log_precision = _split(layers, regime, jnp)
    precision = jnp.exp(log_precision if model.student_t else -log_noise)
    shift = intercept[:, None] if model.intercept else jnp.zeros((1, 1), precision.dtype)
    projection = project(layers, regime.positions, effects=as_effects(layers, numbers, jnp))
    collapsed = collapse(projection, shift[..., None], precision, jnp.exp(log_spread))
    by_layer, value = collapsed.regime_evidence(member)
    by_layer += noise_term(layers, shift, precision)
    if model.student_t:
        by_layer += _log_gamma_density(log_precision + log_noise, prior.nu0, prior.nu1)
    value += _log_gamma_density(-log_noise[:, 0], prior.c0, prior.d0)
    on = columns_on(regime, jnp)
    value += jnp.where(on, _log_gamma_density(jnp.where(on, -log_spread, 0), prior.v0, prior.v1), 0).sum(1)
    value += log_effect_prior(layers, prior, numbers, jnp)
    if not layers.kind.two_sided:
        value += log_unordered_prior(regime.positions, on)
    return value + jnp.where(member, by_layer, 0).sum(1)


def _log_gamma_density(log_value: Array, degrees: Array, scale: Array) -> Array:
    """The density of log x when x ~ Gamma(degrees/2, rate scale/2)."""
    rate = log_value + jnp.log(scale / 2)
    return degrees / 2 * rate - jnp.exp(rate) - jax.lax.lgamma(degrees / 2)


def log_unordered_prior(positions: Any, on: Any, xp: Any = jnp) -> Any:
    """`log_position_prior`, averaged over the R! orders of the columns that are on.

    With p_r = s_r² / (N + 1) and d = 1 - Σp, the sum over orders of 1 / Π_{k<R} d_k is the integral
    of d exp(-dx) Π_r (1 - exp(-p_r x)) / p_r over x > 0.
    """
    nodes, rank = positions.shape[-1], on.sum(1).astype(positions.dtype)
    log_orders = xp.where(on, xp.log(xp.arange(1, on.shape[1] + 1, dtype=positions.dtype))[None], 0).sum(1)
    shares = xp.where(on, positions.sum(-1), 0) ** 2 / (nodes + 1)
    rest = xp.maximum(1 - shares.sum(1, keepdims=True), 1 / (nodes + 1))
    points = _LOG_POINTS.astype(positions.dtype)[None]
    rates = (shares / rest)[..., None] * xp.exp(points)[None] + 1e-6  # which keeps 0 / 0 away
    terms = xp.exp((rank[:, None] + 1) * points - xp.exp(points) - log_orders[:, None])
    mean = (terms * math.prod(xp.moveaxis(-xp.expm1(-rates) / rates, 1, 0))).sum(1) * _STEP
    return xp.log(mean) - (nodes + rank + 1) / 2 * xp.log(rest[:, 0]) - rank / 2 * math.log(nodes + 1)


def log_order_factor(kind: Kind, regime: Any) -> Float[np.ndarray, " slot"]:
    """What turns `log_joint` into the density of the columns in the order that they have."""
    if kind.two_sided:
        return np.zeros(len(regime.positions))
    positions = regime.positions.astype(float)
    ordered = log_position_prior(positions.sum(-1), positions.shape[-1], np)
    return ordered - log_unordered_prior(positions, columns_on(regime), np)


def relabel(regime: Any, order: Int[np.ndarray, "slot rank"]) -> Any:
    """The same regimes, on the host, with their columns in this order."""
    rows, scalars = np.arange(len(order))[:, None], np.array(regime.scalars)
    scalars[:, : order.shape[1]] = scalars[rows, order]
    return regime._replace(positions=regime.positions[rows, order], scalars=scalars)


def regime_of(state: Any, index: int, model: Model) -> Any:
    """One regime of a chain's state on the host."""
    noise = state.noise_variance[index]
    precision = state.layer_weight / noise if model.student_t else []
    logs = np.log([*state.rule_variance[index], noise], dtype=float), np.log(precision, dtype=float)
    scalars: Any = np.concatenate([logs[0], as_numbers(state.effects, index), logs[1]])
    return Regime(state.positions[index], scalars)


def write_regime(state: Any, index: int, segment: Segment, regime: Any, layers: Layers, model: Model) -> None:
    """The reverse of `regime_of`. V and μ_v are left stale, and the sweep does not read them."""
    log_spread, log_noise, numbers, log_precision = _split(layers, regime)
    spread, (noise,), precision = np.exp(log_spread), np.exp(log_noise), np.exp(log_precision)
    for field, value in zip(state.effects, as_effects(layers, numbers), strict=True):
        if field is not None:
            field[index] = value
    state.positions[index], state.ends[index] = regime.positions, segment[1]
    state.rule_variance[index], state.noise_variance[index] = spread, noise
    if model.student_t:
        state.layer_weight[slice(*segment)] = precision[slice(*segment)] * noise
