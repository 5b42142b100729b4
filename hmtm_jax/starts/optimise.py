"""Point fits of one regime to many segments at once."""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.sampler.blocks import noise_level_mode
from hmtm_jax.sampler.gaussian import multiply
from hmtm_jax.sampler.kind import join
from hmtm_jax.sampler.likelihood import collapse, noise_term
from hmtm_jax.sampler.matrices import apply, einsum
from hmtm_jax.sampler.positions import orthonormalise
from hmtm_jax.sampler.projection import (
    Projection,
    Statistics,
    centred_energy,
    measure,
    sum_layers,
    terms,
    weigh,
)
from hmtm_jax.sampler.reciprocity import paired_residuals
from hmtm_jax.sampler.regression import unexplained
from hmtm_jax.sampler.state import OFF, Layers, Model, Prior, Scalar
from hmtm_jax.starts.absent import oblique_step, observed_nodes, unit_columns
from hmtm_jax.starts.effects import Estimate, as_effects, first_estimate, with_coefficients, with_reciprocity

POWER_STEPS = 12  # enough for a start: an eigenvalue a fifth larger than the next gains ninefold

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
    by_layer: Float[Array, "segment time"]  # log likelihood of its layers, v_t integrated out
    moments: Float[Array, "segment 3 rank"]  # Σp, Σpy, Σpy² for each rule's estimate y of precision p
    effects: Estimate


def fit_segments(layers: Layers, prior: Prior, model: Model, effort: Effort, start: Start) -> PointFit:
    """Alternate closed-form updates of the rules and variances with Optax steps on the positions."""
    import optax  # here, so that a program from the disk does not wait for it

    optimiser = optax.sgd(learning_rate=0.9, momentum=0.5)  # on gradients divided by their curvature
    size, rank, nodes = start.positions.shape
    time, dtype = jnp.arange(len(layers.n_dyads))[None], start.positions.dtype
    member = ((start.bounds[:, :1] <= time) & (time < start.bounds[:, 1:])).astype(dtype)
    length, count = member.sum(1, keepdims=True), layers.n_dyads[None]
    energy = centred_energy(layers, effort.intercept)[None]

    kind, present = layers.kind, None
    if layers.partners is not None:
        present = observed_nodes(kind, einsum("mt,ti->mi", member, layers.partners), rank)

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
        statistics, pull_back = jax.vjp(partial(measure, layers), positions)
        estimate, effects = fit.effects, as_effects(layers, fit.effects[:, 0], jnp)
        if layers.covariates:
            stale = weigh(layers, statistics, effects)
            collapsed = collapse(stale, effort.intercept, fit.precision, fit.rule_variance)
            products = unexplained(layers, stale, collapsed, effects.reciprocity, member > 0, fit.precision)
            estimate = with_coefficients(estimate, products, prior, effort.intercept)
            effects = as_effects(layers, estimate[:, 0], jnp)

        def weighed(statistics: Statistics) -> tuple[list[Array], Projection]:
            projection = weigh(layers, statistics, effects)
            return [projection.linear, projection.ones, projection.gram], projection

        moving, weigh_back, projection = jax.vjp(weighed, statistics, has_aux=True)
        collapsed = collapse(projection, effort.intercept, fit.precision, fit.rule_variance)
        rules = collapsed.expected_rules(fit.rule_mean)
        weight = member * fit.precision
        weighted = weight[:, None] * rules
        quadratic = -weighted[:, None] * rules[:, :, None] / 2
        slopes = weighted, -effort.intercept * weighted, quadratic
        parts = [
            p if p.shape == q.shape else p.sum(-1, keepdims=True) for p, q in zip(slopes, moving, strict=True)
        ]
        (gradient,) = pull_back(*weigh_back(parts))
        strength = -2 * quadratic
        if effects.reciprocity is not None:
            strength /= 1 - effects.reciprocity[:, None, None, None] ** 2
            residuals = paired_residuals(
                layers, projection, effects.coefficients, effort.intercept, rules, weight
            )
            estimate = with_reciprocity(estimate, residuals)
        ascent = _ascent(layers, gradient, positions, strength, present)
        updates, momentum = optimiser.update(-ascent, momentum)

        by_layer = collapsed.layer_evidence(fit.rule_mean) + noise_term(
            layers, effort.intercept, fit.precision
        )
        if model.student_t:
            gamma = fit.precision * fit.noise_variance[:, None]
            by_layer += (prior.nu0 * jnp.log(gamma) - prior.nu1 * gamma) / 2
        residual = collapsed.linear - multiply(collapsed.quadratic, rules)
        own = jnp.maximum(jnp.diagonal(collapsed.quadratic, axis1=1, axis2=2).mT, 1e-12)
        moments = jnp.stack([total(own * (rules + residual / own) ** power) for power in range(3)], 1)

        explained = (rules * (collapsed.linear + residual)).sum(1) / fit.precision
        if projection.excess is not None:
            explained -= projection.excess.squares(effort.intercept)
        squares = jnp.maximum(energy - explained, 0)
        variance, precision = noise(squares, fit.noise_variance)
        mean = total(rules) / (length + 1)
        scatter = total((rules - mean[..., None]) ** 2 + (collapsed.posterior.root**2).sum(1)) + mean**2
        spread = jnp.where(start.on, (prior.v1 + scatter) / (prior.v0 + length), OFF)
        fit = PointFit(positions, mean, spread, variance, precision, by_layer, moments, estimate)
        return fit, _constrain(layers, optax.apply_updates(positions, updates), present), momentum

    estimate = first_estimate(layers, prior, effort.intercept, member > 0)
    positions = _constrain(layers, _leading_vectors(layers, member, estimate, start), present)
    zero = jnp.zeros((size, rank), dtype)
    variance, precision = noise(energy, jnp.ones(size, dtype))
    moments = jnp.zeros((size, 3, rank), dtype)
    vague = jnp.where(start.on, zero + float(nodes) ** 2, OFF)
    first = PointFit(positions, zero, vague, variance, precision, 0 * member, moments, estimate)
    return jax.lax.fori_loop(0, effort.steps, step, (first, positions, optimiser.init(positions)))[0]


