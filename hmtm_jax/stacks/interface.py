"""What every form of layers provides.

A form keeps some *pairs* of nodes, and all other cells are zero or unobserved. A *field* has a number for
each kept pair. Sums and counts are over cells, so an undirected tie counts twice.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

BLOCK_CELLS = 4_000_000  # worked on at once, so that no copy of the layers is made

Field = Float[np.ndarray, " pair"]
Times = slice | Int[np.ndarray, " chosen"]
Nodes = Int[np.ndarray, " chosen"]
Factors = Float[np.ndarray, "time term node"]
Images = Float[np.ndarray, "time node vector"]
Margins = tuple[Float[np.ndarray, "time row"], Float[np.ndarray, "time column"]]


class Block(NamedTuple):
    """A run of the kept pairs, in every layer."""

    pairs: slice
    values: Any  # time by pair: a float64 copy, with zero where unobserved. Without `seen` it may be sparse.
    seen: Bool[np.ndarray, "time pair"] | None  # None if the stack is complete

    @property
    def stored(self) -> np.ndarray:
        """The values that need not be zero, to be changed in place."""
        return self.values if isinstance(self.values, np.ndarray) else self.values.data

    def multiply(self, by_pair: Field) -> None:
        self.stored[...] *= by_pair if isinstance(self.values, np.ndarray) else by_pair[self.values.indices]

    def peaks(self, by_layer: Float[np.ndarray, " time"]) -> Field:
        """Each pair's largest size, once each layer is multiplied by its number."""
        if isinstance(self.values, np.ndarray):
            return (np.abs(self.values) * by_layer[:, None]).max(0)
        peaks, sizes = np.zeros(self.values.shape[1]), np.abs(self.stored)
        np.maximum.at(peaks, self.values.indices, sizes * np.repeat(by_layer, np.diff(self.values.indptr)))
        return peaks


class LayerOperator(ABC):
    """Layers of one shape, as a fit needs them. Unless they are two-mode, the diagonal is no part of them."""

    shape: tuple[int, int, int]
    dtype: np.dtype
    symmetric: bool
    two_mode: bool

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def layer_cells(self) -> int:
        """The cells of a layer in which all is observed."""
        return self.shape[1] * (self.shape[2] - (not self.two_mode))

    @property
    def complete(self) -> bool:
        return bool((self.observed_cells == self.layer_cells).all())

    @property
    @abstractmethod
    def observed_cells(self) -> Int[np.ndarray, " time"]: ...

    @abstractmethod
    def partners(self) -> Margins:
        """The observed cells of each row and of each column."""

    @abstractmethod
    def dense(self) -> Float[np.ndarray, "time row column"]:
        """All cells, with NaN where unobserved. The caller must know that they fit in memory."""

    @abstractmethod
    def at(self, rows: Nodes, columns: Nodes) -> Float[np.ndarray, "time chosen"]:
        """Some cells of `dense`."""

    @abstractmethod
    def take(self, times: Times) -> Self:
        """Some of the layers."""

    @abstractmethod
    def scaled(self, rows: np.ndarray, columns: np.ndarray, layers: Any = 1.0) -> Self:
        """With each row, column and layer multiplied by its number."""

    @abstractmethod
    def less(self, left: Factors, right: Factors) -> "LayerOperator":
        """Less Σ_k left_tki right_tkj in each observed cell."""

    @abstractmethod
    def summed(self) -> Any:
        """The sum of the layers: an array or a SciPy operator, with `@` and `.T`."""

    @abstractmethod
    def images(self, vectors: Float[np.ndarray, "node vector"], transposed: bool = False) -> Images:
        """Each layer, or its transpose, times the vectors."""

    @abstractmethod
    def totals(self) -> Float[np.ndarray, " time"]: ...

    @abstractmethod
    def squares(self) -> Margins:
        """The sum of squares of each row and of each column."""

    @abstractmethod
    def mirrored(self) -> Float[np.ndarray, " time"]:
        """Each layer's inner product with its transpose."""

    @abstractmethod
    def gram(self) -> Float[np.ndarray, "time time"]:
        """The layers' inner products."""


class LayerStack(LayerOperator):
    """Layers whose ties can be listed, as a network's can. The scan and the correction need that."""

    @abstractmethod
    def layer(self, time: int) -> Any:
        """An array or a SciPy sparse array in float64, with zero where unobserved."""

    @property
    @abstractmethod
    def tied_cells(self) -> Int[np.ndarray, " time"]:
        """Those that are observed and not zero."""

    @property
    @abstractmethod
    def extremes(self) -> tuple[float, float]:
        """The least and the greatest value, with zero among the values."""

    @abstractmethod
    def shared_cells(self) -> Float[np.ndarray, "time time"]:
        """The cells that any two layers both observe."""

    @abstractmethod
    def steps(self) -> Self:
        """Each layer less the one before, as far as both are observed."""

    @abstractmethod
    def moved(self, first: int, rows: Nodes, columns: Nodes) -> Self:
        """From layer `first` on, cell (i, j) holds what (rows[i], columns[j]) held. Both are permutations."""

    @abstractmethod
    def levels(self, rows: int) -> Float[np.ndarray, " level"]:
        """The distinct values in the first rows, and zero, in order."""

    # The kept pairs

    @property
    @abstractmethod
    def n_kept(self) -> int: ...

    @property
    @abstractmethod
    def cells_per_pair(self) -> int:
        """Two if a kept pair stands for its mirror image too."""

    @abstractmethod
    def blocks(self) -> Iterator[Block]: ...

    @abstractmethod
    def outer(self, rows: Float[np.ndarray, " row"], columns: Float[np.ndarray, " column"]) -> Field: ...

    @abstractmethod
    def matrix(self, field: Field) -> Any:
        """The field as a layer: an array or a SciPy operator, with `@` and `.T`."""

    @abstractmethod
    def add_products(
        self,
        block: Block,
        vectors: Float[np.ndarray, "partner vector"],
        total: Float[np.ndarray, "time node vector"],
        transposed: bool = False,
    ) -> None:
        """Add the block's part of each layer, or of its transpose, times the vectors."""

    def gram(self) -> Float[np.ndarray, "time time"]:
        products = np.zeros((len(self), len(self)))
        for block in self.blocks():
            products += block.values @ block.values.T
        return self.cells_per_pair * products

    def totals(self) -> Float[np.ndarray, " time"]:
        return np.array([self.layer(t).sum() for t in range(len(self))])

    def images(self, vectors: Float[np.ndarray, "node vector"], transposed: bool = False) -> Images:
        return np.array([(x.T if transposed else x) @ vectors for x in map(self.layer, range(len(self)))])

    def margins(self, function: Callable[[Any], Any]) -> Margins:
        """The sums by row and by column of a function of each layer, which must keep zero at zero."""
        rows, columns = (np.empty((len(self), size)) for size in self.shape[1:])
        for t in range(len(self)):
            layer = function(self.layer(t))
            rows[t], columns[t] = layer.sum(1), layer.sum(0)
        return rows, columns

    def squares(self) -> Margins:
        return self.margins(lambda layer: layer * layer)

    def mirrored(self) -> Float[np.ndarray, " time"]:
        return np.array([(layer * layer.T).sum() for layer in map(self.layer, range(len(self)))])
