"""Rigid moves of the positions, judged with V and μ_v integrated out.

Any draw of V is fitted to the current U and would refuse these moves. Both are isometries, so the
Metropolis ratio needs no Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.kind import Kind, join
from hmtm_jax.sampler.likelihood import collapse
from hmtm_jax.sampler.noise import Noise, normal
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.positions import log_prior_of
from hmtm_jax.sampler.projection import Projection, crossed, measure, net_of_effects, project, weigh
from hmtm_jax.sampler.state import Layers, Regimes, State, Target

HOP_SHARE = 0.9  # of the proposals at rank two, in a regime with peaks; more columns need more rotations
SHARPNESS = 16.0  # of the soft choice of the peak that U is at


class Peaks(NamedTuple):
    """Directions between which a column of U may hop. Any choice of them leaves the sampler exact.

    A column with no signal to fit settles on one of several patterns in the noise, and local moves
    do not carry it from one to the next.
    """

    directions: Float[Array, "regime peak node"]  # unit vectors on each side
    weight: Float[Array, "regime peak"]  # how often to propose each; a regime needs two above zero
    used: Bool[Array, ""] | bool = True


def _propose_rotation(
    kind: Kind, uniform: Float[Array, "regime 4"], cross: Float[Array, "regime rank rank time"], weight: Array
) -> tuple[Float[Array, "regime rank rank"], Float[Array, "regime rank rank"]]:
    """A turn of one random pair of columns, as wide as the data leave their angle, for U and for W.

    W turns with U or against it, which suits rules that are alike or opposite.
    """
    size, rank = cross.shape[:2]
    identity = jnp.broadcast_to(jnp.eye(rank, dtype=cross.dtype), (size, rank, rank))
    if rank == 1:
        return identity, identity
    pairs = np.stack(np.triu_indices(rank, 1), 1)
    choice = (uniform[:, 0] * len(pairs) * len(kind.sides)).astype(int)
    pair = jnp.asarray(np.eye(rank)[pairs], cross.dtype)[choice % len(pairs)]
    sense = jnp.where(choice < len(pairs), 1, -1).astype(cross.dtype)[:, None, None]
    a, b = pair[:, 0, :, None], pair[:, 1, :, None]
    aa, bb, ab = a * a.mT, b * b.mT, a * b.mT
    # A turn by φ multiplies x + iy by exp(2iφ). The width depends on its modulus alone, so the
    # proposal is symmetric.
    forms = (
        ((aa - sense * bb) / 8**0.5, (sense * ab + ab.mT) / 8**0.5) if kind.two_sided else ((aa - bb) / 2, ab)
    )
    x, y = ((cross * form[..., None]).sum((1, 2)) for form in forms)
    amplitude = jnp.hypot((weight * (x**2 - y**2)).sum(1), (weight * 2 * x * y).sum(1))
    angle = (normal(uniform[:, 1]) * 0.6 * jax.lax.rsqrt(amplitude + 1))[:, None, None]
    even, odd = identity + (jnp.cos(angle) - 1) * (aa + bb), jnp.sin(angle) * (ab - ab.mT)
    return even + odd, even + sense * odd


def _propose_hop(
    kind: Kind,
    uniform: Float[Array, "regime 2 peak"],
    positions: Float[Array, "regime rank node"],
    peaks: Peaks,
) -> tuple[Float[Array, "regime node"], Float[Array, " regime"]]:
    """Each side's mirror that swaps the peak that U is at with another, and the log ratio of the proposal."""
    index, log_weight = jnp.arange(peaks.weight.shape[1])[None], jnp.log(peaks.weight)

    def products(first: Array, second: Array) -> list[Array]:
        return [(a * b).sum(-1) for a, b in zip(kind.split(first), kind.split(second), strict=True)]

    def nearness(overlap: list[Array]) -> Array:
        squares = sum((side**2).sum(1) for side in overlap) / len(overlap)
        return jnp.where(peaks.weight > 0, SHARPNESS * squares, -jnp.inf)

    def pick(chosen: Array, values: Array) -> Array:
        return jnp.where(chosen, values, 0).sum(1)

    overlap, gumbel = products(peaks.directions[:, None], positions[:, :, None]), -jnp.log(-jnp.log(uniform))
    here = index == (nearness(overlap) + gumbel[:, 0]).argmax(1, keepdims=True)
    there = index == jnp.where(here, -jnp.inf, log_weight + gumbel[:, 1]).argmax(1, keepdims=True)
    start, end = (pick(chosen[..., None], peaks.directions) for chosen in (here, there))
    mirror = start - jnp.where(kind.total(start * end) < 0, -end, end)
    mirror *= jax.lax.rsqrt(kind.total(mirror**2) + 1e-20)
    of_columns, of_peaks = (products(vectors, mirror[:, None]) for vectors in (positions, peaks.directions))
    after = [
        x - 2 * (a[..., None] * b[:, None]) for x, a, b in zip(overlap, of_columns, of_peaks, strict=True)
    ]

    def chance(overlap: list[Array], leaving: Array, reaching: Array) -> Array:
        near = jnp.exp(nearness(overlap))
        return pick(leaving, near) / near.sum(1) * pick(reaching, peaks.weight) / pick(~leaving, peaks.weight)

    return mirror, jnp.log(chance(after, there, here) / chance(overlap, here, there))


