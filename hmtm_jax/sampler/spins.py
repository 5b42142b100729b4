"""A Hamiltonian move that turns all of a regime's columns within their span at once.

A column's own move keeps clear of the others, and a turn takes one pair of the R(R - 1)/2. At a high rank the
angles between the columns would then hardly move. The layers must be `Kind.whole`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hmtm_jax.sampler.kind import Kind, join
from hmtm_jax.sampler.matrices import einsum
from hmtm_jax.sampler.noise import normal, open_uniform
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.positions import kinetic_cost, log_prior_of
from hmtm_jax.sampler.projection import Projection, crossed, measure, net_of_effects, weigh
from hmtm_jax.sampler.state import Regimes, State, Target

STEPS, STEP = 4, 0.45  # together about a quarter of a period, which reaches an independent point
HALVINGS = 4  # of an angle, after which four terms of its exponential are exact in float32

# Each side's rotation less the identity. The log density can be millions of nats, so this keeps its digits.
Change = Float[Array, "side regime rank rank"]


def _after(first: Change, second: Change) -> Change:
    return first + second + einsum("kmrs,kmst->kmrt", second, first)


def _exponential(angles: Change) -> Change:
    small = angles / 2**HALVINGS
    change = small / 4
    for order in (3, 2, 1):
        change = (small + einsum("kmrs,kmst->kmrt", small, change)) / order
    return jax.lax.fori_loop(0, HALVINGS, lambda _, change: _after(change, change), change)


def spin_positions(
    key: PRNGKeyArray,
    state: State,
    target: Target,
    pool: Pool | None = None,
    own_layers: bool = False,
    settling: Any = False,
) -> tuple[State, Projection]:
    """The rotations of U_m and W_m | their spans, V and everything else. Otherwise as `turn_positions`."""
    layers, (size, rank, _) = target.layers, state.positions.shape

    def spin(regimes: Regimes, uniform: Array) -> tuple[Array, Projection]:
        forms = crossed(layers, regimes.positions, regimes.member if own_layers and pool is None else None)
        change = _draw_change(
            layers.kind, regimes, net_of_effects(layers, forms, regimes.effects), uniform, settling
        )
        turns = change + jnp.eye(rank, dtype=change.dtype)[None, None]
        sides = zip(turns, layers.kind.split(regimes.positions), strict=True)
        moved = join([einsum("mrs,msi->mri", *side) for side in sides])
        forms = einsum("mrab,mkfabt->mkfrt", turns[0][..., None] * turns[-1][:, :, None], forms)
        return moved, weigh(layers, measure(layers, moved, forms), regimes.effects)

    uniform = open_uniform(jax.random.fold_in(key, 3), (size, rank, rank, 2), state.positions.dtype)
    positions, projection = for_real_regimes(spin, pool, Regimes.of(state, target), uniform)
    return state._replace(positions=positions), projection


def _draw_change(
    kind: Kind,
    regimes: Regimes,
    cross: Float[Array, "regime rank rank time"],
    uniform: Float[Array, "regime rank rank 2"],
    settling: Any,
) -> Change:
    """`cross` is <B_t, u_r w_s'>. `uniform` gives the momenta above its diagonal, and on it the rest."""
    (u, w), rank, sides = kind.ends(regimes.positions), cross.shape[1], len(kind.sides)
    weighted = regimes.weight[:, None] * regimes.rules
    pull, strength = (
        einsum("mrt,mabt->mrab", weighted, cross),
        einsum("mrt,mst->mrs", weighted, regimes.rules),
    )
    facing, sums, identity = einsum("mri,msi->mrs", u, w if kind.directed else u), u.sum(-1), jnp.eye(rank)
    identity, reciprocity = identity.astype(u.dtype)[None], regimes.effects.reciprocity
    inflation = jnp.ones_like(strength) if reciprocity is None else 1 / (1 - reciprocity[:, None, None] ** 2)

    assert regimes.anchors is not None
    pairs = zip(kind.split(regimes.anchors), kind.split(regimes.positions), strict=True)
    held = jnp.stack([einsum("mri,msi->mrs", *pair) for pair in pairs])
    firmness = jnp.sqrt((regimes.anchors**2).sum(-1, keepdims=True) / sides)

    def gain(change: Change) -> Float[Array, " regime"]:
        """Of the log density. Whole layers' patterns are orthogonal, except to each other's transposes."""
        left, right = change[0], change[-1]
        both = left[..., None] * (identity + right)[:, :, None] + identity[..., None] * right[:, :, None]
        value = (pull * both).sum((1, 2, 3)) + (held * change).sum((0, 2, 3))
        if reciprocity is not None:
            shift = einsum("mra,mas->mrs", left, facing)
            shift += einsum("mra,msa->mrs", facing + shift, right)
            value += reciprocity * (inflation * strength * shift * (2 * facing + shift).mT).sum((1, 2)) / 2
        return value + log_prior_of(kind, sums + (left * sums[:, None]).sum(-1), u.shape[-1])

    # W turns with U or against it. The data give such an angle the precision Σ λ (v_r ∓ v_s)².
    senses = jnp.array([[1, 1], [1, -1]], u.dtype)[:sides, :sides]
    own = jnp.diagonal(strength, axis1=1, axis2=2)[..., None]
    precision = (own + own.mT)[None] - 2 * senses[-1, :, None, None, None] * strength[None]
    width = jax.lax.rsqrt(
        sides * (jnp.maximum(precision, 0) * inflation[None] + (firmness + firmness.mT)[None]) + rank
    )
    step = STEP * (1 - uniform[None, :, :1, :1, 0] ** 4)  # now and then short, for stiff corners

    def angles(momentum: Change) -> Change:
        upper = einsum("kl,lmrs->kmrs", senses, jnp.triu(momentum * width, 1))
        return upper - upper.mT

    def force(change: Change) -> Change:
        return jax.grad(lambda momentum: gain(_after(change, angles(momentum))).sum())(0 * change)

    def leapfrog(carry: tuple[Change, Change], _: None) -> tuple[tuple[Change, Change], None]:
        change, momentum = carry
        half = _exponential(angles(step * momentum / 2))
        momentum += step * force(change := _after(change, half))
        return (_after(change, _exponential(angles(step * momentum / 2))), momentum), None

    first = jnp.triu(normal(jnp.moveaxis(uniform[..., :sides], -1, 0)), 1)
    (change, last), _ = jax.lax.scan(leapfrog, (0 * first, first), length=STEPS)
    log_ratio = (
        gain(change)
        - gain(0 * change)
        - kinetic_cost(((last - first) * (last + first)).sum((0, 2, 3)) / 2, settling)
    )
    return jnp.where((jnp.log(uniform[:, 0, 0, 1]) < log_ratio)[None, :, None, None], change, 0)
