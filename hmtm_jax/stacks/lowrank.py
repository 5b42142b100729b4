"""Layers less a few products of vectors, as corrected sparse layers are. The products are never expanded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Float, Int

from hmtm_jax.stacks.interface import Factors, Images, LayerOperator, LayerStack, Margins, Nodes, Times


@dataclass(frozen=True, eq=False)
class LowRankStack(LayerOperator):
    """Cell (i, j) of layer t is that of `ties`, less Σ_k left_tki right_tkj. Absent nodes have zeros."""

    ties: LayerStack
    left: Factors
    right: Factors

    def __post_init__(self) -> None:
        for name in ("shape", "dtype", "symmetric", "two_mode"):
            object.__setattr__(self, name, getattr(self.ties, name))

    @property
    def observed_cells(self) -> Int[np.ndarray, " time"]:
        return self.ties.observed_cells

    def partners(self) -> Margins:
        return self.ties.partners()

    def _diagonal(self) -> Float[np.ndarray, "time #node"]:
        """What the products put where there is no cell."""
        return np.zeros((len(self), 1)) if self.two_mode else (self.left * self.right).sum(1, float)

    def dense(self) -> Float[np.ndarray, "time row column"]:
        values = self.ties.dense()
        for layer, left, right in zip(values, self.left, self.right, strict=True):
            layer -= (left.T @ right + right.T @ left) / 2 if self.symmetric else left.T @ right
            if not self.two_mode:
                np.fill_diagonal(layer, 0)
        return values

    def at(self, rows: Nodes, columns: Nodes) -> Float[np.ndarray, "time chosen"]:
        products = (self.left[..., rows] * self.right[..., columns]).sum(1)
        return self.ties.at(rows, columns) - products * ((rows != columns) | self.two_mode)

    def take(self, times: Times) -> "LowRankStack":
        return LowRankStack(self.ties.take(times), self.left[times], self.right[times])

    def scaled(self, rows: np.ndarray, columns: np.ndarray, layers: Any = 1.0) -> "LowRankStack":
        left = self.left * rows * np.reshape(layers, (-1, 1, 1))
        return LowRankStack(self.ties.scaled(rows, columns, layers), left, self.right * columns)

    def less(self, left: Factors, right: Factors) -> "LowRankStack":
        more = self.ties.less(left, right)
        assert isinstance(more, LowRankStack)
        return LowRankStack(self.ties, np.hstack([self.left, more.left]), np.hstack([self.right, more.right]))

    def summed(self) -> Any:
        wrap = scipy.sparse.linalg.aslinearoperator
        left, right = (side.reshape(-1, side.shape[2]) for side in (self.left, self.right))
        total = wrap(self.ties.summed()) - wrap(left.T) @ wrap(right)
        return total if self.two_mode else total + wrap(scipy.sparse.diags_array(self._diagonal().sum(0)))

    def images(self, vectors: Float[np.ndarray, "node vector"], transposed: bool = False) -> Images:
        found, (near, far) = (
            self.ties.images(vectors, transposed),
            (self.left, self.right)[:: 1 - 2 * transposed],
        )
        for image, first, second, diagonal in zip(found, near, far, self._diagonal(), strict=True):
            image -= first.T @ (second @ vectors) - (0 if self.two_mode else diagonal[:, None] * vectors)
        return found

    def totals(self) -> Float[np.ndarray, " time"]:
        products = (self.left.sum(2, float) * self.right.sum(2, float)).sum(1)
        return self.ties.totals() - products + self._diagonal().sum(1)

    def squares(self) -> Margins:
        return self._squares

    @cached_property
    def _squares(self) -> Margins:
        """The scale, the priors and the sampler's sums all ask for these."""
        found, diagonal = self.ties.squares(), self._diagonal()
        for t, (left, right) in enumerate(
            zip(self.left.astype(float), self.right.astype(float), strict=True)
        ):
            layer = self.ties.layer(t)
            for own, matrix, near, far in ((found[0], layer, left, right), (found[1], layer.T, right, left)):
                own[t] += (near * (far @ far.T @ near - 2 * (matrix @ far.T).T)).sum(0) - diagonal[t] ** 2
        return found[0].clip(0), found[1].clip(0)

    def mirrored(self) -> Float[np.ndarray, " time"]:
        found = self.ties.mirrored() - (self._diagonal() ** 2).sum(1)
        for t, (left, right) in enumerate(
            zip(self.left.astype(float), self.right.astype(float), strict=True)
        ):
            found[t] += np.trace(
                left @ right.T @ (left @ right.T) - 2 * right @ (self.ties.layer(t) @ left.T)
            )
        return found

    def gram(self) -> Float[np.ndarray, "time time"]:
        (times, terms, _), diagonal = self.left.shape, self._diagonal()
        left, right = (side.reshape(times * terms, -1).astype(float) for side in (self.left, self.right))
        mixed = np.array([(left.T * (self.ties.layer(t) @ right.T)).sum(0) for t in range(times)])
        mixed = mixed.reshape(times, times, terms).sum(2)
        own = ((left @ left.T) * (right @ right.T)).reshape(times, terms, times, terms).sum((1, 3))
        return self.ties.gram() - mixed - mixed.T + own - diagonal @ diagonal.T
