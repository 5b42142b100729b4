"""How many dimensions a regime's layers support: the eigenvalues of their mean that stand out from the rest.

The model's own evidence would not do. It takes ties that persist, and noise that is larger within
groups, for structure. Both widen the whole bulk of eigenvalues, which is the yardstick here.
A directed or two-mode network has singular values in their place.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Bool, Float

from hmtm_jax.stacks import LayerOperator
from hmtm_jax.stacks.spectrum import SMALL, leading

BEYOND, FEW = 1.2, 5  # noise seldom passes BEYOND + FEW / N times the edge that its median gives
FAINTEST = 0.01  # of the largest eigenvalue; without noise, what is smaller is no part of the picture
ROUNDS = 8  # of balancing and of filling in, each of which settles in a few
SETTLED = 0.002  # of the bar; a round that moves no eigenvalue by more is the last
WELL_SEEN = 0.7  # of the best seen pattern. One with less fills in last, or it keeps up the gap that made it.
FEWEST_FOR_BULK = 15  # nodes. With fewer, the median eigenvalue can belong to the structure.
SCALED_EDGE = 2.0  # of noise that is fresh in each layer, once the variances in each row add up to one
PROBES = 8  # random vectors, whose images give a large matrix's sum of squares to within 2%
USUAL_MOST = 12  # dimensions, at about ten times the cost of two
GAP, STRONG = 1.5, 0.2  # a further one's eigenvalue over the next, and over the first

Sizes = Float[np.ndarray, " rank"]


class Patterns(NamedTuple):
    """Of a regime's mean layer, strongest first. They need not be orthonormal."""

    rows: Float[np.ndarray, "row rank"]
    columns: Float[np.ndarray, "column rank"]
    coefficients: Float[np.ndarray, " covariate"]  # of least squares beside the patterns


def supported_patterns(
    layers: LayerOperator,
    most: int,
    intercept: bool = False,
    margin: float = 1.0,
    *,
    taper: bool = False,
    covariates: Sequence[Float[np.ndarray, "#time row column"]] = (),
) -> Patterns:
    """For one regime's corrected layers and covariates. A `margin` raises the bar.

    A real network's spectrum may only tail off. With `taper`, it is then cut at the usual most.
    """
    if covariates or math.prod(layers.shape[1:]) <= SMALL:
        excess, found = _whole_spectrum(layers.dense(), most, intercept, layers.two_mode, covariates)
    else:
        excess, found = _leading_spectrum(layers, min(most, USUAL_MOST + 1), intercept)
        if (
            len(excess) > USUAL_MOST
            and excess[-1] > margin
            and (not taper or excess[-1] > STRONG * excess[0])
        ):
            excess, found = _leading_spectrum(layers, most, intercept)
    count = _last(excess > margin)
    if taper and count > USUAL_MOST:
        gaps = (excess[:-1] > GAP * excess[1:]) & (excess[:-1] > STRONG * excess[0])
        count = max(USUAL_MOST, _last(gaps[:count]))
    return found._replace(rows=found.rows[:, :count], columns=found.columns[:, :count])


def _nothing(shape: tuple[int, ...], covariates: int = 0) -> tuple[Sizes, Patterns]:
    return np.zeros(0), Patterns(np.zeros((shape[1], 0)), np.zeros((shape[2], 0)), np.zeros(covariates))


def _over_bar(sizes: Sizes, edges: Any, cells: float) -> Sizes:
    bar = np.maximum(edges, FAINTEST * sizes.max(initial=0) + 1e-12) * (BEYOND + FEW / np.sqrt(cells))
    return sizes[: len(edges)] / bar


