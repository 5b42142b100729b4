"""What a reader of the figure of similarities would look at, for a break just before each layer.

Each function takes every view's distances, in units of its median step, and gives numbers near zero to one.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from hmtm_jax.churn.yardstick import differenced

WIDTHS = (1, 2, 3, 5, 8, 14, 30)  # of the windows on each side of a date: about two to a doubling
TINY = 1e-3  # of the median step; it keeps logarithms finite

Distances = Float[np.ndarray, "view time time"]
Feature = Float[np.ndarray, "view #time"]


def _among_dates(feature: Feature) -> Feature:
    """How far each date stands out from the others, in robust deviations."""
    departure = feature - np.median(feature[:, 1:], 1, keepdims=True)
    return np.arcsinh(departure / (np.median(np.abs(departure[:, 1:]), 1, keepdims=True) + TINY)) / 2


def _windows(distances: Distances) -> Iterator[Feature]:
    """The mean distance across the date, against that within each side and that between any two layers."""
    times = distances.shape[-1]
    sums, date = np.pad(distances.cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0))), np.arange(times)

    def mean(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray, count: np.ndarray) -> Feature:
        total = sums[:, b, d] - sums[:, a, d] - sums[:, b, c] + sums[:, a, c]
        return np.where(count > 0, total / np.maximum(count, 1), 1).clip(TINY)

    overall = sums[:, -1:, -1] / (times * (times - 1))
    for width in WIDTHS:
        first, end = np.maximum(date - width, 0), np.minimum(date + width, times)
        before, after = date - first, end - date
        across = mean(first, date, date, end, before * after)
        yield from (np.log(across) / 2, _among_dates(np.log(across)))
        if width > 1:
            left = mean(first, date, first, date, before * (before - 1))
            right = mean(date, end, date, end, after * (after - 1))
            contrast = np.log(2 * across / (left + right))
            yield from (np.arcsinh(3 * contrast) / 2, _among_dates(contrast), np.log(right / left) / 2)
            yield np.arcsinh((2 * across - left - right) / overall)


def _steps(distances: Distances) -> Iterator[Feature]:
    """Whether the step is continued or undone by the next ones, and repeated or undone by far ones."""
    products = -differenced(distances) / 2
    lengths = np.sqrt(np.diagonal(products, 0, 1, 2).clip(TINY))
    cosines = np.pad(
        (products / lengths[:, :, None] / lengths[:, None]).clip(-1, 1), ((0, 0), (1, 0), (1, 0))
    )
    far = np.triu(cosines, 2) + np.tril(cosines, -2)
    yield from (far.max(2), far.min(2), 3 * np.sqrt((far**2).mean(2)))
    for lag in (1, 2):
        yield np.pad(np.diagonal(cosines, lag, 1, 2), ((0, 0), (0, lag)))


def _profiles(distances: Distances) -> Iterator[Feature]:
    """How far the layer is from all others, and how much the list of those that it resembles changed."""
    times = distances.shape[-1]
    row = distances.sum(2) / (times - 1)
    overall, own = row.mean(1, keepdims=True), np.eye(times)
    profile = np.log(distances * overall[:, None] / row[:, :, None] / row[:, None] + own)
    others = 1 - own[1:] - own[:-1]
    moved = np.pad((np.diff(profile, axis=1) ** 2 * others).sum(2) / (times - 2), ((0, 0), (1, 0)), "edge")
    moved = np.log(moved + TINY**2) / 4
    yield from (moved, _among_dates(moved), np.log(row / overall), np.log(overall) / 2)
    yield np.log((distances + own * overall[:, None] * times).min(2)) / 2


def _partitions(distances: Distances) -> Iterator[Feature]:
    """The log odds of the date in least-squares partitions, at several prices for a break."""
    times, overall = distances.shape[-1], distances.mean((1, 2))
    sums = np.pad(distances.cumsum(1).cumsum(2), ((0, 0), (1, 0), (1, 0)))
    ends, length = np.diagonal(sums, 0, 1, 2), -np.subtract(*np.indices(sums.shape[1:]))
    cost = (ends[:, :, None] + ends[:, None] - 2 * sums) / (2 * length.clip(1))
    prices = np.array([0.8 * overall, 1.6 * overall, *(price + 0 * overall for price in (0.65, 1.2, 3))])
    sharpness = 8  # a break that gains nothing has log odds of minus this
    weight = np.where(length >= 2, -sharpness * (cost / prices[:, :, None, None] + 1), -1e9)
    both = np.stack([weight, weight[..., ::-1, ::-1].mT])  # forward and backward
    reach = np.zeros(both.shape[:-1])
    for end in range(1, times + 1):
        terms = reach[..., :end] + both[..., :end, end]
        top = terms.max(-1)
        reach[..., end] = top + np.log(np.exp(terms - top[..., None]).sum(-1))
    chance = (reach[0] + reach[1, ..., ::-1] - reach[0, ..., -1:])[..., :-1].clip(-12, -1e-4)
    yield from (chance - np.log(-np.expm1(chance))) / 6


def contrasts(distances: Distances) -> Float[np.ndarray, "view time feature"]:
    """From distances that are above zero off the diagonal."""
    step = np.median(np.diagonal(distances, 1, 1, 2), 1)[:, None]
    scaled = distances / step[:, None] + TINY * (1 - np.eye(distances.shape[-1]))
    features = [f for part in (_windows, _steps, _profiles, _partitions) for f in part(scaled)]
    return np.stack(np.broadcast_arrays(*features, np.log(step) / 5), -1)
