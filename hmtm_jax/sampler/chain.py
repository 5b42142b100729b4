"""Runs of sweeps for a batch of chains, with the step size tuned along the way."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from hmtm_jax.sampler.exact import Draw, Tuning, unless
from hmtm_jax.sampler.padding import CHAIN_AXIS, Pool, make_pool
from hmtm_jax.sampler.positions import LONGEST_STEP
from hmtm_jax.sampler.state import Candidate, Layers, Model, Prior, State, Target
from hmtm_jax.sampler.turns import Peaks

TARGET_ACCEPTANCE = 0.75  # about the best for Hamiltonian steps
_FIRST_STEP = math.log(0.6)

Sweep = Callable[[Array, State, Target, Tuning], tuple[State, Draw]]


class Adaptation(NamedTuple):
    """The state of NumPyro's dual averaging of each regime's log step size."""

    log_step: Float[Array, " regime"]
    mean_log_step: Float[Array, " regime"]
    mean_shortfall: Float[Array, " regime"]
    updates: Float[Array, " regime"]


class Chain(NamedTuple):
    """Everything that one chain carries from call to call."""

    seed: UInt32[Array, " 2"]
    candidate: Candidate
    state: State
    adaptation: Adaptation
    peaks: tuple[Float[Array, "regime peak node"], Float[Array, "regime peak"]] | None = None
    anchors: Float[Array, "regime rank node"] | None = None  # see `Target`


class Shape(NamedTuple):
    """What is compiled into a run of sweeps."""

    room: int  # only so many real regimes of a lane are moved
    stretch: int  # the sweeps in one `lax.scan`
    capacity: int  # the draws that one call can bring back
    given_dates: bool  # each chain keeps the breaks at which it starts


class Schedule(NamedTuple):
    """What a call does. These are arrays, so that no choice of them needs a new compilation."""

    first: Int[Array, ""]  # the number of the first sweep, which picks its random numbers
    last: Int[Array, ""]  # one past that of the last
    warmup: Int[Array, ""]
    origin: Int[Array, ""]  # from this sweep on, every `thin`-th is kept
    thin: Int[Array, ""]


def start_adaptation(state: State) -> Adaptation:
    """Untuned step sizes for a state, or a batch of states, on the host."""
    zero: Any = np.zeros_like(state.noise_variance)
    return Adaptation(zero + _FIRST_STEP, zero + _FIRST_STEP, zero, zero)


def advance(
    sweep: Sweep, shape: Shape, layers: Layers, prior: Prior, model: Model, schedule: Schedule, lanes: Chain
) -> tuple[tuple[State, Adaptation], Draw]:
    """Sweep chains with the axes (lane, chain), where a lane is one device's share.

    Returns them with `capacity` draws each, of which only those that the schedule reached are valid.
    A GPU waits for the host at every conditional and at every turn of a loop of unknown length. So the
    sweeps run in scans of a fixed length, and any beyond the schedule's end are made and ignored.
    """
    # Imported here, so that a program from the disk does not wait for NumPyro.
    from numpyro.infer.hmc_util import dual_averaging

    _, update_average = dual_averaging(gamma=0.15)
    (_, width, regimes), pools = lanes.state.ends.shape, None
    if shape.room < width * regimes:
        pools = jax.vmap(lambda n_breaks: make_pool(n_breaks, regimes, shape.room))(lanes.candidate.n_breaks)

    def step(index: Array, moving: tuple, chain: Chain, pool: Pool | None) -> tuple:
        (state, adaptation), warming = moving, index < schedule.warmup
        key = jax.random.fold_in(jax.random.wrap_key_data(chain.seed, impl="threefry2x32"), index)
        log_step = jnp.where(warming, adaptation.log_step, adaptation.mean_log_step)
        step_size = jnp.minimum(jnp.exp(log_step), LONGEST_STEP)
        peaks = chain.peaks and Peaks(*chain.peaks)
        settling = layers.kind.whole and index < schedule.warmup // 4  # such chains start at no point fit
        tuning = Tuning(step_size, jnp.array(False), warming, peaks, pool, settling, shape.given_dates)
        moved, draw = sweep(key, state, Target(layers, prior, chain.candidate, model, chain.anchors), tuning)
        shortfall = TARGET_ACCEPTANCE - draw.acceptance.min(1)
        shortfall = jnp.where(log_step > math.log(LONGEST_STEP), jnp.maximum(shortfall, 0), shortfall)
        tuned = Adaptation(*update_average(shortfall, (*adaptation, _FIRST_STEP))[:4])
        after = moved, unless(~warming, adaptation, tuned)
        return unless(index >= schedule.last, moving, after), _used(draw, model)

    axes: Any = (None, 0, 0, pools and Pool(None, 0))  # type: ignore[arg-type]
    step_all = jax.vmap(jax.vmap(step, axes, axis_name=CHAIN_AXIS), (None, 0, 0, 0))

    def record(carry: tuple, _: None) -> tuple[tuple, None]:
        index, moving, kept = carry
        moving, draw = step_all(index, moving, lanes, pools)
        # Each sweep overwrites the draw that it leads up to. The spare last row takes the ignored ones.
        row = jnp.maximum(index - schedule.origin, 0) // schedule.thin
        row = jnp.where(index < schedule.last, row, shape.capacity)
        write = partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0, allow_negative_indices=False)
        return (index + 1, moving, jax.tree.map(write, kept, draw)), None

    state = lanes.state
    rule_term = state.layer_weight if shape.given_dates else None
    blank = _used(Draw(state, state.layer_weight, state.rule_mean, rule_term), model)
    _, moving, kept = jax.lax.while_loop(
        lambda carry: carry[0] < schedule.last,
        lambda carry: jax.lax.scan(record, carry, length=shape.stretch)[0],
        (
            schedule.first,
            (state, lanes.adaptation),
            jax.tree.map(lambda x: jnp.zeros((shape.capacity + 1, *x.shape), x.dtype), blank),
        ),
    )
    return moving, jax.tree.map(lambda x: jnp.moveaxis(x[:-1], 0, 2), kept)


def _used(draw: Draw, model: Model) -> Draw:
    """Without the layer weights, if they are all one."""
    return draw if model.student_t else draw._replace(state=draw.state._replace(layer_weight=None))  # type: ignore[arg-type]
