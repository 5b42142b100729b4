"""The ordinary churn of a simulated network, and the drawing of its ties. None of it is a break."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logit

from hmtm_jax.errors import InputError
from hmtm_jax.simulation.pairs import Pairs

SPELL = 5  # layers, on average
GATHERED = 0.8  # the probability of a tie at a gathering
MOST_COUNTED = 1e15  # NumPy draws no count with a much larger mean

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
                chances = chances * self._wave(crests * time / n_layers + phase)
            if self.busy:
                busy = self._next_busy(busy, rng)
                chances = chances * (1 + busy[i]) * (1 + busy[j])
            if rng.random() < self.gatherings:
                there = rng.permutation(n_nodes) < n_nodes / 4
                chances = np.where(there[i] & there[j], np.maximum(chances, GATHERED), chances)
            yield np.minimum(chances, 1)

    def factors(
        self, n_nodes: int, n_layers: int, seed: int
    ) -> Iterator[tuple[float, Float[np.ndarray, " node"]]]:
        """The churn that needs no pairs: in each layer, a factor of the volume and one of each node."""
        rng = np.random.default_rng([seed, 1])
        busy, crests, phase = rng.random(n_nodes) < self.busy, rng.uniform(1, 3), rng.random()
        for time in range(n_layers):
            busy = self._next_busy(busy, rng) if self.busy else busy
            yield self._wave(crests * time / n_layers + phase), 1.0 + busy

    def _wave(self, turns: float) -> float:
        return np.exp(self.swell * np.sin(2 * np.pi * turns))

    def _next_busy(
        self, busy: Bool[np.ndarray, " node"], rng: np.random.Generator
    ) -> Bool[np.ndarray, " node"]:
        drawn_again = rng.random(len(busy)) * SPELL * (1 - self.busy) < 1
        return np.where(drawn_again, rng.random(len(busy)) < self.busy, busy)


def _observations(
    true: Chances, n_nodes: int, count: int, rng: np.random.Generator
) -> Float[np.ndarray, "node observation"]:
    """Normal observations, from the covariance matrix nearest these correlations."""
    matrix = np.eye(n_nodes)
    matrix[np.triu_indices(n_nodes, 1)] = true
    values, vectors = np.linalg.eigh(matrix, "U")
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root @ rng.normal(size=(n_nodes, count))


class Ties(NamedTuple):
    """How ties are drawn from their expected values. See `simulate`."""

    persistence: float
    reciprocity: float
    samples: int | None
    noise: float | None
    counts: float | None
    votes: int | None

    def bound(self, expected: Chances) -> Chances:
        """Probabilities and correlations end at one, and weights do not."""
        return np.minimum(expected, 1) if self.noise is None and self.counts is None else expected

    def draw(
        self,
        layers: Iterable[Chances],
        renewed: Iterable[Bool[np.ndarray, " #dyad"]],
        pairs: Pairs,
        seed: int,
    ) -> Iterator[Chances]:
        """A dyad that is not `renewed` may keep its last value or, with `noise`, its last error."""
        rng, last = np.random.default_rng(seed), None
        for expected, fresh in zip(layers, renewed, strict=True):
            drawn = self._afresh(expected, pairs, rng)
            if last is not None and self.persistence:
                drawn = np.where((rng.random(drawn.size) < self.persistence) & ~fresh, last, drawn)
            yield drawn if self.noise is None else expected + drawn
            last = drawn

    def _afresh(self, expected: Chances, pairs: Pairs, rng: np.random.Generator) -> Chances:
        if self.samples is not None:
            seen = _observations(expected, pairs.n_nodes, self.samples, rng)
            return np.corrcoef(seen)[pairs.rows, pairs.columns]
        if self.votes is not None:
            cast = np.sign(
                _observations(2 * expected - 1, pairs.n_nodes, 1 + rng.geometric(1 / self.votes), rng)
            )
            return (1 + (cast @ cast.T)[pairs.rows, pairs.columns] / cast.shape[1]) / 2
        if self.counts is not None:
            return rng.poisson(np.clip(self.counts * expected, 0, MOST_COUNTED))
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
