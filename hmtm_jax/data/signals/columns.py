"""Reading the columns of a table of signals: which holds the times, which are nodes, and their numbers."""

import contextlib
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Float

from hmtm_jax.data.columns.cells import MISSING, weights
from hmtm_jax.data.columns.codes import named_codes
from hmtm_jax.data.columns.roles import find_all
from hmtm_jax.data.columns.usual import time_columns
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import DATE_PARTS, plain_name
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Column, Table, end_to_end
from hmtm_jax.data.sources.text.layout import is_value
from hmtm_jax.data.times.moments import Times, read_times
from hmtm_jax.data.times.parts import joined_times
from hmtm_jax.errors import InputError

SHORTEST_RUN = 10  # noise rises through this many rows once in millions of tables
LONGEST_TICKER = 3  # among the usual names of times: T, TS, DAY and MO could be shares
LEADING_COLUMNS = 3  # dates may follow a margin and row numbers
_CLOCKS = ("time", "timestamp", "date", "datetime")


def find_times(
    table: Table, columns: list[Column], options: Options, notes: Notes
) -> tuple[set[int], Times | None]:
    """All the columns that hold times, and the times in those that were given or else in the finest."""
    if str(options.time) == "none":
        return set(), None
    given = [] if options.time is None else [find_all(table, options.time, "time")]
    # An index comes last among the columns of a data frame.
    edges = sorted({*range(min(table.width, LEADING_COLUMNS)), table.width - 1})
    dated = [[at] for at in edges if _holds_dates(columns[at])]
    parts = [[at] for at, name in enumerate(table.names or []) if plain_name(name) in DATE_PARTS]
    clock = [[0]] if _is_unnamed_clock(table) else []
    found, refusals = [], []
    for way in (*given, *time_columns(table, {}), *dated, *parts, *clock):
        own, name = Notes(), plain_name(columns[way[0]].name)
        try:
            joined = joined_times([columns[at] for at in way], options, own)
            times = read_times(joined, options, table.separator, own)
        except InputError as error:
            if way in given:
                raise
            if name in _CLOCKS or not holds_numbers(columns[way[0]], options):
                refusals.append(error)
            continue
        steps, kind = np.diff(times.moments.astype(float)), times.moments.dtype.kind
        is_named = name in _CLOCKS or (kind == "i" and len(name) > LONGEST_TICKER)
        if way in given or is_named or kind == "M" or (steps >= 0).all() or (steps <= 0).all():
            found.append((way, times, own))
    # Row numbers must not stand in for dates that could not be read.
    if refusals and not given and all(way in clock or way in parts for way, _, _ in found):
        raise refusals[0]
    if not found:
        return set(), None
    way, times, own = found[0] if given else max(found, key=lambda one: _fineness(one[1]))
    notes.extend(own)
    names = " with ".join(columns[at].name for at in way)
    notes.add(f"The times are in column {names}; {option('time')} chooses another, or 'none'.")
    return {at for way, _, _ in found for at in way}, times


def _fineness(times: Times) -> tuple[bool, int]:
    return times.moments.dtype.kind == "M", len(np.unique(times.moments))


def _filled(column: Column, options: Options) -> list[str]:
    """Cells from all through the column, less the blanks, as a node may start late."""
    rows = np.arange(0, len(column.cells), 1 + len(column.cells) // SAMPLE_ROWS)
    blank = {*MISSING, *named_codes(options)[1]}
    cells = (str(cell).strip() for cell in column.take(rows).cells.to_pylist())
    return [cell for cell in cells if cell.lower() not in blank]


def _is_number(cell: str) -> bool:
    with contextlib.suppress(ValueError):
        float(cell.translate(str.maketrans("−", "-", ".,' \u00a0\u202f’")))
        return cell.count(".") < 2 or "," in cell
    return cell.lower() in ("true", "false")


def holds_numbers(column: Column, options: Options) -> bool:
    """Any number is enough, so that a bad cell is reported as such. So is a column of blanks."""
    if not column.is_text:
        return not pa.types.is_temporal(column.cells.type)
    cells = _filled(column, options)
    return not cells or any(_is_number(cell.strip("$€£¥% ")) for cell in cells)


def _holds_dates(column: Column) -> bool:
    if not column.is_text:
        return pa.types.is_temporal(column.cells.type)
    return not holds_numbers(column, Options()) and any(map(is_value, _filled(column, Options())))


def _is_unnamed_clock(table: Table) -> bool:
    """Whether a first column without a name rises in every row, as row numbers and seconds do."""
    if table.names and table.names[0].strip() not in ("", "0", "Unnamed: 0"):
        return False
    try:
        steps = np.diff([float(cell.replace(",", ".")) for cell in table.peek(0)])
    except ValueError:
        return False
    return len(steps) >= SHORTEST_RUN and bool((steps > 0).all())


def read_numbers(
    columns: list[Column], options: Options, separator: str | None, notes: Notes
) -> Float[np.ndarray, "row column"]:
    """Text is read as one column, so that any cell can show the decimal mark for all."""
    values = np.empty((len(columns[0].cells), len(columns)))
    texts = [at for at, column in enumerate(columns) if column.is_text]
    for at, column in enumerate(columns):
        if not column.is_text:
            values[:, at] = weights(column, options, separator, notes)
    if not texts:
        return values
    whole = end_to_end([columns[at] for at in texts])
    cells = whole.cells.cast(pa.large_string())
    # With nulls for blanks, plain numbers take the quick path.
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(MISSING)), None, cells)
    try:
        numbers = weights(replace(whole, cells=cells, name="of signals"), options, separator, notes)
    except InputError:
        for at in texts:  # for a message that names the column
            weights(columns[at], options, separator, Notes())
        raise
    values[:, texts] = numbers.reshape(len(texts), -1).T
    return values
