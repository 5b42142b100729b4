"""From rows to layers: self-loops, repeated rows and the two directions of a pair.

One sort brings together the rows of each pair in each layer, so the work grows with the number of rows and
the dense array is touched only to be filled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.layers import Layers
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.times import Moments
from hmtm_jax.errors import InputError

# A table in which this share of the ties is listed both ways alike is a mirrored table with a few slips.
MIRRORED_SHARE = 0.9


@dataclass(frozen=True)
class Rows:
    """Ties as listed. `weight` is None when each counts as 1, and `origin` when no row has been left out."""

    layer: Int[np.ndarray, " row"]
    source: Int[np.ndarray, " row"]
    target: Int[np.ndarray, " row"]
    weight: Float[np.ndarray, " row"] | None
    moment: Moments
    locate: Callable[[int], str]
    origin: Int[np.ndarray, " row"] | None = None

    def keep(self, kept: Bool[np.ndarray, " row"]) -> "Rows":
        if kept.all():
            return self
        at = np.flatnonzero(kept)
        weight = None if self.weight is None else self.weight[at]
        origin = at if self.origin is None else self.origin[at]
        return Rows(
            self.layer[at], self.source[at], self.target[at], weight, self.moment[at], self.locate, origin
        )

    def place(self, row: int) -> str:
        return self.locate(int(row if self.origin is None else self.origin[row]))


class _Arcs(NamedTuple):
    """One entry for each direction of each pair in each layer, sorted by `key` = 2 x cell + direction."""

    key: Int[np.ndarray, " arc"]
    weight: Float[np.ndarray, " arc"]
    start: Int[np.ndarray, " arc"]  # where its rows begin in `order`
    order: Int[np.ndarray, " row"]


def build_layers(rows: Rows, n_layers: int, n_nodes: int, options: Options, notes: Notes) -> Layers:
    values = np.zeros((n_layers, n_nodes, n_nodes))
    if options.unlisted_pairs == "missing":
        values[:] = np.nan
        notes.add("Pairs with no row are unobserved.")
    _report_self_loops(rows, options, notes)
    _report_blank_weights(rows, notes)
    keys = _keys(rows, n_nodes)
    order, keys = _stable_sort(keys, skip=int((keys < 0).sum()))
    if len(keys):
        arcs = _combine_repeats(rows, keys, order, options.repeats, notes)
        cells, weights = _combine_directions(rows, arcs, options, notes)
        values.reshape(-1)[cells] = weights
    lower = np.tri(n_nodes, k=-1, dtype=bool)
    for layer in values:
        np.copyto(layer, layer.T, where=lower)
        np.fill_diagonal(layer, 0)
    return values


def _report_self_loops(rows: Rows, options: Options, notes: Notes) -> None:
    loops = rows.source == rows.target
    if not loops.any():
        return
    if options.self_loops == "error":
        raise InputError(
            f"In {rows.place(int(loops.argmax()))} a node is tied to itself, one of {count(loops.sum(), 'self-loop')}. "
            f"Correct them, or give {option('self_loops', 'drop')}."
        )
    notes.add(f"Dropped {count(loops.sum(), 'self-loop')}: the model has no ties of a node with itself.")


def _report_blank_weights(rows: Rows, notes: Notes) -> None:
    if rows.weight is not None and (blank := np.isnan(rows.weight).sum()):
        notes.add(
            f"The weight is blank or NA in {count(blank, 'row')}. Such a pair is unobserved in that layer, not zero."
        )


def _keys(rows: Rows, n_nodes: int) -> Int[np.ndarray, " row"]:
    """Twice the flat index of the row's upper-triangle cell, plus 1 if listed backwards; -1 for a self-loop."""
    keys = rows.layer.astype(np.int64)
    keys *= n_nodes
    keys += np.minimum(rows.source, rows.target)
    keys *= n_nodes
    keys += np.maximum(rows.source, rows.target)
    keys *= 2
    keys += rows.source > rows.target
    keys[rows.source == rows.target] = -1
    return keys


def _stable_sort(
    keys: Int[np.ndarray, " row"], skip: int
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " kept"]]:
    """The sorting order and the sorted keys, less the first `skip`. Overwrites `keys`.

    Sorting keys with the row number in their low bits is several times faster than argsort.
    """
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits > 62:
        order = np.argsort(keys, kind="stable")[skip:]
        return order, keys[order]
    keys <<= bits
    keys |= np.arange(len(keys), dtype=np.uint32 if bits <= 32 else np.int64)
    keys.sort()
    order = keys[skip:] & ((1 << bits) - 1)
    keys >>= bits
    return order, keys[skip:]


def _run_starts(keys: Int[np.ndarray, " row"]) -> Int[np.ndarray, " run"]:
    return np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))


def _combine_repeats(
    rows: Rows, keys: Int[np.ndarray, " row"], order: Int[np.ndarray, " row"], rule: str, notes: Notes
) -> _Arcs:
    starts = _run_starts(keys)
    if repeated := len(keys) - len(starts):
        if rule == "error":
            at = int(np.flatnonzero(keys[1:] == keys[:-1])[0])
            raise InputError(
                f"The pair in {rows.place(order[at])} is listed again for the same layer in {rows.place(order[at + 1])}, "
                f"one of {count(repeated, 'repeated row')}. Remove them, or give {option('repeats', 'sum')} or another rule."
            )
        notes.add(
            f"Found {count(repeated, 'repeated row')} (same pair, same layer), combined by {option('repeats', rule)}."
        )
    return _Arcs(keys[starts], _reduce(rows, order, starts, rule), starts, order)


