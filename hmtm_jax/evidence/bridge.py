"""Bennett's acceptance ratio: a normalising constant from annealing runs in both directions."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hmtm_jax.dates.segmentations import logsumexp

Weights = Float[np.ndarray, "*batch run"]


def bridge(forward: Weights, reverse: Weights) -> Float[np.ndarray, "2 *batch"]:
    """The log constant and its standard error, from equally many independent log weights each way."""
    both = np.concatenate([forward, reverse], -1)
    low, high = both.min(-1, keepdims=True), both.max(-1, keepdims=True)
    for _ in range(np.finfo(float).nmant):
        middle = (low + high) / 2
        ahead, behind = (
            logsumexp(-np.logaddexp(0, x))[..., None] for x in (middle - forward, reverse - middle)
        )
        low, high = np.where(ahead > behind, middle, low), np.where(ahead > behind, high, middle)
    runs = forward.shape[-1]
    overlap = (expit(both - middle) * expit(middle - both)).sum(-1)
    variance = 1 / np.maximum(overlap, 1e-300) - 2 / runs
    # Without overlap that variance explodes, but the constant still lies between the two sets of weights.
    gap = np.abs(np.median(reverse, -1) - np.median(forward, -1)) / 2
    return np.array([middle[..., 0], np.sqrt(np.minimum(variance, 1 + gap**2))])
