"""Point fits for segments that never observe some nodes.

Those nodes' rows can make any observed rows orthonormal. So such a fit has zeros there, and columns of
unit length that need not be orthogonal. `complete` gives it absent rows when a chain starts from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.gaussian import condition
from hmtm_jax.sampler.projection import einsum
from hmtm_jax.sampler.state import Layers

Positions = Float[Array, "segment rank node"]


def observed_nodes(dyads: Any, rank: int) -> Any:
    """From each node's observed dyads, the rows that a fit uses. Too few absent rows count as observed."""
    present = dyads > 0
    count = present.sum(-1, keepdims=True)
    return present | (count <= rank) | (count >= present.shape[-1] - rank)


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
    layers: Layers,
    present: Bool[Array, "segment node"],
) -> Positions:
    """Newton's step for each node's row, where `strength` is λ_t v_t v_t' in the segment's layers."""
    size, rank, nodes = positions.shape
    cosine = (positions[:, :, None] * positions[:, None]).sum(-1)
    identity = jnp.eye(rank, dtype=cosine.dtype)[None]
    stiff = stiffness(present.astype(cosine.dtype))[:, None, None]
    gradient -= stiff * ((cosine - identity)[..., None] * positions[:, None]).sum(2)
    gradient -= positions * (positions * gradient).sum(-1, keepdims=True)
    assert layers.partners is not None
    seen = layers.partners / jnp.maximum(layers.partners.max(1, keepdims=True), 1)
    curvature = einsum("mrst,ti->mrsi", strength * cosine[..., None], seen)
    step = condition(curvature, jnp.broadcast_to(1 / (nodes / 4 + stiff[:, 0]), (size, rank))).solve(gradient)
    return step * jax.lax.rsqrt(1 + (step**2).sum(-1, keepdims=True))


def complete(fit: Any, present: Bool[np.ndarray, " node"]) -> Any:
    """The same fitted values from orthonormal columns, whose absent rows have a typical size."""
    if present.all():
        return fit
    positions = fit.positions.astype(float)
    cosine, rank = positions @ positions.T, len(positions)
    share = present.mean() / np.linalg.eigvalsh(cosine)[-1]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=((~present).sum(), rank)))[0].T
    positions *= np.sqrt(share)
    positions[:, ~present] = np.linalg.cholesky(np.eye(rank) - share * cosine) @ basis
    return fit._replace(
        positions=positions, rule_mean=fit.rule_mean / share, rule_variance=fit.rule_variance / share**2
    )
