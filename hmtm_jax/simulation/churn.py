"""The ordinary churn of a simulated network, and the drawing of its ties. None of it is a break."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from hmtm_jax.errors import InputError
from hmtm_jax.simulation.pairs import Pairs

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

    def stir(self, layers: Iterable[Chances], pairs: Pairs, n_layers: int, seed: int) -> Iterator[Chances]:
        """Each layer's tie probabilities with the churn added. It has its own random numbers."""
        rng, (i, j), n_nodes = np.random.default_rng([seed, 1]), pairs.ends, pairs.n_nodes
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


class Ties(NamedTuple):
    """How ties are drawn from their expected values. See `simulate`."""

    persistence: float
    reciprocity: float
    samples: int | None
    noise: float | None

    def draw(
        self, layers: Iterable[Chances], pairs: Pairs, n_layers: int, seed: int
    ) -> Float[np.ndarray, "time row column"]:
        """A dyad may keep its last value or, with `noise`, its last error."""
        rng, values = np.random.default_rng(seed), np.zeros((n_layers, *pairs.shape), np.float32)
        last = None
        for layer, expected in zip(values, layers, strict=True):
            drawn = self._afresh(expected, pairs, rng)
            if last is not None and self.persistence:
                drawn = np.where(rng.random(drawn.size) < self.persistence, last, drawn)
            layer[pairs.rows, pairs.columns] = drawn if self.noise is None else expected + drawn
            if pairs.is_symmetric:
                layer += layer.T
            last = drawn
        return values

    def _afresh(self, expected: Chances, pairs: Pairs, rng: np.random.Generator) -> Chances:
        if self.samples is not None:
            return _correlations(expected, pairs.n_nodes, self.samples, rng)
        if self.noise is None and (np.abs(expected - 0.5) > 0.5 + 1e-9).any():
            raise InputError(
                "The covariates take a tie's probability outside 0 to 1. Give smaller coefficients, or give "
                "noise for weighted ties."
            )
        luck = rng.random(len(expected)) if self.noise is None else rng.normal(size=len(expected))
        if self.reciprocity:
            forth, back = np.split(luck, 2)
            np.copyto(back, forth, where=rng.random(len(back)) < self.reciprocity)
        return luck < expected if self.noise is None else self.noise * luck
