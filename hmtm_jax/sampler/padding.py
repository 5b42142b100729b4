"""Skipping padded regimes in the steps that pass over the data.

Candidates with 0 to 3 breaks are padded to 16 regimes, of which 10 own layers. Given the breaks,
regimes are independent, so the chains of a batch can pool their real ones for those steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

CHAIN_AXIS = "chains"  # the name that `jax.vmap` must give to the batch


class Pool(NamedTuple):
    """Where a batch's real regimes sit while they are pooled."""

    rows: Int[Array, " seat"]  # each seat's regime, counted over all chains; the same for every chain
    seats: Int[Array, " regime"]  # the seat of each of this chain's regimes


def make_pool(n_breaks: Int[Array, " chain"], regimes: int, room: int) -> Pool:
    """Seat the first `room` real regimes. `seats` has a leading chain axis.

    A padded regime shares the seat of its chain's last real one, and so becomes a copy of it.
    """
    real = (jnp.arange(regimes)[None] <= n_breaks[:, None]).ravel()
    seats = jnp.minimum(jnp.cumsum(real) - 1, room - 1)
    return Pool(jnp.argsort(~real, stable=True)[:room], seats.reshape(-1, regimes))


def for_real_regimes(step: Callable[..., Any], pool: Pool | None, *arguments: Any) -> Any:
    """`step(*arguments)`, for a step that maps arrays with a leading regime axis to such arrays."""
    if pool is None:
        return step(*arguments)

    def take(values: Array, rows: Array) -> Array:
        return values.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    pooled = jax.tree.map(lambda x: take(jax.lax.all_gather(x, CHAIN_AXIS, tiled=True), pool.rows), arguments)
    return jax.tree.map(lambda x: take(x, pool.seats), step(*pooled))
