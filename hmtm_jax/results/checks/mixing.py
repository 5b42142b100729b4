"""R-hat and the effective sample size of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

They equal ArviZ's defaults, by test. Every fit needs them, and ArviZ is slow to import.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

Chains = Float[np.ndarray, "chain draw"]


def _normal_scores(values: Chains) -> Chains:
    """Each value's rank among all, as a normal quantile with Blom's offset."""
    ranks = pd.Series(values.ravel()).rank().to_numpy().reshape(values.shape)
    return ndtri((ranks - 3 / 8) / (values.size + 1 / 4))


def _variances(values: Chains) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    n, within = values.shape[1], values.var(1, ddof=1).mean()
    return within, within * (n - 1) / n + values.mean(1).var(ddof=1)


def _r_hat(values: Chains) -> float:
    within, total = _variances(values)
    return np.sqrt(total / within)


def _effective_size(values: Chains) -> float:
    """Sum the autocorrelations in pairs for as long as those are positive, and keep them from rising."""
    n, (within, total) = values.shape[1], _variances(values)
    power = np.abs(np.fft.rfft(values - values.mean(1, keepdims=True), 2 * n)) ** 2
    correlation = 1 - (within - np.fft.irfft(power.mean(0))[:n] / n) / total
    correlation[0] = 1
    pairs = correlation[: 2 * max((n - 1) // 2, 1)].reshape(-1, 2).sum(1)
    last = np.append(pairs[:-1] <= 0, True).argmax()
    remainder = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + remainder
    return values.size / max(time, 1 / np.log10(values.size))


def _mixing(values: Chains) -> tuple[float, float]:
    if (half := values.shape[1] // 2) < 2 or np.ptp(values) == 0:
        return np.nan, np.nan
    halves = np.concatenate([values[:, :half], values[:, -half:]], dtype=float)
    bulk, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moves
        return np.fmax(_r_hat(bulk), _r_hat(folded)), _effective_size(bulk)


def mixing_table(quantities: Mapping[str, Chains]) -> pd.DataFrame:
    """Each quantity's `r_hat` and bulk `ess`. NaN with under four draws, and for a constant.

    R-hat is rank-normalised and split. It is the worse of two: one for the values, which compares the
    chains' locations, and one for the values folded about their median, which compares their spreads.
    """
    rows = [_mixing(values) for values in quantities.values()]
    return pd.DataFrame(rows, pd.Index(list(quantities), name="quantity"), ["r_hat", "ess"])
