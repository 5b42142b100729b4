"""The sampler's blocks and sweep, for composing samplers of your own.

Everything here is a pure function of pytrees, ready for `jax.jit`, `jax.vmap` and `jax.lax.scan`.
"""

from hmtm_jax.sampler.absent import draw_absent_nodes
from hmtm_jax.sampler.blocks import (
    collapse_rules,
    draw_breaks,
    draw_coefficients,
    draw_intercept,
    draw_layer_weights,
    draw_noise_level,
    draw_noise_variance,
    draw_rule_mean,
    draw_rule_spread,
    draw_rules,
    draw_stay,
)
from hmtm_jax.sampler.exact import Draw, Tuning, sweep
from hmtm_jax.sampler.likelihood import residual_squares
from hmtm_jax.sampler.noise import draw_noise
from hmtm_jax.sampler.positions import draw_positions
from hmtm_jax.sampler.prepare import make_state, make_target
from hmtm_jax.sampler.projection import Projection, project, reweigh
from hmtm_jax.sampler.reciprocity import draw_reciprocity
from hmtm_jax.sampler.state import Model, State, Target
from hmtm_jax.sampler.turns import turn_positions

__all__ = [
    "Draw",
    "Model",
    "Projection",
    "State",
    "Target",
    "Tuning",
    "collapse_rules",
    "draw_absent_nodes",
    "draw_breaks",
    "draw_coefficients",
    "draw_intercept",
    "draw_layer_weights",
    "draw_noise",
    "draw_noise_level",
    "draw_noise_variance",
    "draw_positions",
    "draw_reciprocity",
    "draw_rule_mean",
    "draw_rule_spread",
    "draw_rules",
    "draw_stay",
    "make_state",
    "make_target",
    "project",
    "residual_squares",
    "reweigh",
    "sweep",
    "turn_positions",
]
