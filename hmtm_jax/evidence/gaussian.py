"""A normal approximation in many dimensions, from a few draws and the log density's gradients at them.

It minimises the Fisher divergence, and so needs no more draws for more dimensions when the density
is near normal. Nothing here knows the model.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

DIRECTIONS = 12  # in which the covariance may differ from a diagonal one

Draws = Float[np.ndarray, "slot draw coordinate"]


class Gaussian(NamedTuple):
    """θ = mean + scale (z + Σ_k stretch_k d_k d_k'z), for z standard normal and orthonormal d_k."""

    mean: Float[np.ndarray, "slot coordinate"]
    scale: Float[np.ndarray, "slot coordinate"]
    directions: Float[np.ndarray, "slot direction coordinate"]
    stretch: Float[np.ndarray, "slot direction"]

    @classmethod
    def diagonal(cls, mean: Any, scale: Any) -> "Gaussian":
        size, count = len(mean), min(DIRECTIONS, mean.shape[1])
        return cls(mean, scale, np.zeros((size, count, mean.shape[1])), np.zeros((size, count)))

    def _stretched(self, vectors: Draws, power: int) -> Draws:
        change = (1 + self.stretch[:, None]) ** power - 1
        return vectors + vectors @ self.directions.mT * change @ self.directions

    def colour(self, z: Draws) -> Draws:
        return self.mean[:, None] + self.scale[:, None] * self._stretched(z, 1)

    def whiten(self, theta: Draws) -> Draws:
        return self._stretched((theta - self.mean[:, None]) / self.scale[:, None], -1)

    def log_volume(self) -> Float[np.ndarray, " slot"]:
        """Less the log density at the mean."""
        return np.log(self.scale * np.sqrt(2 * np.pi)).sum(1) + np.log1p(self.stretch).sum(1)

    def refit(self, z: Draws, slope: Draws) -> "Gaussian":
        """From draws and gradients in this Gaussian's units. The draws' two halves must be independent."""
        theta, gradient = self.colour(z), self._stretched(slope, -1) / self.scale[:, None]
        draws, slopes = (x - x.mean(1, keepdims=True) for x in (theta, gradient))
        fitted = self._replace(scale=self.scale * _spread(z, slope))
        # Outlying directions inflate the scales, so each is estimated given the other.
        for _ in range(2):
            x, g = draws / fitted.scale[:, None], slopes * fitted.scale[:, None]
            directions, stretch = _outlying(x, g)
            fitted = fitted._replace(directions=directions, stretch=stretch)
            spread = _spread(fitted._stretched(x, -1), fitted._stretched(g, 1))
            fitted = fitted._replace(scale=fitted.scale * spread)
        newton = fitted._stretched(gradient.mean(1, keepdims=True) * fitted.scale[:, None], 2)[:, 0]
        return fitted._replace(mean=theta.mean(1) + fitted.scale * newton)


def _spread(draws: Draws, slopes: Draws) -> Any:
    """For a normal density this is its standard deviation, wherever the draws lie."""
    return ((draws.var(1) + 1e-12) / (slopes.var(1) + 1e-12)) ** 0.25


def _outlying(draws: Draws, slopes: Draws) -> tuple[Any, Any]:
    """Where the draws' covariance differs most from the gradients', which it equals for a standard normal.

    Half of the draws find the directions and the others measure them, so that chance stretches none.
    """
    half = draws.shape[1] // 2
    basis, parts = np.linalg.qr(np.concatenate([draws[:, :half], slopes[:, :half]], 1).mT)
    values, vectors = np.linalg.eigh(parts * np.repeat([1, -1], half) @ parts.mT)
    largest = np.argsort(-np.abs(values), 1)[:, None, :DIRECTIONS]
    directions = basis @ np.take_along_axis(vectors, largest, 2)
    return directions.mT, _spread(draws[:, half:] @ directions, slopes[:, half:] @ directions) - 1
