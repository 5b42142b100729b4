"""How two regimes differ, draw by draw, and how much they would seem to differ if nothing had changed."""

import numpy as np
from jaxtyping import Float

from hmtm_jax.results.structure.space import Points, Sides, Space

REWEIGHTINGS = 12
EVEN = 0.02  # of their mean square, is added to the scatter of nodes, which may hardly differ

PerDraw = Float[np.ndarray, " draw"]


def _others(values: np.ndarray) -> np.ndarray:
    """For each draw, one from far away in the run."""
    return np.roll(values, len(values) // 2, 0)


def rotation(points: np.ndarray, target: np.ndarray) -> Float[np.ndarray, "axis axis"]:
    """The rotation or reflection that brings the points closest to the target (orthogonal Procrustes)."""
    left, _, right = np.linalg.svd(points.T @ target)
    return left @ right


def turn(before: Space, after: Space) -> tuple[PerDraw, float]:
    """The angle in degrees between the two latent spaces, and the angle that estimation error alone gives.

    Its squared sine is the share of the nodes' scatter in each regime that lies outside the other's space, on
    the nodes present in both. So axes count by their strength, and a rotation within a space for nothing.
    """
    shared = before.present & after.present
    sizes = (
        x.mean[shared].var(0).sum() + EVEN * (x.mean[shared] ** 2).mean(0).sum() for x in (before, after)
    )
    points = [
        x.points[:, shared] / np.sqrt(size or 1) for x, size in zip((before, after), sizes, strict=True)
    ]
    spaces = [np.linalg.qr(own)[0] * own.any(1, keepdims=True)[..., : own.shape[1]] for own in points]
    scatter = sum(own.var(1).sum(1) for own in points) * shared.sum()

    def outside(targets: list[Points]) -> PerDraw:
        left = (
            (x**2).sum((1, 2)) - ((space.mT @ x) ** 2).sum((1, 2))
            for space, x in zip(targets, points, strict=True)
        )
        return sum(left) / np.maximum(scatter, 1e-12)

    def degrees(share: np.ndarray) -> np.ndarray:
        return np.degrees(np.arcsin(np.sqrt(np.clip(share, 0, 1))))

    # Two estimates of one space differ by the error of both, as two pairs of draws of each do.
    chance = 2 * outside([_others(space) for space in spaces]).mean()
    return degrees(outside(spaces[::-1])), float(degrees(chance))


def pattern_distance(before: Sides, after: Sides) -> tuple[PerDraw, float]:
    """The distance between the two expected layers once each has unit size, and its value by chance."""
    rows, columns = (before[side].present & after[side].present for side in (0, -1))
    first, second = ((x[0].points[:, rows], x[0].partners[columns]) for x in (before, after))

    def product(a: tuple, b: tuple) -> PerDraw:
        return (a[0].mT @ b[0] * (a[1].T @ b[1])).sum((1, 2))

    def squared(a: tuple, b: tuple) -> PerDraw:
        return 2 - 2 * np.minimum(product(a, b) / np.sqrt(product(a, a) * product(b, b)).clip(1e-300), 1)

    # The draws vary in their rows. The columns' axes are as unsure again.
    chance = 1.5 * sum(squared(one, (_others(one[0]), one[1])).mean() for one in (first, second))
    return np.sqrt(squared(first, second)), float(np.sqrt(chance))


def padded(points: Points, axes: int) -> Points:
    return np.pad(points, [(0, 0), (0, 0), (0, axes - points.shape[2])])


def displacement(before: Space, after: Space) -> Points:
    """Each shared node's move in direction, once the move of the whole cloud is taken off.

    A few nodes that change group change everybody's ties a little. So the earlier cloud is shifted, turned
    and scaled onto the later one, with little weight on the nodes that fit worst.
    """
    shared, axes = before.present & after.present, max(before.rank, after.rank, 1)
    first, second = (padded(space.directions()[:, shared], axes) for space in (before, after))
    means, weight = (first.mean(0), second.mean(0)), np.ones((shared.sum(), 1))
    radius = np.sqrt(max(cloud.var(1).sum(1).mean() for cloud in (first, second))) or 1
    far = max(radius / 2, 2 * float(np.median(np.linalg.norm(_leftover(*means, means, weight), axis=1))))
    for _ in range(REWEIGHTINGS):
        weight = 1 / (1 + (_leftover(*means, means, weight) ** 2).sum(1, keepdims=True) / far**2)
    return _leftover(first, second, means, weight) / radius


def _leftover(first: np.ndarray, second: np.ndarray, means: tuple, weight: np.ndarray) -> np.ndarray:
    """Second less first, after the weighted shift, turn and limited stretch that best matches their means."""
    centres = [(weight * mean).sum(0) / weight.sum() for mean in means]
    a, b = (mean - centre for mean, centre in zip(means, centres, strict=True))
    stretch = np.clip(
        (((weight * b**2).sum() + 1e-12) / ((weight * a**2).sum() + 1e-12)) ** 0.25, 2 / 3, 3 / 2
    )
    return (second - centres[1]) / stretch - (first - centres[0]) * stretch @ rotation(weight * a, b)
