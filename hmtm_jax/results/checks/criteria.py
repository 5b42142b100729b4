"""WAIC, DIC and the average loss. WAIC and DIC are on the deviance scale: lower is better."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError

PIECE = 1 << 17  # values held at a time; small enough to stay in cache

Layers = Float[np.ndarray, "time node node"]
Residuals = list[Float[np.ndarray, "... time dyad"]]  # one array, or one for each direction


def checked_unit(name: str, unit: str) -> str:
    if unit not in ("layer", "pair", "dyad"):
        raise InputError(f"{name}={unit!r} is not known. Use 'layer', 'pair' or 'dyad'.")
    return unit


def _waic_terms(log_likelihood: Float[np.ndarray, "chain draw ..."]) -> np.ndarray:
    top = log_likelihood.max((0, 1))
    shifted = log_likelihood - top
    return -2 * (top + np.log(np.exp(shifted).mean((0, 1))) - shifted.var((0, 1)))


def layer_waic(draws: Draws) -> float:
    """WAIC with one term per layer, as in the paper."""
    return float(_waic_terms(draws.layer_terms()).sum())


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


def pair_log_likelihood(
    draws: Draws, layers: Layers, covariates: Covariates | None = None
) -> Iterator[Float[np.ndarray, "chain draw dyad"]]:
    """The same, summed over the layers. NaN for a pair that is never observed."""
    for piece in dyad_log_likelihood(draws, layers, covariates):
        yield np.where(np.isnan(piece[0, 0]).all(0), np.nan, np.nansum(piece, 2))


def cell_waic(draws: Draws, layers: Layers, covariates: Covariates | None, by_pair: bool) -> float:
    """WAIC with one term per observed dyad and layer, or per pair through all layers."""
    pieces = (pair_log_likelihood if by_pair else dyad_log_likelihood)(draws, layers, covariates)
    return float(sum(np.nansum(_waic_terms(piece)) for piece in pieces))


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


def average_loss(probability: Float[np.ndarray, "break time"]) -> float:
    """The variance of a break's index, averaged over the breaks. NaN with no breaks."""
    time = np.arange(probability.shape[1])
    squares = (time - (probability @ time)[:, None]) ** 2
    return float((probability * squares).sum(1).mean()) if len(probability) else np.nan
