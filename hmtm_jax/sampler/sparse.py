"""Sparse layers on the devices: ties less a few products of vectors, and the two kernels that read them.

Ties are cut into *pieces* of equal width, so that a kernel is a few gathers without a loop, and a hub costs
no more than its ties. Chains and regimes are the columns of one product, and share each gather.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hmtm_jax.stacks import SparseStack
from hmtm_jax.stacks.lowrank import LowRankStack

WIDTH = 16  # ties in a piece. With fewer, adding up the pieces takes longer than the gathers.
NARROW = 4  # the same where rows are so short that `WIDTH` would be mostly padding
RUN = 64  # pieces of one layer that are added up first, which keeps a sum over millions accurate in float32

Columns = Float[Array, "column node"]


class ByRow(NamedTuple):
    """Each piece holds ties of one row, from any layers. Padding has the value zero."""

    row: Int[Array, "1 piece"]
    partner: Int[Array, "width piece"]
    time: Int[Array, "width piece"]
    value: Float[Array, "width piece"]


class ByLayer(NamedTuple):
    """Each `RUN` of pieces holds ties of one layer. An undirected tie is listed once."""

    time: Int[Array, "1 run"]
    row: Int[Array, "width piece"]
    column: Int[Array, "width piece"]
    value: Float[Array, "width piece"]


class Ties(NamedTuple):
    """Every array is split over the devices along its second axis."""

    by_layer: ByLayer
    by_row: ByRow
    by_column: ByRow | None  # of the transposed layers, unless they are the same


def _by_row(row: np.ndarray, partner: np.ndarray, time: np.ndarray, value: np.ndarray, shards: int) -> Any:
    order, degree = np.argsort(row, kind="stable"), np.bincount(row)
    width = WIDTH if len(row) > WIDTH * np.count_nonzero(degree) else NARROW
    pieces = -(-degree // width)
    size = max(-(-pieces.sum() // shards), 1) * shards
    slot = np.repeat((pieces.cumsum() - pieces) * width - (degree.cumsum() - degree), degree) + np.arange(
        len(row)
    )
    rows = np.zeros((1, size), np.int32)
    rows[0, : pieces.sum()] = np.repeat(np.arange(len(degree)), pieces)
    fields: Any = [rows, *(_placed(x[order], slot, size, width) for x in (partner, time, value))]
    return ByRow(*fields)


def _placed(values: np.ndarray, slot: np.ndarray, pieces: int, width: int) -> np.ndarray:
    placed = np.zeros((pieces, width), values.dtype)
    placed.ravel()[slot] = values
    return np.ascontiguousarray(placed.T)


def make_ties(stack: SparseStack, scale: float, dtype: np.dtype, shards: int) -> Ties:
    """On the host, divided by `scale`, and padded to divide among the shards."""
    time, row, column, value = stack.listed()
    value, count = (value.astype(float) / scale).astype(dtype), np.bincount(time, minlength=len(stack))
    runs = -(-count // (RUN * WIDTH))
    size = max(-(-runs.sum() // shards), 1) * shards
    slot = np.repeat((runs.cumsum() - runs) * RUN * WIDTH - (count.cumsum() - count), count) + np.arange(
        len(row)
    )
    times = np.zeros((1, size), np.int32)
    times[0, : runs.sum()] = np.repeat(np.arange(len(stack)), runs)
    fields: Any = [times, *(_placed(x, slot, size * RUN, WIDTH) for x in (row, column, value))]
    forth, back = (row, column, time, value), (column, row, time, value)
    if stack.symmetric:
        both = (np.concatenate(pair) for pair in zip(forth, back, strict=True))
        return Ties(ByLayer(*fields), _by_row(*both, shards), None)  # type: ignore[call-arg]
    return Ties(ByLayer(*fields), _by_row(*forth, shards), _by_row(*back, shards))


def _take(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _over_columns(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap`, a batch becomes more columns. Otherwise each chain would gather by itself."""
    batched = jax.custom_batching.custom_vmap(kernel)

    @batched.def_vmap
    def fold(size: int, in_batch: list[Any], pieces: Any, *columns: Array) -> tuple[Array, bool]:
        whole = (
            x if has else jnp.broadcast_to(x, (size, *x.shape))
            for x, has in zip(columns, in_batch[1:], strict=True)
        )
        found = batched(pieces, *(x.reshape(-1, x.shape[-1]) for x in whole))
        return found.reshape(size, -1, found.shape[-1]), True

    return batched


def _node_major(columns: Columns) -> Float[Array, "node column"]:
    """The barrier keeps XLA from gathering from the untransposed array, which is five times slower."""
    return jax.lax.optimization_barrier(columns.T)


def products(pieces: ByRow, weight: Float[Array, "column time"], vectors: Columns, rows: int) -> Columns:
    """(Σ_t weight_t Y_t) x, for each column's weights and vector x."""

    def kernel(pieces: ByRow, weight: Array, vectors: Array) -> Array:
        weight, vectors = _node_major(weight), _node_major(vectors)
        terms = zip(*map(jnp.unstack, pieces[1:]), strict=True)
        sums = sum(value[:, None] * _take(vectors, at) * _take(weight, time) for at, time, value in terms)
        return jax.ops.segment_sum(sums, pieces.row[0], rows, mode="promise_in_bounds").T

    return _over_columns(kernel)(pieces, weight, vectors)


def forms(pieces: ByLayer, left: Columns, right: Columns, times: int) -> Float[Array, "column time"]:
    """The sum of left_i y_ij right_j over each layer's listed ties."""

    def kernel(pieces: ByLayer, *ends: Array) -> Array:
        sides = list(map(_node_major, ends))
        terms = zip(*map(jnp.unstack, pieces[1:]), strict=True)
        sums = sum(value[:, None] * _take(sides[0], i) * _take(sides[-1], j) for i, j, value in terms)
        # Fused with a sum, the gathers would lose their vector instructions.
        runs = jax.lax.optimization_barrier(sums).reshape(-1, RUN, len(ends[0])).sum(1)
        return jax.ops.segment_sum(runs, pieces.time[0], times, mode="promise_in_bounds").T

    return _over_columns(kernel)(pieces, *([left] if left is right else [left, right]))


class SparseMatrices(NamedTuple):
    """Each layer is its ties less Σ_k left_tk right_tk', without the diagonal unless it has two modes."""

    ties: Ties | None
    left: Float[Array, "time term row"]
    right: Float[Array, "time term column"]
    diagonal: Float[Array, "time node"] | None  # of those products

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.left.shape[0], self.left.shape[2], self.right.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return self.left.dtype

    @property
    def size(self) -> int:
        """The numbers that a product reads, as a dense array's size is."""
        return self.left.size + self.right.size + (self.ties.by_row.value.size if self.ties else 0)

    @classmethod
    def of(cls, ties: Ties | None, left: Any, right: Any, hollow: bool) -> "SparseMatrices":
        return cls(ties, left, right, (left * right).sum(1) if hollow else None)


def make_matrices(layers: LowRankStack, scale: float, dtype: np.dtype, shards: int) -> list[Any]:
    """The layers over `scale`, and which of their cells are observed, or None if all are."""
    ties, hollow = layers.ties, not layers.two_mode
    assert isinstance(ties, SparseStack)
    factors = (layers.left / scale).astype(dtype), layers.right.astype(dtype)
    rows, columns = (side[:, None].astype(dtype) for side in ties.sides)
    observed = None if ties.complete else SparseMatrices.of(None, -rows, columns, hollow)
    return [SparseMatrices.of(make_ties(ties, scale, dtype, shards), *factors, hollow), observed]
