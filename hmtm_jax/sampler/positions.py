"""Exact moves of the orthonormal positions.

U = GramSchmidt(X) does not see the scale or the triangular factor of X. With those and (μ_u, ψ_u)
integrated out, U has a closed-form prior, so the chain moves on the orthonormal matrices directly:
here each column along the sphere that the others leave it, and in `turns` all of them rigidly.
In a directed or two-mode network U and W are uniform a priori, and a column of each moves as one.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmtm_jax.sampler.kind import Kind, join
from hmtm_jax.sampler.matrices import Summed, apply, combine, sum_observed_patterns, sum_patterns
from hmtm_jax.sampler.noise import Noise, normal
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.projection import sum_layers, term_weights, terms
from hmtm_jax.sampler.state import Regimes, State, Target, Ties

# Two steps of π/4 carry a Gaussian column to an independent point, and four to the opposite one.
LONGEST_STEP = 0.9
CHEAP_NODES = 256  # up to here, four steps cost little more than two
MANY_NODES = 10_000  # beyond which two steps are refused so often that four cost less for each fresh draw
WEAK = 8.0  # Σ λ v² over N + T_m. A column that fits noise has 2 to 5.

Column = Float[Array, "regime node"]
Forces = Callable[[Column], tuple[Column, Column, Column | None]]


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


def log_prior_of(kind: Kind, sums: Any, nodes: int, xp: ModuleType = jnp) -> Any:
    """`log_position_prior` for an undirected network, and zero for the others."""
    return xp.zeros_like(sums[..., 0]) if kind.two_sided else log_position_prior(sums, nodes, xp)


def kinetic_cost(gain: Array, settling: Any) -> Array:
    """What a move's gain in kinetic energy counts against it. See `Tuning.settling`."""
    return gain if settling is False else jnp.where(settling, jnp.minimum(gain, 0), gain)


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


def _masked_sums(
    regimes: Regimes,
    target: Target,
    ties: Ties,
    pull: Float[Array, "regime time"],
    others: Float[Array, "regime rank node"],
    chosen: Float[Array, " rank"],
) -> tuple[Summed, Summed]:
    """Over the observed cells: the sum of pull_t times what the column has to fit, and of pull_t v_tr."""
    kind, shared, observed = target.layers.kind, pull[:, None] * regimes.rules, ties.observed
    summed, (left, right) = sum_layers(ties, pull, regimes.effects.coefficients), kind.ends(others)
    if observed is None:  # every cell counts alike, so the second sum is one number
        strength = shared.sum(-1)
        left = strength[..., None] * left
        if target.model.intercept:
            level = regimes.intercept * pull.sum(-1)[:, None, None]
            left = jnp.concatenate([left, jnp.broadcast_to(level, left[:, :1].shape)], 1)
            right = jnp.concatenate([right, jnp.ones_like(right[:, :1])], 1)
        return summed - sum_patterns(summed, left, right, kind.hollow), _dot(strength, chosen[None])[
            ..., None
        ]
    fitted, quartic = sum_observed_patterns(observed, shared, left, right, chosen)
    if target.model.intercept:
        fitted += regimes.intercept * combine(observed, pull)
    return summed - fitted, quartic


def _one_sided_likelihood(
    regimes: Regimes,
    target: Target,
    pull: Float[Array, "regime time"],
    others: Float[Array, "regime rank node"],
    chosen: Float[Array, " rank"],
) -> Forces:
    """The map u -> (Cu, Gu², None), where a column's log likelihood is u'Cu / 2 - (u²)'G(u²) / 4.

    `pull` is 1[S_t = m] λ_t v_tr.
    """
    ((ties, _),) = terms(target.layers)
    if ties.observed is not None:
        summed, quartic = _masked_sums(regimes, target, ties, pull, others, chosen)
        return lambda u: (apply(summed, u), apply(quartic, u**2), None)

    # For complete data the sums over dyads are sums over all cells, less the diagonal.
    summed = sum_layers(ties, pull, regimes.effects.coefficients)
    if target.layers.kind.whole:  # the fitted layers' size is then the same for any orthonormal positions
        return lambda u: (apply(summed, u), jnp.zeros_like(u), None)
    strength = (pull[:, None] * regimes.rules).sum(-1)
    diagonal = (strength[..., None] * others**2).sum(1)
    own_strength = _dot(strength, chosen[None])
    level = regimes.intercept[:, 0] * pull.sum(-1, keepdims=True)

    def forces(u: Column) -> tuple[Column, Column, None]:
        linear = apply(summed, u) + diagonal * u
        if target.model.intercept:
            linear -= level * (u.sum(-1, keepdims=True) - u)
        return linear, own_strength * (_dot(u, u) - u**2), None

    return forces