def _leading_spectrum(layers: LayerOperator, most: int, intercept: bool) -> tuple[Sizes, Patterns]:
    """The leading values over their bars, from products alone. The others' mean square gives the edge."""
    if intercept:
        ones = (np.ones((len(layers), 1, size)) for size in layers.shape[1:])
        layers = layers.less(
            next(ones) * layers.totals().sum() / max(layers.observed_cells.sum(), 1), next(ones)
        )
    squares = [side.sum(0) for side in layers.squares()]
    if not squares[0].any():
        return _nothing(layers.shape)
    wrap, counts = (
        scipy.sparse.linalg.aslinearoperator,
        np.array([np.count_nonzero(side) for side in squares]),
    )
    noise = [np.sqrt(side + side[side > 0].mean() / 4) for side in squares]
    rows, columns = (wrap(scipy.sparse.diags_array(1 / side)) for side in noise)
    matrix = rows @ wrap(layers.summed()) @ columns
    left, sizes, right = leading(matrix, most + 2, 5)
    rest = matrix @ np.random.default_rng(1).standard_normal((matrix.shape[1], PROBES))
    energy = ((rest - left @ (left.T @ rest)) ** 2).sum() / PROBES + (sizes**2).sum() - np.cumsum(sizes**2)
    edges = np.sqrt(energy.clip(0) / counts.prod(dtype=float)) * np.sqrt(counts).sum()
    excess = _over_bar(sizes, edges[: min(most, counts.min() // 2)], counts.prod(dtype=float))
    return excess, Patterns(left * noise[0][:, None], right * noise[1][:, None], np.zeros(0))


def _whole_spectrum(
    layers: Float[np.ndarray, "time row column"],
    most: int,
    intercept: bool,
    two_mode: bool,
    covariates: Sequence[Float[np.ndarray, "#time row column"]],
) -> tuple[Sizes, Patterns]:
    """The leading values over their bars. The others' median gives the edge."""
    cells = (np.eye(*layers.shape[1:3]) == 0) | two_mode

    def fields(time: int) -> Float[np.ndarray, "field row column"]:
        """A layer of ones, the layer and its covariates."""
        stack = [cells, layers[time], *(x[time % len(x)] for x in covariates)]
        return np.where(cells & ~np.isnan(layers[time]), np.array(stack, float), 0)

    sums, products = np.zeros((2 + len(covariates), *cells.shape)), np.zeros((2 + len(covariates),) * 2)
    for stack in map(fields, range(len(layers))):
        sums += stack
        products += np.tensordot(stack, stack, ((1, 2), (1, 2)))
    regressors = [0] * intercept + list(range(2, len(sums)))
    inverse = np.linalg.pinv(products[np.ix_(regressors, regressors)], hermitian=True)
    slopes, squares, total = inverse @ products[regressors, 1], np.zeros(cells.shape), np.zeros(cells.shape)
    for stack in map(fields, range(len(layers))):
        total += (rest := stack[1] - np.tensordot(slopes, stack[regressors], 1))
        squares += rest**2
    present = np.ix_(sums[0].any(1), sums[0].any(0))
    count, total, squares, design = (
        sums[0][present],
        total[present],
        squares[present],
        sums[regressors][:, present[0], present[1]],
    )
    if not squares.any():
        return _nothing(layers.shape, len(covariates))
    mean = total / np.maximum(count, 1)
    # Busy nodes are noisier. Scaling rows and columns to equal noise changes no rank.
    noise = (squares - total * mean) / np.maximum(count, 1) ** 2
    noise += noise.mean() / 4 + 1e-6 * np.mean(mean**2)  # a node that never varies is not known exactly
    rows, columns = map(np.ones, mean.shape)
    for _ in range(ROUNDS):
        rows, columns = np.sqrt(rows / (noise @ columns)), np.sqrt(columns / (rows @ noise))
    weight, size = np.sqrt(np.outer(rows, columns)), min(mean.shape)
    symmetric, median = np.array_equal(total, total.T), _median_over_edge(size / max(mean.shape))

    # The diagonal and the unobserved ties are filled in from the dimensions found so far, and the
    # covariates give back what they took of those.
    filled, before = np.zeros_like(mean), np.zeros(size)
    for turn in range(ROUNDS):
        given_back = inverse @ np.tensordot(design, filled / weight) * (len(covariates) > 0)
        taken = np.tensordot(given_back, design, 1)
        known = (total + taken) / np.maximum(count, 1) * weight
        left, sizes, right = np.linalg.svd(np.where(count > 0, known, filled), False, hermitian=symmetric)
        edges = np.array([np.median(sizes[r + 1 :]) / median for r in range(min(most, size // 2))])
        edges = np.minimum(edges, SCALED_EDGE if size < FEWEST_FOR_BULK else np.inf)
        kept = slice(_last((excess := _over_bar(sizes, edges, mean.size)) > 1))
        if np.abs(sizes - before).max() < SETTLED * max(min(edges, default=np.inf), FAINTEST * sizes[0]):
            break
        seen = (left[:, kept] ** 2 * ((count > 0) @ right[kept].T ** 2)).sum(0)
        waiting = (seen < WELL_SEEN * seen.max(initial=0)) & (turn < ROUNDS // 3)
        filled, before = left[:, kept] * (sizes[kept] * ~waiting) @ right[kept], sizes * (not waiting.any())
    sides = np.zeros((len(cells), size)), np.zeros((cells.shape[1], size))
    sides[0][present[0][:, 0]] = left / np.sqrt(rows)[:, None]
    sides[1][present[1][0]] = right.T / np.sqrt(columns)[:, None]
    return excess, Patterns(*sides, (slopes - given_back)[intercept:])


def _median_over_edge(aspect: float) -> float:
    """Of the singular values of a matrix of noise, by Marchenko and Pastur's law: 0.404 if it is square."""
    low, high = 1 - np.sqrt(aspect), 1 + np.sqrt(aspect)
    sizes = low + (high - low) * (np.arange(2000) + 0.5) / 2000
    mass = np.cumsum(np.sqrt((high**2 - sizes**2) * (sizes**2 - low**2)) / sizes)
    return float(np.interp(mass[-1] / 2, mass, sizes) / high)


def _last(passed: Bool[np.ndarray, " rank"]) -> int:
    return int(np.flatnonzero(passed).max(initial=-1)) + 1
