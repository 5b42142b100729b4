"""Point fits for segments that never observe some nodes.

Those nodes' rows can make any observed rows orthonormal. So such a fit has zeros there, and columns of
unit length that need not be orthogonal. `complete` gives it absent rows when a chain starts from it.
Where there are two sides, each is treated so by itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.gaussian import condition
from hmtm_jax.sampler.kind import Kind, join
from hmtm_jax.sampler.matrices import einsum

Positions = Float[Array, "segment rank node"]


def observed_nodes(kind: Kind, dyads: Any, rank: int) -> Any:
    """From each node's observed dyads, the rows that a fit uses. Too few absent rows count as observed."""
    present = dyads > 0
    count, nodes = (
        kind.total(present),
        kind.total(np.ones((1,) * (dyads.ndim - 1) + dyads.shape[-1:], np.int32)),
    )
    return present | (count <= rank) | (count >= nodes - rank)


def stiffness(present: Any) -> Any:
    """The prior precision of the cosine between two columns' observed parts."""
    count = present.sum(-1)
    return count**2 / (present.shape[-1] - count).clip(1)


def unit_columns(positions: Positions, present: Bool[Array, "segment node"]) -> Positions:
    # The small shift revives a borrowed column that is zero on all these nodes.
    positions = jnp.where(present[:, None], positions + 1e-12, 0)
    return positions * jax.lax.rsqrt((positions**2).sum(-1, keepdims=True))


def oblique_step(
    gradient: Positions,
    positions: Positions,
    strength: Float[Array, "segment rank rank time"],
    partners: Float[Array, "time node"],
    opposite: Positions,
    present: Bool[Array, "segment node"],
) -> Positions:
    """Newton's step for each node's row, where `strength` is λ_t v_t v_t' in the segment's layers.

    `opposite` holds the positions at the other end of the ties.
    """
    size, rank, nodes = positions.shape
    cosine = (positions[:, :, None] * positions[:, None]).sum(-1)
    identity = jnp.eye(rank, dtype=cosine.dtype)[None]
    stiff = stiffness(present.astype(cosine.dtype))[:, None, None]
    gradient -= stiff * ((cosine - identity)[..., None] * positions[:, None]).sum(2)
    gradient -= positions * (positions * gradient).sum(-1, keepdims=True)
    seen = partners / jnp.maximum(partners.max(1, keepdims=True), 1)
    across = (opposite[:, :, None] * opposite[:, None]).sum(-1)
    curvature = einsum("mrst,ti->mrsi", strength * across[..., None], seen)
    step = condition(curvature, jnp.broadcast_to(1 / (nodes / 4 + stiff[:, 0]), (size, rank))).solve(gradient)
    return step * jax.lax.rsqrt(1 + (step**2).sum(-1, keepdims=True))


def complete(kind: Kind, fit: Any, present: Bool[np.ndarray, " node"]) -> Any:
    """The same fitted values from orthonormal columns, whose absent rows have a typical size."""
    if present.all():
        return fit
    sides, shares = zip(*map(_complete, kind.split(fit.positions), kind.split(present)), strict=True)
    share = np.sqrt(shares[0] * shares[-1])
    return fit._replace(
        positions=join(list(sides)),
        rule_mean=fit.rule_mean / share,
        rule_variance=fit.rule_variance / share**2,
    )


def _complete(positions: Any, present: Bool[np.ndarray, " node"]) -> tuple[Any, float]:
    """One side's orthonormal columns, and the squared length that is left to their observed rows."""
    positions = positions.astype(float)
    if present.all():
        return positions, 1.0
    cosine, rank = positions @ positions.T, len(positions)
    share = present.mean() / np.linalg.eigvalsh(cosine)[-1]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=((~present).sum(), rank)))[0].T
    positions *= np.sqrt(share)
    positions[:, ~present] = np.linalg.cholesky(np.eye(rank) - share * cosine) @ basis
    return positions, share
