"""One regime's parameters, with V and μ_v integrated out, and their joint density with its layers."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.sampler.likelihood import collapse, noise_term
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.sampler.projection import project
from hmtm_jax.sampler.state import Layers, Model, Prior, switched_on

# The trapezoid rule in `log_unordered_prior`. Its error is below 1e-4 up to rank 15 and 5,000 nodes.
_STEP = 0.35
_LOG_POINTS = np.arange(-13, 4.5, _STEP)


class Regime(NamedTuple):
    """A batch of regimes: orthonormal columns, and real numbers of which the first R go with the columns."""

    positions: Float[Array, "slot rank node"]
    scalars: Float[Array, "slot scalar"]  # log ψ_v, log σ² and, for Student-t errors, each layer's log λ_t


def columns_on(regime: Any, xp: Any = np) -> Any:
    """Which columns are switched on. They come first."""
    return switched_on(xp.exp(regime.scalars[:, : regime.positions.shape[1]]))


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
    rank = regime.positions.shape[1]
    log_spread, log_noise, log_precision = jnp.split(regime.scalars, [rank, rank + 1], 1)
    precision = jnp.exp(log_precision if model.student_t else -log_noise)
    shift = intercept[:, None] if model.intercept else jnp.zeros((1, 1), precision.dtype)
    collapsed = collapse(project(layers, regime.positions), shift[..., None], precision, jnp.exp(log_spread))
    by_layer, value = collapsed.regime_evidence(member)
    by_layer += noise_term(layers, shift, precision)
    if model.student_t:
        by_layer += _log_gamma_density(log_precision + log_noise, prior.nu0, prior.nu1)
    value += _log_gamma_density(-log_noise[:, 0], prior.c0, prior.d0)
    on = columns_on(regime, jnp)
    value += jnp.where(on, _log_gamma_density(jnp.where(on, -log_spread, 0), prior.v0, prior.v1), 0).sum(1)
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


def log_order_factor(regime: Any) -> Float[np.ndarray, " slot"]:
    """What turns `log_joint` into the density of the columns in the order that they have."""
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
    scalars: Any = np.log(np.concatenate([state.rule_variance[index], [noise], precision], dtype=float))
    return Regime(state.positions[index], scalars)


def write_regime(state: Any, index: int, segment: Segment, regime: Any, model: Model) -> None:
    """The reverse of `regime_of`. V and μ_v are left stale, and the sweep does not read them."""
    spread, (noise,), precision = np.split(np.exp(regime.scalars), len(regime.positions) + np.arange(2))
    state.positions[index], state.ends[index] = regime.positions, segment[1]
    state.rule_variance[index], state.noise_variance[index] = spread, noise
    if model.student_t:
        state.layer_weight[slice(*segment)] = precision[slice(*segment)] * noise
