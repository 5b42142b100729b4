"""WAIC, DIC and the average loss. WAIC and DIC are on the deviance scale: lower is better."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws

PIECE = 1 << 17  # values held at a time; small enough to stay in cache

Layers = Float[np.ndarray, "time node node"]
Residuals = list[Float[np.ndarray, "... time dyad"]]  # one array, or one for each direction


def _waic_terms(log_likelihood: Float[np.ndarray, "chain draw ..."]) -> np.ndarray:
    top = log_likelihood.max((0, 1))
    shifted = log_likelihood - top
    return -2 * (top + np.log(np.exp(shifted).mean((0, 1))) - shifted.var((0, 1)))


def layer_waic(draws: Draws) -> float:
    """WAIC with one term per layer, as in the paper."""
    return float(_waic_terms(draws.log_likelihood).sum())


def dyads(draws: Draws) -> tuple[Int[np.ndarray, " dyad"], ...]:
    """The two ends of each dyad, row by row. Both ties of a directed pair are one dyad."""
    return np.nonzero(np.triu(draws.modelled()) if draws.is_directed else draws.modelled())


def _residual_pieces(
    draws: Draws, layers: Layers, covariates: Covariates | None, chosen: Any = slice(None)
) -> Iterator[Residuals]:
    first, second = (end[chosen] for end in dyads(draws))
    step = max(PIECE // (draws.size * len(layers)), 32)
    for start in range(0, len(first), step):
        ends = first[start : start + step], second[start : start + step]
        ways = [ends, ends[::-1]] if draws.is_directed else [ends]
        yield [layers[:, i, j] - draws.fitted_dyads(i, j, covariates) for i, j in ways]


def _errors(draws: Draws) -> list[Float[np.ndarray, "chain draw time"]]:
    """Each layer's variance and, if the network is directed, its reciprocity."""
    return [
        draws.layer_variance(),
        *([] if draws.reciprocity is None else [draws.by_layer(draws.reciprocity)]),
    ]


def _log_density(
    residuals: Residuals, variance: Float[np.ndarray, "... time"], reciprocity: np.ndarray | None = None
) -> np.ndarray:
    """A directed dyad has the density of one tie, times that of the other given the first."""
    if reciprocity is None:
        return (
            residuals[0] ** 2 * (-0.5 / variance)[..., None] - (np.log(2 * np.pi * variance) / 2)[..., None]
        )
    forth, back = residuals
    given = _log_density([back - reciprocity[..., None] * forth], variance * (1 - reciprocity**2))
    return _log_density([np.where(np.isnan(forth), back, forth)], variance) + np.nan_to_num(given)


def dyad_log_likelihood(
    draws: Draws, layers: Layers, covariates: Covariates | None = None
) -> Iterator[Float[np.ndarray, "chain draw time dyad"]]:
    """The log likelihood of each of the `dyads`, a few at a time. NaN if unobserved."""
    errors = _errors(draws)
    return (_log_density(residuals, *errors) for residuals in _residual_pieces(draws, layers, covariates))


def dyad_criteria(
    draws: Draws, layers: Layers, covariates: Covariates | None = None, share: float = 1.0
) -> tuple[float, float]:
    """WAIC with one term per observed dyad and layer, as NetworkChange has it, and DIC.

    DIC plugs in the posterior means of the fitted values and the layer variances, which are identified.
    Both are the mean deviance, which is known, plus a penalty. That may come from a `share` of the dyads.
    """
    errors, sums, size = _errors(draws), np.zeros(3), len(dyads(draws)[0])
    typical, mean = [values.mean((0, 1)) for values in errors], -2 * draws.log_likelihood.sum(-1).mean()
    chosen = np.sort(np.random.default_rng(0).permutation(size)[: math.ceil(share * size)])
    for residuals in _residual_pieces(draws, layers, covariates, chosen):
        each, at_means = (
            _log_density(residuals, *errors),
            _log_density([way.mean((0, 1)) for way in residuals], *typical),
        )
        sums += np.nansum(_waic_terms(each)), -2 * np.nansum(at_means), -2 * np.nansum(each.mean((0, 1)))
    waic, plugged_in, own_mean = sums.tolist()
    if len(chosen) == size:
        return waic, float(2 * mean - plugged_in)
    return float(mean + (waic - own_mean) * size / len(chosen)), float(
        mean + (own_mean - plugged_in) * size / len(chosen)
    )


def average_loss(draws: Draws) -> float:
    """The posterior variance of a break's index, averaged over the breaks. NaN with no breaks."""
    return float(draws.breaks.var((0, 1)).mean()) if draws.breaks.shape[-1] else np.nan
