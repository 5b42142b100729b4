"""The marginal likelihood from the jumps' weights, by bridge sampling (Bennett's acceptance ratio)."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from hmtm_jax.partition.segmentations import logsumexp


def bridge(
    forward: Float[np.ndarray, "jump chain"], reverse: Float[np.ndarray, "jump chain"]
) -> tuple[float, float]:
    """The log marginal likelihood and its standard error.

    Forward weights are independent draws under the proposal, and reverse weights come from the
    posterior. A state that the proposal cannot reach has an infinite reverse weight, which counts
    its mass in without a density.
    """
    reached, proposed = reverse[np.isfinite(reverse)], forward[np.isfinite(forward)]
    if not len(proposed):
        return np.nan, np.inf
    # Without overlap the reverse weights may come from a mode that has no chart, and then say only
    # that the atlas holds a small part of the mass. Forward weights bound the evidence from below.
    # Their spread says how much more there could be, but too noisily to choose a model by.
    covered = float(logsumexp(proposed) - np.log(forward.size))
    ceiling = covered + np.log(reverse.size + 1)
    median, high = np.quantile(proposed, [0.5, 0.84])
    highest = max(ceiling, median + (high - median) ** 2 / 2)
    if not len(reached):
        return ceiling, max(highest - covered, 3.0)

    def log_sum(gaps: np.ndarray) -> float:
        return float(logsumexp(-np.logaddexp(0, gaps.ravel())))

    low, high = min(proposed.min(), reached.min()) - 20, max(proposed.max(), reached.max()) + 20
    while high - low > 1e-4 + 1e-12 * abs(high):
        middle = (low + high) / 2
        low, high = (middle, high) if log_sum(middle - forward) > log_sum(reverse - middle) else (low, middle)
    estimate = (low + high) / 2

    ahead, behind = expit(forward - estimate), expit(estimate - reverse)
    if min(ahead.sum(), behind.sum()) < 1:
        return min(estimate, ceiling), max(min(estimate, highest) - covered, 3.0)
    # Successive reverse weights are correlated, so take the largest of three estimates of their variance.
    groups = [
        behind.ravel(),
        behind.mean(0),
        np.concatenate([part.mean(0) for part in np.array_split(behind, min(4, len(behind)))]),
    ]
    wander = max(
        (group.var(ddof=1) / len(group) for group in groups if len(group) > 1), default=behind.mean() ** 2
    )
    variance = ahead.var() / ahead.size / ahead.mean() ** 2 + wander / behind.mean() ** 2
    return estimate, float(np.sqrt(variance + 1 / forward.size**2))
