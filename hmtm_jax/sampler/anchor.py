"""Given dates: a state that moves only at the best dates, and from which every visit to others sets out.

Such a visit can carry a regime into another mode, where it would stay when the dates come back. With an
anchor, a regime's draws at its best dates form an exact chain of their own. An intercept ties the regimes
together, so it is drawn at the anchor, where no other dates can pull it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from hmtm_jax.sampler.blocks import draw_coefficients, draw_intercept
from hmtm_jax.sampler.noise import draw_noise
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.projection import Projection, project
from hmtm_jax.sampler.state import Effects, State, Target, membership, own, starts

_BY_REGIME = "positions", "rule_variance", "noise_variance", "reciprocity", "coefficients"


def _at_home(anchor: State, state: State) -> Bool[Array, " regime"]:
    """Which of the state's regimes have the anchor's dates."""
    return (state.ends == anchor.ends) & (starts(state) == starts(anchor))


def move_anchor(anchor: State, state: State) -> State:
    """The anchor with those of the state's regimes that have its dates. A sweep reads no other field."""
    home = _at_home(anchor, state)

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(home.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    names = [name for name in _BY_REGIME if getattr(state, name) is not None]
    weight = jnp.where(own(membership(anchor), home[:, None]) > 0, state.layer_weight, anchor.layer_weight)
    moved = {name: choose(getattr(state, name), getattr(anchor, name)) for name in names}
    return anchor._replace(layer_weight=weight, **moved)


def draw_anchored_intercept(
    key: PRNGKeyArray, anchor: State, state: State, target: Target, pool: Pool | None
) -> tuple[State, State]:
    """β and α | the rest of the anchor, at the cost of one more pass over the data.

    Returns the anchor and the state. The state takes β, and α in the regimes that it shares with the anchor.
    """

    def projected(positions: Array, effects: Effects) -> Projection:
        return project(target.layers, positions, effects=effects)

    noise = draw_noise(key, anchor)
    projection = for_real_regimes(projected, pool, anchor.positions, anchor.effects)
    anchor = draw_intercept(noise, anchor, target, projection)
    if state.coefficients is not None:  # β was drawn with them integrated out
        anchor = draw_coefficients(noise, anchor, target, projection)
        assert anchor.coefficients is not None
        home = _at_home(anchor, state)[:, None]
        state = state._replace(coefficients=jnp.where(home, anchor.coefficients, state.coefficients))
    return anchor, state._replace(intercept=anchor.intercept)
