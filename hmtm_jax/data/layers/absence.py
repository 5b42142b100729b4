"""Marking nodes as absent from layers, so that their ties are unobserved and not zero."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from hmtm_jax.data.columns.cells import blanks
from hmtm_jax.data.columns.nodes import node_codes
from hmtm_jax.data.labels import Label, is_ordered, label_text, time_bound, time_index
from hmtm_jax.data.layers.forms import AnyLayers, Presence, tied_nodes, without
from hmtm_jax.data.notes import Notes, count, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.files import open_file, reading
from hmtm_jax.data.sources.names import ROSTER_NAMES, plain_name
from hmtm_jax.data.sources.table import Column, Table, frame_table
from hmtm_jax.data.times.grids import requested_grid
from hmtm_jax.data.times.moments import are_years, read_times
from hmtm_jax.errors import InputError

RULES = {
    "isolated": "from the layers in which they have no ties",
    "outside": "before their first tie and after their last",
    "unlisted": "from the layers that do not list them",
}


def hide_absent(
    values: AnyLayers,
    nodes: list[Label],
    times: list[Label],
    options: Options,
    notes: Notes,
    listed: Presence | None = None,
) -> AnyLayers:
    """Make the ties of absent nodes unobserved. A writeable array is changed in place."""
    if options.absent is None and options.present is None:
        return values
    tied = tied_nodes(values, options.two_mode)
    absent = np.zeros_like(tied)
    reasons = []
    if isinstance(options.absent, str) and options.absent in RULES:
        absent |= _by_rule(options.absent, tied, listed)
        reasons.append(RULES[options.absent])
    elif options.absent is not None:
        absent |= _by_table(options.absent, "absent", nodes, times, options, notes)
        reasons.append("as the table of absences says")
    if options.present is not None:
        absent |= ~_by_table(options.present, "present", nodes, times, options, notes)
        reasons.append("when the table does not give them as present")
    notes.add(
        f"Nodes were marked absent {', and '.join(reasons)}: {absent.any(axis=0).sum():,} of {len(nodes):,} "
        f"nodes, in {absent.sum():,} of {absent.size:,} node-layers. Their ties there are unobserved."
    )
    if (hidden := absent & tied).any():
        time, node = np.argwhere(hidden)[0]
        notes.warn(
            f"In {count(hidden.sum(), 'case')} a node has ties in a layer from which it is absent, such as "
            f"{nodes[node]} in {label_text(times[time])}. Those ties are now unobserved; check the table."
        )
    return without(values, absent, options.two_mode)


def _by_rule(rule: str, tied: Presence, listed: Presence | None) -> Presence:
    if rule == "isolated":
        return ~tied
    if rule == "outside":
        return ~(np.logical_or.accumulate(tied) & np.logical_or.accumulate(tied[::-1])[::-1])
    if listed is None:
        raise InputError(
            f"An array lists every node in every layer. Use {option('absent', 'isolated')} instead."
        )
    return ~listed


def _by_table(
    given: Any, name: str, nodes: list[Label], times: list[Label], options: Options, notes: Notes
) -> Presence:
    """The node-layers that the table covers. In a table of presence, a node it never names is present."""
    if isinstance(given, np.ndarray):
        if given.dtype != bool or given.shape != (len(times), len(nodes)):
            raise InputError(
                f"As an array, {name} must be boolean with shape ({len(times)}, {len(nodes)}): layers by "
                "nodes."
            )
        return given
    try:
        with reading(given):
            table = _open(given, name)
            roles = {role: [at] for role, at in _roster_columns(table).items()}
            columns = {role: found[0] for role, found in table.load(roles).items()}
        (codes,), labels = node_codes([columns["node"]], from_text=False)
        first = _layer_bounds(columns.get("start") or columns["time"], "start", times, options)
        last = _layer_bounds(columns.get("end") or columns["time"], "end", times, options)
    except InputError as error:
        raise InputError(f"The table given as {option(name)} cannot be used. {error}") from None
    if "start" in columns and (backwards := first > last).any():
        columns["end"].refuse(
            backwards, f"comes before its start, in the table given as {option(name)}. Correct it."
        )
    positions = {str(node): at for at, node in reversed(list(enumerate(nodes)))}
    found = np.array([positions.get(str(label), -1) for label in labels])
    if (found < 0).all():
        raise InputError(
            f"The table given as {option(name)} names none of the nodes: it has {some(labels, 3)}, and the "
            f"network has {some(nodes, 3)}. Use the same names in both."
        )
    if unknown := [label for label, at in zip(labels, found, strict=True) if at < 0]:
        notes.warn(f"The table given as {name} names nodes that are not in the network: {some(unknown)}.")
    covered = np.zeros((len(times), len(nodes)), dtype=bool)
    for node, start, stop in zip(found[codes], first, last, strict=True):
        if node >= 0:
            covered[start:stop, node] = True
    if name == "present" and len(unnamed := np.setdiff1d(np.arange(len(nodes)), found)):
        covered[:, unnamed] = True
        notes.warn(
            "Nodes that the table does not name were kept present throughout: "
            f"{some([nodes[at] for at in unnamed])}."
        )
    return covered


def _open(given: Any, name: str) -> Table:
    if isinstance(given, str | os.PathLike):
        if name == "absent" and not Path(given).expanduser().exists():
            raise InputError(f"{quoted(given)} is neither a file nor one of {', '.join(RULES)}.")
        given = open_file(Path(given).expanduser(), Options(), Notes(), least=2)
    if isinstance(given, Mapping) and all(
        isinstance(span, tuple) and len(span) == 2 for span in given.values()
    ):
        spans = [(node, *span) for node, span in given.items()]
        given = pd.DataFrame(spans, columns=["node", "start", "end"], dtype=object)
    if (table := frame_table(given)) is None:
        raise InputError(
            f"It is a {type(given).__name__}. Give a file, a data frame, or a dict of node: (start, end)."
        )
    return table


def _roster_columns(table: Table) -> dict[str, int]:
    names = [plain_name(name) for name in table.names or []]
    found = {
        role: at
        for role, usual in ROSTER_NAMES.items()
        for at, name in reversed(list(enumerate(names)))
        if name in usual
    }
    for roles in (("start", "end"), ("time",)):
        if set(roles) <= set(found):
            others = set(range(table.width)) - {found[role] for role in roles}
            if "node" in found or len(others) == 1:
                return {"node": found.get("node", min(others))} | {role: found[role] for role in roles}
    if table.width in (2, 3) and set(found.items()) <= {("node", 0)}:
        return {"node": 0, "time": 1} if table.width == 2 else {"node": 0, "start": 1, "end": 2}
    raise InputError("Name its columns node and time, or node, start and end.")


def _layer_bounds(column: Column, side: str, times: list[Label], options: Options) -> Int[np.ndarray, " row"]:
    """For each row, the slice bound among the layers. A blank cell leaves that side open."""
    codes, cells = column.distinct()
    blank = blanks(replace(column, cells=pa.chunked_array([cells])))
    bounds = np.full(len(cells), 0 if side == "start" else len(times))
    if blank.all():
        return bounds[codes]
    filled = np.flatnonzero(~blank)
    distinct = Column(
        pa.chunked_array([cells.take(filled)]),
        column.name,
        lambda at: column.locate(int((codes == filled[at]).argmax())),
    )
    labels = _as_labels(distinct, times, options)
    axis = time_index(times)
    bounds[filled] = [
        axis.searchsorted(time_bound(times, label, side), side="left" if side == "start" else "right")
        for label in labels
    ]
    return bounds[codes]


def _as_labels(column: Column, times: list[Label], options: Options) -> list[Any]:
    """Read the table's times as the data's were, and move each to the start of its bin."""
    if not is_ordered(times):
        return [str(cell).strip() for cell in column.cells.to_pylist()]
    try:
        moments = read_times(column, options, None, Notes()).moments
    except InputError:
        if options.date_format is None:
            raise
        moments = read_times(column, replace(options, date_format=None), None, Notes()).moments
    if options.every is not None and not (are_years(moments) and isinstance(times[0], pd.Timestamp)):
        grid, moments = requested_grid(options.every, moments, Notes())
        moments = grid.starts(grid.index(moments))
    return list(moments)
