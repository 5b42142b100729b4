"""Four views of how far apart any two layers are. All later steps read only these T x T matrices.

Each layer is divided by its volume. The leading directions U of the mean layer then cut what is left, R,
into three orthogonal parts: the rules U'RU, the positions RU less the rules, and the remaining ties. A change
of groups is thinly spread over all pairs, but stands out in the first two. The directions come from the mean
alone, which says nothing of any contrast over time, so choosing them flatters no break.

An unobserved pair takes its value from the nearest layer that observes it, so an arrival is no jump. The
copies are not fresh evidence, and `Copies` tells the model of churn so.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 2, 6  # besides the constant one; more would dilute the positions
NOISE_EDGE = 2.6  # singular values of noise end at 2.5 times their median, by the quarter-circle law
PATTERNS = 500  # of missingness, at most, that stand for all pairs
BLOCK_CELLS = 4_000_000  # worked on at once, so that no copy of the network is made

Layers = Float[np.ndarray, "time row column"]
Distances = Float[np.ndarray, "time time"]


class Copies(NamedTuple):
    """For each pattern of missingness, the layer that stands in for each, and its share of the noise."""

    source: Int[np.ndarray, "pattern time"]
    share: Float[np.ndarray, " pattern"]

    def covariance(self, complete: Float[np.ndarray, "time time"]) -> Float[np.ndarray, "time time"]:
        """What becomes of a covariance over time."""
        return np.tensordot(self.share, complete[self.source[:, :, None], self.source[:, None]], 1)

    def fresh(self, kept: Int[np.ndarray, " layer"]) -> Float[np.ndarray, " step"]:
        """The share of each step between these layers that compares two observations."""
        return self.share @ (np.diff(self.source[:, kept]) != 0)


class Views(NamedTuple):
    """Squared distances between layers, in units of the mean layer's sum of squares."""

    ties: Distances
    positions: Distances
    rules: Distances
    volume: Distances
    observed: Bool[np.ndarray, " time"]  # the layer has an observed pair, and so a volume
    divisor: Float[np.ndarray, " time"]  # its volume, which is zero if it has no tie and so no shape
    one_tie: float  # the distance that the smallest possible change of one pair makes, at the usual volume
    n_pairs: float
    copies: Copies

    @property
    def shape(self) -> Distances:
        """Between whole layers of equal volume."""
        return self.ties + self.positions + self.rules


class _Reader:
    """Layers in blocks of rows. Weights of one sign are read as square roots, which evens out their noise."""

    def __init__(self, values: Layers, one_mode: bool, as_they_are: bool = False) -> None:
        self.values, self.one_mode = values, one_mode
        self.signed = as_they_are or any((layer < 0).any() for layer in values)
        self.largest = max(float(np.nanmax(np.abs(layer), initial=0)) for layer in values) or 1.0
        self.complete = not any(np.isnan(layer).any() for layer in values)

    def blocks(self) -> Iterator[tuple[slice, Layers, Bool[np.ndarray, "time row column"]]]:
        """Rows, their weights with zero where unobserved, and which were observed."""
        times, rows, columns = self.values.shape
        height = max(BLOCK_CELLS // (times * columns), 1)
        for first in range(0, rows, height):
            block = self.values[:, first : first + height].astype(float) / self.largest
            seen = ~np.isnan(block)
            if self.one_mode:
                own = np.arange(block.shape[1])
                seen[:, own, own + first] = False
            block[~seen] = 0
            yield slice(first, first + height), block if self.signed else np.sqrt(block, out=block), seen


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom > 0)


def _volumes(reader: _Reader, power: int) -> tuple[Float[np.ndarray, " time"], np.ndarray, np.ndarray]:
    """Each layer's weight, to this power, against the usual one of the pairs that it observes.

    Also which layers observe any pair, and the mean layer. With missing pairs the volumes and the usual
    weights depend on each other, so a few rounds alternate between them.
    """
    times = len(reader.values)
    volume, mean = np.ones(times), np.zeros(reader.values.shape[1:])
    for _ in range(1 if reader.complete else 4):
        total, usual, pairs = np.zeros((3, times))
        for rows, block, seen in reader.blocks():
            exposure, size = np.einsum("t,tij->ij", volume, seen), np.abs(block) ** power
            mean[rows] = _ratio(block.sum(0), exposure)
            total += size.sum((1, 2))
            usual += np.einsum("tij,ij->t", seen, _ratio(size.sum(0), exposure))
            pairs += seen.sum((1, 2))
        volume = _ratio(total, usual)
    return volume, pairs > 0, mean


