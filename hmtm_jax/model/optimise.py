"""Point fits of one regime to many segments at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.model.absent import oblique_step, observed_nodes, unit_columns
from hmtm_jax.sampler.blocks import noise_level_mode
from hmtm_jax.sampler.gaussian import multiply
from hmtm_jax.sampler.likelihood import collapse, noise_term
from hmtm_jax.sampler.positions import orthonormalise
from hmtm_jax.sampler.projection import centred_energy, einsum, project
from hmtm_jax.sampler.state import OFF, Layers, Model, Prior, Scalar

POWER_STEPS = 12  # enough for a start: an eigenvalue a fifth larger than the next gains ninefold
OPTIMISER = optax.sgd(learning_rate=0.9, momentum=0.5)  # on gradients divided by their curvature

Positions = Float[Array, "segment rank node"]


class Start(NamedTuple):
    """A segment and where its fit begins."""

    bounds: Int[Array, "segment 2"]
    positions: Positions
    spectral: Bool[Array, " segment"]  # first move to the leading eigenvectors of the mean layer
    on: Bool[Array, "segment rank"]  # the columns in use


class Effort(NamedTuple):
    steps: Int[Array, ""]
    intercept: Scalar


class PointFit(NamedTuple):
    """A regime's parameters near a posterior mode, and what scoring them needs."""

    positions: Positions
    rule_mean: Float[Array, "segment rank"]
    rule_variance: Float[Array, "segment rank"]
    noise_variance: Float[Array, " segment"]
    precision: Float[Array, "segment #time"]  # λ_t
    by_layer: Float[Array, "segment time"]  # log likelihood of every layer, v_t integrated out
    squares: Float[Array, "segment time"]  # the residual sum of squares of every layer
    moments: Float[Array, "segment 3 rank"]  # Σp, Σpy, Σpy² for each rule's estimate y of precision p


