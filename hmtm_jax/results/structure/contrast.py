"""How two regimes differ, draw by draw, and how much they would seem to differ if nothing had changed."""

import numpy as np
from jaxtyping import Float

from hmtm_jax.results.structure.geometry import (
    Geometry,
    Points,
    Sides,
    rotation,
)
from hmtm_jax.results.structure.means import pair_means
from hmtm_jax.stacks import LayerStack
from hmtm_jax.stacks.spectrum import strongest_pattern

REWEIGHTINGS = 12
EDGE_MARGIN = 1.15  # over the largest eigenvalue expected of noise

PerDraw = Float[np.ndarray, " draw"]


def _others(values: np.ndarray) -> np.ndarray:
    """For each draw, one from far away in the run."""
    return np.roll(values, len(values) // 2, 0)


def _shared_axes(regime: Geometry, shared: np.ndarray) -> Points:
    return regime.axes * shared[:, None]


def _space(regime: Geometry, shared: np.ndarray) -> Points:
    """An orthonormal basis on the shared nodes. QR would invent a direction for an axis that is zero."""
    return np.linalg.qr(_shared_axes(regime, shared))[0] * regime.axes.any(1, keepdims=True)


def turn(before: Geometry, after: Geometry) -> tuple[PerDraw, float]:
    """The angle in degrees between the two latent spaces, and the angle that estimation error alone gives.

    Its squared sine is the share of each regime's structure that lies outside the other's space, on the
    nodes present in both. So axes count by their strength, and rotation within a space counts for nothing.
    """
    shared = before.present & after.present
    points = [regime.points * shared[:, None] / regime.noise[:, None, None] for regime in (before, after)]
    spaces = [_space(regime, shared) for regime in (before, after)]
    total = sum((x**2).sum((1, 2)) for x in points)

    def outside(targets: list[Points]) -> PerDraw:
        inside = sum(((space.mT @ x) ** 2).sum((1, 2)) for space, x in zip(targets, points, strict=True))
        return (total - inside) / np.maximum(total, 1e-300)

    def degrees(share: np.ndarray) -> np.ndarray:
        return np.degrees(np.arcsin(np.sqrt(np.clip(share, 0, 1))))

    # Two estimates of one space differ by the error of both, as two pairs of draws of each do.
    chance = 2 * outside([_others(space) for space in spaces]).mean()
    return degrees(outside(spaces[::-1])), float(degrees(chance))


def pattern_distance(before: Sides, after: Sides) -> tuple[PerDraw, float]:
    """The distance between the two mean fitted layers, relative to their size, and its value by chance."""

    def axes(regime: Sides, side: int) -> Points:
        shared = before[side].present & after[side].present
        return _shared_axes(regime[side], shared) * np.sqrt(regime[side].signal)[:, None]

    first, second = ((axes(regime, 0), regime[0].pattern, axes(regime, -1)) for regime in (before, after))

    def product(a: tuple, b: tuple) -> PerDraw:
        return (a[1] * (a[0].mT @ b[0] @ b[1] @ (b[2].mT @ a[2]))).sum((1, 2))

    def squared(a: tuple, b: tuple) -> PerDraw:
        return np.maximum(product(a, a) + product(b, b) - 2 * product(a, b), 0)

    size = max((product(first, first) + product(second, second)).mean() / 2, 1e-300)
    error = sum(squared(one, tuple(map(_others, one))) for one in (first, second))
    chance = np.mean(error + before[0].pattern_variance + after[0].pattern_variance)
    return np.sqrt(squared(first, second) / size), float(np.sqrt(chance / size))


def _standard(regime: Geometry, shared: np.ndarray) -> Points:
    """Centred positions with a root mean square of one; all zero where the nodes do not differ."""
    points = regime.places(shared)
    points -= points.mean(1, keepdims=True)
    radius = np.sqrt((points**2).sum(2).mean(1))[:, None, None]
    return points / np.maximum(radius, 1e-300) * regime.nodes_differ


def displacement(before: Geometry, after: Geometry) -> Points:
    """Each shared node's move, in radii of the cloud of nodes, once the move of the whole cloud is taken off.

    The degree correction shifts and stretches everybody when a few nodes change group. So the earlier cloud
    is shifted, turned and scaled onto the later one, with little weight on the nodes that fit worst.
    """
    shared = before.present & after.present
    first, second = _standard(before, shared), _standard(after, shared)
    if not (first.any() and second.any()):
        return second - first
    means, weight = (first.mean(0), second.mean(0)), np.ones((shared.sum(), 1))
    far = max(0.5, 2 * float(np.median(np.linalg.norm(_leftover(*means, means, weight), axis=1))))
    for _ in range(REWEIGHTINGS):
        weight = 1 / (1 + (_leftover(*means, means, weight) ** 2).sum(1, keepdims=True) / far**2)
    return _leftover(first, second, means, weight)


def _leftover(first: np.ndarray, second: np.ndarray, means: tuple, weight: np.ndarray) -> np.ndarray:
    """Second less first, after the weighted shift, turn and limited stretch that best matches their means."""
    centres = [(weight * mean).sum(0) / weight.sum() for mean in means]
    a, b = (mean - centre for mean, centre in zip(means, centres, strict=True))
    stretch = np.clip(
        (((weight * b**2).sum() + 1e-12) / ((weight * a**2).sum() + 1e-12)) ** 0.25, 2 / 3, 3 / 2
    )
    return (second - centres[1]) / stretch - (first - centres[0]) * stretch @ rotation(weight * a, b)


def observed_likeness(stack: LayerStack, date: int) -> tuple[bool, bool]:
    """Whether the uncorrected layers keep their mean across a date, and whether they do up to a factor.

    The test is that no singular value of the difference exceeds what the layers' own variation gives.
    """
    found = pair_means(stack, [slice(date), slice(date, None)], 2)
    if not found.cells:
        return False, False
    (first, second), errors = found.means, stack.cells_per_pair * found.variances.sum(1)
    sizes = stack.cells_per_pair * (found.means**2).sum(1) - errors

    def alike(factor: float) -> bool:
        edge = sum(np.sqrt((errors[0] * factor**2 + errors[1]) / side.sum()) for side in found.nodes)
        return bool(strongest_pattern(stack.matrix(second - factor * first)) <= EDGE_MARGIN * edge)

    same = alike(1.0)
    return same, same or (min(sizes) > 0 and alike(np.sqrt(sizes[1] / sizes[0])))
