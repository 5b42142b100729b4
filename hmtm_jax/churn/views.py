"""Views of how far apart any two layers are. All later steps read only these T x T matrices.

Each layer is divided by its volume. The leading directions U of the mean layer then cut what is left, R, into
orthogonal parts: the rules U'RU; the rest of RU, which is activity where it stretches a node's usual row and
position where it turns it; and the remaining ties. A change of groups is thinly spread over all pairs, but
stands out in the first parts. The directions come from the mean alone, which says nothing of any contrast
over time, so choosing them flatters no break.

The views need only inner products of layers, and each layer's product with a few directions.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.churn.cells import THIN, Cells, Layers, ratio
from hmtm_jax.churn.copies import Copies, nearest_seen
from hmtm_jax.churn.effects import Effects

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 2, 6  # besides the constant one; more would dilute the positions
NOISE_EDGE = 2.6  # singular values of noise end at 2.5 times their median, by the quarter-circle law

SHAPE = ("ties", "positions", "activity", "rules")  # the orthogonal parts
VIEWS = (*SHAPE, "pattern", "volume", "effects")  # the pattern is one less the layers' correlation

Distances = Float[np.ndarray, "time time"]


class Views(NamedTuple):
    """Squared distances between layers. The shape's are in units of the mean layer's sum of squares."""

    distances: dict[str, Distances]
    times: Int[np.ndarray, " time"]  # in usual steps
    volume: Float[np.ndarray, " time"]  # over the usual one
    effect_variance: Float[np.ndarray, " time"] | None
    one_tie: float  # the distance that the smallest possible change of one pair makes
    n_pairs: float
    copies: Copies

    @property
    def shape(self) -> Distances:
        """Between whole layers of equal volume."""
        return np.sum([self.distances[name] for name in SHAPE], 0)

    def within(self, span: slice) -> "Views":
        """Those of a run of layers."""
        return self._replace(
            distances={name: view[span, span] for name, view in self.distances.items()},
            times=self.times[span],
            volume=self.volume[span],
            effect_variance=None if self.effect_variance is None else self.effect_variance[span],
            copies=self.copies.within(span),
        )


class _Moments(NamedTuple):
    """Sums over the pairs that two layers both observe. All but `products` are of the row's layer."""

    pairs: Distances
    total: Distances
    size: Distances
    squares: Distances
    products: Distances

    @classmethod
    def of(cls, cells: Cells) -> "_Moments":
        times = len(cells.layers)
        sums = np.zeros((5, times, times))
        for _, block, seen in cells.blocks():
            flat, mask = block.reshape(times, -1), seen.reshape(times, -1)
            shared = mask[: 1 if cells.complete else times].T.astype(float)
            for total, term in zip(sums, (mask, flat, np.abs(flat), flat**2), strict=False):
                total += term @ shared
            sums[-1] += flat @ flat.T
        return cls(*sums)

    def correlation(self) -> Distances:
        """NaN if either layer is constant."""
        spread = self.pairs * self.squares - self.total**2
        spread = np.sqrt(np.where(spread > 1e-10 * self.pairs * self.squares, spread, np.nan))
        return ((self.pairs * self.products - self.total * self.total.T) / spread / spread.T).clip(-1, 1)


def _volumes(sums: Distances) -> Float[np.ndarray, " time"]:
    """Each layer's volume over the usual one. Layers are compared on the pairs that both observe."""
    volume = np.ones(len(sums))
    for _ in range(8):  # complete layers need one round, and others gain a digit or so in each
        volume = ratio(sums @ volume, sums.sum(0))
    return volume / np.quantile(volume[volume > 0], 0.75) if volume.any() else volume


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


def distances_of(gram: Distances) -> Distances:
    return np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _between(points: Float[np.ndarray, "time ..."]) -> Distances:
    flat = points.reshape(len(points), -1)
    return distances_of(flat @ flat.T)


