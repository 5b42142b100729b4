"""Convergence, judged on what the model identifies."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from hmtm_jax.results.draws import Draws

FITTED_CELLS = 8

Layers = Float[np.ndarray, "time node node"]


def identified_quantities(draws: Draws, layers: Layers) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The log likelihood, the noise variances, the intercept, and some observed dyads' fitted values."""
    quantities = {"log likelihood": draws.log_likelihood.sum(-1)}
    quantities |= {
        f"sigma2[{m}]": draws.noise_variance[..., m] for m in range(draws.noise_variance.shape[-1])
    }
    if draws.intercept is not None:
        quantities["intercept"] = draws.intercept
    rng, regimes = np.random.default_rng(0), draws.regimes()
    for t in np.linspace(0, len(layers) - 1, FITTED_CELLS).astype(int):
        if not len(observed := np.argwhere(np.triu(~np.isnan(layers[t]), 1))):
            continue
        i, j = rng.choice(observed)
        pairs = draws.positions[:, :, :, i] * draws.positions[:, :, :, j]
        pair = np.take_along_axis(pairs, regimes[:, :, t, None, None], 2)[:, :, 0]
        fitted = (pair * draws.rules[:, :, t]).sum(-1)
        quantities[f"fitted[{t}, {i}, {j}]"] = fitted + quantities.get("intercept", 0)
    return quantities


def convergence_table(draws: Draws, layers: Layers) -> pd.DataFrame:
    """Rank-normalised split R-hat and bulk effective sample size. NaN with under four draws."""
    quantities = identified_quantities(draws, layers)
    table = pd.DataFrame(np.nan, index=pd.Index(list(quantities), name="quantity"), columns=["r_hat", "ess"])
    values = np.stack(list(quantities.values()), -1)
    if (half := values.shape[1] // 2) >= 2:
        halves = np.concatenate([values[:, :half], values[:, -half:]])
        ranks = pd.DataFrame(halves.reshape(-1, len(quantities))).rank().to_numpy()
        normal = ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
        with np.errstate(all="ignore"):
            table["r_hat"], table["ess"] = gelman_rubin(normal), np.abs(effective_sample_size(normal))
    return table


def break_disagreement(draws: Draws) -> float:
    """The widest gap between two chains in the probability that some break has happened by some layer."""
    happened = (draws.breaks[..., None] <= np.arange(draws.rules.shape[2])).mean(1)
    return float(np.ptp(happened, axis=0).max(initial=0))
