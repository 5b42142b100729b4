"""From one matrix, table or graph for each period to a `Network`."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hmtm_jax.data.assembly.arrays import from_stack, numeric_if_possible
from hmtm_jax.data.assembly.edges import Columns, as_declared, from_columns
from hmtm_jax.data.assembly.graphs import from_graphs
from hmtm_jax.data.assembly.matrices import as_stack, stack_of_matrices
from hmtm_jax.data.columns.guess import Roles
from hmtm_jax.data.columns.matrices import WIDEST_EDGE_LIST, as_matrix
from hmtm_jax.data.columns.roles import choose_columns, has_times
from hmtm_jax.data.labels import checked_labels, distinct_times
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import USUAL_NAMES, names_ends, plain_name
from hmtm_jax.data.sources.objects import is_graph, rows_table
from hmtm_jax.data.sources.series import Series
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import Column, EmptyTable, Table, end_to_end, frame_table
from hmtm_jax.data.times.moments import label_times, times_in_order
from hmtm_jax.errors import InputError


def from_series(series: Series, options: Options, notes: Notes) -> Network:
    """Nothing is taken from the order of the parts where their names give times."""
    opening = Notes()
    parts = series.load(options, opening)
    if series.must_be_times:
        label_times(series.times or [], options, Notes())
    found = [part for part in parts if part is not None]
    if not found:
        raise InputError("No period has any ties. Give one graph, matrix or table of ties for each time.")
    if any(map(is_graph, found)):
        if not all(map(is_graph, found)):
            raise InputError(
                "Graphs are mixed with other things. Give a graph for every time, or a matrix for every time."
            )
        return from_graphs(parts, series.times, options, notes)
    if any(isinstance(part, Series) for part in found):
        raise InputError(
            f"Each file holds several periods. Choose one part of each with {option('variable')} or "
            f"{option('sheet')}."
        )
    from_text = any(isinstance(part, Table) and part.lines for part in found)
    if len(found) == len(parts) and (matrices := _matrices(series, parts, options, notes)) is not None:
        for warning in opening.warnings:
            notes.warn(warning)
        stack = stack_of_matrices(matrices, series.names, options, notes)
        return from_stack(
            replace(stack, times=series.times, nodes=series.nodes), options.once_open(from_text), notes
        )
    headers = {tuple(part.names or ()) for part in found if from_text and isinstance(part, Table)}
    if (
        options.header is None
        and len(headers) > 1
        and not any(plain_name(name) in USUAL_NAMES for names in headers for name in names)
    ):
        parts = series.load(replace(options, header=False), opening := Notes())  # real headers would agree
    notes.extend(opening)
    tables = {at: _table(part, series.names[at]) for at, part in enumerate(parts) if part is not None}
    return _from_tables(tables, series, options, notes)


def _matrices(series: Series, parts: list[Any], options: Options, notes: Notes) -> list[Stack] | None:
    """None if the parts are tables of ties."""
    matrices: list[Stack | None] = []
    for name, part in zip(series.names, parts, strict=True):
        try:
            matrices.append(
                as_matrix(part, options, notes)
                if isinstance(part, Table) and part.lines
                else as_stack(part, options)
            )
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    found = [matrix for matrix in matrices if matrix is not None]
    if len(found) < len(parts):
        for name, matrix in zip(series.names, matrices, strict=True):
            if matrix is not None and (
                np.shape(matrix.values)[-1] > WIDEST_EDGE_LIST or all(matrix.axis_labels[:2])
            ):
                odd = series.names[[one is None for one in matrices].index(True)]
                raise InputError(
                    f"{name} is a matrix, but {odd} is not. Check that it is square, and labelled like the "
                    "others."
                )
        return None
    return None if holds_ties(found, options) else found


def holds_ties(matrices: list[Stack], options: Options) -> bool:
    """Whether plain matrices are edge lists: narrow, not all square, and with ids in two columns."""
    shapes = [np.shape(matrix.values) for matrix in matrices]
    if any(len(shape) != 2 for shape in shapes) or any(
        hasattr(matrix.values, "toarray") for matrix in matrices
    ):
        return False
    if options.source is not None or (
        names_ends(matrices[0].axis_labels[1] or []) and not names_ends(matrices[0].axis_labels[0] or [])
    ):
        return True
    if any(not str(label).isdecimal() for label in matrices[0].axis_labels[0] or []):
        return False
    if (
        options.two_mode
        or len({shape[1] for shape in shapes}) > 1
        or all(rows == columns for rows, columns in shapes)
    ):
        return False
    ends = np.concatenate([np.asarray(matrix.values)[:, :2] for matrix in matrices])
    return shapes[0][1] <= WIDEST_EDGE_LIST and (
        ends.dtype.kind in "OUS" or (ends.max(initial=0) > 1 and not (ends % 1).any())
    )


def _table(part: Any, name: str) -> Table:
    if (table := frame_table(part)) is not None:
        return table
    stack = part if isinstance(part, Stack) else Stack(part)
    if np.ndim(stack.values) != 2 or hasattr(stack.values, "toarray"):
        raise InputError(f"{name} is not a table of ties, as the others are. Give every period in one form.")
    return rows_table(np.asarray(stack.values), stack.axis_labels[1])


def _from_tables(tables: dict[int, Table], series: Series, options: Options, notes: Notes) -> Network:
    first = next(iter(tables.values()))
    options = as_declared(first, options.once_open(False), notes)
    by_name = isinstance(options.time, str) and options.time == "none"
    is_graphs = bool(first.declared.nodes)
    timed = not by_name and (options.time is not None or (has_times(first) and not is_graphs))
    loaded = _load(tables, series.names, options, notes, timed)
    names = [series.names[at] for at in loaded]
    if timed and options.time is None:
        _refuse_shared_times(list(loaded.values()), names)
    columns = _joined(list(loaded.values()), names, is_graphs)
    if timed:
        notes.add("The tables have times of their own, and were read as one.")
        return from_columns(
            columns,
            [
                replace(
                    table,
                    declared=replace(
                        table.declared, undirected=bool(np.all(table.declared.undirected)), unobserved=False
                    ),
                )
                for table in tables.values()
            ],
            options,
            notes,
        )
    labels = distinct_times(checked_labels(numeric_if_possible(series.times), len(series.names), "layers"))
    rosters = {tuple(table.declared.nodes + (table.declared.column_nodes or [])) for table in tables.values()}
    if len(set(map(frozenset, rosters))) > 1 and options.absent is None and options.present is None:
        options = replace(options, absent="unlisted")
        if all(
            re.fullmatch(r"n?\d+", str(roster[-1]))
            and len(roster) - int(str(roster[-1]).lstrip("n")) in (0, 1)
            for roster in rosters
            if roster
        ):
            notes.warn(
                "The graphs differ in size and do not name their nodes, which were matched by number. Check "
                "that this is right."
            )
    sizes = [len(loaded[at]["source"][0].cells) if at in loaded else 0 for at in tables]
    layers = times_in_order(labels, options, notes), list(tables), sizes
    return from_columns(columns, list(tables.values()), options, notes, layers)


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
