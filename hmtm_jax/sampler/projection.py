"""The sufficient statistics of the layers given the positions. No fitted tensor is ever built."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmtm_jax.sampler.state import Layers, Scalar

# GPUs and TPUs round the inputs of a matrix product unless asked not to.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


class Projection(NamedTuple):
    """RSS_t = |B_t - β|² - 2 v·(h - β o) + v'Qv, for every regime's positions and every layer."""

    linear: Float[Array, "regime rank time"]  # h_r = u_r' B_t u_r / 2
    ones: Float[Array, "regime rank #time"]  # o, the same for a layer of ones
    gram: Float[Array, "regime rank rank #time"]  # Q

    def signal(self, intercept: Scalar) -> Float[Array, "regime rank time"]:
        """h for the layers less the intercept."""
        return self.linear - intercept * self.ones


def apply_layers(
    matrices: Float[Array, "time node node"], vectors: Float[Array, "regime vector node"]
) -> Float[Array, "regime vector node time"]:
    """Every symmetric layer times every vector: one matrix product, shared by all chains under vmap."""
    # With the data on the left, XLA multiplies it in place and does not transpose a copy.
    product = jnp.tensordot(matrices, vectors, (2, 2), precision=jax.lax.Precision.HIGHEST)
    return product.transpose(2, 3, 1, 0)


def half_form(
    matrices: Float[Array, "time node node"], vectors: Float[Array, "regime vector node"]
) -> Float[Array, "regime vector time"]:
    """x'Bx / 2, written so that its gradient Bx reuses the product."""
    fixed = jax.lax.stop_gradient(vectors)
    return einsum("mri,mrit->mrt", vectors - fixed / 2, apply_layers(matrices, fixed))


def project(
    layers: Layers,
    positions: Float[Array, "regime rank node"],
    linear: Float[Array, "regime rank time"] | None = None,
) -> Projection:
    """The statistics for any positions, orthonormal or not. Pass h as `linear` if it is known."""
    if linear is None:
        linear = half_form(layers.values, positions)
    if layers.observed is None:
        pairs = positions[:, :, None] * positions[:, None]
        gram = (pairs.sum(-1) ** 2 - (pairs**2).sum(-1)) / 2
        ones = (positions.sum(-1) ** 2 - (positions**2).sum(-1)) / 2
        return Projection(linear, ones[..., None], gram[..., None])
    rank = positions.shape[1]
    rows, columns = np.triu_indices(rank)
    place = np.zeros((rank, rank), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    gram = half_form(layers.observed, positions[:, rows] * positions[:, columns])
    return Projection(linear, half_form(layers.observed, positions), gram[:, place])


def centred_energy(layers: Layers, intercept: Scalar) -> Float[Array, " time"]:
    """|B_t - β|²."""
    return layers.energy + intercept * (intercept * layers.n_dyads - 2 * layers.total)
