"""Given dates: a state that moves only at the best dates, and from which every visit to others sets out.

Such a visit can carry a regime into another mode, where it would stay when the dates come back. With an
anchor, a regime's draws at its best dates form an exact chain of their own.
"""

import jax.numpy as jnp
from jaxtyping import Array

from hmtm_jax.sampler.state import State, membership, own, starts

_BY_REGIME = "positions", "rule_variance", "noise_variance", "reciprocity", "coefficients"


def move_anchor(anchor: State, state: State) -> State:
    """The anchor with those of the state's regimes that have its dates. A sweep reads no other field."""
    home = (state.ends == anchor.ends) & (starts(state) == starts(anchor))

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(home.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    names = [name for name in _BY_REGIME if getattr(state, name) is not None]
    weight = jnp.where(own(membership(anchor), home[:, None]) > 0, state.layer_weight, anchor.layer_weight)
    moved = {name: choose(getattr(state, name), getattr(anchor, name)) for name in names}
    return anchor._replace(layer_weight=weight, intercept=state.intercept, **moved)
