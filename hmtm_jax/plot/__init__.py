"""Matplotlib figures of a fit.

Each function takes a `Fit`, or a `Result` to mean its best fit. It draws on `ax` if given and on a new
figure otherwise, and returns what it drew on: one Axes, or an array with one for each panel.
"""

from hmtm_jax.plot.checks import comparison, predictive
from hmtm_jax.plot.churn import similarity
from hmtm_jax.plot.networks import graphs, layers, matrices
from hmtm_jax.plot.regrouping import flows
from hmtm_jax.plot.series import coefficients, rules, timeline
from hmtm_jax.plot.space import density, movement, positions

__all__ = [
    "coefficients",
    "comparison",
    "density",
    "flows",
    "graphs",
    "layers",
    "matrices",
    "movement",
    "positions",
    "predictive",
    "rules",
    "similarity",
    "timeline",
]
