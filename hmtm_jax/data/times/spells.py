"""Ties that last: each row counts in every period from that of its start to that of its end."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Bool, Int

from hmtm_jax.data.columns.cells import MISSING, blanks, matches, trimmed
from hmtm_jax.data.columns.codes import named_codes
from hmtm_jax.data.labels import plain_label, time_bound
from hmtm_jax.data.limits import check_layers, check_rows, check_unbinned
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.formats.gexf import TIME_SET, time_set
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Column, Columns, end_to_end
from hmtm_jax.data.times.grids import Grid, compact_dates, evident_grid, requested_grid, suitable_width
from hmtm_jax.data.times.moments import Moments, Times, are_years, read_times
from hmtm_jax.data.times.periods import Periods, in_range
from hmtm_jax.errors import InputError

_OPEN = (
    r"(?i)^\s*(-?inf(inity)?|present|ongoing|current|now|open|[-*]|9999-?12-?31.*|(12.31|31.12).9999.*)\s*$"
)


class Spread(NamedTuple):
    """One entry for each period of each spell. `periods.layer` has its period, and `row` its spell."""

    periods: Periods
    row: Int[np.ndarray, " entry"]
    moments: Moments


def spread_spells(
    start: Column, end: Column, options: Options, separator: str | None, notes: Notes
) -> Spread:
    """An open end reaches the edge of the data, or `start` or `end` if further. An instant always counts."""
    closed = [np.flatnonzero(~_is_open(column, options)) for column in (start, end)]
    if not len(closed[0]) + len(closed[1]):
        start.refuse(np.ones(len(start.cells), dtype=bool), "gives no time. Choose another column.")
    times = _read_together(start.take(closed[0]), end.take(closed[1]), options, separator, notes)
    grid, moments = _grid(times, options, notes)
    split, size = len(closed[0]), len(start.cells)
    if moments.dtype.kind == "M" and len(closed[1]) and not options.until_exclusive:
        moments = np.append(moments[:split], _last_instants(moments[split:], end.take(closed[1])))
    indices = grid.index(moments)
    began = np.full(size, moments.min())
    began[closed[0]] = moments[:split]
    if options.until_exclusive:
        ends = moments[split:]
        indices[split:] -= (grid.starts(indices[split:]) == ends) & (ends > began[closed[1]])
    lowest, highest = int(indices.min()), int(indices.max())
    if times.names is None and len(closed[0]) < size and options.start is not None:
        lowest = min(lowest, _index_of(options.start, "start", grid, moments))
    if times.names is None and len(closed[1]) < size and options.end is not None:
        highest = max(highest, _index_of(options.end, "end", grid, moments))
    first, last = np.full(size, lowest), np.full(size, highest)
    first[closed[0]], last[closed[1]] = indices[:split], indices[split:]
    backwards = np.zeros(size, dtype=bool)
    backwards[closed[1]] = moments[split:] < began[closed[1]]
    if backwards.any():
        end.refuse(
            backwards,
            "comes before its start. Correct it or, if it is a code for an open end, name it with "
            f"{option('missing')}.",
        )
    ranged = options.start is not None or options.end is not None
    width = None if options.every is not None or ranged else suitable_width(np.sort(moments))
    check_unbinned(highest - lowest + 1, (1, 1), width)
    check_layers(highest - lowest + 1, (1, 1), options.max_gb)
    steps = np.arange(highest - lowest + 1)
    periods = Periods(
        steps, grid.starts(steps + lowest), np.ones_like(steps), grid, times.names, deliberate=True
    )
    periods = in_range(periods, options, notes, "period")
    inside = np.flatnonzero(periods.layer >= 0) + lowest
    row, layer = _each_period(first - inside[0], last - inside[0], len(inside), options)
    rule = (
        "which is left out" if options.until_exclusive else f"both included; see {option('until_exclusive')}"
    )
    notes.add(
        f"Each tie counts in every period from its start to its end, {rule}. "
        f"Open ends, which reach the first or last layer: {2 * size - len(moments):,}."
    )
    return Spread(replace(periods, layer=layer), row, began[row])


def listed_spells(column: Column, notes: Notes) -> tuple[Int[np.ndarray, " spell"], Columns] | None:
    """The row of each spell in a column of Gephi's time sets, and their times. A blank cell is all time."""
    if not column.is_text or not matches(column.top(SAMPLE_ROWS), "^" + TIME_SET.pattern).any():
        return None
    texts = trimmed(column.top(len(column.cells)))
    # <[1, 5]> could be either, but a file has timestamps or intervals and never both.
    stamps = bool(matches(texts, r"^<\[([^,;]*|([^,;]*,){2}[^;]*)\]>$").any())
    notes.add(f"Column {column.name} lists the {'timestamps' if stamps else 'intervals'} of each tie.")
    spells = [time_set(text, stamps) if text else [(None, None)] for text in texts.to_pylist()]
    rows = np.repeat(np.arange(len(spells)), list(map(len, spells)))
    ends = [pa.chunked_array([[one[at] for own in spells for one in own]], pa.string()) for at in (0, 1)]
    roles = ("time",) if stamps and not ends[0].null_count else ("time", "until")
    return rows, {role: [replace(column.take(rows), cells=ends[at])] for at, role in enumerate(roles)}


