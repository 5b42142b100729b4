"""Each regime's latent space, from its expected layer: the model's fit plus what the correction took off.

That layer is identified even where U is not, and it has a low rank. A node's place is its mean ties along
that layer's axes. A directed or two-mode network has a space for each side.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy  # its parts load on first use, so a fit does not wait for them
from jaxtyping import Bool, Float

from hmtm_jax.correction.dimensions import BEYOND, FAINTEST, FEWEST_FOR_BULK
from hmtm_jax.draws.record import Draws
from hmtm_jax.stacks import DenseStack, LayerOperator, LayerStack
from hmtm_jax.stacks.spectrum import leading, strongest_pattern

FILLINGS = 4  # of the cells that the regime never observes, from the axes found so far
HIGHEST_CORRELATION = 0.9  # of one layer with the next, so that a regime is always worth a few

Points = Float[np.ndarray, "draw node axis"]
Layers = Float[np.ndarray, "time node node"]


@dataclass(frozen=True)
class Space:
    """One side of one regime, with the strongest axis first. Nodes not `present` lie at the origin."""

    present: Bool[np.ndarray, " node"]  # observed with some partner in some layer, and not idle
    idle: Bool[np.ndarray, " node"]  # observed, but left out of a crowd for having no tie
    presence: Float[np.ndarray, " node"]  # the share of the layers that observe each node
    activity: Float[np.ndarray, " node"]  # the mean size of each node's ties
    points: Points  # they vary as much as the posterior does, or as the layers' churn implies if that is more
    strength: Float[np.ndarray, " draw"]  # root mean square of the expected ties
    noise: Float[np.ndarray, " draw"]  # standard deviation of a dyad in a typical layer
    partners: Float[np.ndarray, "partner axis"]  # orthonormal. The expected layer is points @ partners.T.
    partner_activity: Float[np.ndarray, " partner"]
    is_own_partner: bool  # the network is undirected
    ties: Any  # an array or a SciPy operator: the mean layer, and the expected one where that is unobserved
    metric: Float[np.ndarray, "axis axis"]  # see `_metric`
    normal_sizes: Float[np.ndarray, " axis"]  # the singular values of the layer normalised by its degrees

    @property
    def observed(self) -> Bool[np.ndarray, " node"]:
        return self.present | self.idle

    @cached_property
    def rank(self) -> int:
        """The number of axes that rise above noise. Without any, there is one of zeros."""
        return int(self.partners.any(0).sum())

    @cached_property
    def tied(self) -> Bool[np.ndarray, " node"]:
        return self.present & (self.activity > 0)

    @cached_property
    def mean(self) -> Float[np.ndarray, "node axis"]:
        return self.points.mean(0)

    @property
    def scatter(self) -> float:
        """The expected ties' sum of squares around their mean."""
        cells = max(
            self.observed.sum() * (self.observed if self.is_own_partner else self.partners.any(1)).sum(), 1
        )
        return (self.mean**2).sum() - (self.mean.sum(0) @ self.partners.sum(0)) ** 2 / cells

    @cached_property
    def errors(self) -> Float[np.ndarray, " node"]:
        """The variance of a node's place on any axis, which is that of one of its mean ties."""
        return self.points.var(0).mean(1)

    @cached_property
    def excess(self) -> Float[np.ndarray, "node axis"]:
        """Places whose inner products are the ties beyond degrees, with patterns that tie across reversed."""
        sides = (self.mean, self.activity * self.tied), (self.partners, self.partner_activity)
        own, other = (x - np.outer(size, x.sum(0)) / (size.sum() or 1) for x, size in sides)
        left, sizes, _ = np.linalg.svd(own @ np.linalg.qr(other)[1].T, full_matrices=False)
        return left * np.sqrt(sizes)

    def directions(self) -> Points:
        """The rows up to their degrees. An unsure node's draws point many ways, so their mean is small."""
        points = self.points @ self.metric * self.tied[:, None]
        return points / np.sqrt((points**2).sum(2).mean(0)).clip(1e-150)[:, None]


Sides = tuple[Space, ...]  # of one regime: the rows, and the columns if they have positions of their own


def unit(rows: Float[np.ndarray, "node axis"]) -> Float[np.ndarray, "node axis"]:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-150)


