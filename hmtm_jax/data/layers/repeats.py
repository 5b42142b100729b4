"""From rows to ties, with what the user is told of self-loops, missing weights and repeated rows."""

import numpy as np
import pandas as pd

from hmtm_jax.data.layers.directions import join_listed
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import Shape, Ties, pack
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import Options
from hmtm_jax.errors import InputError


def list_ties(rows: Rows, shape: Shape, options: Options, notes: Notes) -> Ties:
    """One tie for each pair and layer that has a row."""
    n_loops = 0 if options.two_mode else _report_self_loops(rows, options, notes)
    weight = rows.weight
    if weight is not None and weight.dtype.kind == "f" and (blank := np.count_nonzero(np.isnan(weight))):
        notes.add(
            f"The weight is missing in {count(blank, 'row')}. Such a pair is unobserved there, not zero."
        )
    folded = not options.two_mode and options.directed != "keep"
    ties = Ties.of(rows, shape, options.repeats, folded=folded, two_mode=bool(options.two_mode))
    _report_repeats(rows, len(rows.layer) - n_loops - len(ties), shape, options, notes)
    if folded:
        ties = join_listed(ties, rows, options, notes)
    if options.unlisted_pairs == "missing":
        notes.add("Pairs with no row are unobserved.")
    return ties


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


def _report_repeats(rows: Rows, repeated: int, shape: Shape, options: Options, notes: Notes) -> None:
    if not repeated:
        return
    found = count(repeated, "repeated row")
    if options.repeats == "error":
        cells = pack(rows, shape, folded=False, two_mode=True)
        again = int(
            np.argmax(pd.Index(cells).duplicated() & (options.two_mode or rows.source != rows.target))
        )
        raise InputError(
            f"The pair in {rows.place(int(np.argmax(cells == cells[again])))} is listed again for the same "
            f"layer in {rows.place(again)} ({found} in all). Remove them, or give "
            f"{option('repeats', 'sum')} or another rule."
        )
    notes.add(f"Found {found} (same pair, same layer), combined by {option('repeats', options.repeats)}.")
