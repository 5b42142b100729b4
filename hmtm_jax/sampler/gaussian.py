"""Small Gaussian integrals, batched along the last axis."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

UNROLLED_RANK = 4


class Posterior(NamedTuple):
    """The covariance K'K of a Gaussian with precision A + Ψ⁻¹, and ½ log |I + AΨ|."""

    root: Float[Array, "*batch rank rank time"]  # K
    log_shrinkage: Float[Array, "*batch time"]

    def whiten(self, linear: Float[Array, "*batch rank #time"]) -> Float[Array, "*batch rank #time"]:
        """K b, whose squared length is b'(A + Ψ⁻¹)⁻¹b."""
        return multiply(self.root, linear)

    def colour(self, white: Float[Array, "*batch rank #time"]) -> Float[Array, "*batch rank #time"]:
        """K'z, which has the posterior covariance when z is standard normal."""
        return (self.root * jnp.expand_dims(white, -2)).sum(-3)

    def solve(self, linear: Float[Array, "*batch rank #time"]) -> Float[Array, "*batch rank #time"]:
        """The posterior mean for the linear term b."""
        return self.colour(self.whiten(linear))


def multiply(
    matrix: Float[Array, "*batch rank rank #time"], vector: Float[Array, "*batch rank #time"]
) -> Float[Array, "*batch rank #time"]:
    """A matrix-vector product for each entry of the last axis."""
    return (matrix * jnp.expand_dims(vector, -3)).sum(-2)


def condition(
    precision: Float[Array, "*batch rank rank time"], variance: Float[Array, "*batch rank"]
) -> Posterior:
    """Combine the likelihood's precision A with a prior of diagonal variance Ψ."""
    deviation = jnp.sqrt(variance)
    across = jnp.expand_dims(deviation, (-3, -1))
    scaled = precision * across * jnp.expand_dims(deviation, (-2, -1))
    factor = _factor_unrolled if variance.shape[-1] <= UNROLLED_RANK else _factor
    root, log_shrinkage = factor(scaled)
    return Posterior(root * across, log_shrinkage)


def _factor_unrolled(scaled: Float[Array, "*batch rank rank time"]) -> tuple[Array, Array]:
    """The inverse Cholesky factor of I + scaled, entry by entry, so that XLA fuses it."""
    matrix = [list(jnp.unstack(row, axis=-2)) for row in jnp.unstack(scaled, axis=-3)]
    rank, zero = len(matrix), jnp.zeros_like(matrix[0][0])
    inverse = [[zero] * rank for _ in range(rank)]
    log_shrinkage = zero
    for k in range(rank):
        pivot = 1 + jnp.maximum(matrix[k][k], 0)  # below one only through rounding
        scale = jax.lax.rsqrt(pivot)
        log_shrinkage += jnp.log(pivot) / 2
        inverse[k][: k + 1] = [*(entry * scale for entry in inverse[k][:k]), scale]
        for i in range(k + 1, rank):
            lower = matrix[i][k] * scale
            for j in range(k + 1):
                inverse[i][j] -= lower * inverse[k][j]
            for j in range(k + 1, i + 1):
                matrix[i][j] -= lower * matrix[j][k] * scale
    return jnp.stack([jnp.stack(row, -2) for row in inverse], -3), log_shrinkage


def _factor(scaled: Float[Array, "*batch rank rank time"]) -> tuple[Array, Array]:
    """The same elimination as a loop, which compiles as quickly for any rank.

    LAPACK would hang some fits. From 0.10.0 to 0.11.0, jaxlib hands a large batch to its pool of threads and
    waits inside that pool, so a call from each CPU device at once leaves no thread to do the work.
    """
    rank = scaled.shape[-2]
    identity = jnp.broadcast_to(jnp.eye(rank, dtype=scaled.dtype)[..., None], scaled.shape)
    index = jax.lax.broadcasted_iota(int, (*scaled.shape[:-2], 1, 1), scaled.ndim - 3)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        (matrix, inverse), take = carry, partial(jax.lax.dynamic_slice_in_dim, start_index=k, slice_size=1)
        row = take(matrix, axis=-3)
        pivot = 1 + jnp.maximum(take(row, axis=-2), 0)
        lower, done = jnp.where(index > k, row.swapaxes(-2, -3) / pivot, 0), take(inverse, axis=-3)
        inverse = jnp.where(index == k, done * jax.lax.rsqrt(pivot), inverse - lower * done)
        return (matrix - lower * row, inverse), jnp.log(pivot[..., 0, 0, :]) / 2

    (_, inverse), terms = jax.lax.scan(eliminate, (scaled, identity), jnp.arange(rank))
    return inverse, terms.sum(0)
