"""A network's cells, evened out so that no tie, node or unit of measurement dominates the distances."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float

BLOCK_CELLS = 4_000_000  # worked on at once, so that no copy of the network is made
HEAVIEST = 3.0  # times the median tie. A heavier pair is scaled down, so it counts by its relative changes.
THIN = 0.25  # of the usual volume or degree. Dividing by less would blow a few ties up.

Layers = Sequence[Float[np.ndarray, "row column"]] | Float[np.ndarray, "time row column"]
Block = Float[np.ndarray, "time row column"]


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Zero where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


class Cells:
    """Weights of one sign are read as square roots, which evens out their noise. NaN is unobserved.

    Attributes:
        mean: the mean layer, in units of the mean size of a cell.
        weight: what each pair is multiplied by, if `evened`. Being constant in time, it makes no break.
    """

    def __init__(
        self, layers: Layers, one_mode: bool, as_they_are: bool = False, evened: bool = True
    ) -> None:
        self.layers, self.one_mode = layers, one_mode
        self.signed = as_they_are or any((layer < 0).any() for layer in layers)
        self.largest = max(float(np.fmax.reduce(np.abs(layer), None, initial=0)) for layer in layers) or 1.0
        self.complete = not any(np.isnan(layer).any() for layer in layers)
        self.weight = np.ones(layers[0].shape)
        total, size, peak, count = np.zeros((4, *layers[0].shape))
        for time in range(0, len(layers), step := max(BLOCK_CELLS // total.size, 1)):
            block, seen = self._read(layers[time : time + step], slice(0, len(total)))
            sizes = np.abs(block)
            # In units of each layer's own mean tie, so that one huge layer does not decide.
            unit = ratio(np.count_nonzero(sizes, (1, 2)), sizes.sum((1, 2)))[:, None, None]
            sizes *= unit
            total, size = total + (block * unit).sum(0), size + sizes.sum(0)
            peak, count = np.maximum(peak, sizes.max(0)), count + seen.sum(0)
        if evened and peak.any():
            self.weight = np.minimum(ratio(HEAVIEST * np.median(peak[peak > 0]), peak), 1)
            degrees = [(ratio(size, count) * self.weight).sum(axis) for axis in (1, 0)]
            rows, columns = (degree / degree.mean() + THIN for degree in degrees)
            self.weight /= np.sqrt(rows[:, None] * columns)
        self.mean = ratio(ratio(total, count) * self.weight, ratio((size * self.weight).sum(), count.sum()))

    def _read(self, layers: Layers, rows: slice) -> tuple[Block, Bool[np.ndarray, "time row column"]]:
        block = np.array([layer[rows] for layer in layers], float)
        seen = ~np.isnan(block)
        if self.one_mode:
            own = np.arange(block.shape[1])
            seen[:, own, own + rows.start] = False
        block[~seen] = 0
        block /= self.largest
        return block if self.signed else np.sqrt(block, out=block), seen

    def blocks(self) -> Iterator[tuple[slice, Block, Bool[np.ndarray, "time row column"]]]:
        """Some rows, their cells in every layer with zero where unobserved, and which were observed."""
        n_rows, n_columns = self.weight.shape
        height = max(BLOCK_CELLS // (len(self.layers) * n_columns), 1)
        for rows in (slice(first, first + height) for first in range(0, n_rows, height)):
            block, seen = self._read(self.layers, rows)
            block *= self.weight[rows]
            yield rows, block, seen

    def smallest_change(self) -> float:
        """The least by which one usual cell can change: all of a binary tie, and nothing of a real number."""
        block, _ = self._read(self.layers[:: 1 + len(self.layers) // 10], slice(0, 100))  # a sample will do
        levels = np.unique(np.append(block, 0))
        return (
            float(np.diff(levels).min() * np.median(self.weight[self.weight > 0])) if len(levels) > 1 else 0.0
        )
