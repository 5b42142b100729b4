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

from hmtm_jax.churn.cells import THIN, Cells, ratio
from hmtm_jax.churn.copies import Copies, nearest_seen
from hmtm_jax.churn.directions import Basis, directions
from hmtm_jax.churn.effects import Effects
from hmtm_jax.stacks import Block, LayerStack
from hmtm_jax.stacks.interface import BLOCK_CELLS, Field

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
        stack = cells.stack
        sums = np.zeros((4, len(stack), len(stack)))
        for block in cells.blocks():
            values, products = block.values, block.values @ block.values.T
            sums[-1] += products
            if block.seen is None:
                sums[:-1] += np.array([values.sum(1), cells.sizes(block).sum(1), products.diagonal()])[
                    ..., None
                ]
            else:
                shared = block.seen.T.astype(float)
                sums[:-1] += [term @ shared for term in (values, cells.sizes(block), values**2)]
        return cls(stack.shared_cells(), *(stack.cells_per_pair * sums))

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


def distances_of(gram: Distances) -> Distances:
    return np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _between(points: Float[np.ndarray, "time ..."]) -> Distances:
    flat = points.reshape(len(points), -1)
    return distances_of(flat @ flat.T)


def _filled(block: Block, volume: Float[np.ndarray, " time"], mean: Field) -> tuple[Block, Copies, float]:
    """R for some pairs, with copies where they are unobserved; those copies; and the pairs' noise."""
    assert block.seen is not None
    rest = (block.values - volume[:, None] * mean[block.pairs]) * (
        block.seen / np.maximum(volume, THIN)[:, None]
    )
    source, noise = nearest_seen(block.seen), ratio((rest**2).sum(0), block.seen.sum(0))
    return block._replace(values=np.take_along_axis(rest, source, 0)), Copies.of(source.T, noise), noise.sum()


def _parts(
    image: Float[np.ndarray, "time node direction"], basis: Basis, usual: Float[np.ndarray, "node direction"]
) -> Float[np.ndarray, "3 time time"]:
    """The positions, the activity and the rules in one side's RU, whose mean layer gives `usual`."""
    rules, moved, activity = basis.T @ image, np.zeros(()), np.zeros(())
    usual = ratio(usual, np.linalg.norm(usual, axis=1, keepdims=True))
    step = max(BLOCK_CELLS // image[:, 0].size, 1)
    for nodes in (slice(first, first + step) for first in range(0, len(basis), step)):
        side = image[:, nodes] - basis[nodes] @ rules
        moved = moved + _between(side)
        activity = activity + _between(np.einsum("tnd,nd->tn", side, usual[nodes]))
    return np.array([moved - activity, activity, _between(rules)])


def _shape(
    cells: Cells, products: Distances, volume: Float[np.ndarray, " time"], mean: Field
) -> tuple[dict[str, Distances], Copies]:
    """The orthogonal parts. A thin layer is drawn toward the mean, since it says little of the shape.

    Complete layers are multiplied as they are, and the mean is taken off the products.
    """
    stack, times, layer = cells.stack, len(volume), cells.stack.matrix(mean)
    left, right = directions(stack, mean)
    sides = [(left, right, layer @ right)] + ([] if stack.symmetric else [(right, left, layer.T @ left)])
    images = [np.zeros((times, *usual.shape)) for *_, usual in sides]
    whole, overlap, patterns = np.zeros((times, times)), np.zeros(times), []
    for block in cells.blocks():
        if block.seen is None:
            overlap += stack.cells_per_pair * (block.values @ mean[block.pairs])
        else:
            block, sample, noise = _filled(block, volume, mean)
            patterns.append((sample.source, sample.share * noise))
            whole += stack.cells_per_pair * _between(block.values)
        for number, ((_, vectors, _), image) in enumerate(zip(sides, images, strict=True)):
            stack.add_products(block, vectors, image, transposed=number > 0)
    if stack.complete:
        divisor, copies = np.maximum(volume, THIN), Copies(np.arange(times)[None], np.ones(1))
        shared = np.outer(volume, overlap - volume * stack.cells_per_pair * (mean @ mean) / 2)
        whole = distances_of((products - shared - shared.T) / divisor / divisor[:, None])
        for (*_, usual), image in zip(sides, images, strict=True):
            for own, size, by in zip(image, volume, divisor, strict=True):
                own[:] = (own - size * usual) / by
    else:
        copies = Copies.of(*map(np.concatenate, zip(*patterns, strict=True)))
    found = [_parts(image, basis, usual) for (basis, _, usual), image in zip(sides, images, strict=True)]
    positions, activity, rules = (found[0] + found[-1]) / [[[1]], [[1]], [[2]]]  # both sides share the rules
    return dict(
        zip(SHAPE, (whole - positions - activity - rules, positions, activity, rules), strict=True)
    ), copies


def _euclidean(distances: Distances) -> Distances:
    """The nearest distances that points can have. Those measured on different pairs may not be such."""
    centred = distances - distances.mean(0)
    values, vectors = np.linalg.eigh((centred.mean(1, keepdims=True) - centred) / 2)
    return distances_of((vectors * values.clip(0)) @ vectors.T)


def view_layers(
    stack: LayerStack,
    times: Int[np.ndarray, " time"],
    common_scale: bool = False,
    effects: Effects | None = None,
) -> Views:
    """The views of these layers. With `effects`, they are what the covariates leave."""
    cells = Cells(stack, as_they_are=effects is not None)
    moments = _Moments.of(cells)
    volume = _volumes(moments.size)
    mean = cells.mean * ratio(np.trace(moments.size), volume @ np.diag(moments.pairs))  # at the usual volume
    distances, copies = _shape(cells, moments.products, volume, mean)
    # A signed network may have a mean of zero, so its variation counts toward the unit.
    energy = stack.cells_per_pair * (mean @ mean)
    unit = float(energy + cells.signed * np.mean(list(distances.values())) * len(SHAPE) / 2) or 1.0
    distances = {name: view / unit for name, view in distances.items()}

    alike = np.nan_to_num(moments.correlation())
    np.fill_diagonal(alike, 1)
    distances["pattern"] = 1 - alike if stack.complete else _euclidean(1 - alike)
    if not common_scale:
        # Relative changes, but those among thin layers count for little.
        distances["volume"] = _between(
            np.log((volume if cells.signed else _volumes(moments.squares)) + THIN**2)
        )
    if effects is not None:
        distances["effects"] = _between(effects.series)
    copies_of_a_pair = 2 if stack.symmetric else 1
    return Views(
        distances={name: view.clip(0) for name, view in distances.items()},
        times=times,
        volume=volume,
        effect_variance=None if effects is None else effects.variance,
        one_tie=copies_of_a_pair * cells.smallest_change() ** 2 / unit,
        n_pairs=stack.layer_cells / copies_of_a_pair,
        copies=copies,
    )


def similarity(stack: LayerStack) -> Float[np.ndarray, "time time"]:
    """The correlation of any two layers over the pairs that both observe. NaN if either is constant."""
    return _Moments.of(Cells(stack, evened=False)).correlation()
