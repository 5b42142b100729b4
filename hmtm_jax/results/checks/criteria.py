"""WAIC, DIC and the average loss. WAIC and DIC are on the deviance scale: lower is better."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from hmtm_jax.samples.draws import Draws

PIECE = 1 << 17  # values held at a time; small enough to stay in cache

Layers = Float[np.ndarray, "time node node"]


def _waic_terms(log_likelihood: Float[np.ndarray, "chain draw ..."]) -> np.ndarray:
    top = log_likelihood.max((0, 1))
    shifted = log_likelihood - top
    return -2 * (top + np.log(np.exp(shifted).mean((0, 1))) - shifted.var((0, 1)))


def layer_waic(draws: Draws) -> float:
    """WAIC with one term per layer, as in the paper."""
    return float(_waic_terms(draws.log_likelihood).sum())


def _residual_pieces(draws: Draws, layers: Layers) -> Iterator[Float[np.ndarray, "chain draw time dyad"]]:
    first, second = np.triu_indices(layers.shape[1], 1)
    step = max(PIECE // (draws.size * len(layers)), 32)
    for start in range(0, len(first), step):
        i, j = first[start : start + step], second[start : start + step]
        yield layers[:, i, j] - draws.fitted_dyads(i, j)


def _log_density(residuals: np.ndarray, variance: Float[np.ndarray, "... time"]) -> np.ndarray:
    return residuals**2 * (-0.5 / variance)[..., None] - (np.log(2 * np.pi * variance) / 2)[..., None]


def dyad_log_likelihood(draws: Draws, layers: Layers) -> Iterator[Float[np.ndarray, "chain draw time dyad"]]:
    """The log likelihood of each cell, a few dyads at a time in upper-triangle order. NaN if unobserved."""
    variance = draws.layer_variance()
    return (_log_density(residuals, variance) for residuals in _residual_pieces(draws, layers))


def dyad_criteria(draws: Draws, layers: Layers) -> tuple[float, float]:
    """WAIC with one term per observed dyad and layer, as NetworkChange has it, and DIC.

    DIC plugs in the posterior means of the fitted values and the layer variances, which are identified.
    """
    variance, waic, plugged_in = draws.layer_variance(), 0.0, 0.0
    for residuals in _residual_pieces(draws, layers):
        waic += np.nansum(_waic_terms(_log_density(residuals, variance)))
        plugged_in += np.nansum(_log_density(residuals.mean((0, 1)), variance.mean((0, 1))))
    return float(waic), float(2 * plugged_in - 4 * draws.log_likelihood.sum(-1).mean())


def average_loss(draws: Draws) -> float:
    """The posterior variance of a break's index, averaged over the breaks. NaN with no breaks."""
    return float(draws.breaks.var((0, 1)).mean()) if draws.breaks.shape[-1] else np.nan