def mean_layer(layers: Layers) -> Float[np.ndarray, "node node"]:
    """Each dyad's mean over the layers that observe it. NaN where none does."""
    seen, total = np.zeros((2, *layers.shape[1:]))
    for layer in layers:
        seen += (known := ~np.isnan(layer))
        np.add(total, layer, out=total, where=known)
    return total / np.where(seen > 0, seen, np.nan)


def worth(deviations: Float[np.ndarray, "time ..."], axis: Any = None) -> Any:
    """The number of independent layers that a series is worth, by its lag-one correlation."""
    n, squares = len(deviations), np.maximum((deviations**2).sum(axis), 1e-300)
    lagged = (deviations[1:] * deviations[:-1]).sum(axis) / squares
    correlation = np.clip(lagged + (1 + 3 * lagged) / n, 0, HIGHEST_CORRELATION)  # less Kendall's bias
    return np.maximum(n * (1 - correlation) / (1 + correlation), 2)


def _swing(
    series: Float[np.ndarray, " time"], size: int, rng: np.random.Generator
) -> Float[np.ndarray, " draw"]:
    """Factors that vary as the mean does of a series around one."""
    swings = series - series.mean() if len(series) else np.zeros(1)
    return np.exp(min(np.sqrt((swings**2).mean() / (worth(swings) - 1)), 1) * rng.normal(size=size))


def _mean_operator(layers: LayerOperator) -> Any:
    return mean_layer(layers.dense()) if isinstance(layers, DenseStack) else layers.summed() / len(layers)


def _axes(
    ties: LayerOperator, corrected: LayerOperator, fitted: list[np.ndarray], most: int, noise_edge: float
) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray]:
    """`Space.ties`, and the expected layer's singular triples. `fitted` are the model's factors."""
    mean, modelled = map(_mean_operator, (ties, corrected))
    if isinstance(mean, np.ndarray):
        unseen = np.isnan(mean) | (np.eye(len(mean), mean.shape[1]) > ties.two_mode)
        left_over = np.where(unseen, 0, modelled - fitted[0] @ fitted[1].T)
        expected = np.where(unseen, 0, mean - left_over)
        # Among few nodes, all the axes could keep up a diagonal of zeros. So the strongest fill it first.
        for used in np.repeat(range(1 if len(mean) < FEWEST_FOR_BULK else most, most + 1), FILLINGS):
            left, sizes, right = leading(expected, most + 2, 4)
            np.copyto(expected, (left * sizes)[:, :used] @ right.T[:used], where=unseen)
        mean = expected + left_over
    else:
        first, second = map(scipy.sparse.linalg.aslinearoperator, (fitted[0], fitted[1].T))
        left, sizes, right = leading(mean - (left_over := modelled - first @ second), most + 2, 4)
    bar = max(BEYOND * min(noise_edge, strongest_pattern(left_over)), FAINTEST * sizes.max(initial=0))
    kept = np.flatnonzero(sizes > bar)[:most]
    if not len(kept):
        return mean, np.zeros((len(left), 1)), np.zeros(1), np.zeros((len(right), 1))
    return mean, left[:, kept], sizes[kept], right[:, kept]


def _with_churn(
    points: Points, images: Points, shares: Float[np.ndarray, "time node"], rng: np.random.Generator
) -> tuple[Points, Float[np.ndarray, " draw"]]:
    """Widen the draws to the variance of the layers' own mean, by a multiplier bootstrap of the layers.

    The posterior takes every layer as fresh evidence, and what the correction took off as known. `images`
    are the layers times the axes, and `shares` how much of its row each node has observed. Swings of
    the volume move no node against another, and are returned apart, as a factor for each draw.
    """
    seen = (shares > 0)[..., None]
    images, count = images / shares.clip(1e-9)[..., None], seen.sum(0).clip(1)
    mean = images.sum(0) / count
    volume = np.tensordot(images, mean, 2) / (seen[..., 0] @ (mean**2).sum(1)).clip(1e-300)
    deviations = (images - volume[:, None, None] * mean) * seen
    deviations *= np.sqrt(len(images) / (worth(deviations) - 1)) / count
    lacking = np.sqrt(max(1 - points.var(0).sum() / ((deviations**2).sum() or 1), 0))
    points = points + np.tensordot(lacking * rng.normal(size=(len(points), len(images))), deviations, 1)
    return points, _swing(volume[shares.any(1)], len(points), rng)


