"""Correcting sparse layers. Each null model is kept as two vectors, and is never expanded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Float

from hmtm_jax.stacks import SparseStack
from hmtm_jax.stacks.lowrank import LowRankStack
from hmtm_jax.stacks.spectrum import leading

TOLERANCE = 1e-7  # of an eigenvector, which is kept in float32

Vector = Float[np.ndarray, " node"]


def _null(layer: Any, method: str, symmetric: bool, signed: bool) -> tuple[Vector, Vector]:
    """Starting from the constant vector settles a tie between eigenvalues as `nulls.py` does."""
    sent, received = layer @ np.ones(layer.shape[1]), layer.T @ np.ones(layer.shape[0])
    if method == "modularity":
        return sent / sent.sum() if abs(sent.sum()) > 1e-6 * np.abs(sent).sum() else 0 * sent, received
    square = layer if symmetric else layer.T @ layer
    if square.shape[0] == 1:
        return sent, np.ones(1)
    start = np.ones(square.shape[0]) + signed * np.random.default_rng(0).normal(size=square.shape[0])
    try:
        vector = scipy.sparse.linalg.eigsh(
            square, 1, which="LM" if signed else "LA", v0=start, tol=TOLERANCE
        )[1][:, 0]
    except (
        scipy.sparse.linalg.ArpackError
    ):  # many values all but tie, as along a chain, so any of them will do
        vector = leading(layer, 1, 50)[2].sum(1)
    return (vector @ (layer @ vector)) * vector if symmetric else layer @ vector, vector


def _filled(stack: SparseStack) -> Iterator[Any]:
    """Each layer as an operator, in which absent nodes have their usual ties at the layer's volume."""
    if stack.complete:
        yield from map(scipy.sparse.linalg.aslinearoperator, map(stack.layer, range(len(stack))))
        return
    (rows, columns), sizes = stack.sides, abs(stack.ties).astype(float)
    weight, size = np.zeros(stack.n_kept), np.ones(stack.n_kept)
    volume = sizes.sum(1) / np.maximum(stack.observed_cells, 1)

    def seen(time: int) -> np.ndarray:
        return stack.outer(rows[time], columns[time])

    for _ in range(
        2
    ):  # the first pass judges volume by mean weight, and the second allows for who is present
        share = np.divide(1, volume, out=np.zeros(len(stack)), where=volume > 0)
        count = np.maximum(sum(seen(t) * 1 for t in np.flatnonzero(volume).tolist()), 1)
        weight, size = share @ stack.ties / count, share @ sizes / count
        volume = sizes.sum(1) / np.array([size @ seen(t) or 1 for t in range(len(stack))])
    for t in range(len(stack)):
        yield stack.matrix(stack.ties[[t]].toarray()[0] + volume[t] * weight * ~seen(t))


def correct_sparse(stack: SparseStack, method: str, common_scale: bool) -> LowRankStack:
    """As `correct`. Nodes that are never present together count as untied, and not as unobserved."""
    left, right = (
        np.zeros((len(stack), int(method != "none"), size), np.float32) for size in stack.shape[1:]
    )
    low, high = stack.extremes
    unit = max(high, -low) or 1.0
    for t, layer in enumerate(_filled(stack) if method != "none" else ()):
        if stack.tied_cells[t]:
            left[t, 0], right[t, 0] = _null(layer / unit, method, stack.symmetric, low < 0)
    layers = stack.less(left.astype(stack.dtype) * unit, right)
    if common_scale:
        size = np.sqrt(layers.squares()[0].sum(1) / np.maximum(stack.observed_cells, 1))
        layers = layers.scaled(
            np.ones(stack.shape[1]), np.ones(stack.shape[2]), 1 / np.where(size > 0, size, 1)
        )
    return layers