def _reduce(
    rows: Rows, order: Int[np.ndarray, " row"], starts: Int[np.ndarray, " run"], rule: str
) -> Float[np.ndarray, " run"]:
    """Combine the weights in each run of `order`. First and last go by time, then by place in the table."""
    if rows.weight is None:
        return (
            np.diff(starts, append=len(order)).astype(np.float64) if rule == "sum" else np.ones(len(starts))
        )
    if len(starts) == len(order):
        return rows.weight[order]
    if rule in ("first", "last"):
        by_time = np.argsort(rows.moment, kind="stable")
        rank = np.empty_like(by_time)
        rank[by_time] = np.arange(len(by_time))
        return rows.weight[
            by_time[(np.minimum if rule == "first" else np.maximum).reduceat(rank[order], starts)]
        ]
    combined = {"max": np.maximum, "min": np.minimum}.get(rule, np.add).reduceat(rows.weight[order], starts)
    return combined / np.diff(starts, append=len(order)) if rule == "mean" else combined


def _combine_directions(
    rows: Rows, arcs: _Arcs, options: Options, notes: Notes
) -> tuple[Int[np.ndarray, " pair"], Float[np.ndarray, " pair"]]:
    """The flat upper-triangle index and the weight of each pair in each layer."""
    cells = arcs.key >> 1
    is_first = np.concatenate([[True], cells[1:] != cells[:-1]])
    back = np.flatnonzero(~is_first)  # the second arc of each pair that is listed both ways
    two_way = back - 1 - np.arange(len(back))  # those pairs, among all pairs
    weights = arcs.weight[is_first]
    one, other = arcs.weight[back - 1], arcs.weight[back]
    listed = (
        f"{len(back):,} of {count(len(weights), 'pair')} (counted per layer) are listed in both directions"
    )
    rule = options.directed
    if rule not in ("auto", "error"):
        if options.unlisted_pairs == "zero":
            weights = combine_two(weights, np.zeros(1), rule)
        weights[two_way] = combine_two(one, other, rule)
        notes.add(f"{listed}. The directions were combined by {option('directed', rule)}.")
    elif len(back):
        alike = np.isclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
        if rule == "error" and not alike.all():
            at = back[alike.argmin()]
            raise InputError(
                f"The data is directed: {rows.place(arcs.order[arcs.start[at - 1]])} and "
                f"{rows.place(arcs.order[arcs.start[at]])} list one pair both ways with different weights. "
                f"Give {option('directed', 'sum')}, 'mean', 'max' or 'min'."
            )
        if rule == "error" or _is_mirrored(rows, arcs, back, alike, np.count_nonzero(weights)):
            weights[two_way] = np.where(
                np.isnan(one), other, np.where(np.isnan(other), one, (one + other) / 2)
            )
            _report_mirrored(listed, int((~alike).sum()), len(weights) - len(back), notes)
        else:
            weights[two_way] = _pool(rows, arcs, is_first, back, two_way, options.repeats)
            pooled = "sum" if options.repeats == "error" else options.repeats
            notes.add(
                f"{listed}, and not as mirror images. The model is undirected, so each pair has the {pooled} of its "
                f"rows in either direction; {option('directed', 'mean')}, 'max' or 'min' does otherwise."
            )
    return cells[is_first], weights


def combine_two(
    one: Float[np.ndarray, "*shape"], other: Float[np.ndarray, "*#shape"], rule: str
) -> Float[np.ndarray, "*shape"]:
    """One weight from the two directions of a tie. It is unobserved if either is."""
    combined = {"max": np.maximum, "min": np.minimum}.get(rule, np.add)(one, other)
    return combined / 2 if rule == "mean" else combined


def _pool(
    rows: Rows,
    arcs: _Arcs,
    is_first: Bool[np.ndarray, " arc"],
    back: Int[np.ndarray, " both"],
    two_way: Int[np.ndarray, " both"],
    rule: str,
) -> Float[np.ndarray, " both"]:
    """Combine the rows of both directions as if they were repeats of one."""
    if rule in ("mean", "first", "last"):
        return _reduce(rows, arcs.order, arcs.start[is_first], rule)[two_way]
    return combine_two(arcs.weight[back - 1], arcs.weight[back], rule)


def _is_mirrored(
    rows: Rows, arcs: _Arcs, back: Int[np.ndarray, " both"], alike: Bool[np.ndarray, " both"], n_ties: int
) -> bool:
    """Whether the second direction repeats the first and does not add to it.

    It does if nearly every tie is listed both ways with the same weight at the same times, or if all
    those listed both ways are, with weights too varied for that to be chance.
    """
    weights = arcs.weight[back]
    tied = weights != 0
    all_alike = rows.weight is not None and alike.all() and len(np.unique(weights[tied][:1000])) >= 3
    if not all_alike and (alike & tied).sum() < MIRRORED_SHARE * n_ties:
        return False
    when = np.add.reduceat(pd.util.hash_array(rows.moment)[arcs.order], arcs.start)
    mirrored = alike & (when[back] == when[back - 1])
    return bool((all_alike and mirrored.all()) or (mirrored & tied).sum() >= MIRRORED_SHARE * n_ties)


def _report_mirrored(listed: str, unlike: int, one_way: int, notes: Notes) -> None:
    sentence = (
        f"{listed}. They mirror each other, so each was counted once; {option('directed', 'sum')} adds them."
    )
    if unlike or one_way:
        notes.warn(
            f"{sentence} Check the exceptions: {one_way:,} listed one way were kept as they are, and {unlike:,} "
            "whose directions differ were averaged."
        )
    else:
        notes.add(sentence)
