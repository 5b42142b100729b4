"""The ways in which a sweep reads a matrix for each layer, which is an array or `SparseMatrices`.

No other file of the exact sampler knows which form it holds. A sum of arrays over the layers is made once
and multiplied several times. A sum of sparse layers is never made, and is a `Lazy` that multiplies by them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hmtm_jax.sampler import sparse
from hmtm_jax.sampler.sparse import SparseMatrices

# GPUs and TPUs round the inputs of a matrix product unless asked not to.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)

Matrices = Float[Array, "time row column"] | SparseMatrices
Vectors = Float[Array, "regime vector node"]


@dataclass(frozen=True)
class Lazy:
    """A matrix for each regime, known by what it and its transpose do to vectors."""

    forth: Callable[[Vectors], Vectors]
    back: Callable[[Vectors], Vectors]

    @property
    def mT(self) -> "Lazy":
        return Lazy(self.back, self.forth)

    def __add__(self, other: "Lazy") -> "Lazy":
        return Lazy(lambda x: self.forth(x) + other.forth(x), lambda x: self.back(x) + other.back(x))

    def __rmul__(self, factor: Any) -> "Lazy":
        return Lazy(lambda x: factor * self.forth(x), lambda x: factor * self.back(x))

    def __sub__(self, other: "Lazy") -> "Lazy":
        return self + -1 * other


Summed = Any  # an array with the axes (regime, row, column), or a `Lazy`


def apply(matrix: Summed, vectors: Float[Array, "regime *vector node"], transposed: bool = False) -> Array:
    """Each regime's matrix, or its transpose, times its vector or vectors."""
    if not isinstance(matrix, Lazy):
        return einsum("mij,m...i->m...j" if transposed else "mij,m...j->m...i", matrix, vectors)
    product = matrix.back if transposed else matrix.forth
    return product(vectors) if vectors.ndim == 3 else product(vectors[:, None])[:, 0]


def _with_factors(vectors: Vectors, factors: Float[Array, "time term node"]) -> Array:
    """Inner products, as (regime, vector, time, term). Unless they are one matrix, XLA copies the factors."""
    flat = _images(factors.reshape(1, -1, factors.shape[2]), vectors)
    return flat.reshape(*vectors.shape[:2], *factors.shape[:2])


def _sparse_product(
    matrices: SparseMatrices, weight: Float[Array, "regime #vector time"], transposed: bool
) -> Callable[[Vectors], Vectors]:
    near, far = (matrices.right, matrices.left) if transposed else (matrices.left, matrices.right)
    diagonal = None if matrices.diagonal is None else einsum("mvt,ti->mvi", weight, matrices.diagonal)

    def product(vectors: Vectors) -> Vectors:
        image = -einsum("mvtk,tki->mvi", weight[..., None] * _with_factors(vectors, far), near)
        if (ties := matrices.ties) is not None:
            pieces = (ties.by_column or ties.by_row) if transposed else ties.by_row
            each = jnp.broadcast_to(weight, (*vectors.shape[:2], weight.shape[2]))
            by_layer, by_node = (x.reshape(-1, x.shape[2]) for x in (each, vectors))
            image += sparse.sum_ties(pieces, by_layer, by_node, near.shape[2]).reshape(image.shape)
        return image if diagonal is None else image + diagonal * vectors

    return product


def combine(matrices: Matrices, weight: Float[Array, "regime time"]) -> Summed:
    """Σ_t weight_t M_t."""
    if not isinstance(matrices, SparseMatrices):
        return einsum("mt,tij->mij", weight, matrices)
    return Lazy(*(_sparse_product(matrices, weight[:, None], transposed) for transposed in (False, True)))


def _patterns(between: Callable[[bool], Callable[[Vectors], Vectors]], left: Vectors, right: Vectors) -> Lazy:
    """Σ_r diag(left_r) M_r diag(right_r), where `between` multiplies vector r by M_r or its transpose."""

    def product(near: Vectors, far: Vectors, transposed: bool) -> Callable[[Vectors], Vectors]:
        middle = between(transposed)
        return lambda x: jnp.stack(
            [(near * middle(far * one[:, None])).sum(1) for one in jnp.unstack(x, axis=1)], 1
        )

    return Lazy(product(left, right, False), product(right, left, True))


def sum_patterns(like: Summed, left: Vectors, right: Vectors, hollow: bool) -> Summed:
    """Σ_r left_r right_r' in the form of `like`, without its diagonal if `hollow`."""
    if isinstance(like, Lazy):
        return _patterns(lambda _: lambda x: x.sum(-1, keepdims=True) - (x if hollow else 0), left, right)
    total = reduce(jnp.add, (left[:, r, :, None] * right[:, r, None] for r in range(left.shape[1])))
    return total * (1 - hollow * jnp.eye(total.shape[1], total.shape[2], dtype=total.dtype)[None])


