"""Layers as lists of ties. Time and memory follow the ties, and the nodes times the layers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Bool, Float, Int

from hmtm_jax.stacks.interface import BLOCK_CELLS, Block, Factors, Field, LayerStack, Margins, Nodes, Times
from hmtm_jax.stacks.lowrank import LowRankStack

Index = Int[np.ndarray, " tie"]

# Columns whose rows of a few vectors fit in a core's cache. At a million nodes a product in strips is three
# times as fast as one in the pairs' own order.
STRIP = 1 << 15


@dataclass(frozen=True, eq=False)
class SparseStack(LayerStack):
    """The kept pairs are in order of row and then column. If `symmetric`, the row is the lower number.

    No stored tie is zero, is on the diagonal of one mode, or belongs to an absent node.
    """

    shape: tuple[int, int, int]
    symmetric: bool
    two_mode: bool
    rows: Int[np.ndarray, " pair"]
    columns: Int[np.ndarray, " pair"]
    ties: Any  # a SciPy CSR array, time by pair, with sorted indices
    present: Bool[np.ndarray, "time node"] | None = None  # of two modes, the rows and then the columns

    @classmethod
    def of(
        cls,
        shape: tuple[int, int, int],
        time: Index,
        row: Index,
        column: Index,
        weight: Float[np.ndarray, " tie"],
        *,
        symmetric: bool,
        two_mode: bool = False,
    ) -> "SparseStack":
        """From ties in any order and, if `symmetric`, either direction. Repeats are summed."""
        if symmetric:
            row, column = np.minimum(row, column), np.maximum(row, column)
        pair = row.astype(np.int64) * shape[2] + column
        order = np.argsort(pair)
        pair = pair[order]
        starts = np.flatnonzero(np.diff(pair, prepend=-1))
        rows, columns = (x.astype(np.int32) for x in np.divmod(pair[starts], shape[2]))
        by_pair = weight[order], time[order].astype(np.int32), np.append(starts, len(pair)).astype(np.int32)
        ties = scipy.sparse.csc_array(by_pair, (shape[0], len(starts))).tocsr()
        ties.sum_duplicates()
        ties.eliminate_zeros()
        return cls(shape, symmetric, two_mode, rows, columns, ties)

    def listed(self) -> tuple[Index, Index, Index, Float[np.ndarray, " tie"]]:
        """Each tie's time, row, column and weight, in that order."""
        time, pair = (
            np.repeat(np.arange(len(self), dtype=np.int32), np.diff(self.ties.indptr)),
            self.ties.indices,
        )
        return time, self.rows[pair], self.columns[pair], self.ties.data

    def given(self, present: Bool[np.ndarray, "time node"] | None) -> "SparseStack":
        """With these nodes present, and without the ties of the others."""
        if present is None or present.all():
            return replace(self, present=None)
        (time, row, column, _), ties = self.listed(), self.ties.copy()
        ties.data *= present[time, row] & present[time, column + self.two_mode * self.shape[1]]
        ties.eliminate_zeros()
        return replace(self, ties=ties, present=present)

    @property
    def sides(self) -> tuple[Bool[np.ndarray, "time row"], Bool[np.ndarray, "time column"]]:
        """Which rows and which columns are present."""
        times, rows, columns = self.shape
        present = np.broadcast_to(True, (times, rows + columns)) if self.present is None else self.present
        return present[:, :rows], present[:, -columns:]

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self.ties.dtype

    @cached_property
    def observed_cells(self) -> Int[np.ndarray, " time"]:
        if self.present is None:
            return np.full(len(self), self.layer_cells)
        rows, columns = (side.sum(1) for side in self.sides)
        return rows * (columns - (not self.two_mode))

    @property
    def tied_cells(self) -> Int[np.ndarray, " time"]:
        return np.diff(self.ties.indptr).astype(int) * self.cells_per_pair

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return float(self.ties.data.min(initial=0)), float(self.ties.data.max(initial=0))

    def shared_cells(self) -> Float[np.ndarray, "time time"]:
        if self.present is None:
            return np.full((len(self),) * 2, float(self.layer_cells))
        rows, columns = (side.astype(float) @ side.T for side in self.sides)
        return rows * (columns - (not self.two_mode))

    def dense(self) -> Float[np.ndarray, "time row column"]:
        values, (time, row, column, weight) = np.zeros(self.shape, self.dtype), self.listed()
        values[time, row, column] = weight
        if self.symmetric:
            values[time, column, row] = weight
        for layer, rows, columns in zip(values, *self.sides, strict=True):
            layer[~rows] = layer[:, ~columns] = np.nan
            if not self.two_mode:
                np.fill_diagonal(layer, 0)
        return values

    def partners(self) -> Margins:
        rows, columns = self.sides
        first, second = (side.sum(1, float, keepdims=True) - (not self.two_mode) for side in (rows, columns))
        return rows * second, columns * first

    def at(self, rows: Nodes, columns: Nodes) -> Float[np.ndarray, "time chosen"]:
        ends = (np.minimum(rows, columns), np.maximum(rows, columns)) if self.symmetric else (rows, columns)
        kept, wanted = (i.astype(np.int64) * self.shape[2] + j for i, j in ((self.rows, self.columns), ends))
        place, values = np.searchsorted(kept, wanted), np.zeros((len(self), len(rows)), self.dtype)
        found = np.append(kept, -1)[place] == wanted
        values[:, found] = self.ties[:, place[found]].toarray()
        seen = self.sides[0][:, rows] & self.sides[1][:, columns]
        return np.where(seen | ((rows == columns) > self.two_mode), values, np.nan)

    def layer(self, time: int) -> Any:
        own = slice(*self.ties.indptr[time : time + 2])
        stored = self._stored(self.ties.data[own].astype(float), self.ties.indices[own])
        return stored + stored.T if self.symmetric else stored

    def scaled(self, rows: np.ndarray, columns: np.ndarray, layers: Any = 1.0) -> "SparseStack":
        factor = self.outer(rows, columns)[self.ties.indices]
        factor *= np.repeat(np.broadcast_to(layers, len(self)), np.diff(self.ties.indptr))
        parts = (self.ties.data * factor).astype(self.dtype), self.ties.indices, self.ties.indptr
        return replace(self, ties=scipy.sparse.csr_array(parts, self.ties.shape))

    def less(self, left: Factors, right: Factors) -> LowRankStack:
        rows, columns = self.sides
        return LowRankStack(self, left * rows[:, None], right * columns[:, None])

    def summed(self) -> Any:
        return self.matrix(np.ones(len(self)) @ self.ties)

    def take(self, times: Times) -> "SparseStack":
        chosen = np.arange(len(self))[times]
        if np.array_equal(chosen, np.arange(len(self))):
            return self
        ties, present = self.ties[chosen], None if self.present is None else self.present[chosen]
        kept = np.zeros(self.n_kept, bool)
        kept[ties.indices] = True
        parts = ties.data, (np.cumsum(kept, dtype=ties.indices.dtype) - 1)[ties.indices], ties.indptr
        ties = scipy.sparse.csr_array(parts, (len(chosen), np.count_nonzero(kept)))
        ends: Any = {"rows": self.rows[kept], "columns": self.columns[kept]}
        return replace(self, shape=(len(chosen), *self.shape[1:]), ties=ties, present=present, **ends)

    def steps(self) -> "SparseStack":
        steps = replace(self, shape=(len(self) - 1, *self.shape[1:]), ties=self.ties[1:] - self.ties[:-1])
        return steps if self.present is None else steps.given(self.present[1:] & self.present[:-1])

    def moved(self, first: int, rows: Nodes, columns: Nodes) -> "SparseStack":
        (time, row, column, weight), late = self.listed(), slice(self.ties.indptr[first], None)
        row[late], column[late] = np.argsort(rows)[row[late]], np.argsort(columns)[column[late]]
        kind = {"symmetric": self.symmetric, "two_mode": self.two_mode}
        moved = SparseStack.of(self.shape, time, row, column, weight, **kind)
        if self.present is None:
            return moved
        nodes = np.append(rows, columns + len(rows)) if self.two_mode else rows
        return replace(moved, present=np.concatenate([self.present[:first], self.present[first:, nodes]]))

    def levels(self, rows: int) -> Float[np.ndarray, " level"]:
        early = self.ties.indices < np.searchsorted(self.rows, rows)
        return np.unique(np.append(self.ties.data[early], 0))

    @property
    def n_kept(self) -> int:
        return len(self.rows)

    @property
    def cells_per_pair(self) -> int:
        return 1 + self.symmetric

    def blocks(self) -> Iterator[Block]:
        if self.complete:
            parts = self.ties.data.astype(float), self.ties.indices, self.ties.indptr
            yield Block(slice(0, self.n_kept), scipy.sparse.csr_array(parts, self.ties.shape), None)
            return
        # Absences differ by pair, so these blocks are dense. Each costs a pass over the nodes too.
        by_pair, (rows, columns) = self.ties.tocsc(), self.sides
        width = max(BLOCK_CELLS // len(self), *self.shape[1:])
        for pairs in (slice(first, first + width) for first in range(0, self.n_kept or 1, width)):
            seen = rows.take(self.rows[pairs], 1) & columns.take(self.columns[pairs], 1)
            yield Block(pairs, by_pair[:, pairs].astype(float).toarray(order="C"), seen)

    def outer(self, rows: Float[np.ndarray, " row"], columns: Float[np.ndarray, " column"]) -> Field:
        return rows[self.rows] * columns[self.columns]

    def _stored(self, values: Field, pairs: Any = slice(None)) -> Any:
        """A CSR array with these values at these pairs, which are in order."""
        starts = np.zeros(self.shape[1] + 1, self.ties.indptr.dtype)
        np.cumsum(np.bincount(self.rows[pairs], minlength=self.shape[1]), out=starts[1:])
        return scipy.sparse.csr_array((values, self.columns[pairs], starts), self.shape[1:])

    @cached_property
    def _in_strips(self) -> tuple[Nodes, Nodes, Nodes]:
        """An order of the pairs by strips of columns, and their rows and columns in it."""
        order = np.argsort((self.columns // STRIP).astype(np.uint16), kind="stable")
        return order.astype(self.ties.indices.dtype), self.rows[order], self.columns[order]

    def matrix(self, field: Field) -> Any:
        order, *ends = self._in_strips
        stored = scipy.sparse.coo_array((field[order], tuple(ends)), self.shape[1:])
        one, other = map(scipy.sparse.linalg.aslinearoperator, (stored, stored.T))
        return one + other if self.symmetric else one

    def add_products(
        self,
        block: Block,
        vectors: Float[np.ndarray, "partner vector"],
        total: Float[np.ndarray, "time node vector"],
        transposed: bool = False,
    ) -> None:
        values = scipy.sparse.csr_array(block.values)
        for own, (start, end) in zip(total, pairwise(values.indptr), strict=True):
            stored = self._stored(values.data[start:end], values.indices[start:end] + block.pairs.start)
            if self.symmetric or not transposed:
                own += stored @ vectors
            if self.symmetric or transposed:
                own += stored.T @ vectors
