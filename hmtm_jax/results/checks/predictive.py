"""Statistics of the corrected layers, beside those of layers drawn from the fitted model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hmtm_jax.samples.draws import Draws

REPLICATES = 100
MOST_NODES = 60  # of a larger network, one random set of this many is checked
STATISTICS = ("Root mean square", "Triangle closure", "Likeness to\nprevious layer")

Layers = Float[np.ndarray, "time node node"]


class Check(NamedTuple):
    observed: Float[np.ndarray, "statistic time"]
    replicated: Float[np.ndarray, "draw statistic time"]
    n_nodes: int


def _statistics(layers: Layers, seen: np.ndarray) -> Float[np.ndarray, "statistic time"]:
    """Root mean square, tr(B³) / |B|³ and cosine to the layer before. Unseen cells hold zero."""
    length = np.sqrt((layers**2).sum((1, 2)))
    unit = layers / np.where(length > 0, length, np.nan)[:, None, None]
    size = length / np.sqrt(np.where(seen > 0, seen, np.nan))
    return np.stack(
        [size, (unit @ unit * unit).sum((1, 2)), np.r_[np.nan, (unit[1:] * unit[:-1]).sum((1, 2))]]
    )


def predictive_check(draws: Draws, layers: Layers) -> Check:
    """Replicate the observed cells once from each of some draws, with that draw's breaks, rules and noise."""
    rng, draws = np.random.default_rng(0), draws.sample(REPLICATES)
    nodes = np.sort(rng.permutation(layers.shape[1])[:MOST_NODES])
    layers = layers[:, nodes[:, None], nodes].astype(float)
    upper = np.triu(~np.isnan(layers), 1)
    seen, regimes, spread = 2 * upper.sum((1, 2)), draws.regimes()[0], np.sqrt(draws.layer_variance()[0])
    replicated = []
    for draw in range(draws.size):
        positions = draws.positions[0, draw][:, nodes][regimes[draw]].astype(float)
        drawn = (positions * draws.rules[0, draw, :, None]) @ positions.mT
        drawn += 0 if draws.intercept is None else draws.intercept[0, draw]
        drawn = (drawn + spread[draw, :, None, None] * rng.standard_normal(drawn.shape)) * upper
        replicated.append(_statistics(drawn + drawn.mT, seen))
    return Check(_statistics(np.nan_to_num(layers), seen), np.array(replicated), len(nodes))
