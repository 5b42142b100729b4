"""The ordinary churn of a simulated network, and the drawing of its ties. None of it is a break."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

SPELL = 5  # layers, on average
GATHERED = 0.8  # the probability of a tie at a gathering

Chances = Float[np.ndarray, " dyad"]


class Churn(NamedTuple):
    """See `simulate`."""

    pair_effects: float
    drift: float
    swell: float
    busy: float
    gatherings: float

    def stir(self, layers: Iterable[Chances], n_nodes: int, n_layers: int, seed: int) -> Iterator[Chances]:
        """Each layer's tie probabilities with the churn added. It has its own random numbers."""
        rng, (i, j) = np.random.default_rng([seed, 1]), np.triu_indices(n_nodes, 1)
        lasting = self.pair_effects * rng.normal(size=len(i)) if self.pair_effects else 0.0
        place, busy = self.drift * rng.normal(size=(n_nodes, 2)), rng.random(n_nodes) < self.busy
        crests, phase = rng.uniform(1, 3), rng.random()
        for time, chances in enumerate(layers):
            if self.pair_effects or self.drift:
                place = place + self.drift * rng.normal(size=place.shape) / np.sqrt(n_layers)
                chances = expit(logit(chances) + lasting + (place[i] * place[j]).sum(1))
            if self.swell:
                chances = chances * np.exp(
                    self.swell * np.sin(2 * np.pi * (crests * time / n_layers + phase))
                )
            if self.busy:
                busy = np.where(
                    rng.random(n_nodes) * SPELL * (1 - self.busy) < 1, rng.random(n_nodes) < self.busy, busy
                )
                chances = chances * (1 + busy[i]) * (1 + busy[j])
            if rng.random() < self.gatherings:
                there = rng.permutation(n_nodes) < n_nodes / 4
                chances = np.where(there[i] & there[j], np.maximum(chances, GATHERED), chances)
            yield np.minimum(chances, 1)


def _correlations(true: Chances, n_nodes: int, samples: int, rng: np.random.Generator) -> Chances:
    """Sample correlations of normal observations, from the covariance matrix nearest the true values."""
    upper, matrix = np.triu_indices(n_nodes, 1), np.eye(n_nodes)
    matrix[upper] = true
    values, vectors = np.linalg.eigh(matrix, "U")
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.corrcoef(root @ rng.normal(size=(n_nodes, samples)))[upper]


def draw_layers(
    layers: Iterable[Chances], n_nodes: int, n_layers: int, persistence: float, samples: int | None, seed: int
) -> Float[np.ndarray, "time node node"]:
    """Binary layers, or correlation matrices, in which a dyad may keep its last value."""
    rng, values = np.random.default_rng(seed), np.zeros((n_layers, n_nodes, n_nodes), np.float32)
    upper = np.triu(np.ones((n_nodes, n_nodes), bool), 1)
    for time, chances in enumerate(layers):
        ties = (
            rng.random(len(chances)) < chances
            if samples is None
            else _correlations(chances, n_nodes, samples, rng)
        )
        if time and persistence:
            ties = np.where(rng.random(ties.size) < persistence, values[time - 1][upper], ties)
        values[time][upper] = ties
        values[time].T[upper] = ties
    return values
