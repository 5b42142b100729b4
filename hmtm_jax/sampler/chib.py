"""The reduced runs of Chib's method: the paper's sweep with its first few blocks held fixed."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from hmtm_jax.sampler import blocks, published
from hmtm_jax.sampler.exact import unless
from hmtm_jax.sampler.likelihood import residual_squares
from hmtm_jax.sampler.noise import Noise, draw_noise, gamma
from hmtm_jax.sampler.positions import draw_positions
from hmtm_jax.sampler.projection import Projection, project
from hmtm_jax.sampler.published import Spread
from hmtm_jax.sampler.state import Candidate, Layers, Model, Prior, Scalar, State, Target, membership

CHUNK = 25  # sweeps per call
STEP_SIZE = 0.5  # of the exact U step


class Block(IntEnum):
    """The paper's seven blocks. The run for a block holds all the earlier ones."""

    POSITION_MEAN = 0
    POSITION_VARIANCE = 1
    RULE_MEAN = 2
    RULE_VARIANCE = 3
    INTERCEPT = 4
    NOISE_VARIANCE = 5
    STAY = 6


class Moments(NamedTuple):
    """All that n values x ~ N(μ, ψ), with μ ~ N(0, ψ), say about μ and ψ."""

    n: Float[Array, "*draw regime 1"]
    centre: Float[Array, "*draw regime rank"]  # Σx / (n + 1)
    squares: Float[Array, "*draw regime rank"]  # Σx² - (Σx)² / (n + 1)

    @classmethod
    def of(cls, values: Any, counted: Any) -> "Moments":
        """From JAX or NumPy arrays with the axes (..., regime, rank, item), and ones where an item counts."""
        count = counted.sum(-1)
        centre = (counted * values).sum(-1) / (count + 1)
        return cls(count, centre, (counted * (values - centre[..., None]) ** 2).sum(-1) + centre**2)

    def variance_given(self, mean: Any, degrees: Any, scale: Any) -> tuple[Any, Any]:
        """The shape and scale of the inverse gamma ψ | μ, for the prior InverseGamma(degrees/2, scale/2)."""
        squares = self.squares + (self.n + 1) * (mean - self.centre) ** 2
        return (degrees + self.n + 1) / 2, (scale + squares) / 2


class Conditionals(NamedTuple):
    """What the blocks' conditional densities depend on. The host evaluates them, in float64."""

    positions: Moments
    rules: Moments  # its count is each regime's length
    intercept_mean: Float[Array, "*draw"]
    intercept_variance: Float[Array, "*draw"]
    dyads: Float[Array, "*draw regime"]  # Σ D_t
    residual_squares: Float[Array, "*draw regime"]  # Σ RSS_t
    precision: Float[Array, "*draw regime"]  # Σ γ_t / σ²


class Run(NamedTuple):
    """One chain of one block's run. The held values are simply those that it starts with."""

    seed: UInt32[Array, " 2"]
    candidate: Candidate
    block: Int[Array, ""]
    state: State
    position_spread: Spread


def _draw_free_spread(
    uniform: Float[Array, "regime 4 rank"],
    values: Float[Array, "#regime rank item"],
    counted: Float[Array, "regime item"],
    prior: tuple[Scalar, Scalar],
    old: Spread,
    held: Int[Array, ""],
) -> Spread:
    """(μ, ψ) if none of the two is `held`, ψ | μ if one is, and nothing otherwise."""
    mean, variance = blocks.draw_spread(uniform, values, counted, *prior, old.variance)
    shape, scale = Moments.of(values, counted[:, None]).variance_given(old.mean, *prior)
    variate, succeeded = gamma(uniform[:, :3].swapaxes(0, 1), shape)
    given_mean = jnp.where(succeeded & (held == 1), scale / variate, old.variance)
    return Spread(jnp.where(held > 0, old.mean, mean), jnp.where(held > 0, given_mean, variance))


