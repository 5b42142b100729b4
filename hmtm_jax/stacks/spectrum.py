"""The leading singular vectors of a matrix that can only be multiplied."""

from typing import Any

import numpy as np
from jaxtyping import Float

SMALL = 250_000  # cells of a matrix whose whole spectrum takes under a tenth of a second

Basis = Float[np.ndarray, "node vector"]


def _orthonormal(vectors: Basis) -> Basis:
    """Without the directions that rounding alone holds. Two small eigenproblems beat a tall QR."""
    for _ in range(2):
        squares, turn = np.linalg.eigh(vectors.T @ vectors)
        kept = squares > 1e-12 * squares.max(initial=0)
        vectors = vectors @ (turn[:, kept] / np.sqrt(squares[kept]))
    return vectors


def as_array(matrix: Any) -> Float[np.ndarray, "row column"]:
    """Of a matrix that is `SMALL`."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = matrix.shape
    return matrix @ np.eye(columns) if columns <= rows else (matrix.T @ np.eye(rows)).T


def strongest_pattern(matrix: Any) -> float:
    """The largest singular value, which summaries compare with that of noise. A large matrix's is to 1%."""
    if np.prod(matrix.shape) > SMALL:
        return float(leading(matrix, 2, 8)[1].max(initial=0))
    if np.array_equal(layer := as_array(matrix), layer.T):
        return float(np.abs(np.linalg.eigvalsh(layer)).max())
    return float(np.linalg.norm(layer, 2))


def leading(matrix: Any, count: int, depth: int) -> tuple[Basis, Float[np.ndarray, " vector"], Basis]:
    """Up to `count` left vectors, singular values and right vectors, by seeded block Krylov iteration.

    ARPACK would spend most of its time on telling apart the values of noise, which no caller needs. Here a
    value twice the noise's gains 14-fold in each of the `depth` steps, and the others come out a little low.
    """
    block = _orthonormal(matrix @ np.random.default_rng(0).standard_normal((matrix.shape[1], count)))
    blocks, images = [block], [matrix.T @ block]
    for _ in range(depth):
        if not block.shape[1]:
            break
        block = matrix @ images[-1]
        size = np.linalg.norm(block)
        for earlier in blocks:
            block -= earlier @ (earlier.T @ block)
        squares, turn = np.linalg.eigh(block.T @ block)
        block = _orthonormal(block @ turn[:, squares > (1e-6 * size) ** 2])
        if block.shape[1]:
            blocks.append(block)
            images.append(matrix.T @ block)
    image = np.hstack(images)
    squares, turn = np.linalg.eigh(image.T @ image)
    kept = np.flatnonzero(squares > 1e-12 * squares.max(initial=0))[::-1][:count]
    sizes, turn = np.sqrt(squares[kept]), turn[:, kept]
    return np.hstack(blocks) @ turn, sizes, image @ (turn / sizes)
