"""The model of churn in one view, fitted by restricted likelihood.

Every coordinate of a view is taken as a Gaussian series whose covariance is a sum of *components* with
weights of at least zero: noise, persistence at several rates and drift, and one more for each event, such
as a break. Differencing removes each coordinate's lasting level. The coordinates are not independent, so
the log likelihood is counted not once for each, but as many times as their residuals show them to be worth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import lapack
from scipy.optimize import nnls

# No real network follows the model exactly. These caps on the effective number of coordinates allow for an
# error of 8% in the energy of a long contrast. In that of one step they allow 16%, or up to 32% where so few
# ties change that their count varies as much.
MOST_COORDINATES, MOST_IN_ONE_STEP = 300.0, (20.0, 80.0)
SETTLED = 0.3  # a scoring step that adds less than this to z² is the last
MOST_STEPS = 30

Square = Float[np.ndarray, "step step"]


def _difference(matrices: Float[np.ndarray, "... time time"], kept: Bool[np.ndarray, " time"]) -> np.ndarray:
    return np.diff(np.diff(matrices[..., kept, :][..., kept], axis=-1), axis=-2)


def _inverse_root(matrix: Square) -> Square:
    """L⁻¹ for the Cholesky factor L. LAPACK is called directly because overhead dominates at these sizes."""
    return lapack.dtrtri(lapack.dpotrf(matrix, lower=1, clean=1)[0], lower=1)[0]


def excess(energy: np.ndarray) -> np.ndarray:
    """Twice the log likelihood, per coordinate, that an event gains if its contrast has this much energy."""
    energy = np.maximum(energy, 1)
    return energy - 1 - np.log(energy)


@dataclass(frozen=True, eq=False)
class Yardstick:
    """One view's steps from layer to layer, the components of its churn, and each possible event's course."""

    gram: Square  # inner products of the steps, over `unit`
    unit: float
    least_step: Float[
        np.ndarray, " step"
    ]  # the part of each step's square that is added to both the data and the model
    kept: Bool[np.ndarray, " time"]  # the layers that this view sees
    components: Float[np.ndarray, "component step step"]
    sources: Int[np.ndarray, " component"]  # what kind of churn each component is
    courses: Float[np.ndarray, "step course"]
    scalar: bool  # the view has one coordinate
    ties_per_step: float  # the usual step, in changes of a single tie

    @classmethod
    def of(
        cls,
        distances: Float[np.ndarray, "time time"],
        kept: Bool[np.ndarray, " time"],
        components: list[tuple[int, Float[np.ndarray, "time time"]]],
        courses: Float[np.ndarray, "time course"],
        least_step: float | Float[np.ndarray, " step"],
        scalar: bool = False,
        ties_per_step: float = np.inf,
    ) -> "Yardstick":
        """From squared distances, and each component's source and covariance over the layers."""
        least_step = least_step * np.ones(kept.sum() - 1)
        gram = -_difference(distances, kept) / 2 + np.diag(least_step)
        unit = float(np.trace(gram)) / len(gram)
        sources, covariances = map(np.array, zip(*components, strict=True))
        covariances = np.ascontiguousarray(_difference(covariances, kept))
        covariances /= np.einsum("cii->c", covariances)[:, None, None] / len(gram)
        steps = np.diff(courses[kept], axis=0)
        return cls(
            gram / unit, unit, least_step / unit, kept, covariances, sources, steps, scalar, ties_per_step
        )

    def fit(self, events: Sequence[int], start: "Churn | None" = None) -> "Churn":
        """The best weights with these courses as events, by Fisher scoring."""
        weights = np.full(len(self.components), 1 / len(self.components))
        sizes = np.zeros(self.courses.shape[1])
        if start is not None:
            weights, sizes[events] = start.weights + 1e-4 * start.weights.sum(), start.sizes[events]
        churn = Churn(self, weights, sizes)
        for _ in range(MOST_STEPS):
            weights, sizes = churn.scored(events)
            for share in (1, 0.5, 0.2, 0.05, 0.01):
                moved = Churn(
                    self, *(a + share * (b - a) for a, b in ((churn.weights, weights), (churn.sizes, sizes)))
                )
                if moved.fitness > churn.fitness:
                    break
            else:
                return churn
            gain, churn = moved.fitness - churn.fitness, moved
            if gain * (10 if self.scalar else MOST_COORDINATES / 2) < SETTLED:
                break
        return churn


