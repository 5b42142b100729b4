"""One column of times from several: a year with its month and day, or a date with its time of day."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float

from hmtm_jax.data.columns.cells import blanks, matches, numbers, trimmed
from hmtm_jax.data.columns.codes import named_codes
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import date_part
from hmtm_jax.data.sources.table import Column
from hmtm_jax.errors import InputError

_IN_ORDER = ("year", "month", "day", "hour", "minute", "second")
# The lowest and highest value of each part, and its length in months or else in seconds.
_PARTS = {
    "year": (1, 9999, 12, 0),
    "quarter": (1, 4, 3, 0),
    "month": (1, 12, 1, 0),
    "week": (1, 53, 0, 7 * 86_400),
    "day": (1, 366, 0, 86_400),
    "hour": (0, 24, 0, 3600),
    "minute": (0, 59, 0, 60),
    "second": (0, 60, 0, 1),
}
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905


def joined_times(columns: list[Column], options: Options, notes: Notes, last: bool = False) -> Column:
    """Parts are known by their names, or else run from the year down. `last` gives the end of each period."""
    if len(columns) == 1:
        return columns[0]
    name = " with ".join(column.name for column in columns)
    parts = [date_part(column.name) for column in columns]
    if None in parts or len(set(parts)) < len(parts):
        parts = list(_IN_ORDER[: len(columns)])
    years = columns[parts.index("year")] if "year" in parts else columns[0]
    is_years = "year" in parts and not pa.types.is_temporal(years.cells.type)
    if (
        options.date_format is not None
        or not is_years
        or matches(years.top(200), r"\d[-/ ]|\d\.\d+\.|\d{5}").any()
    ):
        return replace(columns[0], cells=_side_by_side(columns), name=name)
    if len(parts) < len(columns):
        raise InputError(f"A time has at most {len(_IN_ORDER)} parts. Give {option('time')} fewer columns.")
    by_part = {str(part): column for part, column in zip(parts, columns, strict=True)}
    if "month" in by_part and matches(by_part["month"].top(200), r"\d{4}").any():
        return by_part["month"]  # it has its year already
    return replace(columns[0], cells=_from_parts(by_part, options, notes, last), name=name)


def _side_by_side(columns: list[Column]) -> pa.ChunkedArray:
    texts = [
        pc.replace_substring_regex(column.cells.cast(pa.large_string()), r" 00:00:00(\.0+)?$", "")
        for column in columns
    ]
    whole = matches(texts[-1][:200].combine_chunks(), r"\d{4}-\d\d-\d\d|^\d{9}").all()
    if whole:
        return columns[-1].cells
    return pc.utf8_trim_whitespace(
        pc.binary_join_element_wise(*texts, pa.scalar(" ", pa.large_string()), null_handling="replace")
    )


def _from_parts(columns: dict[str, Column], options: Options, notes: Notes, last: bool) -> pa.ChunkedArray:
    values = {part: _part(column, part, options) for part, column in columns.items()}
    undated = np.isnan(values["year"])
    if (vague := ~undated & np.logical_or.reduce([np.isnan(part) for part in values.values()])).any():
        notes.warn(
            f"In {count(vague.sum(), 'row')}, the first in {columns['year'].locate(int(vague.argmax()))}, a "
            f"part of the date is unknown. The {'end' if last else 'start'} of what is known was taken."
        )
    months, seconds = np.zeros((2, len(undated)), np.int64)
    length, known = np.zeros((2, len(undated)), np.int64), ~undated
    for part in (part for part in _PARTS if part in values):
        lowest, _, in_months, in_seconds = _PARTS[part]
        known = known & ~np.isnan(values[part])
        if part != "quarter" or "month" not in values:
            steps = np.where(known, values[part] - (1970 if part == "year" else lowest), 0)
            months += (steps * in_months).astype(np.int64)
            seconds += (steps * in_seconds).astype(np.int64)
            length[:, known] = [[in_months], [in_seconds]]
    starts = months.view("datetime64[M]").astype("datetime64[us]")
    if "week" in values:  # ISO weeks start on the Monday of the week with 4 January
        starts += ((3 - (pd.DatetimeIndex(starts).day_of_week.to_numpy() + 3) % 7) * 86_400).astype(
            "timedelta64[s]"
        )
    dates = starts + seconds.astype("timedelta64[s]")
    if "day" in values and "week" not in values:
        unit = "datetime64[M]" if "month" in values else "datetime64[Y]"
        days = starts + np.nan_to_num(values["day"] - 1).astype("timedelta64[D]")
        _refuse_if(
            columns["day"], known & (days.astype(unit) != starts.astype(unit)), "day of that month or year"
        )
    if last:
        after = (months + length[0]).view("datetime64[M]").astype("datetime64[us]")
        dates = np.where(length[0] > 0, after, dates + length[1].astype("timedelta64[s]")) - np.timedelta64(
            1, "s"
        )
    return pa.chunked_array([pa.array(dates, mask=undated)])


def _part(column: Column, part: str, options: Options) -> Float[np.ndarray, " row"]:
    if column.is_text:
        codes, texts = column.distinct()
        plain = pc.replace_substring_regex(pc.utf8_lower(trimmed(texts)), "^[qwm](\\d+)$", "\\1")
        for number, month in enumerate(_MONTHS, start=1):
            plain = pc.replace_substring_regex(plain, f"^{month}[a-z]*\\.?$", str(number))
        column = replace(column, cells=pa.chunked_array([plain.take(codes)]))
    if blanks(column).all():
        return np.full(len(column.cells), np.nan)
    values = numbers(column, None, None, Notes()).astype(float)
    lowest, highest = _PARTS[part][:2]
    outside = (values < lowest) | (values > highest) | ((values != np.floor(values)) & (part != "second"))
    values[outside & np.isin(values, named_codes(options)[0])] = np.nan
    _refuse_if(column, outside & ~np.isnan(values), part)
    return values


def _refuse_if(column: Column, bad: Bool[np.ndarray, " row"], part: str) -> None:
    if bad.any():
        column.refuse(
            bad,
            f"is not a {part}. Correct it, name it with {option('missing')} if it is a code, or choose the "
            f"columns with {option('time')}.",
        )