def _two_sided_likelihood(
    regimes: Regimes,
    target: Target,
    pull: Float[Array, "regime time"],
    others: Float[Array, "regime rank node"],
    chosen: Float[Array, " rank"],
) -> Forces:
    """The same for the log likelihood u'Cw - (u²)'G(w²) / 2 - (uw)'H(uw) / 2, where H comes from reciprocity.

    (u, w) maps to (Cw, C'u), (Gw², G'u²) and (Huw, Huw).
    """
    layers, kind = target.layers, target.layers.kind
    weights = term_weights(layers, regimes.effects.reciprocity)[..., None, None]
    summed, quartic = _masked_sums(regimes, target, terms(layers)[0][0], pull, others, chosen)
    mutual = quartic
    if kind.directed:
        summed = weights[:, 0] * summed + weights[:, 1] * summed.mT
        quartic, mutual = weights[:, 0] * quartic, weights[:, 1] * quartic
    if layers.lone is not None:
        more = _masked_sums(regimes, target, layers.lone, pull, others, chosen)
        summed, quartic = summed + more[0], quartic + more[1]

    def apply_counts(matrix: Summed, column: Column) -> Column:
        if layers.observed is not None:
            return apply(matrix, column)
        return matrix[:, 0] * (column.sum(-1, keepdims=True) - (column if kind.hollow else 0))

    def forces(column: Column) -> tuple[Column, Column, Column | None]:
        u, w = kind.ends(column)
        squares = (
            jnp.zeros_like(u) + apply_counts(quartic, w**2),
            jnp.zeros_like(w) + apply_counts(quartic.mT, u**2),
        )
        both = join([jnp.zeros_like(u) + apply_counts(mutual, u * w)] * 2) if kind.directed else None
        return join([apply(summed, w), apply(summed, u, transposed=True)]), join(list(squares)), both

    return forces


Steps = tuple[Float[Array, "step 2 regime 1"], Float[Array, "regime 1"]]  # kicks around each drift


def _plain_steps(angle: Float[Array, "regime 1"]) -> Steps:
    """Four, whose kicks of tan(ε/2) and drifts of sin ε follow a standard Gaussian without error."""
    return jnp.broadcast_to(jnp.tan(angle / 2), (4, 2, *angle.shape)), jnp.sin(angle)


def _matched_steps(angle: Float[Array, "regime 1"], pairs: int) -> Steps:
    """Pairs whose error in energy has a double zero at precision one, where plain steps have a simple one.

    Noise spreads the directions' precisions around one, and their errors add up over the nodes. With kicks
    b, c, b and drifts a, the error at precision w is a²b²c (w - 1)² if ab and ac are related as here.
    """
    outer = jnp.sin(angle) ** 2 / 2  # ab
    inner = outer * (1 - 2 * outer + jnp.sqrt(5 - 4 * outer)) / (1 - outer**2)  # ac
    drift = jnp.sqrt(outer + inner * (1 - outer**2) / 2)
    return jnp.array([[outer, inner / 2], [inner / 2, outer]] * pairs) / drift[None, None], drift


