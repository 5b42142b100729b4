"""Hamiltonian runs on the path from a chart's Gaussian (heat 0) to the posterior of its regime (heat 1)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from hmtm_jax.devices.program import Problem, take
from hmtm_jax.evidence.chart import Chart, make_chart, unfold
from hmtm_jax.evidence.gaussian import Gaussian
from hmtm_jax.evidence.regime import Regime, log_joint
from hmtm_jax.sampler.chain import TARGET_ACCEPTANCE
from hmtm_jax.sampler.noise import normal, open_uniform
from hmtm_jax.sampler.state import Layers, Model, Prior
from hmtm_jax.starts.modes import blank_mode
from hmtm_jax.starts.windows import window

PERSISTENCE = 0.8  # of the momentum, so that single steps add up to a path
WIDEST_ANGLE = 1.2  # of a step; at π/2 the kick is unstable for any misfit
SNAPSHOTS = 4  # points of each run that are sent back, for refitting the Gaussian

Point = Float[Array, "slot coordinate"]  # z, in the Gaussian's units


class Annealing(NamedTuple):
    """A batch of runs. One whose heat stays the same tunes its angle."""

    chart: Chart
    gaussian: Gaussian
    intercept: Float[Array, " slot"]
    angle: Float[Array, " slot"]
    start: Point
    heat: Float[Array, "slot 2"]  # at the start and at the end
    seed: UInt32[Array, "slot 2"]


class Outcome(NamedTuple):
    log_weight: Float[Array, " slot"]  # without the Gaussian's volume and the layers' baseline
    end: Point
    regime: Regime
    angle: Float[Array, " slot"]
    points: Float[Array, "slot snapshot coordinate"]
    slopes: Float[Array, "slot snapshot coordinate"]  # the log posterior's gradient at those


def blank_annealing(problem: Problem) -> Annealing:
    """One run's shapes."""
    chart, mean, scale = make_chart(problem, [blank_mode(problem)])
    gaussian = take(Gaussian.diagonal(mean[None], scale[None]), 0)
    fields: Any = chart, gaussian, 0.0, 0.0, mean, np.zeros(2), np.zeros(2, np.uint32)
    return Annealing(*fields)


def anneal(
    length: int,
    layers: Layers,
    prior: Prior,
    model: Model,
    shared: tuple[Int[Array, ""], Int[Array, ""]],
    run: Annealing,
) -> Outcome:
    """Annealed importance weights, with one Metropolis-corrected Hamiltonian step per temperature.

    A run from 1 to 0 takes the same steps in the opposite order, so its weight is the one that a run
    from 0 to 1 ending at its start would have had. `shared` is the window's first layer, and the steps.
    """
    chart, gaussian, dtype = run.chart, run.gaussian, run.start.dtype
    first_layer, steps = shared
    layers, time = window(layers, first_layer, length), first_layer + jnp.arange(length)[None]
    member = (chart.bounds[:, :1] <= time) & (time < chart.bounds[:, 1:])
    keys = jax.random.wrap_key_data(run.seed, impl="threefry2x32")
    (size, coordinates), stages = run.start.shape, (steps + 1).astype(dtype)

    def log_ratio(z: Point) -> tuple[Array, tuple[Array, Regime]]:
        """The posterior's density over the standard normal one."""
        along = gaussian.stretch * (gaussian.directions * z[:, None]).sum(-1)
        theta = gaussian.mean + gaussian.scale * (z + (along[..., None] * gaussian.directions).sum(1))
        regime, value = unfold(layers.kind, chart, theta)
        value += (z**2).sum(1) / 2 + log_joint(layers, prior, model, member, run.intercept, regime)
        return value.sum(), (value, regime)

    def step(index: Array, carry: tuple) -> tuple:
        point, momentum, tuned, (first, total), snapshots = carry
        z, gradient, (value, _) = point
        uniform = jax.vmap(
            lambda key: open_uniform(jax.random.fold_in(key, index), (coordinates + 2,), dtype)
        )(keys)
        # Pass 0 only evaluates the start. It shares the loop so that the gradient compiles once.
        moving = index > 0
        kept = jnp.where(index > 1, PERSISTENCE, 0).astype(dtype)
        momentum = kept * momentum + jnp.sqrt(1 - kept**2) * normal(uniform[:, 2:])
        heat = run.heat[:, :1] + jnp.diff(run.heat) * index.astype(dtype) / stages
        angle = jnp.where(moving, tuned * (1 - uniform[:, 0] ** 3), 0)[:, None]  # now and then short

        # The Gaussian part of the dynamics is a rotation, done exactly.
        kicked = momentum + heat * jnp.tan(angle / 2) * gradient
        end = z * jnp.cos(angle) + kicked * jnp.sin(angle)
        turned = kicked * jnp.cos(angle) - z * jnp.sin(angle)
        slope, found = jax.grad(log_ratio, has_aux=True)(end)
        last = turned + heat * jnp.tan(angle / 2) * slope
        energy = ((last - turned) * (last + turned) + (kicked - momentum) * (kicked + momentum)).sum(1) / 2
        accept = ~moving | (jnp.log(uniform[:, 1]) < heat[:, 0] * (found[0] - value) - energy)

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(accept.reshape(-1, *[1] * (new.ndim - 1)), new, old)

        point = z, gradient, (value, _) = jax.tree.map(choose, (end, slope, found), point)
        tuning = moving & (run.heat[:, 0] == run.heat[:, 1])
        change = jnp.where(tuning, accept.astype(dtype) - TARGET_ACCEPTANCE, 0) / 2
        first = jnp.where(moving, first, value)  # summing differences from it keeps the digits
        # Snapshots stop half way, so that the end owes little to a Gaussian fitted to them.
        place = index * 2 * SNAPSHOTS // (steps + 1)
        snapshots = snapshots.at[place].set(jnp.stack([z, gradient - z]), mode="drop")
        tuned = jnp.minimum(tuned * jnp.exp(change), WIDEST_ANGLE)
        return point, choose(last, -momentum), tuned, (first, total + value - first), snapshots

    zero, blank = jnp.zeros(size, dtype), jnp.zeros_like(run.start)
    point = run.start, blank, (zero, Regime(chart.axes, chart.resting))
    carry = point, blank, run.angle, (zero, zero), jnp.zeros((SNAPSHOTS, 2, size, coordinates), dtype)
    (z, _, (_, regime)), _, angle, (first, total), snapshots = jax.lax.fori_loop(0, steps + 1, step, carry)
    return Outcome(first + total / stages, z, regime, angle, *snapshots.transpose(1, 2, 0, 3))