def _each_period(
    first: Int[np.ndarray, " row"], last: Int[np.ndarray, " row"], n_periods: int, options: Options
) -> tuple[Int[np.ndarray, " entry"], Int[np.ndarray, " entry"]]:
    """Each row once for each of its periods among the `n_periods` kept, and that period."""
    first, last = np.maximum(first, 0), np.minimum(last, n_periods - 1)
    lengths = np.maximum(last - first + 1, 0)
    check_rows(int(lengths.sum()), options.max_gb)
    row = np.repeat(np.arange(len(first)), lengths)
    return row, np.arange(len(row)) - np.repeat(np.cumsum(lengths) - lengths - first, lengths)


def _is_open(column: Column, options: Options) -> Bool[np.ndarray, " row"]:
    codes, cells = column.distinct()
    texts = cells.cast(pa.large_string())
    values = pd.to_numeric(texts.to_pandas(), errors="coerce").to_numpy(float, na_value=np.nan)
    named, words = named_codes(options)
    others = values[np.isfinite(values) & ~np.isin(values, [9999, *named])]
    coded = np.isin(values, [*named, 9999] if ((others >= 1000) & (others < 3000)).all() else named)
    return (coded | matches(texts, _OPEN))[codes] | blanks(column, MISSING + words)


def _read_together(
    start: Column, end: Column, options: Options, separator: str | None, notes: Notes
) -> Times:
    """As one column, so that one cell can show for both whether the day or the month comes first."""
    columns = [column for column in (start, end) if len(column.cells)]
    if len({column.cells.type for column in columns}) == 1 or not any(
        pa.types.is_temporal(column.cells.type) for column in columns
    ):
        return read_times(end_to_end(columns), options, separator, notes)
    moments = [read_times(column, options, separator, notes).moments for column in columns]
    for at, part in enumerate(moments):  # years beside dates run from January to December
        if are_years(part):
            at *= not options.until_exclusive
            years = (part - 1970 + at).astype("datetime64[Y]")
            moments[at] = years.astype("datetime64[us]") - np.timedelta64(at, "s")
    if {part.dtype.kind for part in moments} != {"M"}:
        raise InputError(
            f"Only one of columns {start.name} and {end.name} holds dates. Write them both the same way."
        )
    return Times(np.concatenate(moments))


def _grid(times: Times, options: Options, notes: Notes) -> tuple[Grid, Moments]:
    """Without `every`, the periods are as wide as the times are precise."""
    if options.every is not None:
        notes.add(f"Times were binned with every={options.every}; each layer is labelled by its start.")
        return requested_grid(options.every, times.moments, notes)
    moments = times.moments if (dates := compact_dates(times.moments, notes)) is None else dates
    if moments.dtype.kind == "i":
        return Grid(1), moments
    if moments.dtype.kind == "M":
        for unit, every in (("Y", "year"), ("M", "month"), ("D", "day")):
            whole = moments.astype(f"datetime64[{unit}]")
            if ((whole == moments) | (whole + 1 - np.timedelta64(1, "s") == moments)).all():
                return requested_grid(every, moments, notes)
    elif (grid := evident_grid(np.unique(moments))) is not None:
        return grid, moments
    advice = suitable_width(np.sort(moments))
    raise InputError(
        f"The spells do not show how wide a layer should be. Give one, such as {option('every', advice)}."
    )


def _last_instants(ends: Moments, column: Column) -> Moments:
    """A tie that ends on a date, or in a month, lasts through it."""
    unit = "M" if column.is_text and matches(column.top(200), r"^\s*\d{4}[-/m]\d\d?\s*$").all() else "D"
    whole = ends.astype(f"datetime64[{unit}]")
    return whole + 1 - np.timedelta64(1, "us") if (whole == ends).all() else ends


def _index_of(bound: object, side: str, grid: Grid, moments: Moments) -> int:
    moment = time_bound([plain_label(moments.min()), plain_label(moments.max())], bound, side)
    return int(grid.index(np.array([moment]).astype(moments.dtype))[0])