def fit_segments(layers: Layers, prior: Prior, model: Model, effort: Effort, start: Start) -> PointFit:
    """Alternate closed-form updates of the rules and variances with Optax steps on the positions."""
    size, rank, nodes = start.positions.shape
    time, dtype = jnp.arange(len(layers.n_dyads))[None], start.positions.dtype
    member = ((start.bounds[:, :1] <= time) & (time < start.bounds[:, 1:])).astype(dtype)
    length, count = member.sum(1, keepdims=True), layers.n_dyads[None]
    energy = centred_energy(layers, effort.intercept)[None]

    present = None
    if layers.partners is not None:
        present = observed_nodes(einsum("mt,ti->mi", member, layers.partners), rank)

    def either(orthonormal: Positions, oblique: Callable[[Any], Positions]) -> Positions:
        if present is None:
            return orthonormal
        return jnp.where(present.all(1)[:, None, None], orthonormal, oblique(present))

    def constrain(positions: Positions) -> Positions:
        return either(orthonormalise(positions), partial(unit_columns, positions))

    def total(values: Float[Array, "segment rank time"]) -> Float[Array, "segment rank"]:
        return (member[:, None] * values).sum(-1)

    def noise(squares: Array, variance: Array) -> tuple[Array, Array]:
        if not model.student_t:
            variance = (prior.d0 + (member * squares).sum(1)) / (prior.c0 + (member * count).sum(1))
            return variance, 1 / variance[:, None]
        precision = (prior.nu0 + count) / (prior.nu1 * variance[:, None] + squares)
        return noise_level_mode(prior, length[:, 0], (member * precision).sum(1))[0], precision

    def step(_: Array, carry: tuple[PointFit, Positions, optax.OptState]) -> tuple:
        fit, positions, momentum = carry
        projection, pull_back = jax.vjp(lambda u: project(layers, u), positions)
        collapsed = collapse(projection, effort.intercept, fit.precision, fit.rule_variance)
        rules = collapsed.expected_rules(fit.rule_mean)
        weight = member * fit.precision
        weighted = weight[:, None] * rules
        quadratic = -weighted[:, None] * rules[:, :, None] / 2
        slopes = weighted, -effort.intercept * weighted, quadratic
        parts = [
            p if p.shape == q.shape else p.sum(-1, keepdims=True)
            for p, q in zip(slopes, projection, strict=True)
        ]
        (gradient,) = pull_back(type(projection)(*parts))
        strength = (quadratic * (count / (nodes * (nodes - 1) / 2))[None, None]).sum(-1) * -2
        ascent = either(
            _precondition(gradient, positions, strength),
            partial(oblique_step, gradient, positions, -2 * quadratic, layers),
        )
        updates, momentum = OPTIMISER.update(-ascent, momentum)

        by_layer = collapsed.layer_evidence(fit.rule_mean) + noise_term(
            layers, effort.intercept, fit.precision
        )
        if model.student_t:
            gamma = fit.precision * fit.noise_variance[:, None]
            by_layer += (prior.nu0 * jnp.log(gamma) - prior.nu1 * gamma) / 2
        residual = collapsed.linear - multiply(collapsed.quadratic, rules)
        own = jnp.maximum(jnp.diagonal(collapsed.quadratic, axis1=1, axis2=2).mT, 1e-12)
        estimate = rules + residual / own
        moments = jnp.stack([total(own * estimate**power) for power in range(3)], 1)

        explained = (rules * (collapsed.linear + residual)).sum(1) / fit.precision
        squares = jnp.maximum(energy - explained, 0)
        variance, precision = noise(squares, fit.noise_variance)
        mean = total(rules) / (length + 1)
        scatter = total((rules - mean[..., None]) ** 2 + (collapsed.posterior.root**2).sum(1)) + mean**2
        spread = jnp.where(start.on, (prior.v1 + scatter) / (prior.v0 + length), OFF)
        fit = PointFit(positions, mean, spread, variance, precision, by_layer, squares, moments)
        return fit, constrain(optax.apply_updates(positions, updates)), momentum

    positions = constrain(_leading_eigenvectors(layers, member, start))
    zero = jnp.zeros((size, rank), dtype)
    variance, precision = noise(energy, jnp.ones(size, dtype))
    moments = jnp.zeros((size, 3, rank), dtype)
    vague = jnp.where(start.on, zero + nodes**2, OFF)
    first = PointFit(positions, zero, vague, variance, precision, 0 * member, 0 * member, moments)
    return jax.lax.fori_loop(0, effort.steps, step, (first, positions, OPTIMISER.init(positions)))[0]


def _precondition(
    gradient: Positions, positions: Positions, strength: Float[Array, "segment rank rank"]
) -> Positions:
    """Divide by the curvature: Σλv_r² out of the span of U, and Σλ(v_r - v_s)² for turns within it."""
    nodes = positions.shape[-1]
    inside = (gradient[:, :, None] * positions[:, None]).sum(-1)
    own = jnp.diagonal(strength, axis1=1, axis2=2)[..., None]
    # A twentieth of the columns' own curvature keeps the turn short where two rules are alike.
    turning = 0.05 * (own + own.mT) + (own + own.mT - 2 * strength)
    within = (inside - inside.mT) / (turning + nodes) - inside / (own + nodes / 4)
    step = gradient / (own + nodes / 4) + (within[..., None] * positions[:, None]).sum(2)
    return step * jax.lax.rsqrt(1 + (step**2).sum(-1, keepdims=True))


def _leading_eigenvectors(layers: Layers, member: Float[Array, "segment time"], start: Start) -> Positions:
    """Subspace iteration on each segment's summed layer, for the starts that ask for it."""
    summed = einsum("mt,tij->mij", member, layers.values)

    def iterate(_: Array, positions: Positions) -> Positions:
        # The small shift separates eigenvalues of opposite sign, and keeps a low-rank layer's basis whole.
        image = einsum("mri,mij->mrj", positions, summed)
        size = jnp.sqrt((image**2).sum((1, 2), keepdims=True))
        return orthonormalise(image + (0.03 * size + 1e-6) * positions)

    leading = jax.lax.fori_loop(0, POWER_STEPS, iterate, start.positions)
    return jnp.where(start.spectral[:, None, None], leading, start.positions)