@dataclass(frozen=True, eq=False)
class Churn:
    """A yardstick with weights for its components, and a variance (size) for each course that is an event."""

    yardstick: Yardstick
    weights: Float[np.ndarray, " component"]
    sizes: Float[np.ndarray, " course"]

    @cached_property
    def whitener(self) -> Square:
        yardstick, events = self.yardstick, np.flatnonzero(self.sizes)
        courses = yardstick.courses[:, events]
        covariance = np.einsum("c,cij->ij", self.weights, yardstick.components)
        covariance += (courses * self.sizes[events]) @ courses.T
        covariance.flat[:: len(covariance) + 1] += yardstick.least_step + 1e-12 * covariance.max()
        return _inverse_root(covariance)

    @cached_property
    def residual(self) -> Square:
        """Inner products of the layers' standardised surprises. The model expects the identity."""
        return self.whitener @ self.yardstick.gram @ self.whitener.T

    @cached_property
    def fitness(self) -> float:
        """Twice the log likelihood of one coordinate."""
        return float(2 * np.log(np.diag(self.whitener)).sum() - np.trace(self.residual))

    def scored(self, events: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The weights and sizes, none below zero, that a quadratic model of the likelihood prefers."""
        parts = self.whitener @ self.yardstick.components @ self.whitener.T
        contrasts = self.whitener @ self.yardstick.courses[:, events]
        flat, mixed = parts.reshape(len(parts), -1), ((parts @ contrasts) * contrasts).sum(1)
        information = np.block([[flat @ flat.T, mixed], [mixed.T, (contrasts.T @ contrasts) ** 2]])
        target = np.append(flat @ self.residual.ravel(), ((self.residual @ contrasts) * contrasts).sum(0))
        scale = np.sqrt(np.diag(information)) + 1e-150
        root = _inverse_root(information / scale / scale[:, None] + 1e-9 * np.eye(len(scale)))
        best = nnls(lapack.dtrtri(root, lower=1)[0].T, root @ (target / scale), maxiter=1000)[0] / scale
        sizes = np.zeros_like(self.sizes)
        sizes[events] = best[len(parts) :]
        return best[: len(parts)], sizes

    @cached_property
    def _coordinates(self) -> tuple[float, float]:
        """How many independent coordinates would scatter as the surprises' angles do, and their sizes."""
        if self.yardstick.scalar:
            return 1.0, 1.0
        sizes, steps = np.diag(self.residual), len(self.residual)
        cosines = (self.residual**2 / sizes / sizes[:, None]).sum() - steps
        by_angle = steps * (steps - 1) / cosines if cosines > 0 else MOST_COORDINATES
        most = np.clip(2 * self.yardstick.ties_per_step, *MOST_IN_ONE_STEP)
        roots = np.cbrt(sizes)  # nearly normal, with a relative variance of 2 / 9ν (Wilson and Hilferty)
        by_size = 1 / (4.5 * roots.var() / roots.mean() ** 2 + 1 / most)
        return by_angle, float(np.clip(by_size, 1, by_angle))

    def worth(self, concentration: np.ndarray) -> np.ndarray:
        """The effective number of coordinates, ν, for a contrast with this share on a single step."""
        by_angle, by_size = self._coordinates
        return 1 / ((1 - concentration) / by_angle + concentration / by_size + 1 / MOST_COORDINATES)

    def without(self, courses: Sequence[int]) -> "Churn":
        """The same churn, with these events taken away and nothing refitted."""
        sizes = self.sizes.copy()
        sizes[courses] = 0
        return Churn(self.yardstick, self.weights, sizes)

    def need_for(self, source: int) -> float:
        """z² for a kind of churn: the likelihood ratio against the model refitted without it."""
        rest = self.yardstick.sources != source
        fewer = replace(
            self.yardstick, components=self.yardstick.components[rest], sources=self.yardstick.sources[rest]
        )
        without = fewer.fit(
            np.flatnonzero(self.sizes).tolist(), Churn(fewer, self.weights[rest] + 1e-3, self.sizes)
        )
        return float(self.worth(np.zeros(())) * max(self.fitness - without.fitness, 0))

    def contrasts(self, courses: slice | Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each course: its contrast's energy over the expected, its concentration and its precision."""
        contrasts = self.whitener @ self.yardstick.courses[:, courses]
        squares = contrasts**2
        precision = squares.sum(0) + 1e-100
        energy = ((self.residual @ contrasts) * contrasts).sum(0) / precision
        return energy, (squares**2).sum(0) / precision**2, precision

    def variation(self) -> tuple[Float[np.ndarray, " component"], Float[np.ndarray, " course"]]:
        """The layers' sum of squares about their mean, shared out among the components and the events."""
        yardstick, steps = self.yardstick, len(self.residual)
        levels = np.tril(np.ones((steps + 1, steps)), -1)
        levels -= levels.mean(0)
        gram = (yardstick.gram - np.diag(yardstick.least_step)) * yardstick.unit
        product = self.whitener.T @ self.whitener @ gram @ levels.T @ levels
        of_events = ((product @ yardstick.courses) * yardstick.courses).sum(0)
        return self.weights * (yardstick.components * product).sum((1, 2)), self.sizes * of_events
