"""Exact moves of the orthonormal positions.

U = GramSchmidt(X) does not see the scale or the triangular factor of X. With those and (μ_u, ψ_u)
integrated out, U has a closed-form prior, so the chain moves on the orthonormal matrices directly:
here each column along the sphere that the others leave it, and in `turns` all of them rigidly.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hmtm_jax.sampler.noise import Noise, normal
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.projection import einsum
from hmtm_jax.sampler.state import Regimes, State, Target

# Two steps of π/4 carry a Gaussian column to an independent point, and four to the opposite one.
LONGEST_STEP = 0.9
CHEAP_NODES = 256  # up to here, four steps cost little more than two
WEAK = 8.0  # Σ λ v² over N + T_m. A column that fits noise has 2 to 5.

Column = Float[Array, "regime node"]


def log_position_prior(sums: Any, nodes: int, xp: ModuleType = jnp) -> Any:
    """The log prior density of U against the uniform distribution, from its column sums s = U'1.

    The columns of X are multiples of N(0, I + 11') vectors. With d_k = 1 - Σ_{r≤k} s_r² / (N + 1),
    the density of their Gram-Schmidt factor is (N + 1)^(-R/2) d_R^(-(N-R+1)/2) / Π_{k<R} d_k.
    `sums` has the axes (..., rank), and is a NumPy array if `xp` is NumPy.
    """
    rank = sums.shape[-1]
    remaining, value = 1.0, -rank / 2 * math.log(nodes + 1)
    for k in range(rank):
        remaining = xp.maximum(remaining - sums[..., k] ** 2 / (nodes + 1), 1 / (nodes + 1))
        value -= xp.log(remaining) * (1 if k < rank - 1 else (nodes - rank + 1) / 2)
    return value


def orthonormalise(vectors: Float[Array, "regime rank node"]) -> Float[Array, "regime rank node"]:
    """Gram-Schmidt, in the order of the columns."""
    done: list[Column] = []
    for column in jnp.unstack(vectors, axis=1):
        for earlier in done:
            column -= earlier * _dot(earlier, column)
        done.append(column * jax.lax.rsqrt(_dot(column, column)))
    return jnp.stack(done, 1)


def _dot(a: Column, b: Column) -> Float[Array, "regime 1"]:
    return (a * b).sum(-1, keepdims=True)


def _apply(matrix: Float[Array, "regime node node"], column: Column) -> Column:
    return einsum("mij,mj->mi", matrix, column)


def _column_likelihood(
    regimes: Regimes,
    target: Target,
    pull: Float[Array, "regime time"],
    others: Float[Array, "regime rank node"],
    chosen: Float[Array, " rank"],
) -> Callable[[Column], tuple[Column, Column]]:
    """The map u -> (Cu, Gu²), where a column's log likelihood is u'Cu / 2 - (u²)'G(u²) / 4.

    `pull` is 1[S_t = m] λ_t v_tr. Summing the layers with it is the step's one pass over the data.
    """
    layers = target.layers
    summed = einsum("mt,tij->mij", pull, layers.values)
    shared = pull[:, None] * regimes.rules
    if layers.observed is not None:
        overlap = einsum("mst,tij->msij", shared, layers.observed)
        summed -= (overlap * others[..., None] * others[:, :, None]).sum(1)
        if target.model.intercept:
            summed -= regimes.intercept * einsum("mt,tij->mij", pull, layers.observed)
        quartic = (overlap * chosen[None, :, None, None]).sum(1)
        return lambda u: (_apply(summed, u), _apply(quartic, u**2))

    # For complete data the sums over dyads are sums over all cells, less the diagonal.
    strength = shared.sum(-1)
    diagonal = (strength[..., None] * others**2).sum(1)
    own_strength = _dot(strength, chosen[None])
    level = regimes.intercept[:, 0] * pull.sum(-1, keepdims=True)

    def forces(u: Column) -> tuple[Column, Column]:
        linear = _apply(summed, u) + diagonal * u
        if target.model.intercept:
            linear -= level * (u.sum(-1, keepdims=True) - u)
        return linear, own_strength * (_dot(u, u) - u**2)

    return forces


def _move_column(
    regimes: Regimes,
    target: Target,
    chosen: Float[Array, " rank"],
    momentum: Column,
    uniform: Float[Array, "regime 2"],
    step_size: Float[Array, " regime"],
) -> tuple[Float[Array, "regime rank node"], Float[Array, " regime"]]:
    """One Hamiltonian move of the one-hot `chosen` column in every regime, along great circles."""
    nodes = momentum.shape[-1]
    start = (regimes.positions * chosen[None, :, None]).sum(1)
    others = regimes.positions * (1 - chosen)[None, :, None]
    other_sums = others.sum(-1)
    rule = (regimes.rules * chosen[None, :, None]).sum(1)
    pull = regimes.weight * rule
    likelihood = _column_likelihood(regimes, target, pull, others, chosen)

    def log_prior(total: Float[Array, "regime 1"]) -> Float[Array, "regime 1"]:
        return log_position_prior(other_sums + total * chosen[None], nodes)[:, None]

    def free(vector: Column) -> Column:
        return vector - (others * (others * vector[:, None]).sum(-1, keepdims=True)).sum(1)

    def evaluate(u: Column) -> tuple[Column, Column, Array, Column]:
        linear, quartic = likelihood(u)
        total = u.sum(-1, keepdims=True)
        prior, slope = jax.jvp(log_prior, (total,), (jnp.ones_like(total),))
        gradient = free(linear - u * quartic + slope)
        return linear, quartic, prior, gradient - u * _dot(u, gradient)

    # The data give each direction a precision near Σ λ v², and the sphere alone gives N. In those
    # units a kick of tan(ε/2) and a drift of sin ε follow a Gaussian without error.
    seen = target.layers.n_dyads[None] / (nodes * (nodes - 1) / 2)
    strength = _dot(pull, rule * seen)
    scale = jax.lax.rsqrt(strength + nodes)
    step = step_size[:, None] * (1 - uniform[:, :1] ** 4)  # now and then short, for stiff corners
    steps = 4 if nodes <= CHEAP_NODES else 2
    # A weak column and its rules hold each other in place. Overshooting doubles the pace of their drift.
    length = regimes.member.astype(step.dtype).sum(1, keepdims=True)
    step = jnp.where(strength < WEAK * (nodes + length), step, step * (2 / steps))
    kick, drift = jnp.tan(step / 2) * scale, jnp.sin(step) * scale

    def leapfrog(carry: tuple, _: None) -> tuple[tuple, None]:
        u, p, values = carry
        p += kick * values[-1]
        speed = jnp.sqrt(_dot(p, p))
        cos, sin = jnp.cos(speed * drift), jnp.sin(speed * drift)
        u, p = u * cos + p * (sin / speed), p * cos - u * (speed * sin)
        values = evaluate(u)
        return (u, p + kick * values[-1], values), None

    first = free(momentum) - start * _dot(start, momentum)
    before = evaluate(start)
    (end, last, after), _ = jax.lax.scan(leapfrog, (start, first, before), length=steps)

    # The log likelihood can be millions of nats, so its change is formed from differences.
    slope = (before[0] + after[0]) / 2 - (start + end) * (before[1] + after[1]) / 4
    change = _dot(end - start, slope) + after[2] - before[2] - _dot(last - first, last + first) / 2
    probability = jnp.where(jnp.isnan(change), 0, jnp.exp(jnp.minimum(change, 0)))
    column = free(jnp.where(uniform[:, 1:] < probability, end, start))
    column *= jax.lax.rsqrt(_dot(column, column))
    return others + column[:, None] * chosen[None, :, None], probability[:, 0]


def draw_positions(
    noise: Noise, state: State, target: Target, step_size: Float[Array, " regime"], pool: Pool | None = None
) -> tuple[State, Float[Array, "regime rank"]]:
    """Each column of U_m | the other columns and everything else, by Hamiltonian Monte Carlo.

    Returns the state and each column's acceptance probability.
    """

    def move_columns(regimes: Regimes, momentum: Array, uniform: Array, step: Array) -> tuple[Array, Array]:
        def move(positions: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return _move_column(regimes._replace(positions=positions), target, *column, step)

        identity = jnp.eye(momentum.shape[1], dtype=momentum.dtype)
        columns = identity, normal(momentum).swapaxes(0, 1), uniform.swapaxes(0, 1)
        positions, acceptance = jax.lax.scan(move, regimes.positions, columns)
        return positions, acceptance.T

    positions, acceptance = for_real_regimes(
        move_columns, pool, Regimes.of(state, target.model), noise.momentum, noise.leapfrog, step_size
    )
    return state._replace(positions=positions), acceptance
