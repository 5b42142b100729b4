"""One weight from the two directions of a pair, and whether the second only mirrors the first."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.layers.checks import Layers
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import UFUNCS, Ties, starts_run
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.errors import InputError

Places = Int[np.ndarray, " pair"]

# A table in which this share of the ties is listed both ways alike is a mirrored table with a few slips.
MIRRORED_SHARE = 0.9
# The share of the weight that the other direction does not match, beyond which a note is due.
MUCH_ASYMMETRY = 0.25


def second_directions(arcs: Ties) -> Places:
    """The places of the ties that follow their own reverse. `arcs` are folded, and not yet joined."""
    return np.flatnonzero(~starts_run(arcs.key, 1))


def join_listed(arcs: Ties, rows: Rows, options: Options, notes: Notes) -> Ties:
    """Apply `directed` to the ties of an edge list."""
    rule, back = options.directed, second_directions(arcs)
    if rule == "auto":
        rule = "mirrored" if len(back) and _is_mirrored(arcs, back, rows, options) else "pooled"
    unlike = back[:0]
    if rule in ("mirrored", "error"):
        unlike = back[~_alike(arcs.weight[back - 1], arcs.weight[back])]
        if rule == "error" and len(unlike):
            _refuse_directed(rows, arcs.keep(unlike))
    else:
        point_out_asymmetry(arcs, notes)
    _report_directions(len(arcs) - len(back), len(back), len(unlike), rule, options, notes)
    if rule == "pooled" and len(back) and options.repeats not in ("sum", "error"):
        ends = {
            "source": np.minimum(rows.source, rows.target),
            "target": np.maximum(rows.source, rows.target),
        }
        return Ties.of(replace(rows, **ends), arcs.shape, options.repeats, folded=True, two_mode=False)
    return joined(arcs, back, rule, options.unlisted_pairs == "missing")


def joined(arcs: Ties, back: Places, rule: str, unlisted_missing: bool = False) -> Ties:
    """`rule` is a choice of `directed`, or what "auto" came to: "mirrored" or "pooled"."""
    one, other = arcs.weight[back - 1], arcs.weight[back]
    if len(back):
        is_first = np.ones(len(arcs), bool)
        is_first[back] = False
        arcs = arcs.keep(is_first)
    weight = arcs.weight
    if rule in ("mean", "max", "min") and not unlisted_missing:
        weight = combine_two(weight, np.zeros(1), rule)
    is_mirror = rule in ("mirrored", "error")
    both = np.fmin(one, other) / 2 + np.fmax(one, other) / 2 if is_mirror else combine_two(one, other, rule)
    weight[back - np.arange(1, len(back) + 1)] = both
    return replace(arcs, weight=weight)


def combine_two(
    one: Float[np.ndarray, "*shape"], other: Float[np.ndarray, "*#shape"], rule: str
) -> Float[np.ndarray, "*shape"]:
    """One weight from the two directions of a tie. It is unobserved if either is."""
    combined = UFUNCS.get(rule, np.add)(one, other)
    return combined / 2 if rule == "mean" else combined


def point_out_asymmetry(arcs: Ties | Layers, notes: Notes) -> None:
    """Judged from a few layers. Where no pair ever runs both ways, the ties were only listed once."""
    is_sampled = np.zeros(arcs.shape[0], bool)
    is_sampled[np.linspace(0, arcs.shape[0] - 1, 4).astype(int)] = True
    if isinstance(arcs, Ties):
        sample = arcs.keep(np.flatnonzero(is_sampled[arcs.time]))
        sample = sample.keep(np.abs(sample.weight) > 0)
        turned = (sample.key & 1).astype(bool)
        if not (np.diff(turned) & ~sample.starts_pair[1:]).any():
            return
        signed = np.where(turned, -sample.weight, sample.weight)
        unmatched = np.abs(np.add.reduceat(signed, np.flatnonzero(starts_run(sample.key, 1)))).sum()
        total = np.abs(signed).sum()
    else:
        layers = [np.nan_to_num(arcs[at]) for at in np.flatnonzero(is_sampled)]
        ever = np.logical_or.reduce([layer != 0 for layer in layers])
        np.fill_diagonal(ever, False)
        if not (ever & ever.T).any():
            return
        unmatched = sum(np.abs(layer - layer.T).sum() for layer in layers) / 2
        total = sum(np.abs(layer).sum() - np.abs(layer.diagonal()).sum() for layer in layers)
    if unmatched > MUCH_ASYMMETRY * total:
        notes.add(
            "Much of the weight runs one way only, which combining the directions hides. If the ties have a "
            f"direction, {option('directed', 'keep')} keeps it."
        )


def _alike(one: Float[np.ndarray, " pair"], other: Float[np.ndarray, " pair"]) -> Bool[np.ndarray, " pair"]:
    return (np.abs(one - other) <= 1e-6 * np.abs(other)) | (np.isnan(one) & np.isnan(other))


def _is_mirrored(arcs: Ties, back: Places, rows: Rows, options: Options) -> bool:
    """Whether the second direction of a pair repeats the first and does not add to it.

    It does if nearly every tie is listed both ways with the same weight at the same times, or if all
    those listed both ways are, with weights too varied for that to be chance.
    """
    one, other = arcs.weight[back - 1], arcs.weight[back]
    n_ties = np.count_nonzero(arcs.weight) - np.count_nonzero((one != 0) & (other != 0))

    def is_enough(mirrored: Bool[np.ndarray, " pair"]) -> bool:
        if np.count_nonzero(mirrored & (one != 0)) >= MIRRORED_SHARE * n_ties:
            return True
        return rows.weight is not None and bool(mirrored.all()) and len(np.unique(one[np.abs(one) > 0])) >= 3

    if not is_enough(alike := _alike(one, other)):
        return False
    if options.every is None:
        return True
    stamps = replace(rows, weight=pd.util.hash_array(rows.moment).astype(np.int16))
    when = Ties.of(stamps, arcs.shape, "sum", folded=True, two_mode=False).weight  # a checksum of the times
    return is_enough(alike & (when[back - 1] == when[back]))


def _refuse_directed(rows: Rows, unlike: Ties) -> NoReturn:
    first = unlike.time.argmin()
    time, one, other = unlike.time[first], unlike.row[first], unlike.column[first]
    places = [
        rows.place(int(np.argmax((rows.layer == time) & (rows.source == source) & (rows.target == target))))
        for source, target in ((one, other), (other, one))
    ]
    raise InputError(
        f"The data is directed: {' and '.join(places)} list one pair both ways with different weights. "
        f"Give {option('directed', 'keep')}, or combine them by 'sum', 'mean', 'max' or 'min'."
    )


def _report_directions(
    pairs: int, two_way: int, unlike: int, rule: str, options: Options, notes: Notes
) -> None:
    listed = f"Pairs listed in both directions: {two_way:,} of {pairs:,}, over all layers."
    one_way = pairs - two_way
    if rule not in ("mirrored", "pooled", "error"):
        notes.add(f"{listed} The directions were combined by {option('directed', rule)}.")
    elif two_way and rule == "pooled":
        pooled = "sum" if options.repeats == "error" else options.repeats
        notes.add(
            f"{listed} They do not mirror each other. Each pair has the {pooled} "
            f"of its rows in either direction; {option('directed', 'mean')}, 'max' or 'min' does otherwise."
        )
    elif two_way:
        once = f"{listed} They mirror each other, so each was counted once; "
        once += f"{option('directed', 'sum')} adds them."
        if rule == "mirrored" and (one_way or unlike):
            notes.warn(
                f"{once} Check the exceptions: {one_way:,} listed one way were kept as they are, and "
                f"{unlike:,} whose directions differ were averaged."
            )
        else:
            notes.add(once)
