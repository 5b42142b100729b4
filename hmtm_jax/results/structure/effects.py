"""The covariates' coefficients, with intervals that allow for ties that persist and layers that vary.

The model takes every cell as fresh evidence. So each posterior variance is widened by what the residuals
show: clustered by pair, for persistence, and by layer with a lag-one correlation, for effects that waver.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # its parts load on first use, so a fit does not wait for them
from jaxtyping import Float

from hmtm_jax.results.structure.segmented import Segmented
from hmtm_jax.results.structure.space import mean_layer, worth
from hmtm_jax.results.structure.tables import interval

# Of a covariate's variance, outside the positions' span. With less, its coefficient rests on a few odd pairs.
LEAST_OWN = 0.25

PerCovariate = Float[np.ndarray, " covariate"]


class Effect(NamedTuple):
    """One regime's coefficients, or their change from one regime to the next."""

    draws: Float[np.ndarray, "draw covariate"]  # NaN for one that cannot be told from the positions
    influence: Float[np.ndarray, "covariate pair"]  # of each pair's residuals on the estimate
    wavering: PerCovariate  # the variance that the layers add, beyond that of their cells
    doubt: PerCovariate  # wavering² over its degrees of freedom

    def less(self, other: "Effect") -> "Effect":
        """What a pair contributes on both sides cancels."""
        return Effect(
            self.draws - other.draws,
            self.influence - other.influence,
            self.wavering + other.wavering,
            self.doubt + other.doubt,
        )

    def interval(self, level: float) -> Float[np.ndarray, "3 covariate"]:
        """The mean and the two ends, by Student's t with Satterthwaite's degrees of freedom."""
        mean = interval(self.draws, level)[0]
        variance = np.maximum(self.draws.var(0), (self.influence**2).sum(1)) + self.wavering
        freedom = np.clip(variance**2 / np.maximum(self.doubt, 1e-300), 1, 1e6)
        reach = scipy.special.stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)
        return np.stack([mean, mean - reach, mean + reach])


def find_effects(fit: Segmented) -> list[Effect]:
    """One for each regime, or none without covariates."""
    if fit.covariates is None:
        return []
    residuals = fit.residuals().dense()
    return [_effect(fit, regime, residuals) for regime in range(len(fit.spans))]


def _effect(fit: Segmented, regime: int, residuals: Float[np.ndarray, "time row column"]) -> Effect:
    draws, span = fit.draws, fit.spans[regime]
    assert (
        fit.covariates is not None and fit.network.covariates is not None and draws.coefficients is not None
    )
    coefficients, modelled = draws.coefficients[0, :, regime].astype(float), draws.modelled()
    precision = (1 / draws.layer_variance()[0].astype(float)).mean(0)
    reciprocity = 0.0 if draws.reciprocity is None else float(draws.reciprocity[0, :, regime].mean())
    rows, columns = (_basis(x[0, :, regime].mean(0)) for x in (draws.positions, draws.partners))
    size = coefficients.shape[1]
    # What the regime's positions or a layer's rules could fit as well says nothing about a coefficient.
    mean = np.nan_to_num([mean_layer(x[span] if len(x) > 1 else x) for x in fit.covariates.values])
    beside = mean - rows @ (rows.T @ mean)
    lasting = mean - beside + beside @ columns @ columns.T
    information, by_cell = np.zeros((2, size, size))
    own_squares, all_squares, beside_effect = np.zeros((3, size))
    by_pair, by_layer = np.zeros((size, *modelled.shape)), []
    for time in range(span.start, span.stop):
        if not (seen := modelled & ~np.isnan(residuals[time])).any():
            continue
        own = (fit.covariates.layer(time) - lasting) * ~np.isnan(residuals[time])
        own = (own - rows @ (rows.T @ own @ columns) @ columns.T) * seen
        given = fit.network.covariates.layer(time)[:, seen]
        given = given - given.mean(1, keepdims=True)
        own_squares += (fit.in_data_units(own) ** 2).sum((1, 2))
        all_squares += (given**2).sum(1)
        beside_effect += given @ (
            fit.network.values[time][seen] / fit.layer_units[time] - coefficients.mean(0) @ given
        )
        weighted = own * precision[time]
        if draws.is_directed:
            weighted = np.where(
                seen.T, (weighted - reciprocity * weighted.mT) / (1 - reciprocity**2), weighted
            )
        score = weighted * np.nan_to_num(residuals[time])
        score = np.triu(score + score.mT) if draws.is_directed else score
        information += weighted.reshape(size, -1) @ own.reshape(size, -1).T
        by_cell += score.reshape(size, -1) @ score.reshape(size, -1).T
        by_pair += score
        by_layer.append(score.sum((1, 2)))
    # From scores to estimates, on the scale at which independent cells give the posterior variance.
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))
    solve = np.linalg.pinv(information / np.outer(scale, scale), hermitian=True) / np.outer(scale, scale)
    solve *= (coefficients.std(0) / np.sqrt(np.maximum(solve.diagonal(), 1e-300)))[:, None]
    wavering, freedom = _wavering(
        np.reshape(by_layer, (-1, size)) @ solve.T, (solve @ by_cell * solve).sum(1)
    )
    # The positions could mimic the covariate, and they carry more of its slope than its coefficient does.
    mimicked = (own_squares < LEAST_OWN * all_squares) & (
        abs(beside_effect) > abs(coefficients.mean(0)) * all_squares
    )
    coefficients = np.where(mimicked, np.nan, coefficients)
    return Effect(coefficients, solve @ by_pair[:, modelled], wavering, wavering**2 / freedom)


def _basis(positions: Float[np.ndarray, "node rank"]) -> Float[np.ndarray, "node axis"]:
    return np.linalg.qr(positions[:, positions.any(0)].astype(float))[0]


def _wavering(
    influence: Float[np.ndarray, "time covariate"], from_cells: PerCovariate
) -> tuple[PerCovariate, PerCovariate]:
    """The variance that whole layers add to an estimate, and its degrees of freedom."""
    if (n := len(influence)) < 2:
        return np.zeros_like(from_cells), np.ones_like(from_cells)
    centred = influence - influence.mean(0)
    freedom = worth(centred, 0) - 1
    return np.maximum((centred**2).sum(0) * n / (n - 1) - from_cells, 0) * (n - 1) / freedom, freedom


def coefficient_table(effects: list[Effect], names: tuple[str, ...], level: float) -> pd.DataFrame:
    """See `Fit.coefficients`."""
    interval(np.zeros(1), level)  # refuses a bad level even without covariates
    rows = [
        (regime, *row)
        for regime, effect in enumerate(effects)
        for row in zip(names, *effect.interval(level), strict=True)
    ]
    return pd.DataFrame(rows, columns=["regime", "covariate", "mean", "lower", "upper"])
