"""How the signals of one window depend on each other. NaN is a missing sample, or an unobserved tie."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.data.layers.checks import Layer

Window = Float[np.ndarray, "sample node"]

FEWEST_SAMPLES = 3  # two samples always have a correlation of 1 or -1
# A tie from fewer of a window's samples would have over twice the error of the others, and pass for a change.
LEAST_SHARE = 0.25
ROUNDING = 1e-12  # a variance this small beside the mean square is what rounding leaves of zero


def fewest_samples(window: Window) -> float:
    return max(FEWEST_SAMPLES, LEAST_SHARE * len(window))


def varies(window: Window) -> Bool[np.ndarray, " node"]:
    return np.fmax.reduce(window, initial=-np.inf) > np.fmin.reduce(window, initial=np.inf)


def covariance(window: Window) -> Layer:
    """Each pair's sample covariance, over the samples that both have."""
    return _moments(window)[0]


def correlation(window: Window) -> Layer:
    """Each pair's Pearson correlation, over the samples that both have."""
    covariances, variances = _moments(window)
    spread = np.sqrt(np.where(varies(window)[:, None], variances, np.nan))
    return np.clip(covariances / (spread * spread.T), -1, 1)


def partial_correlation(window: Window) -> Layer:
    """Each pair's correlation given all the other nodes, from the inverse of the shrunk correlations.

    Rows with a missing sample are left out. If they are most rows, the node's mean stands in for it instead.
    """
    seen = ~np.isnan(window)
    usable = seen.sum(axis=0) >= fewest_samples(window)
    complete = seen[:, usable].all(axis=1)
    if complete.sum() >= max(FEWEST_SAMPLES, len(window) / 2):
        window = window[complete]
    usable &= varies(window)
    layer = np.full((len(usable), len(usable)), np.nan)
    if usable.any():
        centred = _centred(window[:, usable])
        precision = np.linalg.pinv(_shrunk(centred / centred.std(axis=0)), hermitian=True)
        scale = np.sqrt(precision.diagonal())
        layer[np.ix_(usable, usable)] = -(precision + precision.T) / (2 * np.outer(scale, scale))
    return layer


def _centred(window: Window) -> Window:
    """Less each node's mean, and zero where a sample is missing."""
    seen = ~np.isnan(window)
    return np.where(seen, window - np.nansum(window, axis=0) / np.maximum(seen.sum(axis=0), 1), 0)


def _moments(window: Window) -> tuple[Layer, Layer]:
    """The covariance of i and j, and the variance of i, over their shared samples. A zero variance is NaN."""
    seen, centred = (~np.isnan(window)).astype(float), _centred(window)
    shared = seen.T @ seen
    shared[shared < fewest_samples(window)] = np.nan
    sums, squares = centred.T @ seen, (centred**2).T @ seen
    variances = squares - sums**2 / shared
    variances[variances <= ROUNDING * squares] = np.nan
    return (centred.T @ centred - sums * sums.T / shared) / (shared - 1), variances / (shared - 1)


def _shrunk(standard: Window) -> Layer:
    """Ledoit and Wolf's (2004) mixture of the correlations and the identity.

    The identity's weight is the correlations' sampling variance over their squared distance from it.
    """
    size, identity = len(standard), np.eye(standard.shape[1])
    correlations = standard.T @ standard / size
    noise = (((standard**2).sum(axis=1) ** 2).mean() - (correlations**2).sum()) / size
    distance = ((correlations - identity) ** 2).sum()
    weight = noise / distance if distance > noise else 1
    return (1 - weight) * correlations + weight * identity


MEASURES: dict[str, tuple[Callable[[Window], Layer], str]] = {
    "correlation": (correlation, "correlations"),
    "covariance": (covariance, "covariances"),
    "partial": (partial_correlation, "partial correlations, with Ledoit-Wolf shrinkage,"),
}
