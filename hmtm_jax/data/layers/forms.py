"""The steps of reading that differ between an array of layers and a `SparseStack`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.layers.checks import Layers
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import UFUNCS, Ties
from hmtm_jax.stacks import SparseStack

AnyLayers = Layers | SparseStack
# The nodes of two modes are numbered together, the rows first.
Presence = Bool[np.ndarray, "time node"]


def layer_sums(layers: AnyLayers) -> Float[np.ndarray, " time"]:
    """Over the observed cells, so an undirected tie counts twice."""
    if isinstance(layers, SparseStack):
        ties = layers.ties
        return layers.cells_per_pair * np.array(
            [ties.data[a:b].sum(dtype=float) for a, b in pairwise(ties.indptr)]
        )
    return np.array([np.nansum(layer, dtype=np.float64) for layer in layers])


def tied_nodes(layers: AnyLayers, two_mode: bool | None) -> Presence:
    """Which nodes have a tie, in either direction."""
    if isinstance(layers, SparseStack):
        times, height, width = layers.shape
        tied = np.zeros((times, height + width * layers.two_mode), bool)
        for nodes, pairs in zip(tied, np.split(layers.ties.indices, layers.ties.indptr[1:-1]), strict=True):
            nodes[layers.rows[pairs]] = nodes[-width:][layers.columns[pairs]] = True
        return tied
    join = np.append if two_mode else np.logical_or
    return np.array([join(tied.any(axis=1), tied.any(axis=0)) for tied in (np.abs(x) > 0 for x in layers)])


def some_layers(layers: AnyLayers, times: slice | Int[np.ndarray, " chosen"]) -> AnyLayers:
    return layers.take(times) if isinstance(layers, SparseStack) else layers[times]


def some_nodes(layers: AnyLayers, kept: Sequence[int], two_mode: bool | None) -> AnyLayers:
    """The layers among these nodes, in this order."""
    if not isinstance(layers, SparseStack):
        return among(layers, kept, two_mode)
    sides = _sides(kept, layers.shape[1], two_mode)
    places = [np.full(size, -1, np.int32) for size in layers.shape[1:]]
    for place, side in zip(places, sides, strict=True):
        place[side] = np.arange(len(side))
    rows = rows_of(layers)
    rows = replace(rows, source=places[0][rows.source], target=places[1][rows.target])
    rows, shape = rows.keep((rows.source >= 0) & (rows.target >= 0)), (len(layers), *map(len, sides))
    ties = Ties.of(rows, shape, "sum", folded=layers.symmetric, two_mode=layers.two_mode)  # type: ignore[arg-type]
    return stack_like(layers, ties, None if layers.present is None else layers.present[:, list(kept)])


def among(values: Layers, kept: Sequence[int], two_mode: bool | None) -> Layers:
    return values[np.ix_(np.arange(len(values)), *_sides(kept, values.shape[1], two_mode))]


def _sides(kept: Sequence[int], height: int, two_mode: bool | None) -> list[Int[np.ndarray, " kept"]]:
    nodes = np.array(kept, dtype=int)
    return [nodes[nodes < height], nodes[nodes >= height] - height] if two_mode else [nodes, nodes]


def without(layers: AnyLayers, absent: Bool[np.ndarray, "time #node"], two_mode: bool | None) -> AnyLayers:
    """With the ties of these nodes unobserved. An array is changed in place if it is writeable."""
    absent = np.broadcast_to(absent, (len(layers), layers.shape[1] + layers.shape[2] * bool(two_mode)))
    if isinstance(layers, SparseStack):
        return layers.given(~absent if layers.present is None else layers.present & ~absent)
    values = layers if layers.flags.writeable else layers.copy()
    for layer, gone in zip(values, absent, strict=True):
        layer[gone[: len(layer)]] = layer[:, gone[-layer.shape[1] :]] = np.nan
        if not two_mode:
            np.fill_diagonal(layer, 0)
    return values


def has_negative(layers: AnyLayers) -> bool:
    return layers.extremes[0] < 0 if isinstance(layers, SparseStack) else any((x < 0).any() for x in layers)


def reweighted(layers: AnyLayers, change: Callable[[np.ndarray], object]) -> AnyLayers:
    """`change` works in place, and keeps zeros as the only zeros. A read-only array is copied first."""
    if isinstance(layers, SparseStack):
        change((ties := layers.ties.copy()).data)
        return replace(layers, ties=ties)
    change(values := layers if layers.flags.writeable else layers.copy())
    return values


def merged(layers: AnyLayers, groups: Sequence[Int[np.ndarray, " member"]], rule: str) -> AnyLayers:
    """A layer for each group of layers, by a rule of `repeats`. What any of them misses is unobserved."""
    if rule in ("first", "last", "error"):
        return some_layers(layers, np.array([group[-1 if rule == "last" else 0] for group in groups]))
    if not isinstance(layers, SparseStack):
        return np.stack([getattr(layers[group], rule)(axis=0) for group in groups])
    sizes, period = np.array(list(map(len, groups))), np.empty(len(layers), np.int32)
    period[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), sizes)
    rows, shape = rows_of(layers), (len(groups), *layers.shape[1:])
    rows = replace(rows, layer=period[rows.layer])
    kind = {"folded": layers.symmetric, "two_mode": layers.two_mode}
    ties = Ties.of(rows, shape, "sum" if rule == "mean" else rule, **kind)
    if rule == "mean":
        ties = replace(ties, weight=ties.weight / sizes[ties.time])
    elif rule in UFUNCS:
        has_zero = Ties.of(replace(rows, weight=None), shape, "sum", **kind).weight < sizes[ties.time]
        UFUNCS[rule](ties.weight, 0, out=ties.weight, where=has_zero)
    present = None if layers.present is None else np.array([layers.present[one].all(0) for one in groups])
    return stack_like(layers, ties, present)


def rows_of(stack: SparseStack) -> Rows:
    time, row, column, weight = stack.listed()
    return Rows(time, row, column, weight, time, str)


def stack_like(old: SparseStack, ties: Ties, present: Presence | None) -> SparseStack:
    """New ties in the precision of the old ones."""
    return replace(ties, weight=ties.weight.astype(old.dtype, copy=False)).sparse().given(present)


def sparse_form(values: Layers, symmetric: bool, two_mode: bool) -> SparseStack | None:
    """None if a tie is unobserved though both its nodes are present."""
    present, found = [], []
    for time, layer in enumerate(values):
        seen = ~np.isnan(layer)
        if not two_mode:
            np.fill_diagonal(seen, False)
        sides = seen.any(axis=1), seen.any(axis=0)
        present.append(np.append(*sides) if two_mode else np.logical_or(*sides))
        height, width = (side.sum() for side in (sides if two_mode else [present[-1]] * 2))
        if np.count_nonzero(seen) < height * (width - (not two_mode)):
            return None
        tied = seen & (layer != 0)
        row, column = np.nonzero(np.triu(tied) if symmetric else tied)
        found.append((np.full(len(row), time), row, column, layer[row, column]))
    listed = map(np.concatenate, zip(*found, strict=True))
    stack = SparseStack.of(values.shape, *listed, symmetric=symmetric, two_mode=two_mode)
    return stack.given(np.array(present))
