"""Layers drawn from the model, and its parameters drawn from their prior."""

from dataclasses import replace

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Float, Int

from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.priors import MOST_RECIPROCITY, Priors, standard_deviation

Nodes = Int[np.ndarray, " chosen"]


def replicate(
    draws: Draws, rows: Nodes, columns: Nodes, covariates: Covariates | None, rng: np.random.Generator
) -> Float[np.ndarray, "chain draw time row column"]:
    """These nodes' layers, once from each draw. Unless the network is two-mode, the two sets are the same."""
    fitted = draws.fitted_dyads(np.repeat(rows, len(columns)), np.tile(columns, len(rows)), covariates)
    noise = rng.standard_normal((*fitted.shape[:3], len(rows), len(columns)), np.float32)
    if not draws.is_two_mode:
        alike = 1 if draws.reciprocity is None else draws.by_layer(draws.reciprocity)[..., None, None]
        noise = np.triu(noise) + np.tril(alike * noise.mT + np.sqrt(1 - alike**2) * noise, -1)
    return fitted.reshape(noise.shape) + np.sqrt(draws.layer_variance())[..., None, None] * noise


def _coefficient_spread(
    draws: Draws, priors: Priors, covariates: Covariates
) -> Float[np.ndarray, " covariate"]:
    return np.sqrt(priors.B0 or 0) / np.array(
        [standard_deviation(x, draws.is_two_mode) for x in covariates.values]
    )


def _variance_prior(degrees: float, scale: float | None) -> "scipy.stats.rv_continuous":
    return scipy.stats.invgamma(degrees / 2, scale=(scale or 0) / 2)


def prior_draws(
    like: Draws, priors: Priors, covariates: Covariates | None, rng: np.random.Generator
) -> Draws:
    """From the paper's prior with these resolved constants, at the dates and ranks of the draws given."""
    on = like.rule_variance > 0

    def positions(side: np.ndarray) -> np.ndarray:
        free = rng.normal(size=side.shape) + like.is_symmetric * rng.normal(size=on[..., None, :].shape)
        basis, triangle = np.linalg.qr(free)
        return basis * (np.sign(np.diagonal(triangle, axis1=-2, axis2=-1)) * on)[..., None, :]

    variance = _variance_prior(priors.v0, priors.v1).rvs(on.shape, rng) * on
    mean = rng.normal(0, np.sqrt(variance))
    drawn = {
        "positions": positions(like.positions),
        "rule_variance": variance,
        "rule_mean": mean,
        "rules": rng.normal(like.by_layer(mean), np.sqrt(like.by_layer(variance))),
        "noise_variance": _variance_prior(priors.c0, priors.d0).rvs(like.noise_variance.shape, rng),
        "stay": rng.beta(*priors.stay(like.rules.shape[2], on.shape[2]), like.stay.shape),
    }
    if like.column_positions is not None:
        drawn["column_positions"] = positions(like.column_positions)
    if like.layer_weight is not None:
        drawn["layer_weight"] = rng.gamma(priors.nu0 / 2, 2 / priors.nu1, like.layer_weight.shape)
    if like.intercept is not None:
        drawn["intercept"] = rng.normal(priors.b0, np.sqrt(priors.B0 or 0), like.intercept.shape)
    if like.reciprocity is not None:
        drawn["reciprocity"] = rng.uniform(-MOST_RECIPROCITY, MOST_RECIPROCITY, like.reciprocity.shape)
    if like.coefficients is not None and covariates:
        drawn["coefficients"] = rng.normal(
            0, _coefficient_spread(like, priors, covariates), like.coefficients.shape
        )
    return replace(like, **drawn)


def log_priors(
    draws: Draws, priors: Priors, covariates: Covariates | None
) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """By field of `Draws`, for the parameters whose prior has constants to choose."""
    on, normal = draws.rule_variance > 0, scipy.stats.norm.logpdf
    found = {
        "noise_variance": _variance_prior(priors.c0, priors.d0).logpdf(draws.noise_variance),
        "rule_variance": on * _variance_prior(priors.v0, priors.v1).logpdf(draws.rule_variance + ~on),
    }
    if draws.layer_weight is not None:
        found["layer_weight"] = scipy.stats.gamma.logpdf(
            draws.layer_weight, priors.nu0 / 2, scale=2 / priors.nu1
        )
    if draws.intercept is not None:
        found["intercept"] = normal(draws.intercept, priors.b0, np.sqrt(priors.B0 or 0))
    if draws.coefficients is not None and covariates:
        found["coefficients"] = normal(draws.coefficients, 0, _coefficient_spread(draws, priors, covariates))
    return {name: terms.reshape(*draws.acceptance.shape, -1).sum(2) for name, terms in found.items()}
