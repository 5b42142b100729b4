"""How many dimensions a regime's layers support: the eigenvalues of their mean that stand out from the rest.

The model's own evidence would not do. It takes ties that persist, and noise that is larger within
groups, for structure. Both widen the whole bulk of eigenvalues, which is the yardstick here.
"""

import numpy as np
from jaxtyping import Bool, Float

MEDIAN = 0.404  # of the eigenvalues' sizes over their edge, for a matrix of noise (the semicircle law)
BEYOND, FEW = 1.2, 5  # noise seldom passes BEYOND + FEW / N times the edge that its median gives
FAINTEST = 0.01  # of the largest eigenvalue; without noise, what is smaller is no part of the picture
ROUNDS = 8  # of balancing and of filling in, each of which settles in a few


def supported_rank(
    layers: Float[np.ndarray, "time node node"], most: int, intercept: bool = False, margin: float = 1.0
) -> int:
    """For one regime's corrected layers, in which NaN is unobserved. A `margin` raises the bar."""
    count, total, squares = np.zeros((3, *layers.shape[1:]))
    for layer in layers:
        seen = ~np.isnan(layer) & ~np.eye(len(layer), dtype=bool)
        count += seen
        total += (known := np.where(seen, layer, 0).astype(float))
        squares += known**2
    present = np.ix_(*[count.any(1)] * 2)
    count, total, squares = count[present], total[present], squares[present]
    if not squares.any():
        return 0
    mean = total / np.maximum(count, 1)
    # Busy nodes are noisier. Scaling rows and columns to equal noise changes no rank.
    noise = (squares - total * mean) / np.maximum(count, 1) ** 2
    noise += noise.mean() / 4 + 1e-6 * np.mean(mean**2)  # a node that never varies is not known exactly
    weight = np.ones(len(mean))
    for _ in range(ROUNDS):
        weight = np.sqrt(weight / (noise @ weight))
    mean = (mean - intercept * total.sum() / count.sum()) * np.sqrt(np.outer(weight, weight))

    # The diagonal and the unobserved ties are filled in from the dimensions found so far.
    filled, nodes = np.zeros_like(mean), len(mean)
    for _ in range(ROUNDS):
        values, vectors = np.linalg.eigh(np.where(count > 0, mean, filled))
        order = np.argsort(-np.abs(values))
        sizes = np.abs(values[order])
        edges = [np.median(sizes[r + 1 :]) / MEDIAN for r in range(min(most, nodes // 2))]
        excess = sizes[: len(edges)] / np.maximum(edges, FAINTEST * sizes[0] + 1e-12) / (BEYOND + FEW / nodes)
        kept = order[: _last(excess > 1)]
        filled = vectors[:, kept] * values[kept] @ vectors[:, kept].T
    return _last(excess > margin)


def _last(passed: Bool[np.ndarray, " rank"]) -> int:
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
