"""From one matrix, table or graph for each period to a `Network`."""

from dataclasses import replace
from typing import Any

import numpy as np

from hmtm_jax.data.assembly.arrays import from_stack
from hmtm_jax.data.assembly.graphs import from_graphs
from hmtm_jax.data.assembly.matrices import as_stack, stack_of_matrices
from hmtm_jax.data.assembly.tables import from_tables
from hmtm_jax.data.columns.matrices import WIDEST_EDGE_LIST, as_matrix
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import USUAL_NAMES, names_ends, plain_name
from hmtm_jax.data.sources.objects import is_graph, rows_table
from hmtm_jax.data.sources.series import Series
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import Table, frame_table
from hmtm_jax.data.times.moments import label_times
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
    return from_tables(tables, series, options, notes)


def _matrices(series: Series, parts: list[Any], options: Options, notes: Notes) -> list[Stack] | None:
    """None if the parts are tables of ties."""
    matrices: list[Stack | None] = []
    for name, part in zip(series.names, parts, strict=True):
        try:
            is_cells = isinstance(part, Table) and part.lines
            matrices.append(as_matrix(part, options, notes) if is_cells else as_stack(part, options))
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
    return None if _hold_ties(found, options) else found


def _hold_ties(matrices: list[Stack], options: Options) -> bool:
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
    if options.two_mode or len({shape[1] for shape in shapes}) > 1 or all(a == b for a, b in shapes):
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
