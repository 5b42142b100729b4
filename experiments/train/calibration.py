"""The last step of training: two numbers that sharpen the confidences.

The broad prior holds much that mimics a break, so on networks with one plain habit the judge is too modest. A
line fitted to such networks mends that. The studies use the same kinds of network, with other seeds.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.special import expit, logit

from experiments.churn.planted import KINDS, faint, planted, weekly
from hmtm_jax.churn import judge
from hmtm_jax.churn.picking import peaks
from hmtm_jax.churn.search import judged
from hmtm_jax.churn.series import Series

SEEDS = range(100, 125)
DOUBTFUL = 0.1, 0.99  # only between these does the line matter


def outcomes(weights: Path, kind: str) -> list[tuple[float, bool]]:
    """Each peak's confidence under these weights, and whether there is a break within one layer."""
    judge.WEIGHTS = weights
    judge.stored.cache_clear()
    found = []
    for seed in SEEDS:
        week = weekly(("volume", "groups")[seed % 2], seed + len(SEEDS) * list(KINDS).index(kind))
        for network, truth in (*(planted(kind, count, seed) for count in range(3)), faint(kind, seed), week):
            stated, _ = peaks(judged(Series.of(network)).chances, np.ones(network.n_layers, bool))
            found += [(sure, any(abs(date - at) <= 1 for at in truth)) for date, sure in stated.items()]
    return [case for case in found if DOUBTFUL[0] < case[0] < DOUBTFUL[1]]


def line(cases: list[tuple[float, bool]]) -> Float[np.ndarray, " 2"]:
    """The slope and the intercept in log odds, by least squares, which a few sure mistakes do not sway."""
    stated, right = np.array(cases).T
    design = np.c_[logit(stated), np.ones(len(stated))] * (1 - 2 * right)[:, None]
    return minimize(lambda numbers: (expit(design @ numbers) ** 2).sum(), [1.0, 0.0]).x
