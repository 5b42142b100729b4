"""Two uses of ruptures' PELT, to compare with."""

import numpy as np
import ruptures
from jaxtyping import Float

Layers = Float[np.ndarray, "time row column"]


def _dyads(values: Layers) -> Float[np.ndarray, "time dyad"]:
    """A missing one has its mean."""
    symmetric = np.array_equal(values, values.mT, equal_nan=True)
    dyads = values[:, *np.triu_indices(values.shape[1], 1)] if symmetric else values.reshape(len(values), -1)
    seen = ~np.isnan(dyads)
    return np.where(seen, dyads, np.nansum(dyads, 0) / np.maximum(seen.sum(0), 1)).astype(float)


def _breaks(points: Float[np.ndarray, "time coordinate"], penalty: float) -> list[int]:
    return [
        int(t) for t in ruptures.Pelt(model="l2", min_size=2, jump=1).fit(points).predict(pen=penalty)[:-1]
    ]


def pelt(values: Layers, per_mean: float | None = None) -> list[int]:
    """Least-squares changes in the dyads' means. Each new mean costs log T, as in BIC, unless stated."""
    dyads = _dyads(values)
    return _breaks(
        dyads, (per_mean or np.log(len(dyads))) * dyads.shape[1] * np.diff(dyads, axis=0).var() / 2
    )


def pelt_on_distances(values: Layers) -> list[int]:
    """The same on layers of unit length, where a break costs 1.5 times their mean squared distance."""
    dyads = _dyads(values)
    dyads = dyads if dyads.min() < 0 else np.sqrt(dyads)
    dyads /= np.linalg.norm(dyads, axis=1, keepdims=True).clip(1e-300)
    return _breaks(dyads, 1.5 * 2 * dyads.var(0).sum())
