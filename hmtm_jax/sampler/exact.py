"""One sweep of the exact sampler."""

from typing import NamedTuple, TypeVar

import jax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hmtm_jax.sampler import blocks
from hmtm_jax.sampler.absent import draw_absent_nodes
from hmtm_jax.sampler.hubs import slide_along_ridges
from hmtm_jax.sampler.likelihood import residual_squares
from hmtm_jax.sampler.noise import draw_noise
from hmtm_jax.sampler.padding import Pool
from hmtm_jax.sampler.positions import draw_positions
from hmtm_jax.sampler.projection import Projection, measure, reweigh, weigh
from hmtm_jax.sampler.reciprocity import draw_reciprocity
from hmtm_jax.sampler.spins import spin_positions
from hmtm_jax.sampler.state import State, Target, membership
from hmtm_jax.sampler.turns import Peaks, turn_positions

Tree = TypeVar("Tree")


class Tuning(NamedTuple):
    """How a sweep moves, as opposed to what it samples."""

    step_size: Float[Array, " regime"]  # of the leapfrog steps; 0.5 is a good start
    hold_breaks: Bool[Array, ""]  # sample given the current breaks
    warming: Bool[Array, ""]  # the draws of this sweep are discarded
    peaks: Peaks | None = None
    pool: Pool | None = None
    # Also accept any move that raises the density. Far from the mode, an exact step would have to be tiny.
    settling: Bool[Array, ""] | bool = False
    # True if the breaks never move. It is fixed when the sweep is compiled, and None is no leaf to trace.
    given_dates: bool | None = None


class Draw(NamedTuple):
    """What a sweep records: the state just before the positions move, when its residuals are known."""

    state: State
    residual_squares: Float[Array, " time"]  # RSS_t
    acceptance: Float[Array, "regime rank"]  # of each column of U
    rule_term: Float[Array, " time"] | None = None  # at given dates: see `blocks.rule_term`


def sweep(key: PRNGKeyArray, state: State, target: Target, tuning: Tuning) -> tuple[State, Draw]:
    """Update every parameter once, leaving the posterior invariant.

    The order matters. The first blocks integrate V out, so V is drawn afresh before any block that
    conditions on it. The incoming μ_v is never read, and V only for whole layers.
    """
    noise, given = draw_noise(key, state), bool(tuning.given_dates)
    if target.layers.kind.whole:
        state, projection = spin_positions(key, state, target, tuning.pool, given, tuning.settling)
    else:
        state, projection = turn_positions(noise, state, target, tuning.peaks, tuning.pool, given)
    if target.model.intercept:
        state = blocks.draw_intercept(noise, state, target, projection)
    if target.layers.covariates:
        state = blocks.draw_coefficients(noise, state, target, projection)
        projection = reweigh(target.layers, projection, state.effects)
    collapsed = blocks.collapse_rules(state, target, projection)
    state = blocks.draw_rule_mean(noise, state, collapsed)
    state = blocks.draw_stay(noise, state, target)
    if not given:
        state = unless(tuning.hold_breaks, state, blocks.draw_breaks(noise, state, target, collapsed))
    state = blocks.draw_rules(noise, state, collapsed)
    state = blocks.draw_rule_spread(noise, state, target)
    if target.layers.kind.directed:
        state = draw_reciprocity(noise, state, target, projection)
        projection = reweigh(target.layers, projection, state.effects)
    squares = residual_squares(state, target.layers, projection)
    if target.model.student_t:
        state = blocks.draw_layer_weights(noise, state, target, squares)
        state = blocks.draw_noise_level(noise, state, target)
    else:
        state = blocks.draw_noise_variance(noise, state, target, squares)
    moved, acceptance = draw_positions(noise, state, target, tuning.step_size, tuning.pool, tuning.settling)
    return draw_absent_nodes(key, moved, target), _record(state, target, tuning, projection, acceptance)


def _record(state: State, target: Target, tuning: Tuning, projection: Projection, acceptance: Array) -> Draw:
    """Its likelihood is that of the observed cells. Stand-ins belong to the prior."""
    if (seen := target.layers.seen) is not None:
        forms = None
        if seen.values is None:  # zeros have added nothing to the forms, which spares a pass
            seen, known = seen._replace(values=target.layers.values), projection.statistics
            forms = projection.linear[:, None, None] if known is None else known.forms
        owner = membership(state).argmax(0) if tuning.given_dates and len(state.ends) > 1 else None
        projection = weigh(seen, measure(seen, state.positions, forms, owner), state.effects)
        target = target._replace(layers=seen)
    rule_term = blocks.rule_term(state, target, projection) if tuning.given_dates else None
    return Draw(state, residual_squares(state, target.layers, projection), acceptance, rule_term)


def sweep_with_hubs(key: PRNGKeyArray, state: State, target: Target, tuning: Tuning) -> tuple[State, Draw]:
    """`sweep`, and a move for columns that sit on a hub, which costs one more pass over the data."""
    key, own_key = jax.random.split(key)
    state, draw = sweep(key, state, target, tuning)
    return slide_along_ridges(own_key, state, target, tuning.pool), draw


def unless(hold: Bool[Array, ""], old: Tree, new: Tree) -> Tree:
    """The new state, or the old one where `hold` is set."""
    return jax.tree.map(lambda a, b: a if a is b else jax.lax.select(hold, a, b), old, new)
