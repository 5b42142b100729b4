"""Joining several tables of ties: one for each period, or the parts of one long table."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hmtm_jax.data.assembly.arrays import numeric_if_possible
from hmtm_jax.data.assembly.edges import Parts, as_declared, from_columns
from hmtm_jax.data.columns.guess import Roles
from hmtm_jax.data.columns.roles import choose_columns, has_times
from hmtm_jax.data.labels import Label, checked_labels, distinct_times
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.series import Series
from hmtm_jax.data.sources.table import Column, Columns, EmptyTable, Table, end_to_end
from hmtm_jax.data.times.moments import times_in_order
from hmtm_jax.errors import InputError


def from_tables(tables: dict[int, Table], series: Series, options: Options, notes: Notes) -> Network:
    """`tables` are keyed by their place in the series. A period that has none has no ties."""
    first = next(iter(tables.values()))
    options = as_declared(first, options.once_open(False), notes)
    is_graphs = bool(first.declared.nodes)
    timed = (has_times(first) and not is_graphs) if options.time is None else str(options.time) != "none"
    loaded = _load(tables, series.names, options, notes, timed)
    names = [series.names[at] for at in loaded]
    if timed and options.time is None:
        _refuse_shared_times(list(loaded.values()), names)
    columns = _joined(list(loaded.values()), names, is_graphs)
    sizes = [len(loaded[at]["source"][0].cells) if at in loaded else 0 for at in tables]
    if timed:
        notes.add("The tables have times of their own, and were read as one.")
        return from_columns(columns, Parts(list(tables.values()), sizes), options, notes)
    labels = distinct_times(checked_labels(numeric_if_possible(series.times), len(series.names), "layers"))
    if _nodes_change(list(tables.values()), notes) and options.absent is None and options.present is None:
        options = replace(options, absent="unlisted")
    parts = Parts(list(tables.values()), sizes, times_in_order(labels, options, notes), list(tables))
    return from_columns(columns, parts, options, notes)


def _nodes_change(tables: list[Table], notes: Notes) -> bool:
    """Whether the graphs list different nodes."""
    rosters = {frozenset(table.declared.nodes + (table.declared.column_nodes or [])) for table in tables}

    def is_numbered(roster: frozenset[Label]) -> bool:
        numbers = {str(node).removeprefix("n") for node in roster}
        return numbers <= set(map(str, range(len(roster) + 1)))

    if len(rosters) > 1 and all(map(is_numbered, rosters)):
        notes.warn(
            "The graphs differ in size and do not name their nodes, which were matched by number. Check "
            "that this is right."
        )
    return len(rosters) > 1


def _load(
    tables: dict[int, Table], names: list[str], options: Options, notes: Notes, timed: bool
) -> dict[int, Columns]:
    """The columns of the tables that have rows. Tables with the same header are read the same way."""
    chosen: dict[tuple[Any, ...], Roles] = {}
    loaded = {}
    for at, table in tables.items():
        form = table.width, *(table.names or ())
        try:
            if table.lines is None:  # text without rows is known to be empty by now
                table.load({"source": [0]})
            if form not in chosen:
                chosen[form] = choose_columns(table, options, notes, timed)
            loaded[at] = table.load(chosen[form], options.two_mode)
        except EmptyTable:
            continue
        except InputError as error:
            raise InputError(f"{names[at]}: {error}") from None
    if not loaded:
        raise InputError("No period has any ties. Check that these are the right files.")
    return loaded


def _refuse_shared_times(loaded: list[Columns], names: list[str]) -> None:
    """A month that recurs in the files of several years must not be pooled unasked."""
    seen: dict[Any, str] = {}
    for name, columns in zip(names, loaded, strict=True):
        parts = {
            at: column.cells.cast(pa.large_string()).to_pandas() for at, column in enumerate(columns["time"])
        }
        for time in pd.DataFrame(parts).drop_duplicates().itertuples(index=False, name=None):
            if seen.setdefault(time, name) != name:
                title = ",".join(column.name.strip("'") for column in columns["time"])
                raise InputError(
                    f"{seen[time]} and {name} both have the time {' '.join(map(str, time))}. If each is one "
                    f"period, give {option('time', 'none')}; if they are parts of one table, give "
                    f"{option('time', title)}."
                )


def _joined(loaded: list[Columns], names: list[str], is_graphs: bool) -> Columns:
    if is_graphs and any("weight" in columns for columns in loaded):
        for columns in loaded:  # as for the edges of one graph, those without a weight count as 1
            ones = pa.chunked_array([np.ones(len(columns["source"][0].cells))])
            columns.setdefault("weight", [Column(ones, "'weight'", str)])
    forms = [{role: len(parts) for role, parts in columns.items()} for columns in loaded]
    if odd := [name for name, form in zip(names, forms, strict=True) if form != forms[0]]:
        raise InputError(
            f"{names[0]} and {odd[0]} do not have the same columns. Give them the same, or choose with "
            f"{option('weight')}."
        )
    return {
        role: [end_to_end([columns[role][at] for columns in loaded], names) for at in range(size)]
        for role, size in forms[0].items()
    }