def turn_positions(
    noise: Noise,
    state: State,
    target: Target,
    peaks: Peaks | None = None,
    pool: Pool | None = None,
    own_layers: bool = False,
) -> tuple[State, Projection]:
    """One Metropolis move of U_m | S, σ², γ, ρ, α, β, ψ_v: a rotation of two columns, or a hop between peaks.

    The rotation matters when two rules are alike, since the data then barely fix the angle. This
    block makes the sweep's other pass over the data, and returns the new state's projection. With
    `own_layers` that need be valid only for each regime's own layers, which spares many regimes much work.
    """

    def turn(regimes: Regimes, uniform: Array, hop: Array, own: tuple[Array, Array] | None) -> tuple:
        hops = peaks and own and Peaks(*own, peaks.used)
        return _turn(target.layers, regimes, uniform, hop, hops, own_layers and pool is None)

    positions, projection = for_real_regimes(
        turn, pool, Regimes.of(state, target), noise.turn, noise.hop, peaks and peaks[:2]
    )
    return state._replace(positions=positions), projection


def _turn(
    layers: Layers,
    regimes: Regimes,
    uniform: Float[Array, "regime 4"],
    hop: Float[Array, "regime 2 peak"],
    peaks: Peaks | None,
    own_layers: bool,
) -> tuple[Float[Array, "regime rank node"], Projection]:
    positions, member, effects, kind = regimes.positions, regimes.member, regimes.effects, layers.kind
    size, rank, nodes = positions.shape
    if rank == 1 and peaks is None:
        return positions, project(layers, positions, effects=effects)
    mirror, log_ratio = jnp.zeros_like(positions[:, 0]), jnp.zeros(size, positions.dtype)
    hopping = jnp.zeros(size, bool)
    if peaks is not None:
        hopping = peaks.used & (peaks.weight[:, 1] > 0) & (uniform[:, 3] < HOP_SHARE * 2 / rank)
        mirror, log_ratio = _propose_hop(kind, hop[..., : peaks.weight.shape[1]], positions, peaks)
        mirror, log_ratio = jnp.where(hopping[:, None], mirror, 0), jnp.where(hopping, log_ratio, 0)

    # <B_t, u_r w_s'>, with the mirror n as one more column, gives h after any rotation or reflection.
    vectors = positions if peaks is None else jnp.concatenate([positions, mirror[:, None]], 1)
    forms, count = crossed(layers, vectors, member if own_layers else None), vectors.shape[1]
    cross = net_of_effects(layers, forms[..., :rank, :rank, :], effects)
    identity = jnp.broadcast_to(jnp.eye(rank, count, dtype=cross.dtype), (size, rank, count))
    rotations = _propose_rotation(kind, uniform, cross, regimes.weight)
    # Each side's new columns, as combinations of the old ones and the mirror.
    turns = []
    for rotation, side in zip(rotations, kind.split(positions * mirror[:, None]), strict=False):
        if peaks is not None:
            rotation = jnp.where(hopping[:, None, None], identity[..., :-1], rotation)
            rotation = jnp.dstack([rotation, -2 * side.sum(-1, keepdims=True)])
        turns.append(jnp.stack([identity, rotation]))
    # Under vmap, XLA's CPU backend miscompiles a sum over as many axes as the forms have.
    flat = forms.reshape(size, -1, 1, count**2, forms.shape[-1])

    def evaluate(turns: list[Float[Array, "regime rank vector"]]) -> tuple:
        moved = join(
            [
                (turn[..., None] * old[:, None]).sum(2)
                for turn, old in zip(turns, kind.split(vectors), strict=True)
            ]
        )
        both = (turns[0][..., None] * turns[-1][:, :, None]).reshape(size, 1, rank, -1, 1)
        diagonal = (both * flat).sum(3).reshape(*forms.shape[:3], rank, -1)
        projection = weigh(layers, measure(layers, moved, diagonal), effects)
        moving = projection._replace(excess=None)  # which is large, and the same for any positions
        collapsed = collapse(moving, regimes.intercept, regimes.precision, regimes.rule_variance)
        by_layer, rest = collapsed.regime_evidence(member)
        return (moved, projection), by_layer, rest + log_prior_of(kind, moved.sum(-1), nodes)

    options, by_layer, rest = jax.vmap(evaluate)(turns)
    change = jnp.where(member, by_layer[1] - by_layer[0], 0).sum(1) + rest[1] - rest[0]
    accepted = jnp.log(uniform[:, 2]) < change + log_ratio
    return jax.tree.map(
        lambda both: jnp.where(accepted.reshape(-1, *[1] * (both.ndim - 2)), both[1], both[0]), options
    )
