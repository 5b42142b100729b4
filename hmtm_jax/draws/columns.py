"""U is known only up to the signs and order of its columns. This matches them to a reference's."""

import numpy as np
from jaxtyping import Float, Int


def match_columns(
    overlap: Float[np.ndarray, "draw column rank"], rng: np.random.Generator | None = None
) -> tuple[Int[np.ndarray, "draw rank"], Float[np.ndarray, "draw rank 1"]]:
    """Give each reference column in turn a free column and a sign: the best, or one drawn by softmax."""
    size, rank, _ = overlap.shape
    scores = np.stack([overlap, -overlap], 2)
    if rng is not None:
        scores += rng.gumbel(size=scores.shape)
    choice = np.empty((size, rank), int)
    for r in range(rank):
        choice[:, r] = scores[..., r].reshape(size, -1).argmax(1)
        scores[np.arange(size), choice[:, r] // 2] = -np.inf
    return choice // 2, (1 - 2 * (choice % 2)).astype(overlap.dtype)[..., None]
