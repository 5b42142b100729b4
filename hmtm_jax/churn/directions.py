"""The leading directions of the mean layer, along which a change of groups stands out."""

from typing import Any

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Float

from hmtm_jax.stacks import LayerStack
from hmtm_jax.stacks.interface import Field
from hmtm_jax.stacks.spectrum import SMALL, leading

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 2, 6  # besides the constant one; more would dilute the positions
NOISE_EDGE = 2.6  # singular values of noise end at 2.5 times their median, by the quarter-circle law

Basis = Float[np.ndarray, "node direction"]


def _centred(layer: Any, hollow: bool) -> Any:
    """Less its row and column means, once the diagonal holds the rows' means."""
    diagonal = layer @ np.full((layer.shape[1], 1), 1 / layer.shape[1])

    def product(matrix: Any, vectors: np.ndarray) -> np.ndarray:
        vectors = vectors - vectors.mean(0)
        image = matrix @ vectors + (diagonal * vectors if hollow else 0)
        return image - image.mean(0)

    forth, back = (lambda vectors, side=side: product(side, vectors) for side in (layer, layer.T))
    return scipy.sparse.linalg.LinearOperator(layer.shape, forth, back, forth, float, back)


def directions(stack: LayerStack, mean: Field) -> tuple[Basis, Basis]:
    """For rows and for columns: the constant direction, and those of the mean layer that are above noise."""
    layer, energy = stack.matrix(mean), stack.cells_per_pair * (mean @ mean)
    centred = _centred(layer, not stack.two_mode)
    wide = centred if stack.shape[1] <= stack.shape[2] else centred.T
    size = wide.shape[0]
    if wide.shape[0] * wide.shape[1] <= SMALL:
        tall = wide.T @ np.eye(size)
        squares, vectors = (x[..., ::-1] for x in np.linalg.eigh(tall.T @ tall))
        typical = np.median(squares)
    else:  # the mean of the other squares stands in for their median
        vectors, values, _ = leading(wide, MOST_DIRECTIONS, 3)
        margins = [side @ np.ones(side.shape[1]) for side in (layer, layer.T)]
        of_margins = sum(x @ x / len(other) for x, other in zip(margins, margins[::-1], strict=True))
        squares = values**2
        typical = (energy - of_margins + margins[0].sum() ** 2 / np.prod(layer.shape) - squares.sum()) / size
    clear = np.count_nonzero(squares > NOISE_EDGE**2 * typical + 1e-12 * squares.max(initial=0))
    count = min(np.clip(clear, FEWEST_DIRECTIONS, MOST_DIRECTIONS), size // 3)
    vectors = vectors[:, :count][:, squares[:count] > 1e-12 * energy]

    def with_constant(vectors: np.ndarray) -> Basis:
        return np.linalg.qr(np.c_[np.ones(len(vectors)), vectors])[0]

    first = with_constant(vectors)
    if stack.symmetric:
        return first, first
    second = with_constant(wide.T @ vectors if vectors.size else np.zeros((wide.shape[1], 0)))
    return (first, second) if wide is centred else (second, first)
