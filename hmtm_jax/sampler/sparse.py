"""Sparse layers on the devices: ties less a few products of vectors, and the kernel that reads them.

Ties are cut into *pieces* of equal width, so that the kernel is plain gathers, and a hub costs
no more than its ties. Chains and regimes are the columns of one product, and share each gather.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

from hmtm_jax.stacks import SparseStack
from hmtm_jax.stacks.lowrank import LowRankStack

# The ties in a piece, and the pieces in a run, which has one owner. Adding a run to its owner costs as much
# as a dozen gathers, and short rows would be mostly padding.
BY_ROW, BY_SHORT_ROW, BY_LAYER = (32, 1), (4, 1), (32, 16)
# Ties in a chunk, which is one step of a loop. Without the loop XLA fuses the gathers with their neighbours,
# which takes three times as long. A CPU's chunk fits in its cache, and an accelerator's hides a launch.
CPU_CHUNK, CHUNK = 1 << 16, 1 << 22

Columns = Float[Array, "column node"]


class Pieces(NamedTuple):
    """The ties of a run of pieces share a row, or else a layer. Padding has the value zero."""

    owner: Int[Array, "chunk run"]  # that row or layer
    first: UInt[Array, "chunk piece tie"]  # a tie's layer, or else its row
    second: UInt[Array, "chunk piece tie"]  # its column
    value: Float[Array, "chunk piece tie"]


class Ties(NamedTuple):
    """Every array is split over the devices along its second axis."""

    by_layer: Pieces  # which lists an undirected tie once
    by_row: Pieces
    by_column: Pieces | None  # by row of the transposed layers, unless those are the same


class Split(NamedTuple):
    shards: int = 1
    chunk: int = CPU_CHUNK  # ties for each shard


def _cut(owner: np.ndarray, ties: list[np.ndarray], shape: tuple[int, int], split: Split) -> Pieces:
    order, count, width = np.argsort(owner, kind="stable"), np.bincount(owner), shape[0] * shape[1]
    runs = -(-count // width)
    chunks = max(-(-runs.sum() * width // (split.chunk * split.shards)), 2)
    each = max(-(-runs.sum() // (chunks * split.shards)), 1) * split.shards
    slot = np.repeat((runs.cumsum() - runs) * width - (count.cumsum() - count), count)
    slot += np.arange(len(slot))
    fields: list[Any] = [np.zeros((chunks, each), np.int32)]
    fields[0].ravel()[: runs.sum()] = np.repeat(np.arange(len(count)), runs)
    for values in ties:
        fields.append(np.zeros((chunks, each * shape[1], shape[0]), values.dtype))
        fields[-1].ravel()[slot] = values[order]
    return Pieces(*fields)


def make_ties(stack: SparseStack, scale: float, dtype: np.dtype, split: Split) -> Ties:
    """On the host, and divided by `scale`."""
    *indices, value = stack.listed()
    # A product's time follows the bytes that it reads, and an unsigned index is checked at one end only.
    time, row, column = (
        x.astype(np.min_scalar_type(size)) for x, size in zip(indices, stack.shape, strict=True)
    )
    value = (value.astype(float) / scale).astype(dtype)
    by_layer = _cut(time, [row, column, value], BY_LAYER, split)
    if stack.symmetric:
        time, value, row, column = (
            np.tile(time, 2),
            np.tile(value, 2),
            np.append(row, column),
            np.append(column, row),
        )

    def by(own: np.ndarray, other: np.ndarray) -> Pieces:
        is_long = len(own) > BY_ROW[0] * np.count_nonzero(np.bincount(own))
        return _cut(own, [time, other, value], BY_ROW if is_long else BY_SHORT_ROW, split)

    return Ties(by_layer, by(row, column), None if stack.symmetric else by(column, row))


def _take(table: Float[Array, "row column"], index: UInt[Array, " piece"]) -> Float[Array, "piece column"]:
    """`table[index]`, which would make the index signed. Checking both its ends nearly doubles a product."""
    rows = jax.lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(0,), start_index_map=(0,))
    return jax.lax.gather(table, index[:, None], rows, (1, table.shape[1]), mode="promise_in_bounds")


def _ties_at(pieces: Pieces, chunk: Array, place: int) -> list[Array]:
    """One tie of each piece in a chunk. XLA reads these where they lie, but would copy a whole chunk."""
    start, size = (chunk, 0, place), (1, pieces.value.shape[1], 1)
    return [jax.lax.dynamic_slice(x, start, size, allow_negative_indices=False)[0, :, 0] for x in pieces[1:]]


def _over_columns(kernel: Callable[..., Array]) -> Callable[..., Array]:
    """Under `vmap`, a batch becomes more columns. Otherwise each chain would gather by itself."""
    batched = jax.custom_batching.custom_vmap(kernel)

    @batched.def_vmap
    def fold(size: int, in_batch: list[Any], pieces: Any, *columns: Array) -> tuple[Array, bool]:
        if any(jax.tree.leaves(in_batch[0])):  # each has data of its own
            axes = jax.tree.map(lambda has: 0 if has else None, tuple(in_batch))
            return jax.vmap(kernel, axes)(pieces, *columns), True
        whole = (
            x if has else jnp.broadcast_to(x, (size, *x.shape))
            for x, has in zip(columns, in_batch[1:], strict=True)
        )
        found = batched(pieces, *(x.reshape(-1, x.shape[-1]) for x in whole))
        return found.reshape(size, -1, found.shape[-1]), True

    return batched


def sum_ties(pieces: Pieces, first: Columns, second: Columns, owners: int) -> Float[Array, "column owner"]:
    """For each column and owner, the sum over its ties of value times first times second.

    By row, with a weight for each layer and a vector x, that is (Σ_t weight_t Y_t) x. By layer, with two
    vectors, it is left'Y_t right.
    """

    def kernel(pieces: Pieces, *columns: Array) -> Array:
        tables = [x.T for x in columns]

        def of_chunk(chunk: Array) -> Any:
            terms = (_ties_at(pieces, chunk, place) for place in range(pieces.value.shape[2]))
            return sum(value[:, None] * _take(tables[0], i) * _take(tables[-1], j) for i, j, value in terms)

        runs = jax.lax.map(of_chunk, jnp.arange(len(pieces.owner)))
        runs = runs.reshape(*pieces.owner.shape, -1, len(columns[0])).sum(2)
        blank = jnp.zeros((owners, len(columns[0])), runs.dtype)
        return blank.at[pieces.owner].add(runs, mode="promise_in_bounds", wrap_negative_indices=False).T

    return _over_columns(kernel)(pieces, *([first] if first is second else [first, second]))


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


def make_matrices(layers: LowRankStack, scale: float, dtype: np.dtype, split: Split) -> list[Any]:
    """The layers over `scale`, and which of their cells are observed, or None if all are."""
    ties, hollow = layers.ties, not layers.two_mode
    assert isinstance(ties, SparseStack)
    factors = (layers.left / scale).astype(dtype), layers.right.astype(dtype)
    rows, columns = (side[:, None].astype(dtype) for side in ties.sides)
    observed = None if ties.complete else SparseMatrices.of(None, -rows, columns, hollow)
    return [SparseMatrices.of(make_ties(ties, scale, dtype, split), *factors, hollow), observed]
