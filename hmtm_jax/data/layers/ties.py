"""From rows to layers: self-loops, repeated rows and the two directions of a pair.

The rows are accumulated into directed layers, which are then made symmetric one at a time.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.layers.checks import Layer, Layers
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.threads import in_threads
from hmtm_jax.errors import InputError

Listed = Bool[np.ndarray, "time node node"]

# A table in which this share of the ties is listed both ways alike is a mirrored table with a few slips.
MIRRORED_SHARE = 0.9
# The share of the weight that the other direction does not match, beyond which a note is due.
MUCH_ASYMMETRY = 0.25
_UFUNCS = {"max": np.maximum, "min": np.minimum}


def build_layers(rows: Rows, shape: tuple[int, int, int], options: Options, notes: Notes) -> Layers:
    n_loops = 0 if options.two_mode else _report_self_loops(rows, options, notes)
    weight = rows.weight
    if weight is not None and weight.dtype.kind == "f" and (blank := np.count_nonzero(np.isnan(weight))):
        notes.add(
            f"The weight is missing in {count(blank, 'row')}. Such a pair is unobserved there, not zero."
        )
    values = np.empty(shape)
    in_threads(lambda layer: layer.fill(0), list(values), values.size)  # fresh memory is slow to touch
    listed = np.zeros(values.shape, dtype=bool)
    _accumulate(values, listed, rows, options)
    n_arcs = int(np.count_nonzero(listed))
    _report_repeats(rows, len(rows.layer) - n_loops - n_arcs, shape, options, notes)
    if not options.two_mode and options.directed != "keep":
        _join_directions(values, listed, n_arcs, rows, options, notes)
    elif options.unlisted_pairs == "missing":
        values[~listed & (options.two_mode or ~np.eye(shape[1], dtype=bool))] = np.nan
    if options.unlisted_pairs == "missing":
        notes.add("Pairs with no row are unobserved.")
    return values


def _join_directions(
    values: Layers, listed: Listed, n_arcs: int, rows: Rows, options: Options, notes: Notes
) -> None:
    n_two_way = sum(in_threads(lambda x: int(np.count_nonzero(x & x.T)) // 2, list(listed), values.size))
    rule = options.directed
    if rule == "auto":
        rule = "mirrored" if n_two_way and _is_mirrored(values, listed, rows, options) else "pooled"
    if rule not in ("mirrored", "error"):
        point_out_asymmetry(values, notes)
    if rule == "pooled" and n_two_way and options.repeats not in ("sum", "error"):
        values[:] = 0
        one_way = replace(
            rows, source=np.minimum(rows.source, rows.target), target=np.maximum(rows.source, rows.target)
        )
        _accumulate(values, listed, one_way, options)

    def join(time: int) -> int:
        layer, is_listed, n_unlike = values[time], listed[time], 0
        if rule in ("mirrored", "error"):
            unlike = is_listed & is_listed.T & ~_alike(layer, layer.T)
            if rule == "error" and unlike.any():
                _refuse_directed(rows, time, *np.argwhere(unlike)[0])
            n_unlike = int(np.count_nonzero(unlike)) // 2
        _symmetrise(layer, is_listed, rule, options.unlisted_pairs == "missing")
        return n_unlike

    n_unlike = sum(in_threads(join, range(len(values)), values.size))
    _report_directions(
        Counter(pairs=n_arcs - n_two_way, two_way=n_two_way, unlike=n_unlike), rule, options, notes
    )


def point_out_asymmetry(arcs: Layers, notes: Notes) -> None:
    """Judged from a few layers. Where no pair ever runs both ways, the ties were only listed once."""
    sample = [np.nan_to_num(arcs[at]) for at in np.unique(np.linspace(0, len(arcs) - 1, 4).astype(int))]
    ever = np.logical_or.reduce([layer != 0 for layer in sample])
    np.fill_diagonal(ever, False)
    if not (ever & ever.T).any():
        return
    unmatched = sum(np.abs(layer - layer.T).sum() for layer in sample) / 2
    if unmatched > MUCH_ASYMMETRY * sum(
        np.abs(layer).sum() - np.abs(layer.diagonal()).sum() for layer in sample
    ):
        notes.add(
            "Much of the weight runs one way only, which combining the directions hides. If the ties have a "
            f"direction, {option('directed', 'keep')} keeps it."
        )


def _accumulate(values: Layers, listed: Listed, rows: Rows, options: Options) -> None:
    """Combine the rows of each cell into `values`, which starts as zeros, and mark the cell in `listed`."""
    rule, flat = options.repeats, values.reshape(-1)
    if rule in ("first", "last"):
        by_time = np.argsort(rows.moment, kind="stable")
        rows = rows.take(by_time if rule == "last" else by_time[::-1])

    def weights(part: slice) -> Float[np.ndarray, " block"] | float:
        return 1.0 if rows.weight is None else rows.weight[part].astype(np.float64, copy=False)

    all_positive = rows.weight is None or rows.weight.min(initial=1) > 0
    for part, cells in rows.cells(values.shape):
        if not all_positive:
            listed.reshape(-1)[cells] = True
        if rule in ("sum", "mean"):
            np.add.at(flat, cells, weights(part))
        else:
            flat[cells] = weights(part)  # where a cell repeats, its last row stays
    if all_positive:  # then the values show which cells are listed, which saves a scattered write
        np.greater(values, 0, out=listed)
    if rule in _UFUNCS:
        for part, cells in rows.cells(values.shape):
            with np.errstate(invalid="ignore"):
                _UFUNCS[rule].at(flat, cells, weights(part))
    if rule == "mean":
        sizes = np.zeros(len(flat), dtype=np.int32)
        for _, cells in rows.cells(values.shape):
            np.add.at(sizes, cells, np.int32(1))
        flat /= np.maximum(sizes, 1, out=sizes)
    if not options.two_mode:
        diagonal = np.arange(values.shape[1])
        values[:, diagonal, diagonal] = listed[:, diagonal, diagonal] = 0


def combine_two(
    one: Float[np.ndarray, "*shape"], other: Float[np.ndarray, "*#shape"], rule: str
) -> Float[np.ndarray, "*shape"]:
    """One weight from the two directions of a tie. It is unobserved if either is."""
    combined = _UFUNCS.get(rule, np.add)(one, other)
    return combined / 2 if rule == "mean" else combined


def _symmetrise(
    layer: Layer, listed: Bool[np.ndarray, "node node"], rule: str, unlisted_missing: bool
) -> None:
    """In place. `rule` is a choice of `directed`, or what "auto" came to: "mirrored" or "pooled"."""
    if rule in ("pooled", "sum"):
        layer += layer.T
    elif rule in ("mirrored", "error"):
        known = np.where(listed, layer, np.nan)
        layer[:] = np.where(listed | listed.T, np.fmin(known, known.T) / 2 + np.fmax(known, known.T) / 2, 0)
    else:
        one_way = np.where(listed, layer, layer.T) if unlisted_missing else layer
        layer[:] = combine_two(one_way, one_way.T, rule)
    if unlisted_missing:
        layer[~(listed | listed.T)] = np.nan
        np.fill_diagonal(layer, 0)


def _alike(
    one: Float[np.ndarray, "*shape"], other: Float[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    return (np.abs(one - other) <= 1e-6 * np.abs(other)) | (np.isnan(one) & np.isnan(other))


def _is_mirrored(values: Layers, listed: Listed, rows: Rows, options: Options) -> bool:
    """Whether the second direction of a pair repeats the first and does not add to it.

    It does if nearly every tie is listed both ways with the same weight at the same times, or if all
    those listed both ways are, with weights too varied for that to be chance.
    """
    weighted = rows.weight is not None
    if not _weights_mirror(values, listed, weighted):
        return False
    if options.every is None:
        return True
    when = np.zeros(values.shape, dtype=np.uint16)  # a checksum of the times of each cell's rows
    for part, cells in rows.cells(values.shape):
        np.add.at(when.reshape(-1), cells, pd.util.hash_array(rows.moment[part]).astype(np.uint16))
    return _weights_mirror(values, listed, weighted, when)


def _weights_mirror(
    values: Layers, listed: Listed, weighted: bool, when: Int[np.ndarray, "time node node"] | None = None
) -> bool:
    """Cells are counted, so each pair counts twice. Stops as soon as the answer can only be no."""
    ties = mirrored_ties = 0
    all_mirrored = weighted
    varied: set[float] = set()
    unread = int(np.count_nonzero(listed))
    for time, (layer, is_listed) in enumerate(zip(values, listed, strict=True)):
        both, tied = is_listed & is_listed.T, layer != 0
        mirrored = both & _alike(layer, layer.T)
        if when is not None:
            mirrored &= when[time] == when[time].T
        ties += int(np.count_nonzero(tied | tied.T))
        mirrored_ties += int(np.count_nonzero(mirrored & tied))
        all_mirrored = all_mirrored and np.array_equal(mirrored, both)
        if all_mirrored and len(varied) < 3:
            varied.update(np.unique(layer[both & (np.abs(layer) > 0)])[:3])
        unread -= int(np.count_nonzero(is_listed))
        if not all_mirrored and mirrored_ties + unread < MIRRORED_SHARE * (ties + unread):
            return False
    return (all_mirrored and len(varied) >= 3) or mirrored_ties >= MIRRORED_SHARE * ties


def _refuse_directed(rows: Rows, time: int, one: int, other: int) -> None:
    places = [
        rows.place(int(np.argmax((rows.layer == time) & (rows.source == source) & (rows.target == target))))
        for source, target in ((one, other), (other, one))
    ]
    raise InputError(
        f"The data is directed: {' and '.join(places)} list one pair both ways with different weights. "
        f"Give {option('directed', 'keep')}, or combine them by 'sum', 'mean', 'max' or 'min'."
    )


def _report_self_loops(rows: Rows, options: Options, notes: Notes) -> int:
    loops = rows.source == rows.target
    if not loops.any():
        return 0
    found = count(np.count_nonzero(loops), "self-loop")
    if options.self_loops == "error":
        raise InputError(
            f"In {rows.place(int(loops.argmax()))} a node is tied to itself ({found} in all). Correct the "
            f"data, or give {option('self_loops', 'drop')}."
        )
    notes.add(f"Dropped {found}: the model has no ties of a node with itself.")
    return int(np.count_nonzero(loops))


def _report_repeats(
    rows: Rows, repeated: int, shape: tuple[int, ...], options: Options, notes: Notes
) -> None:
    if not repeated:
        return
    found = count(repeated, "repeated row")
    if options.repeats == "error":
        cells = np.concatenate([cells for _, cells in rows.cells(shape)])
        again = int(
            np.argmax(pd.Index(cells).duplicated() & (options.two_mode or rows.source != rows.target))
        )
        raise InputError(
            f"The pair in {rows.place(int(np.argmax(cells == cells[again])))} is listed again for the same "
            f"layer in {rows.place(again)} ({found} in all). Remove them, or give "
            f"{option('repeats', 'sum')} or another rule."
        )
    notes.add(f"Found {found} (same pair, same layer), combined by {option('repeats', options.repeats)}.")


def _report_directions(tally: Counter[str], rule: str, options: Options, notes: Notes) -> None:
    listed = f"Pairs listed in both directions: {tally['two_way']:,} of {tally['pairs']:,}, over all layers."
    one_way = tally["pairs"] - tally["two_way"]
    if rule not in ("mirrored", "pooled", "error"):
        notes.add(f"{listed} The directions were combined by {option('directed', rule)}.")
    elif tally["two_way"] and rule == "pooled":
        pooled = "sum" if options.repeats == "error" else options.repeats
        notes.add(
            f"{listed} They do not mirror each other. Each pair has the {pooled} "
            f"of its rows in either direction; {option('directed', 'mean')}, 'max' or 'min' does otherwise."
        )
    elif tally["two_way"]:
        once = f"{listed} They mirror each other, so each was counted once; "
        once += f"{option('directed', 'sum')} adds them."
        if rule == "mirrored" and (one_way or tally["unlike"]):
            notes.warn(
                f"{once} Check the exceptions: {one_way:,} listed one way were kept as they are, and "
                f"{tally['unlike']:,} whose directions differ were averaged."
            )
        else:
            notes.add(once)
