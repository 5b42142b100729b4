"""Layers as arrays, in which every cell is a kept pair and NaN is unobserved."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from hmtm_jax.stacks.interface import BLOCK_CELLS, Block, Factors, Field, LayerStack, Margins, Nodes, Times

Layers = Sequence[Float[np.ndarray, "row column"]] | Float[np.ndarray, "time row column"]


class DenseStack(LayerStack):
    """The layers are never changed. They may be a list, so that choosing some of them copies none."""

    def __init__(self, layers: Layers, symmetric: bool, two_mode: bool) -> None:
        self.layers, self.symmetric, self.two_mode = layers, symmetric, two_mode
        rows, columns = layers.shape[1:] if isinstance(layers, np.ndarray) else layers[0].shape
        self.shape = len(layers), rows, columns
        self.dtype = layers.dtype if isinstance(layers, np.ndarray) else layers[0].dtype

    def _like(self, layers: Layers) -> "DenseStack":
        return DenseStack(
            layers if len(layers) else np.zeros((0, *self.shape[1:])), self.symmetric, self.two_mode
        )

    def _cells(self) -> Bool[np.ndarray, "row column"]:
        return (np.eye(self.shape[1], self.shape[2]) == 0) | self.two_mode

    def _count(self, cells: Bool[np.ndarray, "row column"]) -> int:
        return int(np.count_nonzero(cells) - (0 if self.two_mode else np.count_nonzero(cells.diagonal())))

    @cached_property
    def observed_cells(self) -> Int[np.ndarray, " time"]:
        return self.layer_cells - np.array([self._count(np.isnan(layer)) for layer in self.layers], int)

    @cached_property
    def tied_cells(self) -> Int[np.ndarray, " time"]:
        return np.array([self._count(np.abs(layer) > 0) for layer in self.layers], int)

    @cached_property
    def extremes(self) -> tuple[float, float]:
        low, high = ([f.reduce(layer, None, initial=0) for layer in self.layers] for f in (np.fmin, np.fmax))
        return float(min(low, default=0)), float(max(high, default=0))

    def shared_cells(self) -> Float[np.ndarray, "time time"]:
        if self.complete:
            return np.full((len(self),) * 2, float(self.layer_cells))
        masks = (self._rows(rows)[1].astype(float) for rows in self._row_runs())
        return np.sum([mask @ mask.T for mask in masks], 0)

    def dense(self) -> Float[np.ndarray, "time row column"]:
        return np.asarray(self.layers)

    def partners(self) -> Margins:
        times, rows, columns = self.shape
        found = (
            np.full((times, rows), self.layer_cells / rows),
            np.full((times, columns), self.layer_cells / columns),
        )
        for t in np.flatnonzero(self.observed_cells < self.layer_cells).tolist():
            unseen = np.isnan(self.layers[t]) & self._cells()
            found[0][t] -= unseen.sum(1)
            found[1][t] -= unseen.sum(0)
        return found

    def at(self, rows: Nodes, columns: Nodes) -> Float[np.ndarray, "time chosen"]:
        return np.array([layer[rows, columns] for layer in self.layers])

    def layer(self, time: int) -> Float[np.ndarray, "row column"]:
        layer = self.layers[time].astype(float)
        if self.observed_cells[time] < self.layer_cells:
            layer[np.isnan(layer)] = 0
        if not self.two_mode:
            np.fill_diagonal(layer, 0)
        return layer

    def scaled(self, rows: np.ndarray, columns: np.ndarray, layers: Any = 1.0) -> "DenseStack":
        values, by_cell = np.empty(self.shape, self.dtype), np.outer(rows, columns)
        for new, old, factor in zip(values, self.layers, np.broadcast_to(layers, len(self)), strict=True):
            new[:] = old * (by_cell * factor)
        return self._like(values)

    def less(self, left: Factors, right: Factors) -> "DenseStack":
        values = np.array(self.layers)
        for layer, first, second in zip(values, left, right, strict=True):
            layer -= (first.T @ second) * self._cells()
        return self._like(values)

    def summed(self) -> Any:
        return sum(map(self.layer, range(len(self))))

    def take(self, times: Times) -> "DenseStack":
        return self._like(self.layers[times] if isinstance(times, slice) else [self.layers[t] for t in times])

    def steps(self) -> "DenseStack":
        return self._like([after - before for before, after in pairwise(self.layers)])

    def moved(self, first: int, rows: Nodes, columns: Nodes) -> "DenseStack":
        return self._like([*self.layers[:first], *(x[np.ix_(rows, columns)] for x in self.layers[first:])])

    def levels(self, rows: int) -> Float[np.ndarray, " level"]:
        return np.unique(np.append(self._rows(slice(0, rows))[0], 0))

    @property
    def n_kept(self) -> int:
        return self.shape[1] * self.shape[2]

    @property
    def cells_per_pair(self) -> int:
        return 1

    def _row_runs(self) -> Iterator[slice]:
        times, rows, columns = self.shape
        height = max(BLOCK_CELLS // (max(times, 1) * columns), 1)
        return (slice(first, min(first + height, rows)) for first in range(0, rows, height))

    def _rows(self, rows: slice) -> tuple[Float[np.ndarray, "time pair"], Bool[np.ndarray, "time pair"]]:
        """Their cells, with zero where unobserved, and which were observed."""
        cells = np.array([layer[rows] for layer in self.layers], float)
        if not self.two_mode:
            own = np.arange(cells.shape[1])
            cells[:, own, own + rows.start] = np.nan
        cells = cells.reshape(len(cells), -1)
        unseen = np.isnan(cells)
        cells[unseen] = 0
        return cells, ~unseen

    def blocks(self) -> Iterator[Block]:
        for rows in self._row_runs():
            values, seen = self._rows(rows)
            pairs = slice(rows.start * self.shape[2], rows.stop * self.shape[2])
            yield Block(pairs, values, None if self.complete else seen)

    def outer(self, rows: Float[np.ndarray, " row"], columns: Float[np.ndarray, " column"]) -> Field:
        return np.outer(rows, columns).ravel()

    def matrix(self, field: Field) -> Float[np.ndarray, "row column"]:
        return field.reshape(self.shape[1:])

    def add_products(
        self,
        block: Block,
        vectors: Float[np.ndarray, "partner vector"],
        total: Float[np.ndarray, "time node vector"],
        transposed: bool = False,
    ) -> None:
        columns = self.shape[2]
        rows = slice(block.pairs.start // columns, block.pairs.stop // columns)
        cells = block.values.reshape(len(self), -1, columns)
        if transposed:
            total += cells.mT @ vectors[rows]
        else:
            total[:, rows] += cells @ vectors
