"""Choosing the sweeps per draw from how fast the positions mixed at the end of warm-up."""

import numpy as np
from jaxtyping import Float

PROBE = 200  # sweeps
SHORTEST_PROBE = 40
WANTED = 2.0  # the autocorrelation time to aim for, in draws


def most_thinning(cells: int) -> int:
    """Thinning is chosen for the user only while it costs seconds."""
    return 7 if cells < 200_000 else 2 if cells < 1_000_000 else 1


def autocorrelation_time(positions: Float[np.ndarray, "chain sweep rank node"]) -> float:
    """Of the projection onto a regime's span, which no labelling of the columns affects."""
    positions = positions.astype(float)
    columns = positions.reshape(-1, positions.shape[-1])
    apart = ((columns.T @ columns * positions.shape[2] / len(columns)) ** 2).sum()
    lags = np.array([0, 1, 2, 4, 8, 16, 32])
    alike = [((positions[:, lag:] @ positions[:, : -lag or None].mT) ** 2).sum((2, 3)).mean() for lag in lags]
    correlation = (np.array(alike) - apart) / max(alike[0] - apart, 1e-12)
    return float(2 * np.trapezoid(np.maximum(correlation, 0), lags))


def choose_thinning(regimes: list[Float[np.ndarray, "chain sweep rank node"]], cells: int) -> int:
    return int(np.clip(max(map(autocorrelation_time, regimes)) / WANTED, 1, most_thinning(cells)))
