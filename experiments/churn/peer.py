"""ruptures' PELT on the dyads. `python -m experiments.churn.peer FILE.npz` runs it alone, for timing."""

import sys

import numpy as np
import ruptures
from jaxtyping import Float


def pelt(values: Float[np.ndarray, "time node node"], per_mean: float | None = None) -> list[int]:
    """Least-squares changes in the dyads' means. Each new mean costs log T, as in BIC, unless stated."""
    dyads = values[:, *np.triu_indices(values.shape[1], 1)].astype(float)
    seen = ~np.isnan(dyads)
    dyads = np.where(seen, dyads, np.nansum(dyads, 0) / np.maximum(seen.sum(0), 1))
    penalty = (per_mean or np.log(len(dyads))) * dyads.shape[1] * np.diff(dyads, axis=0).var() / 2
    return [
        int(t) for t in ruptures.Pelt(model="l2", min_size=2, jump=1).fit(dyads).predict(pen=penalty)[:-1]
    ]


if __name__ == "__main__":
    print(pelt(np.load(sys.argv[1])["values"]))