def _shape(
    cells: Cells, volume: Float[np.ndarray, " time"], mean: Float[np.ndarray, "row column"]
) -> tuple[dict[str, Distances], Copies]:
    """The orthogonal parts. A thin layer is drawn toward the mean, since it says little of the shape."""
    times, (left, right) = len(volume), _directions(mean, cells.one_mode)
    whole, across, down, patterns = np.zeros((times, times)), [], np.zeros(()), []
    for rows, block, seen in cells.blocks():
        block -= volume[:, None, None] * mean[rows]
        block *= seen / np.maximum(volume, THIN)[:, None, None]
        if not cells.complete:
            flat, source = block.reshape(times, -1), nearest_seen(seen.reshape(times, -1))
            noise = ratio((flat**2).sum(0), seen.sum(0).ravel())
            sample = Copies.of(source.T, noise)
            patterns.append((sample.source, sample.share * noise.sum()))
            block = np.take_along_axis(flat, source, 0).reshape(block.shape)
        whole += _between(block)
        across.append(block @ right)
        down = down + block.mT @ left[rows]
    rules = down.mT @ right
    sides = (np.hstack(across) - left @ rules, mean @ right), (down - right @ rules.mT, mean.T @ left)
    moved = np.sum([_between(side) for side, _ in sides], 0)
    stretches = [ratio((side * usual).sum(2), np.linalg.norm(usual, axis=1)) for side, usual in sides]
    activity = _between(np.hstack(stretches))
    parts = whole - moved - _between(rules), moved - activity, activity, _between(rules)
    complete = Copies(np.arange(times)[None], np.ones(1))
    copies = Copies.of(*map(np.concatenate, zip(*patterns, strict=True))) if patterns else complete
    return dict(zip(SHAPE, parts, strict=True)), copies


def _euclidean(distances: Distances) -> Distances:
    """The nearest distances that points can have. Those measured on different pairs may not be such."""
    centred = distances - distances.mean(0)
    values, vectors = np.linalg.eigh((centred.mean(1, keepdims=True) - centred) / 2)
    return distances_of((vectors * values.clip(0)) @ vectors.T)


def view_layers(
    layers: Layers,
    times: Int[np.ndarray, " time"],
    symmetric: bool,
    one_mode: bool,
    common_scale: bool = False,
    effects: Effects | None = None,
) -> Views:
    """The views of these layers. With `effects`, they are what the covariates leave."""
    cells = Cells(layers, one_mode, as_they_are=effects is not None)
    moments = _Moments.of(cells)
    volume = _volumes(moments.size)
    mean = cells.mean * ratio(np.trace(moments.size), volume @ np.diag(moments.pairs))  # at the usual volume
    distances, copies = _shape(cells, volume, mean)
    # A signed network may have a mean of zero, so its variation counts toward the unit.
    unit = float((mean**2).sum() + cells.signed * np.mean(list(distances.values())) * len(SHAPE) / 2) or 1.0
    distances = {name: view / unit for name, view in distances.items()}

    alike = np.nan_to_num(moments.correlation())
    np.fill_diagonal(alike, 1)
    distances["pattern"] = 1 - alike if cells.complete else _euclidean(1 - alike)
    if not common_scale:
        # Relative changes, but those among thin layers count for little.
        distances["volume"] = _between(
            np.log((volume if cells.signed else _volumes(moments.squares)) + THIN**2)
        )
    if effects is not None:
        distances["effects"] = _between(effects.series)
    copies_of_a_pair = 2 if symmetric else 1
    return Views(
        distances={name: view.clip(0) for name, view in distances.items()},
        times=times,
        volume=volume,
        effect_variance=None if effects is None else effects.variance,
        one_tie=copies_of_a_pair * cells.smallest_change() ** 2 / unit,
        n_pairs=(mean.size - one_mode * len(mean)) / copies_of_a_pair,
        copies=copies,
    )


def similarity(layers: Layers, one_mode: bool) -> Float[np.ndarray, "time time"]:
    """The correlation of any two layers over the pairs that both observe. NaN if either is constant."""
    return _Moments.of(Cells(layers, one_mode, evened=False)).correlation()
