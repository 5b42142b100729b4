"""Rigid moves of the positions, judged with V and μ_v integrated out.

Any draw of V is fitted to the current U and would refuse these moves. Both are isometries, so the
Metropolis ratio needs no Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.likelihood import collapse
from hmtm_jax.sampler.noise import Noise, normal
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.sampler.projection import Projection, apply_layers, einsum, project
from hmtm_jax.sampler.state import Layers, Regimes, State, Target

HOP_SHARE = 0.9  # of the proposals at rank two, in a regime with peaks; more columns need more rotations
SHARPNESS = 16.0  # of the soft choice of the peak that U is at


class Peaks(NamedTuple):
    """Directions between which a column of U may hop. Any choice of them leaves the sampler exact.

    A column with no signal to fit settles on one of several patterns in the noise, and local moves
    do not carry it from one to the next.
    """

    directions: Float[Array, "regime peak node"]  # unit vectors
    weight: Float[Array, "regime peak"]  # how often to propose each; a regime needs two above zero
    used: Bool[Array, ""]  # false skips the product that a hop needs; keep it unbatched under vmap


def _propose_rotation(
    uniform: Float[Array, "regime 4"], cross: Float[Array, "regime rank rank time"], weight: Array
) -> Float[Array, "regime rank rank"]:
    """A turn of one random pair of columns, as wide as the data leave their angle."""
    size, rank = cross.shape[:2]
    identity = jnp.broadcast_to(jnp.eye(rank, dtype=cross.dtype), (size, rank, rank))
    if rank == 1:
        return identity
    pairs = np.stack(np.triu_indices(rank, 1), 1)
    pair = jnp.asarray(np.eye(rank)[pairs], cross.dtype)[(uniform[:, 0] * len(pairs)).astype(int)]
    a, b = pair[:, 0, :, None], pair[:, 1, :, None]
    aa, bb, ab = a * a.mT, b * b.mT, a * b.mT
    # A turn by φ multiplies x + iy by exp(2iφ). The width depends on its modulus alone, so the
    # proposal is symmetric.
    x, y = ((cross * form[..., None]).sum((1, 2)) for form in ((aa - bb) / 2, ab))
    amplitude = jnp.hypot((weight * (x**2 - y**2)).sum(1), (weight * 2 * x * y).sum(1))
    angle = (normal(uniform[:, 1]) * 0.6 * jax.lax.rsqrt(amplitude + 1))[:, None, None]
    return identity + (jnp.cos(angle) - 1) * (aa + bb) + jnp.sin(angle) * (ab - ab.mT)


def _propose_hop(
    uniform: Float[Array, "regime 2 peak"], positions: Float[Array, "regime rank node"], peaks: Peaks
) -> tuple[Float[Array, "regime node"], Float[Array, " regime"]]:
    """The mirror that swaps the peak that U is at with another, and the log ratio of the proposal."""
    index, log_weight = jnp.arange(peaks.weight.shape[1])[None], jnp.log(peaks.weight)
    overlap = (peaks.directions[:, None] * positions[:, :, None]).sum(-1)

    def nearness(overlap: Array) -> Array:
        return jnp.where(peaks.weight > 0, SHARPNESS * (overlap**2).sum(1), -jnp.inf)

    def pick(chosen: Array, values: Array) -> Array:
        return jnp.where(chosen, values, 0).sum(1)

    gumbel = -jnp.log(-jnp.log(uniform))
    here = index == (nearness(overlap) + gumbel[:, 0]).argmax(1, keepdims=True)
    there = index == jnp.where(here, -jnp.inf, log_weight + gumbel[:, 1]).argmax(1, keepdims=True)
    start, end = (pick(chosen[..., None], peaks.directions) for chosen in (here, there))
    mirror = start - jnp.where((start * end).sum(1, keepdims=True) < 0, -end, end)
    mirror *= jax.lax.rsqrt((mirror**2).sum(1, keepdims=True) + 1e-20)
    of_columns, of_peaks = ((vectors * mirror[:, None]).sum(-1) for vectors in (positions, peaks.directions))
    along = of_columns[..., None] * of_peaks[:, None]

    def chance(overlap: Array, leaving: Array, reaching: Array) -> Array:
        near = jnp.exp(nearness(overlap))
        return pick(leaving, near) / near.sum(1) * pick(reaching, peaks.weight) / pick(~leaving, peaks.weight)

    return mirror, jnp.log(chance(overlap - 2 * along, there, here) / chance(overlap, here, there))


def turn_positions(
    noise: Noise, state: State, target: Target, peaks: Peaks | None = None, pool: Pool | None = None
) -> tuple[State, Projection]:
    """One Metropolis move of U_m | S, σ², γ, β, ψ_v: a rotation of two columns, or a hop between peaks.

    The rotation matters when two rules are alike, since the data then barely fix the angle. This
    block makes the sweep's other pass over the data, and returns the new state's projection.
    """

    def turn(regimes: Regimes, uniform: Array, hop: Array, own: tuple[Array, Array] | None) -> tuple:
        return _turn(target.layers, regimes, uniform, hop, peaks and own and Peaks(*own, peaks.used))

    positions, projection = for_real_regimes(
        turn, pool, Regimes.of(state, target.model), noise.turn, noise.hop, peaks and peaks[:2]
    )
    return state._replace(positions=positions), projection


def _turn(
    layers: Layers,
    regimes: Regimes,
    uniform: Float[Array, "regime 4"],
    hop: Float[Array, "regime 2 peak"],
    peaks: Peaks | None,
) -> tuple[Float[Array, "regime rank node"], Projection]:
    positions, member = regimes.positions, regimes.member
    size, rank, nodes = positions.shape
    if rank == 1 and peaks is None:
        return positions, project(layers, positions)
    mirror, log_ratio = jnp.zeros_like(positions[:, 0]), jnp.zeros(size, positions.dtype)
    hopping = jnp.zeros(size, bool)
    if peaks is not None:
        hopping = peaks.used & (peaks.weight[:, 1] > 0) & (uniform[:, 3] < HOP_SHARE * 2 / rank)
        mirror, log_ratio = _propose_hop(hop[..., : peaks.weight.shape[1]], positions, peaks)
        mirror, log_ratio = jnp.where(hopping[:, None], mirror, 0), jnp.where(hopping, log_ratio, 0)

    # u_r'B_t u_s / 2, with the mirror n as one more column, gives h after any rotation or reflection.
    def cross_forms(count: int) -> Float[Array, "regime vector vector time"]:
        vectors = jnp.concatenate([positions, mirror[:, None]], 1)[:, :count]
        forms = einsum("msi,mrit->msrt", vectors, apply_layers(layers.values, vectors)) / 2
        return jnp.pad(forms, ((0, 0), (0, rank + 1 - count), (0, rank + 1 - count), (0, 0)))

    forms = (
        cross_forms(rank)
        if peaks is None
        else jax.lax.cond(peaks.used, lambda: cross_forms(rank + 1), lambda: cross_forms(rank))
    )
    cross, mixed, of_mirror = forms[:, :rank, :rank], forms[:, rank, :rank], forms[:, rank, rank:]
    identity = jnp.broadcast_to(jnp.eye(rank, dtype=cross.dtype), (size, rank, rank))
    rotation = jnp.where(hopping[:, None, None], identity, _propose_rotation(uniform, cross, regimes.weight))
    push = 2 * (positions * mirror[:, None]).sum(-1, keepdims=True)

    def evaluate(turn: Float[Array, "regime rank rank"], push: Float[Array, "regime rank 1"]) -> tuple:
        moved = (turn[..., None] * positions[:, None]).sum(2) - push * mirror[:, None]
        linear = ((turn[:, :, :, None] * turn[:, :, None])[..., None] * cross[:, None]).sum((2, 3))
        projection = project(layers, moved, linear + push * (push * of_mirror - 2 * mixed))
        collapsed = collapse(projection, regimes.intercept, regimes.precision, regimes.rule_variance)
        by_layer, rest = collapsed.regime_evidence(member)
        return (moved, projection), by_layer, rest + log_position_prior(moved.sum(-1), nodes)

    options, by_layer, rest = jax.vmap(evaluate)(jnp.stack([identity, rotation]), jnp.stack([0 * push, push]))
    change = jnp.where(member, by_layer[1] - by_layer[0], 0).sum(1) + rest[1] - rest[0]
    accepted = jnp.log(uniform[:, 2]) < change + log_ratio
    return jax.tree.map(
        lambda both: jnp.where(accepted.reshape(-1, *[1] * (both.ndim - 2)), both[1], both[0]), options
    )