def _constrain(
    layers: Layers, positions: Positions, present: Bool[Array, "segment node"] | None
) -> Positions:
    """Orthonormal columns, or unit ones on a side with absent nodes."""
    if present is None:
        return layers.kind.each(orthonormalise, positions)

    def side(columns: Positions, seen: Array) -> Positions:
        return jnp.where(seen.all(1)[:, None, None], orthonormalise(columns), unit_columns(columns, seen))

    return layers.kind.each(side, positions, present)


def _ascent(
    layers: Layers,
    gradient: Positions,
    positions: Positions,
    strength: Float[Array, "segment rank rank time"],
    present: Bool[Array, "segment node"] | None,
) -> Positions:
    """Nearly Newton's step, where `strength` is λ_t v_t v_t' in the segment's layers."""
    kind, steps = layers.kind, []
    total = (strength * (layers.n_dyads / kind.cells(positions.shape[-1]))[None, None, None]).sum(-1)
    if present is not None and kind.two_sided:  # a side with absent nodes does not turn along with the other
        total *= present.all(1)[:, None, None] | jnp.eye(total.shape[1], dtype=bool)[None]
    for side, other in zip(kind.sides, kind.sides[::-1], strict=True):
        own, opposite = ((gradient[..., part], positions[..., part]) for part in (side, other))
        steps.append(_precondition(*own, total, opposite))
        if present is not None and layers.partners is not None:
            oblique = oblique_step(*own, strength, layers.partners[:, side], opposite[1], present[:, side])
            steps[-1] = jnp.where(present[:, side].all(1)[:, None, None], steps[-1], oblique)
    return join(steps)


def _precondition(
    gradient: Positions,
    positions: Positions,
    strength: Float[Array, "segment rank rank"],
    opposite: tuple[Positions, Positions],
) -> Positions:
    """Divide by the curvature: Σλv_r² out of the span of U, and Σλ(v_r ∓ v_s)² for turns within it.

    The sign is - for a turn along with the `opposite` side's, whose gradient and positions are given.
    """
    nodes = positions.shape[-1]
    inside, across = ((g[:, :, None] * u[:, None]).sum(-1) for g, u in ((gradient, positions), opposite))
    own = jnp.diagonal(strength, axis1=1, axis2=2)[..., None]
    # A twentieth of the columns' own curvature keeps the turn short where two rules are alike.
    within = -inside / (own + nodes / 4)
    for sense in (1, -1):
        torque = (inside + sense * across) / 2
        within += (torque - torque.mT) / (1.05 * (own + own.mT) - 2 * sense * strength + nodes)
    step = gradient / (own + nodes / 4) + (within[..., None] * positions[:, None]).sum(2)
    return step * jax.lax.rsqrt(1 + (step**2).sum(-1, keepdims=True))


def _leading_vectors(
    layers: Layers, member: Float[Array, "segment time"], estimate: Estimate, start: Start
) -> Positions:
    """Subspace iteration on each segment's summed layer, for the starts that ask for it."""
    kind, coefficients = layers.kind, as_effects(layers, estimate[:, 0], jnp).coefficients
    summed = reduce(
        add, (sum_layers(ties, member, coefficients) for ties, flipped in terms(layers) if not flipped)
    )

    def towards(image: Positions, positions: Positions) -> Positions:
        # The small shift separates eigenvalues of opposite sign, and keeps a low-rank layer's basis whole.
        size = jnp.sqrt((image**2).sum((1, 2), keepdims=True))
        return orthonormalise(image + (0.03 * size + 1e-6) * positions)

    def iterate(_: Array, positions: Positions) -> Positions:
        u, w = kind.ends(positions)
        w = towards(apply(summed, u, transposed=True), w)
        return join([towards(apply(summed, w), u), w]) if kind.two_sided else w

    leading = jax.lax.fori_loop(0, POWER_STEPS, iterate, start.positions)
    return jnp.where(start.spectral[:, None, None], leading, start.positions)
