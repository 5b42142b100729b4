"""A regime's reciprocity and coefficients as free real numbers: atanh(ρ / its bound), and then α."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.priors import MOST_RECIPROCITY
from hmtm_jax.sampler.reciprocity import Residuals
from hmtm_jax.sampler.regression import Products, coefficient_posterior
from hmtm_jax.sampler.state import Effects, Layers, Prior, Scalar

Estimate = Float[Array, "segment 2 effect"]  # the numbers, and the spread of each given the later ones
_EDGE = 1 - 1e-6  # of ρ over its bound, which keeps atanh finite


def count_effects(layers: Layers) -> int:
    return layers.kind.directed + len(layers.covariates)


def as_effects(layers: Layers, numbers: Any, xp: Any = np) -> Effects:
    """From numbers whose last axis is the effects."""
    first = int(layers.kind.directed)
    reciprocity = MOST_RECIPROCITY * xp.tanh(numbers[..., 0]) if first else None
    return Effects(reciprocity, numbers[..., first:] if layers.covariates else None)


def as_numbers(effects: Effects, regime: int) -> list[float]:
    """The reverse of `as_effects`, for one regime on the host."""
    reciprocity, coefficients = effects
    shares = [] if reciprocity is None else [np.clip(reciprocity[regime] / MOST_RECIPROCITY, -_EDGE, _EDGE)]
    return [*np.arctanh(shares), *(() if coefficients is None else coefficients[regime])]


def log_effect_prior(layers: Layers, prior: Prior, numbers: Any, xp: Any = np) -> Any:
    """The numbers' density, for a uniform ρ and coefficients that are N(0, B0)."""
    angle, coefficients = numbers[:, : int(layers.kind.directed)], numbers[:, int(layers.kind.directed) :]
    value = (math.log(2) - 2 * xp.logaddexp(angle, -angle)).sum(1)
    return value - (coefficients**2 / prior.B0 + xp.log(2 * math.pi * prior.B0)).sum(1) / 2


def with_coefficients(estimate: Estimate, products: Products, prior: Prior, intercept: Scalar) -> Estimate:
    """With the coefficients at their posterior mean."""
    mean, posterior = coefficient_posterior(products, prior, intercept)
    spread = jnp.diagonal(posterior.root[..., 0], axis1=1, axis2=2)
    return estimate.at[..., -mean.shape[1] :].set(jnp.stack([mean, spread], 1))


def with_reciprocity(estimate: Estimate, residuals: Residuals) -> Estimate:
    """With ρ at the residuals' correlation, which needs no good σ²."""
    pairs, plus, minus = residuals
    share = jnp.clip((plus - minus) / (plus + minus + 2) / MOST_RECIPROCITY, -0.999, 0.999)
    square = (MOST_RECIPROCITY * share) ** 2
    information = pairs * (1 + square) * ((1 - share**2) / (1 - square)) ** 2
    return estimate.at[..., 0].set(jnp.stack([jnp.arctanh(share), 1 / jnp.sqrt(information + 1)], 1))


def first_estimate(
    layers: Layers, prior: Prior, intercept: Scalar, member: Bool[Array, "segment time"]
) -> Estimate:
    """No reciprocity, and the coefficients of plain least squares."""
    estimate = jnp.zeros((len(member), 2, count_effects(layers)), layers.values.dtype)
    if layers.products is None or not layers.covariates:
        return estimate
    products = jnp.where(member[:, None, None], layers.products[::2].sum(0)[None], 0).sum(-1)
    return with_coefficients(estimate, products, prior, intercept)