def _move_column(
    regimes: Regimes,
    target: Target,
    chosen: Float[Array, " rank"],
    momentum: Column,
    uniform: Float[Array, "regime 2"],
    step_size: Float[Array, " regime"],
    settling: Any,
) -> tuple[Float[Array, "regime rank node"], Float[Array, " regime"]]:
    """One Hamiltonian move of the one-hot `chosen` column in every regime, along great circles."""
    kind, size = target.layers.kind, momentum.shape[-1]
    nodes = size // len(kind.sides)
    start = (regimes.positions * chosen[None, :, None]).sum(1)
    others = regimes.positions * (1 - chosen)[None, :, None]
    other_sums = others.sum(-1)
    rule = (regimes.rules * chosen[None, :, None]).sum(1)
    pull = regimes.weight * rule
    make_likelihood = _two_sided_likelihood if kind.two_sided else _one_sided_likelihood
    likelihood = make_likelihood(regimes, target, pull, others, chosen)

    anchor = None if regimes.anchors is None else (regimes.anchors * chosen[None, :, None]).sum(1)

    def log_prior(total: Float[Array, "regime 1"]) -> Float[Array, "regime 1"]:
        return log_prior_of(kind, other_sums + total * chosen[None], nodes)[:, None]

    def along(a: Column, b: Column) -> Column:
        return kind.total(a * b)

    def free(vector: Column) -> Column:
        return vector - (others * kind.total(others * vector[:, None])).sum(1)

    def cubic(u: Column, quartic: Column, mutual: Column | None) -> Column:
        return u * quartic if mutual is None else u * quartic + join(kind.split(u)[::-1]) * mutual

    def evaluate(u: Column) -> tuple[tuple, Array, Column]:
        forces = likelihood(u)
        total = u.sum(-1, keepdims=True)
        prior, slope = jax.jvp(log_prior, (total,), (jnp.ones_like(total),))
        gradient = free(forces[0] - cubic(u, *forces[1:]) + (slope if anchor is None else slope + anchor))
        return forces, prior, gradient - u * along(u, gradient)

    # The data give each direction a precision near Σ λ v², and the sphere alone gives N.
    seen = target.layers.share(size)[None]
    strength = _dot(pull, rule * seen)
    if regimes.effects.reciprocity is not None:
        strength /= 1 - regimes.effects.reciprocity[:, None] ** 2
    if anchor is not None:
        strength += jnp.sqrt(_dot(anchor, anchor) / len(kind.sides))
    scale = jax.lax.rsqrt(strength + kind.total(np.ones((1, size), strength.dtype)))
    step = step_size[:, None] * (1 - uniform[:, :1] ** 4)  # now and then short, for stiff corners
    steps = 2 if CHEAP_NODES < nodes <= MANY_NODES else 4
    # A weak column and its rules hold each other in place. Overshooting doubles the pace of their drift.
    length = regimes.member.astype(step.dtype).sum(1, keepdims=True)
    step = jnp.where(strength < WEAK * (nodes + length), step, step * (2 / steps))
    kicks, drift = _plain_steps(step) if nodes <= CHEAP_NODES else _matched_steps(step, steps // 2)
    drift *= scale

    def leapfrog(carry: tuple, kicks: Array) -> tuple[tuple, None]:
        u, p, values = carry
        p += kicks[0] * values[-1]
        speed = jnp.sqrt(along(p, p))
        cos, sin = jnp.cos(speed * drift), jnp.sin(speed * drift)
        u, p = u * cos + p * (sin / speed), p * cos - u * (speed * sin)
        values = evaluate(u)
        return (u, p + kicks[1] * values[-1], values), None

    first = free(momentum) - start * along(start, momentum)
    before = evaluate(start)
    (end, last, after), _ = jax.lax.scan(leapfrog, (start, first, before), kicks * scale[None, None])

    # The log likelihood can be millions of nats, so its change is formed from differences.
    linear, *rest = jax.tree.map(jnp.add, before[0], after[0])
    slope = linear / 2 - cubic(start + end, *rest) / 4
    if anchor is not None:
        # The step is orthogonal to the ends' sum, but for rounding that the anchor would magnify.
        slope, middle = free(slope + anchor), start + end
        slope -= middle * along(middle, slope) / along(middle, middle)
    change = _dot(end - start, slope) + after[1] - before[1]
    change -= kinetic_cost(_dot(last - first, last + first) / 2, settling)
    probability = jnp.where(jnp.isnan(change), 0, jnp.exp(jnp.minimum(change, 0)))
    column = free(jnp.where(uniform[:, 1:] < probability, end, start))
    column *= jax.lax.rsqrt(along(column, column))
    return others + column[:, None] * chosen[None, :, None], probability[:, 0]


def draw_positions(
    noise: Noise,
    state: State,
    target: Target,
    step_size: Float[Array, " regime"],
    pool: Pool | None = None,
    settling: Any = False,
) -> tuple[State, Float[Array, "regime rank"]]:
    """Each column of U_m | the other columns and everything else, by Hamiltonian Monte Carlo.

    Returns the state and each column's acceptance probability.
    """

    def move_columns(regimes: Regimes, momentum: Array, uniform: Array, step: Array) -> tuple[Array, Array]:
        def move(positions: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            return _move_column(regimes._replace(positions=positions), target, *column, step, settling)

        identity = jnp.eye(momentum.shape[1], dtype=momentum.dtype)
        columns = identity, normal(momentum).swapaxes(0, 1), uniform.swapaxes(0, 1)
        positions, acceptance = jax.lax.scan(move, regimes.positions, columns)
        return positions, acceptance.T

    positions, acceptance = for_real_regimes(
        move_columns, pool, Regimes.of(state, target), noise.momentum, noise.leapfrog, step_size
    )
    return state._replace(positions=positions), acceptance