def sum_observed_patterns(
    observed: Matrices, weight: Float[Array, "regime rank time"], left: Vectors, right: Vectors, chosen: Array
) -> tuple[Summed, Summed]:
    """Σ_r left_r right_r' ∘ M_r, and the `chosen` M_r, where M_r = Σ_t weight_rt observed_t."""
    if isinstance(observed, SparseMatrices):
        own = combine(observed, (weight * chosen[None, :, None]).sum(1))
        return _patterns(partial(_sparse_product, observed, weight), left, right), own
    overlap = einsum("mst,tij->msij", weight, observed)
    return (overlap * left[..., None] * right[:, :, None]).sum(1), (
        overlap * chosen[None, :, None, None]
    ).sum(1)


def _images(matrices: Array, vectors: Vectors) -> Float[Array, "regime vector row time"]:
    """Every layer times every vector: one matrix product, shared by all chains under vmap."""
    # With the data on the left, XLA multiplies it in place and does not transpose a copy.
    product = jnp.tensordot(matrices, vectors, (2, 2), precision=jax.lax.Precision.HIGHEST)
    return product.transpose(2, 3, 1, 0)


def _sparse_forms(matrices: SparseMatrices, *ends: Vectors) -> Float[Array, "regime vector time"]:
    """left'M_t right, or x'M_t x / 2 for symmetric layers and one set of vectors."""
    left, right = ends[0], ends[-1]
    found = -(_with_factors(left, matrices.left) * _with_factors(right, matrices.right)).sum(3)
    if matrices.diagonal is not None:
        found += einsum("mvi,ti->mvt", left * right, matrices.diagonal)
    found *= len(ends) / 2
    if matrices.ties is not None:
        columns = [x.reshape(-1, x.shape[2]) for x in ends]
        found += sparse.sum_ties(matrices.ties.by_layer, columns[0], columns[-1], found.shape[2]).reshape(
            found.shape
        )
    return found


def _differentiable_forms(matrices: SparseMatrices, *ends: Vectors) -> Float[Array, "regime vector time"]:
    """Their gradient is a product with the layers. JAX's own would scatter every tie."""

    def backward(ends: tuple[Vectors, ...], slope: Array) -> tuple[Vectors, ...]:
        return tuple(_sparse_product(matrices, slope, k > 0)(other) for k, other in enumerate(ends[::-1]))

    forms = jax.custom_vjp(partial(_sparse_forms, matrices))
    forms.defvjp(lambda *ends: (_sparse_forms(matrices, *ends), ends), backward)
    return forms(*ends)


def forms(
    matrices: Matrices, left: Vectors, right: Vectors, owner: Array | None = None
) -> Float[Array, "regime vector time"]:
    """left'M_t right. Given each layer's `owner`, they need be right for that regime alone."""
    if isinstance(matrices, SparseMatrices):
        return _differentiable_forms(matrices, left, right)
    if owner is not None and len(matrices) > 1:
        found = (left[owner].mT * einsum("tij,trj->tir", matrices, right[owner])).sum(1).T
        return jnp.broadcast_to(found[None], (len(left), *found.shape))
    return einsum("mri,mrit->mrt", left, _images(matrices, right))


def half_forms(matrices: Matrices, vectors: Vectors) -> Float[Array, "regime vector time"]:
    """x'M_t x / 2 for symmetric layers. An array's is written so that the gradient reuses the product."""
    if isinstance(matrices, SparseMatrices):
        return _differentiable_forms(matrices, vectors)
    fixed = jax.lax.stop_gradient(vectors)
    return einsum("mri,mrit->mrt", vectors - fixed / 2, _images(matrices, fixed))


def cross_forms(
    matrices: Matrices, left: Vectors, right: Vectors, symmetric: bool, owner: Array | None = None
) -> Float[Array, "regime vector vector time"]:
    """left_s'M_t right_r. Given each layer's `owner`, they need be right for that regime alone."""
    size, count, _ = left.shape
    if not isinstance(matrices, SparseMatrices):
        if owner is None or len(matrices) == 1:
            return einsum("msi,mrit->msrt", left, _images(matrices, right))
        found = einsum("tsi,tir->srt", left[owner], einsum("tij,trj->tir", matrices, right[owner]))
        return jnp.broadcast_to(found[None], (size, *found.shape))
    if not symmetric:
        pairs = jnp.repeat(left, count, 1), jnp.tile(right, (1, count, 1))
        return _sparse_forms(matrices, *pairs).reshape(size, count, count, -1)
    # Half the form of x + y, less half of each one's own, is x'My. So half the pairs will do.
    (first, second), place = np.triu_indices(count), np.zeros((count, count), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    of_sums = _sparse_forms(matrices, left[:, first] + left[:, second])
    own = of_sums[:, place.diagonal()] / 4
    return of_sums[:, place] - own[:, :, None] - own[:, None]
