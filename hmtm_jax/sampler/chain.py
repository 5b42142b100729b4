"""Runs of sweeps for a batch of chains, with the step size tuned along the way."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32
from numpyro.infer.hmc_util import dual_averaging

from hmtm_jax.sampler.exact import Draw, Tuning
from hmtm_jax.sampler.padding import CHAIN_AXIS, Pool, make_pool
from hmtm_jax.sampler.positions import LONGEST_STEP
from hmtm_jax.sampler.state import Candidate, Layers, Model, Prior, State, Target
from hmtm_jax.sampler.turns import Peaks

CHUNK = 25  # sweeps per call: enough to hide its cost, and few enough that their draws are small
DWELL = 4  # sweeps between draws of given dates, in which the regimes catch up with them
TARGET_ACCEPTANCE = 0.75  # about the best for Hamiltonian steps
_FIRST_STEP = math.log(0.6)
_, _update_average = dual_averaging(gamma=0.15)

Sweep = Callable[[Array, State, Target, Tuning], tuple[State, Draw]]


class Adaptation(NamedTuple):
    """The state of NumPyro's dual averaging of each regime's log step size."""

    log_step: Float[Array, " regime"]
    mean_log_step: Float[Array, " regime"]
    mean_shortfall: Float[Array, " regime"]
    updates: Float[Array, " regime"]


class Chain(NamedTuple):
    """Everything that one chain carries from chunk to chunk."""

    seed: UInt32[Array, " 2"]
    candidate: Candidate
    state: State
    adaptation: Adaptation
    peaks: tuple[Float[Array, "regime peak node"], Float[Array, "regime peak"]] | None = None
    date_scores: Float[Array, "break time"] | None = None


class Schedule(NamedTuple):
    """What a chunk does. These are arrays, so that no choice of them needs a new compilation."""

    first: Int[Array, ""]  # the number of the first sweep, which picks its random numbers
    length: Int[Array, ""]  # at most CHUNK
    warming: Bool[Array, ""]
    release: Int[Array, ""]  # given dates are held at the start until this sweep
    hopping: Bool[Array, ""] | bool = False  # some chain has peaks


def start_adaptation(state: State) -> Adaptation:
    """Untuned step sizes for a state, or a batch of states, on the host."""
    zero: Any = np.zeros_like(state.noise_variance)
    return Adaptation(zero + _FIRST_STEP, zero + _FIRST_STEP, zero, zero)


def advance(
    sweep: Sweep, room: int, layers: Layers, prior: Prior, model: Model, schedule: Schedule, lanes: Chain
) -> tuple[tuple[State, Adaptation], Draw]:
    """Run one chunk of sweeps for chains with the axes (lane, chain). A lane is one device's share.

    Only a lane's first `room` real regimes are moved. Draws past the schedule's length are not valid.
    """
    state, pools = lanes.state, None
    _, width, regimes = state.ends.shape
    if room < width * regimes:
        pools = jax.vmap(lambda n_breaks: make_pool(n_breaks, regimes, room))(lanes.candidate.n_breaks)

    def step(index: Array, chain: Chain, pool: Pool | None) -> tuple[Chain, Draw]:
        key = jax.random.fold_in(jax.random.wrap_key_data(chain.seed, impl="threefry2x32"), index)
        log_step = jnp.where(schedule.warming, chain.adaptation.log_step, chain.adaptation.mean_log_step)
        peaks = chain.peaks and Peaks(*chain.peaks, jnp.asarray(schedule.hopping))
        step_size = jnp.minimum(jnp.exp(log_step), LONGEST_STEP)
        hold = ((index < schedule.release) | (index % DWELL > 0)) & (chain.date_scores is not None)
        tuning = Tuning(step_size, hold, schedule.warming, peaks, pool, chain.date_scores)
        state, draw = sweep(key, chain.state, Target(layers, prior, chain.candidate, model), tuning)
        shortfall = TARGET_ACCEPTANCE - draw.acceptance.min(1)
        shortfall = jnp.where(log_step > math.log(LONGEST_STEP), jnp.maximum(shortfall, 0), shortfall)
        tuned = Adaptation(*_update_average(shortfall, (*chain.adaptation, _FIRST_STEP))[:4])
        tuned = jax.tree.map(lambda a, b: jnp.where(schedule.warming, a, b), tuned, chain.adaptation)
        return chain._replace(state=state, adaptation=tuned), draw

    axes: Any = (None, 0, pools and Pool(None, 0))  # type: ignore[arg-type]
    step_all = jax.vmap(jax.vmap(step, axes, axis_name=CHAIN_AXIS), (None, 0, 0))

    def scan_step(carry: tuple[Chain, Draw], offset: Array) -> tuple[tuple[Chain, Draw], Draw]:
        carry = jax.lax.cond(
            offset < schedule.length,
            lambda: step_all(schedule.first + offset, carry[0], pools),
            lambda: carry,
        )
        return carry, carry[1]

    blank = Draw(state, jnp.zeros_like(state.layer_weight), jnp.zeros_like(state.rule_mean))
    (lanes, _), draws = jax.lax.scan(scan_step, (lanes, blank), jnp.arange(CHUNK, dtype=jnp.int32))
    return (lanes.state, lanes.adaptation), jax.tree.map(lambda x: jnp.moveaxis(x, 0, 2), draws)
