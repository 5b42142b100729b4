"""Annealing between a chart's Gaussian and the posterior of one regime on one segment.

A chart gives a regime's parameters coordinates θ: stereographic ones for the columns of U around a
frame, then log σ², log ψ_v and, for Student-t errors, each layer's log precision. V and μ_v are
integrated out. In the chart's own units z, the posterior is close to a standard normal.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from numpyro import distributions

from hmtm_jax.sampler.likelihood import collapse, noise_term
from hmtm_jax.sampler.noise import normal, open_uniform
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.sampler.projection import einsum, project
from hmtm_jax.sampler.state import Layers, Model, Prior

PERSISTENCE = 0.8  # of the momentum from one temperature to the next

Point = Float[Array, "slot coordinate"]


class Chart(NamedTuple):
    """θ = centre + scale (z + Σ_k stretch_k d_k d_k'z), for z standard normal."""

    bounds: Int[Array, "slot 2"]
    reflectors: Float[Array, "slot rank node"]  # Householder vectors that carry the axes to the frame
    concentration: Float[Array, "slot rank"]  # how firmly each column is matched to the frame's
    centre: Point
    scale: Point  # zero for a coordinate that is not used
    directions: Float[Array, "slot direction coordinate"]
    stretch: Float[Array, "slot direction"]
    level: Float[Array, " slot"]  # taken off each layer's log likelihood, to keep the sum small
    step: Float[Array, " slot"]


class Run(NamedTuple):
    """One annealing run: forward from a Gaussian draw, or in reverse from a posterior draw."""

    chart: Chart
    start: Point
    reverse: Bool[Array, " slot"]
    order: Float[Array, "slot rank rank"]  # the permutation from the chart's columns to the chain's
    intercept: Float[Array, " slot"]
    seed: UInt32[Array, "slot 2"]


class Outcome(NamedTuple):
    log_weight: Float[Array, " slot"]  # up to the chart's constant
    coordinates: Point
    positions: Float[Array, "slot rank node"]
    acceptance: Float[Array, " slot"]


def _reflect(vectors: Float[Array, "slot rank node"], normal: Float[Array, "slot node"]) -> Array:
    return vectors - 2 * normal[:, None] * (vectors * normal[:, None]).sum(-1, keepdims=True)


def _unfold(chart: Chart, flat: Float[Array, "slot rank node"]) -> tuple[Array, Array]:
    """The positions for stereographic coordinates, and the log of the Jacobian and label probability.

    U is known only up to the signs and order of its columns. Column by column, the frame picks one
    of those still free, with a softmax of the signed overlaps. The chart covers the labelled U.
    """
    size, rank, nodes = flat.shape
    axes = np.eye(rank, nodes, dtype=flat.dtype)[None]
    radius = 1 + (flat**2).sum(-1)
    mirrors = (axes + flat) * jax.lax.rsqrt(radius)[..., None]
    columns = jnp.broadcast_to(-axes, (size, rank, nodes))
    for mirror in reversed(jnp.unstack(mirrors, axis=1)):
        columns = _reflect(columns, mirror)
    overlap = chart.concentration[:, None] * columns[:, :, :rank]
    free = np.tril(np.ones((rank, rank), flat.dtype))[None]
    label = (overlap * axes[:, :, :rank]).sum(1) - jnp.log((free * 2 * jnp.cosh(overlap)).sum(1))
    dimensions = (nodes - 1 - np.arange(rank)).astype(flat.dtype)[None]
    for mirror in reversed(jnp.unstack(chart.reflectors, axis=1)):
        columns = _reflect(columns, mirror)
    return columns, (label - dimensions * jnp.log(radius)).sum(1)


def log_unfolding_constant(rank: int, nodes: int) -> float:
    """What `_unfold` leaves out: the spheres' areas, and the number of labellings."""
    spheres = (
        (n - 1) * math.log(2) - (n + 1) / 2 * math.log(math.pi) + math.lgamma((n + 1) / 2)
        for n in range(nodes - rank, nodes)
    )
    return sum(spheres) + rank * math.log(2) + math.lgamma(rank + 1)


def _log_gamma_density(log_value: Array, degrees: Array, scale: Array) -> Array:
    """The density of log x when x ~ Gamma(degrees/2, rate scale/2)."""
    gamma = distributions.Gamma(degrees / 2, scale / 2, validate_args=False)
    return gamma.log_prob(jnp.ones_like(degrees)) + degrees / 2 * log_value - scale / 2 * jnp.expm1(log_value)


def _log_ratio(layers: Layers, prior: Prior, model: Model, run: Run, z: Point) -> tuple[Array, tuple]:
    """The log of the joint density of the segment's data and z, over z's standard normal density."""
    chart = run.chart
    size, rank, nodes = chart.reflectors.shape
    along = chart.stretch * einsum("skc,sc->sk", chart.directions, z)
    theta = chart.centre + chart.scale * (z + einsum("sk,skc->sc", along, chart.directions))
    flat, log_noise, log_spread, log_precision = jnp.split(theta, np.cumsum([rank * nodes, 1, rank]), 1)
    positions, value = _unfold(chart, flat.reshape(size, rank, nodes))
    time = jnp.arange(len(layers.n_dyads))[None]
    member = (chart.bounds[:, :1] <= time) & (time < chart.bounds[:, 1:])

    precision = jnp.exp(log_precision if model.student_t else -log_noise)
    intercept = run.intercept[:, None] if model.intercept else jnp.zeros((1, 1), z.dtype)
    collapsed = collapse(project(layers, positions), intercept[..., None], precision, jnp.exp(log_spread))
    by_layer, rest = collapsed.regime_evidence(member)
    by_layer += noise_term(layers, intercept, precision) - chart.level[:, None]
    if model.student_t:
        by_layer += _log_gamma_density(log_precision + log_noise, prior.nu0, prior.nu1)
    value += jnp.where(member, by_layer, 0).sum(1) + rest
    value += _log_gamma_density(-log_noise[:, 0], prior.c0, prior.d0)
    value += _log_gamma_density(-log_spread, prior.v0, prior.v1).sum(1)
    value += log_position_prior((run.order * positions.sum(-1)[:, None]).sum(-1), nodes)
    value += jnp.where(chart.scale > 0, z**2, 0).sum(1) / 2
    return value.sum(), (value, theta, positions)


def anneal(layers: Layers, prior: Prior, model: Model, temperatures: Int[Array, ""], run: Run) -> Outcome:
    """Annealed importance weights, with one Metropolis-corrected Hamiltonian step per temperature.

    A reverse run takes the same steps in the opposite order, so its weight is the one that a forward
    run ending at its start would have had.
    """
    evaluate = jax.grad(lambda z: _log_ratio(layers, prior, model, run, z), has_aux=True)
    keys = jax.random.wrap_key_data(run.seed, impl="threefry2x32")
    dtype, (size, coordinates) = run.start.dtype, run.start.shape
    stages = (temperatures + 1).astype(dtype)

    def step(index: Array, carry: tuple) -> tuple:
        (z, gradient, (value, *found)), momentum, total, accepted = carry
        uniform = jax.vmap(
            lambda key: open_uniform(jax.random.fold_in(key, index), (coordinates + 2,), dtype)
        )(keys)
        # Pass 0 only evaluates the start. It shares the loop so that the gradient compiles once.
        moving = index > 0
        kept = jnp.where(index > 1, PERSISTENCE, 0).astype(dtype)
        momentum = kept * momentum + jnp.sqrt(1 - kept**2) * normal(uniform[:, 2:])
        heat = index.astype(dtype) / stages
        heat = jnp.where(run.reverse, 1 - heat, heat)[:, None]
        angle = jnp.where(moving, run.chart.step * (1 - uniform[:, 0] ** 3), 0)[:, None]

        # The Gaussian part of the dynamics is a rotation, done exactly.
        kicked = momentum + heat * jnp.tan(angle / 2) * gradient
        end = z * jnp.cos(angle) + kicked * jnp.sin(angle)
        turned = kicked * jnp.cos(angle) - z * jnp.sin(angle)
        slope, aux = evaluate(end)
        last = turned + heat * jnp.tan(angle / 2) * slope
        energy = ((last - turned) * (last + turned) + (kicked - momentum) * (kicked + momentum)).sum(1) / 2
        accept = ~moving | (jnp.log(uniform[:, 1]) < heat[:, 0] * (aux[0] - value) - energy)

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(accept.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        point = jax.tree.map(choose, (end, slope, aux), (z, gradient, (value, *found)))
        return point, choose(last, -momentum), total + point[2][0], accepted + accept.astype(dtype)

    zero, blank = jnp.zeros(size, dtype), jnp.zeros_like(run.start)
    first = (run.start, blank, (zero, blank, run.chart.reflectors)), blank, zero, zero
    (_, _, (_, theta, positions)), _, total, accepted = jax.lax.fori_loop(0, temperatures + 1, step, first)
    return Outcome(total / stages, theta, positions, (accepted - 1) / jnp.maximum(stages - 1, 1))