def _metric(
    sides: list[np.ndarray], sizes: np.ndarray, activity: list[np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """For each side, the map from its rows to the regularised spectral embedding (Qin and Rohe, 2013).

    Each axis is weighed by the root of its singular value. Those values are returned too.
    """
    roots = []
    for vectors, own in zip(sides, activity, strict=True):
        weight = 1 / (own + (own[own > 0].mean() if own.any() else 1))
        roots.append(
            np.linalg.cholesky(
                vectors.T @ (vectors * weight[:, None]) + 1e-12 * weight.max() * np.eye(len(sizes))
            )
        )
    left, values, right = np.linalg.svd(roots[0].T * sizes @ roots[1])
    return [
        root @ turn / np.sqrt(values.clip(1e-150)) for root, turn in ((roots[1], right.T), (roots[0], left))
    ], values


def _noise(
    draws: Draws, span: slice, dyads: Float[np.ndarray, " time"], rng: np.random.Generator
) -> Float[np.ndarray, " draw"]:
    """`Space.noise`, which is as unsure as the layers' own mean squares make it."""
    logs = np.log(draws.layer_variance()[0, :, span].astype(float))
    squares = (-2 * draws.log_likelihood[0, :, span] / dyads.clip(1) - logs).mean(
        0
    )  # over σ², and a constant
    return np.sqrt(np.exp(np.average(logs, 1, dyads + 1e-9)) * _swing(squares[dyads > 0], len(logs), rng))


def find_spaces(
    draws: Draws, regime: int, span: slice, ties: LayerStack, corrected: LayerOperator, crowded: bool
) -> Sides:
    """Of a regime's layers before and after the correction, from one chain of draws that give it this `span`.

    Both are in the model's units, and without the covariates' effects. In a `crowded` network the nodes
    without a tie can be the majority. They have no direction, and are left out.
    """
    counts, n_sides, rng = ties.partners(), 2 - draws.is_symmetric, np.random.default_rng(span.start)
    seen = [np.asarray(side.any(0)) for side in counts]
    activity = [a.sum(0) / n.sum(0).clip(1) for a, n in zip(ties.margins(abs), counts, strict=True)]
    present = [own & ((busy > 0) | (not crowded)) for own, busy in zip(seen, activity, strict=True)]
    noise = _noise(draws, span, ties.observed_cells / (1 + draws.is_symmetric), rng)
    ends = [
        side[0, :, regime] * own[:, None]
        for side, own in zip((draws.positions, draws.partners), seen, strict=True)
    ]
    rules = draws.rules[0, :, span].mean(1)[:, None].astype(ends[0].dtype)
    fitted = [np.hstack(ends[0] * rules / draws.size), np.hstack(ends[1])]
    most = int(ends[0].any((0, 1)).sum()) + 1
    if draws.intercept is not None:
        fitted, most = (
            [np.c_[fitted[0], draws.intercept.mean() * seen[0]], np.c_[fitted[1], seen[1]]],
            most + 1,
        )
    edge = noise.mean() * np.sqrt([own.sum() for own in seen]).sum() / np.sqrt(len(ties))
    mean, left, sizes, right = _axes(ties, corrected, fitted, most, edge)
    axes = [left * seen[0][:, None], right * seen[1][:, None]]
    metrics, normal_sizes = _metric(axes, sizes, activity)

    def side(at: int) -> Space:
        ties_of = mean.T if at else mean
        rows, drawn = ties_of @ axes[1 - at], ends[at] @ (rules.mT * (ends[1 - at].mT @ axes[1 - at]))
        shares = counts[at] / max(seen[1 - at].sum() - (not ties.two_mode), 1)
        points, volume = _with_churn(
            rows + drawn - drawn.mean(0), ties.images(axes[1 - at], at > 0), shares, rng
        )
        points *= present[at][:, None]
        size = np.abs(np.tensordot(points, axes[at] * sizes, 2)) / (np.linalg.norm(sizes) or 1)
        return Space(
            present=present[at],
            idle=seen[at] > present[at],
            presence=(shares > 0).mean(0),
            activity=activity[at],
            points=points,
            strength=volume * size / np.sqrt(max(seen[0].sum() * seen[1].sum(), 1)),
            noise=noise,
            partners=axes[1 - at],
            partner_activity=activity[1 - at],
            is_own_partner=draws.is_symmetric,
            ties=ties_of,
            metric=metrics[at],
            normal_sizes=normal_sizes,
        )

    return tuple(map(side, range(n_sides)))
