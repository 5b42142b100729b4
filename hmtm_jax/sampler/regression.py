"""The regression of the layers on a constant and the covariates, with V and μ_v integrated out.

A column of U can imitate either, so a coefficient given V would hardly move.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.gaussian import Posterior, condition
from hmtm_jax.sampler.likelihood import Collapsed
from hmtm_jax.sampler.projection import Projection, term_weights, weighted
from hmtm_jax.sampler.state import Layers, Prior, Scalar

Products = Float[Array, "regime field field"]  # among a layer of ones, the layer and its covariates


def unexplained(
    layers: Layers,
    projection: Projection,
    collapsed: Collapsed,
    reciprocity: Float[Array, " regime"] | None,
    member: Bool[Array, "regime time"],
    precision: Float[Array, "regime #time"],
) -> Products:
    """Σ_t λ_t <A_t, B_t - its expected low-rank part>, over each regime's layers."""
    if layers.products is None or projection.statistics is None:
        forms = projection.linear[:, None]
        products = jnp.array([[[layers.n_dyads, layers.total], [layers.total, layers.energy]]])
    else:
        weights = term_weights(layers, reciprocity)
        forms, products = (weighted(weights, x) for x in (projection.statistics.forms, layers.products[None]))
    forms = jnp.concatenate([jnp.broadcast_to(projection.ones, forms[:, 0].shape)[:, None], forms], 1)

    def rules(form: Float[Array, "regime rank time"]) -> Float[Array, "regime rank time"]:
        fit = collapsed._replace(linear=precision[:, None] * form)
        return fit.expected_rules(fit.pool(member)[0])

    explained = (forms[:, :, None] * jax.vmap(rules, 1, 1)(forms)[:, None]).sum(3)
    return (jnp.where(member, precision, 0)[:, None, None] * (products - explained)).sum(-1)


def _given_rest(products: Products, prior: Prior) -> Posterior:
    return condition(products[:, 2:, 2:, None], jnp.broadcast_to(prior.B0, products[:, 0, 2:].shape))


def intercept_posterior(products: Products, prior: Prior) -> tuple[Scalar, Scalar]:
    """The mean and variance of β, with the coefficients integrated out as well."""
    of_ones = products[:, 0, :2]
    if products.shape[1] > 2:
        white = _given_rest(products, prior).whiten(products[:, 2:, :2])
        of_ones -= (white[..., :1] * white).sum(1)
    count, total = of_ones.sum(0)
    variance = 1 / (1 / prior.B0 + jnp.maximum(count, 0))
    return variance * (prior.b0 / prior.B0 + total), variance


def coefficient_posterior(
    products: Products, prior: Prior, intercept: Scalar
) -> tuple[Float[Array, "regime covariate"], Posterior]:
    """The mean and covariance of each regime's coefficients, given β."""
    posterior = _given_rest(products, prior)
    return posterior.solve(products[:, 2:, 1:2] - intercept * products[:, 2:, :1])[..., 0], posterior
