"""Choosing the sweeps per draw from how fast the fitted values mixed at the end of warm-up."""

import numpy as np
from jaxtyping import Float

PROBE, SHORTEST_PROBE = 200, 40  # sweeps: several times, and just over, the longest lag below
WANTED = 1.5  # autocorrelation time in draws, over all cells; that of the slowest is two or three times it
NEEDED = 8.0  # the same, where four chains of 1,000 draws give the slowest an effective size of 200

Columns = Float[np.ndarray, "chain sweep rank node"]
Rules = Float[np.ndarray, "chain sweep rank"]


def most_thinning(cells: int) -> int:
    """Thinning is chosen for the user only while it costs seconds."""
    return 7 if cells < 200_000 else 2 if cells < 1_000_000 else 1


def autocorrelation_time(u: Columns, w: Columns, rules: Rules) -> float:
    """Of the matrix Σ_r v_r u_r w_r', which no labelling of the columns affects."""

    def product(first: tuple, second: tuple) -> np.ndarray:
        weights = rules[first][..., None] * rules[second][..., None, :]
        return ((u[first] @ u[second].mT) * (w[first] @ w[second].mT) * weights).sum((2, 3))

    def squared_change(lag: int) -> float:
        early, late = np.s_[:, : -lag or None], np.s_[:, lag:]
        return float((product(early, early) + product(late, late) - 2 * product(early, late)).mean())

    lags = np.array([0, 1, 2, 4, 8, 16, 32])
    distance = np.array(list(map(squared_change, lags)))
    return float(2 * np.trapezoid(np.maximum(1 - distance / max(distance[-1], 1e-12), 0), lags))


def choose_thinning(regimes: list[tuple[Columns, Columns, Rules]], cells: int, spare: int) -> int:
    """What is `WANTED`, as far as there are `spare` sweeps, and at least what is `NEEDED`."""
    slowest = max((autocorrelation_time(*regime) for regime in regimes), default=0)
    thin = max(min(round(slowest / WANTED), spare), round(slowest / NEEDED))
    return int(np.clip(thin, 1, most_thinning(cells)))