def _directions(mean: Float[np.ndarray, "row column"], one_mode: bool) -> tuple[np.ndarray, np.ndarray]:
    """For rows and for columns: the constant direction, and those of the mean layer that are above noise."""
    centred = mean + np.diag(mean.mean(1)) if one_mode else mean.copy()
    centred -= centred.mean(0)
    centred -= centred.mean(1, keepdims=True)
    wide = centred if len(centred) <= centred.shape[1] else centred.T
    squares, vectors = np.linalg.eigh(wide @ wide.T)
    clear = np.count_nonzero(squares > NOISE_EDGE**2 * np.median(squares) + 1e-12 * squares[-1])
    vectors = vectors[:, ::-1][:, : min(np.clip(clear, FEWEST_DIRECTIONS, MOST_DIRECTIONS), len(wide) // 3)]
    vectors = vectors[:, squares[::-1][: vectors.shape[1]] > 1e-12 * (mean**2).sum()]
    first, second = (np.linalg.qr(np.c_[np.ones(len(x)), x])[0] for x in (vectors, wide.T @ vectors))
    return (first, second) if wide is centred else (second, first)


def _distances(points: Float[np.ndarray, "time ..."]) -> Distances:
    flat = points.reshape(len(points), -1)
    gram = flat @ flat.T
    return np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _nearest_seen(seen: Bool[np.ndarray, "time pair"]) -> Int[np.ndarray, "time pair"]:
    """The nearest layer that observes each pair, the earlier of two. For a pair never observed, the first."""
    times = len(seen)
    time = np.arange(times, dtype=np.int32)[:, None]
    last = np.maximum.accumulate(np.where(seen, time, -2 * times))
    coming = np.minimum.accumulate(np.where(seen, time, 3 * times)[::-1])[::-1]
    return np.where(time - last <= coming - time, last, coming) * seen.any(0)


def _sample(source: Int[np.ndarray, "pattern time"], weight: Float[np.ndarray, " pattern"]) -> Copies:
    """A systematic sample of the patterns, in proportion to their weights, with equal ones joined."""
    total = np.cumsum(weight + 1e-300)
    for size in (20 * PATTERNS, PATTERNS):
        picks = np.searchsorted(total, (np.arange(size) + 0.5) / size * total[-1])
        counts = Counter(source[pick].tobytes() for pick in picks)
        if len(counts) <= PATTERNS:
            break
    patterns = np.frombuffer(b"".join(counts), source.dtype).reshape(len(counts), -1)
    return Copies(patterns, np.array(list(counts.values())) / size * total[-1])


def _project(
    reader: _Reader, volume: np.ndarray, mean: np.ndarray, left: np.ndarray, right: np.ndarray
) -> tuple[Distances, Distances, Distances, Copies]:
    """Distances between the layers' R, their RW and U'R together, and their U'RW."""
    times = len(volume)
    whole, across, down = np.zeros((times, times)), np.zeros((times, times)), np.zeros(())
    copies = []
    for rows, block, seen in reader.blocks():
        seen &= (volume > 0)[:, None, None]
        block *= _ratio(np.ones(times), volume)[:, None, None]
        block -= mean[rows]
        block *= seen
        if not reader.complete:
            flat, source = block.reshape(times, -1), _nearest_seen(seen.reshape(times, -1))
            copies.append(_sample(source.T, _ratio((flat**2).sum(0), seen.sum(0).ravel())))
            block = np.take_along_axis(flat, source, 0).reshape(block.shape)
        whole += _distances(block)
        across += _distances(block @ right)
        down = down + left[rows].T @ block
    source, weight = np.arange(times)[None], np.ones(1)
    if copies:
        source, weight = _sample(*map(np.concatenate, zip(*copies, strict=True)))
    return whole, across + _distances(down), _distances(down @ right), Copies(source, weight / weight.sum())


def view_layers(values: Layers, symmetric: bool, one_mode: bool, as_they_are: bool = False) -> Views:
    """The views of these layers, in which NaN is unobserved. `as_they_are` takes no root of the weights."""
    reader = _Reader(values, one_mode, as_they_are)
    volume, observed, mean = _volumes(reader, 1)
    whole, projected, rules, copies = _project(reader, volume, mean, *_directions(mean, one_mode))

    _, block, seen = next(reader.blocks())
    levels = np.unique(np.append(block[seen][:: 1 + block.size // 100_000], 0))
    cells = 2 if symmetric else 1  # of one pair
    # A signed network may have a mean of zero, so its variation counts toward the unit.
    unit = float((mean**2).sum() + reader.signed * whole.mean() / 2) or 1.0
    # The root evens out a count's noise and the log a swell's. The cube root lies between, and three times
    # it moves by relative changes.
    level = 3 * np.cbrt(volume if reader.signed else _volumes(reader, 2)[0])
    return Views(
        ties=(whole - projected + rules) / unit,
        positions=(projected - 2 * rules) / unit,
        rules=rules / unit,
        volume=(level[:, None] - level) ** 2,
        observed=observed,
        divisor=volume,
        one_tie=cells * float(np.diff(levels).min() if len(levels) > 1 else 0) ** 2 / unit,
        n_pairs=(mean.size - one_mode * len(mean)) / cells,
        copies=copies,
    )


def similarity(values: Layers, one_mode: bool) -> Float[np.ndarray, "time time"]:
    """The correlation of any two layers over the pairs that both observe. NaN if either is constant."""
    sums = np.zeros((4, len(values), len(values)))
    for _, block, seen in _Reader(values, one_mode).blocks():
        flat, mask = block.reshape(len(block), -1), seen.reshape(len(block), -1).astype(float)
        sums += [mask @ mask.T, flat @ mask.T, flat**2 @ mask.T, flat @ flat.T]
    pairs, total, squares, products = sums
    spread = pairs * squares - total**2
    spread = np.where(spread > 1e-10 * pairs * squares, spread, np.nan)
    return ((pairs * products - total * total.T) / np.sqrt(spread * spread.T)).clip(-1, 1)
