"""Convergence, judged on what the model identifies."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.results.checks.mixing import mixing_table
from hmtm_jax.stacks import LayerOperator

FITTED_CELLS = 8
HIGHEST_R_HAT, LOWEST_ESS = 1.05, 100  # beyond which a posterior mean is not worth quoting
AIMED_R_HAT, AIMED_ESS = 1.01, 400  # what Vehtari and others (2021) recommend


def identified_quantities(
    draws: Draws, layers: LayerOperator, covariates: Covariates | None = None
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The log likelihood, the errors' parameters, the coefficients, and some fitted values."""
    quantities = {"log likelihood": draws.log_likelihood.sum(-1)}
    quantities |= {
        f"sigma2[{m}]": draws.noise_variance[..., m] for m in range(draws.noise_variance.shape[-1])
    }
    if draws.intercept is not None:
        quantities["intercept"] = draws.intercept
    for m in range(draws.noise_variance.shape[-1]):
        if draws.reciprocity is not None:
            quantities[f"reciprocity[{m}]"] = draws.reciprocity[..., m]
        if draws.coefficients is not None and covariates is not None:
            for k, name in enumerate(covariates.names):
                quantities[f"coefficient[{m}, {name}]"] = draws.coefficients[:, :, m, k]
    rng, regimes = np.random.default_rng(0), draws.regimes()
    for t in np.linspace(0, len(layers) - 1, FITTED_CELLS).astype(int):
        if not (layer := layers.take(slice(t, t + 1))).observed_cells[0]:
            continue
        rows, columns = (side[0] for side in layer.partners())
        i, others = rng.choice(np.flatnonzero(rows)), np.flatnonzero(columns)
        seen = ~np.isnan(layer.at(np.full(len(others), i), others)[0]) & ((others != i) | layers.two_mode)
        j = rng.choice(others[seen])
        pairs = draws.positions[:, :, :, i] * draws.partners[:, :, :, j]
        pair = np.take_along_axis(pairs, regimes[:, :, t, None, None], 2)[:, :, 0]
        fitted = (pair * draws.rules[:, :, t]).sum(-1)
        if draws.coefficients is not None and covariates is not None:
            coefficients = np.take_along_axis(draws.coefficients, regimes[:, :, t, None, None], 2)[:, :, 0]
            fitted = fitted + coefficients @ covariates.layer(t)[:, i, j]
        quantities[f"fitted[{t}, {i}, {j}]"] = fitted + quantities.get("intercept", 0)
    return quantities


def convergence_table(
    draws: Draws, layers: LayerOperator, covariates: Covariates | None = None
) -> pd.DataFrame:
    """R-hat and the effective sample size of the identified quantities."""
    return mixing_table(identified_quantities(draws, layers, covariates))


def worst(table: pd.DataFrame) -> tuple[float, float]:
    """A convergence table's highest R-hat and lowest effective size."""
    return table["r_hat"].max(), table["ess"].min()


def has_converged(r_hat: float, ess: float) -> bool:
    return bool(r_hat <= HIGHEST_R_HAT and ess >= LOWEST_ESS)


def meets_aims(layers: LayerOperator, covariates: Covariates | None, draws: Draws) -> bool:
    """Whether more draws are needless. They need not be aligned."""
    r_hat, ess = worst(convergence_table(draws, layers, covariates))
    return bool(r_hat <= AIMED_R_HAT and ess >= AIMED_ESS)


def break_disagreement(draws: Draws) -> float:
    """The widest gap between two chains in the probability that some break has happened by some layer."""
    happened = (draws.breaks[..., None] <= np.arange(draws.rules.shape[2])).mean(1)
    return float(np.ptp(happened, axis=0).max(initial=0))