def _draw_errors(noise: Noise, state: State, target: Target, projection: Projection, block: Array) -> State:
    """β and σ² unless they are held, and γ."""
    if target.model.intercept:
        moved = published.draw_intercept_given_rules(noise, state, target, projection)
        state = unless(block > Block.INTERCEPT, state, moved)
    squares = residual_squares(state, target.layers, projection)
    if target.model.student_t:
        state = blocks.draw_layer_weights(noise, state, target, squares)
        moved = blocks.draw_noise_level(noise, state, target)
    else:
        moved = blocks.draw_noise_variance(noise, state, target, squares)
    return unless(block > Block.NOISE_VARIANCE, state, moved)


def _rule_prior(state: State) -> Float[Array, "regime time"]:
    """The log density of each v_t under each regime's μ_v and ψ_v, up to a constant."""
    variance = state.rule_variance[..., None]
    return -((state.rules[None] - state.rule_mean[..., None]) ** 2 / variance + jnp.log(variance)).sum(1) / 2


def _conditionals(state: State, target: Target, projection: Projection) -> Conditionals:
    member = membership(state).astype(state.rules.dtype)
    by_layer = target.layers.n_dyads, residual_squares(state, target.layers, projection), state.layer_weight
    dyads, squares, weight = ((member * values[None]).sum(1) for values in by_layer)
    return Conditionals(
        Moments.of(state.positions, jnp.ones_like(state.positions[:, :1])),
        Moments.of(state.rules[None], member[:, None]),
        *published.intercept_conditional(state, target, projection),
        dyads,
        squares,
        weight / state.noise_variance,
    )


def reduced_sweep(
    key: PRNGKeyArray, run: Run, target: Target, constraint: str | None
) -> tuple[Run, Conditionals]:
    """Update all that the run does not hold.

    `constraint` is the published sampler's. With None, U and S take exact steps, so that the run
    stays on the exact sampler's posterior. That step has μ_u and ψ_u integrated out and cannot
    hold them, so the caller must weight the draws by the density of the held values.
    """
    state, spread, prior = run.state, run.position_spread, target.prior
    noise = draw_noise(key, state)
    if constraint is None:
        state, _ = draw_positions(noise, state, target, jnp.full_like(state.stay, STEP_SIZE))
    else:
        uniform = published.draw_extra_noise(key, state).position_spread[:, 0]
        nodes = jnp.ones_like(state.positions[:, 0])
        spread = _draw_free_spread(uniform, state.positions, nodes, (prior.u0, prior.u1), spread, run.block)
        state = published.draw_matrix_normal(noise, state, target, spread, constraint)
    projection = project(target.layers, state.positions)
    mean, variance = _draw_free_spread(
        noise.rule_spread,
        state.rules[None],
        membership(state).astype(state.rules.dtype),
        (prior.v0, prior.v1),
        Spread(state.rule_mean, state.rule_variance),
        run.block - Block.RULE_MEAN,
    )
    state = state._replace(rule_mean=mean, rule_variance=variance)
    state = blocks.draw_rules(noise, state, blocks.collapse_rules(state, target, projection))
    state = _draw_errors(noise, state, target, projection, run.block)
    emission = published.layer_likelihood(state, target, projection)
    state = blocks.draw_path(noise, state, target, emission + (0 if constraint else _rule_prior(state)))
    state = blocks.draw_stay(noise, state, target)
    return run._replace(state=state, position_spread=spread), _conditionals(state, target, projection)


def advance_runs(
    constraint: str | None, layers: Layers, prior: Prior, model: Model, first: Int[Array, ""], runs: Run
) -> tuple[Run, Conditionals]:
    """One chunk of sweeps, numbered from `first`, for a batch of runs."""

    def step(run: Run, index: Array) -> tuple[Run, Conditionals]:
        key = jax.random.fold_in(jax.random.wrap_key_data(run.seed, impl="threefry2x32"), index)
        return reduced_sweep(key, run, Target(layers, prior, run.candidate, model), constraint)

    return jax.vmap(lambda run: jax.lax.scan(step, run, first + jnp.arange(CHUNK, dtype=jnp.int32)))(runs)
