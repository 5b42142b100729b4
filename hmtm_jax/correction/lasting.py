"""What lasts in a regime and what passes, from which an anchored fit takes its prior.

By itself the likelihood gives a column to whatever explains most. That may be one layer's own pattern, above
all where the column can hide its length in cells that nobody observes. So the prior holds each column to a
pattern that lasts, as firmly as the passing ones could pull, and each unobserved cell to a stand-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.correction.dimensions import supported_patterns
from hmtm_jax.correction.layers import Stack, dyads
from hmtm_jax.stacks import DenseStack, LayerOperator
from hmtm_jax.stacks.spectrum import leading

BURST = 0.7  # of a pattern's squared weights in one layer, which is then over twice the others' together
SHORTEST_WITH_BURST = 4  # layers; in fewer, one is a fair part of the regime
ROUNDS = 8  # of filling in the mean layer; a pattern that is half unseen is then within 1% of its size
LAYER_ROUNDS = 3  # for each layer, which starts from that mean
LEAST_SEEN = 0.25  # of a pattern, off the diagonal. Less is a single node, whose weight nothing tells.
OWN_EDGE = 0.75  # of the squared edge of a pattern's own noise. A star of chance ties reaches a half.
DEPTH = 3  # of Krylov steps, which find a pattern twice as strong as noise to a few percent


@dataclass(frozen=True)
class Lasting:
    """One regime's patterns. They are orthonormal on each side, and the strongest comes first."""

    layers: LayerOperator  # less the effect of the covariates
    coefficients: Float[np.ndarray, " covariate"]
    rows: Float[np.ndarray, "row rank"]
    columns: Float[np.ndarray, "column rank"]
    weights: Float[np.ndarray, "time rank"]
    supported: int  # the patterns above the mean layer's noise, whether they last or not

    @classmethod
    def of(
        cls, layers: LayerOperator, covariates: Sequence[Stack], most: int, intercept: bool, taper: bool
    ) -> "Lasting":
        """The patterns of the mean layer that stand above its noise, and that come from no single layer."""
        *sides, coefficients = supported_patterns(layers, most, intercept, taper=taper, covariates=covariates)
        if covariates:
            effect = sum(slope * np.nan_to_num(x) for slope, x in zip(coefficients, covariates, strict=True))
            layers = DenseStack(layers.dense() - effect, layers.symmetric, layers.two_mode)
        rows, columns = (np.linalg.qr(side)[0] for side in sides)
        images = layers.images(columns := rows if layers.symmetric else columns)
        cores = rows.T @ images
        left, _, right = np.linalg.svd(cores.sum(0), hermitian=layers.symmetric)
        right = left if layers.symmetric else right.T
        rows, columns, weights = rows @ left, columns @ right, (left * (cores @ right)).sum(1)
        if not layers.two_mode:  # least squares without the diagonal
            shares, turn = np.linalg.eigh(np.eye(len(left)) - (rows * columns).T @ (rows * columns))
            weights = weights @ turn / shares.clip(LEAST_SEEN) @ turn.T
        # A hub's chance partners make a pattern far above the bulk, but not above the noise in its own rows.
        noise = (right * ((_scatter(images) - _scatter(cores)) @ right)).sum(0)
        edge = noise * (1 + np.sqrt(len(columns) / len(rows))) ** 2
        kept = _lasts(weights, np.sqrt(layers.squares()[0].sum(1))) & (weights.sum(0) ** 2 > OWN_EDGE * edge)
        return cls(layers, coefficients, rows[:, kept], columns[:, kept], weights[:, kept], len(kept))

    @property
    def rank(self) -> int:
        return self.rows.shape[1]

    @cached_property
    def noise_variance(self) -> float:
        """Of an observed cell, around the patterns."""
        total, diagonal = (
            self.layers.squares()[0].sum(),
            self.weights @ (self.rows * self.columns).T if not self.layers.two_mode else 0,
        )
        explained = (self.weights**2).sum() - np.sum(diagonal**2)
        return max(total - explained, 1e-4 * total) / max(self.layers.observed_cells.sum(), 1)

    def passing(self) -> Float[np.ndarray, " time"]:
        """The square of the strongest pattern that these leave in each layer, as far as it exceeds noise."""
        found = np.zeros(len(self.layers))
        for t, weights in enumerate(self.weights):
            rest = self.layers.take(slice(t, t + 1)).less((self.rows * weights).T[None], self.columns.T[None])
            edge = sum(np.sqrt(side.sum() / max(np.count_nonzero(side), 1)) for side in rest.squares())
            found[t] = leading(rest.summed(), 2, DEPTH)[1].max(initial=0) ** 2 - edge**2
        return found.clip(0)

    def stand_ins(self) -> Stack:
        """Each layer's best fit in the span of the patterns, where it is not observed, and zero elsewhere."""
        layers, values = self.layers, self.layers.dense()
        seen = ~np.isnan(values) & dyads(values, layers.two_mode)[None]
        values, count = np.where(seen, values, 0), seen.sum(0)

        def fitted(layer: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row column"]:
            return self.rows @ (self.rows.T @ layer @ self.columns) @ self.columns.T

        known, mean, found = (
            values.sum(0) / np.maximum(count, 1),
            np.zeros(count.shape),
            np.empty_like(values),
        )
        for _ in range(ROUNDS):
            mean = fitted(np.where(count > 0, known, mean))
        for layer, own, observed in zip(found, values, seen, strict=True):
            layer[:] = mean
            for _ in range(LAYER_ROUNDS):
                layer[:] = fitted(np.where(observed, own, layer))
        if not (layers.symmetric or layers.two_mode):  # the tie in the other direction tells of the error
            errors = (values - found) * seen
            found += errors.mT * (errors * errors.mT).sum() / ((errors**2 * seen.mT).sum() or 1)
        return (found + found.mT) / 2 * ~seen if layers.symmetric else found * ~seen


def _scatter(images: Float[np.ndarray, "time row rank"]) -> Float[np.ndarray, "rank rank"]:
    """Around their mean over time."""
    total = images.sum(0)
    return (images.mT @ images).sum(0) - total.T @ total / len(images)


def _lasts(
    weights: Float[np.ndarray, "time rank"], sizes: Float[np.ndarray, " time"]
) -> Bool[np.ndarray, " rank"]:
    """Whether a pattern's weights in T layers count for more than √T equal ones, and none is a burst.

    The layers are put on one volume first, so a busy layer of the usual pattern is no burst.
    """
    weights = weights[sizes > 0] / sizes[sizes > 0, None]
    squares = (weights**2).sum(0)
    bursts = (weights**2 > BURST * squares).any(0) & (len(weights) >= SHORTEST_WITH_BURST)
    return (weights.sum(0) ** 2 >= np.sqrt(len(weights)) * squares) & ~bursts
