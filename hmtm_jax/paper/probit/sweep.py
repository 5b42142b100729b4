"""The probit model's exact Gibbs sweep.

A tie is present when a latent normal z is positive. Given z less the regression term, the model is
the HMTM with no break and σ² = 1, so U and V are drawn by that model's sampler.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from hmtm_jax import sampler
from hmtm_jax.sampler import Projection, State, Target

# Beyond this many standard deviations a normal tail probability nears float32's smallest number.
_FAR_TAIL = 10.0

einsum = partial(jnp.einsum, precision="highest")  # or GPUs and TPUs round the inputs

Dyads = Float[Array, "time dyad"]


class ProbitTarget(NamedTuple):
    """The posterior that a chain samples. The regression is in the coordinates of `Design`."""

    signs: Dyads  # +1 for a tie, -1 for none, 0 if unobserved
    terms: Float[Array, "term time dyad"]  # x
    prior_precision: Float[Array, "term term"]
    prior_mean: Float[Array, " term"]
    static: Target  # of the zero-break model; each sweep fills in its layers' values


class ProbitState(NamedTuple):
    """One chain's parameters. The latent layers are drawn afresh in each sweep and not carried."""

    coefficients: Float[Array, " term"]  # β
    factors: State  # U, V, μ_v and ψ_v


def _pairs(factors: State) -> Float[Array, "rank dyad"]:
    rows, columns = np.triu_indices(factors.positions.shape[-1], 1)
    return factors.positions[0][:, rows] * factors.positions[0][:, columns]


def regression(coefficients: Float[Array, " term"], target: ProbitTarget) -> Dyads:
    """x·β."""
    return einsum("k,ktd->td", coefficients, target.terms)


def structure(factors: State) -> Dyads:
    """Σ_r u_ir v_tr u_jr."""
    return einsum("rt,rd->td", factors.rules, _pairs(factors))


def normal_above(uniform: Float[Array, "*batch"], bound: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A standard normal variate given that it exceeds `bound`, by inversion.

    Far out, the tail probability is φ(x) / (x + 1/x) to within float32 rounding of x.
    """
    near = -ndtri(uniform * ndtr(-jnp.minimum(bound, _FAR_TAIL)))
    edge = jnp.maximum(bound, _FAR_TAIL)
    square = edge**2 - 2 * jnp.log(uniform)
    rough = jnp.sqrt(square)
    far = jnp.sqrt(square - 2 * jnp.log((rough + 1 / rough) / (edge + 1 / edge)))
    return jnp.maximum(jnp.where(bound < _FAR_TAIL, near, far), bound)


def draw_latent(key: PRNGKeyArray, state: ProbitState, target: ProbitTarget) -> Dyads:
    """z - x·β | everything else: z is normal with variance 1, truncated to the sign of its tie."""
    fitted = structure(state.factors)
    mean = fitted + regression(state.coefficients, target)
    uniform = jax.random.uniform(key, mean.shape, mean.dtype) + jnp.finfo(mean.dtype).eps / 2  # never 0 or 1
    error = normal_above(uniform, -target.signs * mean)
    return jnp.abs(target.signs) * fitted + target.signs * error


def given_latent(latent: Dyads, target: ProbitTarget) -> Target:
    """The zero-break model whose layers are z - x·β."""
    layers = target.static.layers
    nodes = layers.values.shape[-1]
    place = np.zeros((nodes, nodes), np.int32)
    place[np.triu_indices(nodes, 1)] = np.arange(1, latent.shape[1] + 1)
    values = jnp.pad(latent, ((0, 0), (1, 0)))[:, place + place.T]
    return target.static._replace(
        layers=layers._replace(values=values, total=latent.sum(1), energy=(latent**2).sum(1), partners=None)
    )


def draw_coefficients(
    key: PRNGKeyArray, state: ProbitState, target: ProbitTarget, latent: Dyads, projection: Projection
) -> tuple[ProbitState, Dyads, Projection]:
    """β | z, U, ψ_v: normal, with V and μ_v integrated out, since a column of U can imitate a covariate.

    The step from the current β is drawn, which keeps the sums small. Returns the latent layers and
    their projection under the new β.
    """
    collapsed = sampler.collapse_rules(state.factors, target.static, projection)
    every_layer = jnp.ones((1, len(latent)), bool)

    def expected_rules(linear: Float[Array, "rank time"]) -> Float[Array, "rank time"]:
        fit = collapsed._replace(linear=linear[None])
        return fit.expected_rules(fit.pool(every_layer)[0])[0]

    projected = einsum("ktd,rd->krt", target.terms, _pairs(state.factors))
    rules = jax.vmap(expected_rules)(jnp.concatenate([projection.linear, projected]))
    explained = einsum("krt,lrt->kl", projected, rules)
    slope = einsum("ktd,td->k", target.terms, latent) - explained[:, 0]
    slope += einsum("kl,l->k", target.prior_precision, target.prior_mean - state.coefficients)
    curvature, axes = jnp.linalg.eigh(jnp.eye(len(slope), dtype=slope.dtype) - explained[:, 1:])
    curvature = jnp.maximum(curvature, jnp.finfo(slope.dtype).eps)
    along = einsum("kl,k->l", axes, slope) / curvature
    along += jax.random.normal(key, slope.shape, slope.dtype) * jax.lax.rsqrt(curvature)
    step = einsum("kl,l->k", axes, along)
    return (
        state._replace(coefficients=state.coefficients + step),
        latent - regression(step, target),
        projection._replace(linear=projection.linear - einsum("k,krt->rt", step, projected)[None]),
    )


def sweep(
    key: PRNGKeyArray, state: ProbitState, target: ProbitTarget, step_size: Float[Array, "1"]
) -> tuple[ProbitState, Float[Array, " rank"]]:
    """Update every parameter once. Also returns the acceptance probability of each column of U.

    `target.terms` must be zero on unobserved dyads.
    """
    latent_key, coefficient_key, factor_key = jax.random.split(key, 3)
    noise = sampler.draw_noise(factor_key, state.factors)
    latent = draw_latent(latent_key, state, target)
    factors, projection = sampler.turn_positions(noise, state.factors, given_latent(latent, target))
    state = state._replace(factors=factors)
    state, latent, projection = draw_coefficients(coefficient_key, state, target, latent, projection)
    static = given_latent(latent, target)
    collapsed = sampler.collapse_rules(factors, static, projection)
    factors = sampler.draw_rule_mean(noise, factors, collapsed)
    factors = sampler.draw_rules(noise, factors, collapsed)
    factors = sampler.draw_rule_spread(noise, factors, static)
    factors, acceptance = sampler.draw_positions(noise, factors, static, step_size)
    return state._replace(factors=factors), acceptance[0]
