"""Reading a column of times as numbers, dates, or names with an order."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Real, Shaped

from hmtm_jax.data.columns.cells import matches, numbers, plain_numbers, trimmed
from hmtm_jax.data.labels import SMALLEST_EPOCH, Label, label_text
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.table import Column, pandas_table
from hmtm_jax.data.times.dates import Dates, parse_dates
from hmtm_jax.data.times.named import named_times
from hmtm_jax.errors import InputError

Moments = Shaped[np.ndarray, " row"]  # int64, float64 or datetime64[us]

_MICROSECONDS = {"s": 10**6, "ms": 10**3, "us": 1, "ns": 1e-3}
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EXCEL_1970 = 25_569
_YEAR_DOT = r"^\s*[12]\d{3}\.\d\d?\s*$"


class Times(NamedTuple):
    moments: Moments
    names: dict[int, str] | None = None


def read_times(column: Column, options: Options, separator: str | None, notes: Notes) -> Times:
    """The time of each row. `names` gives the text for each number when the times are names."""
    if pa.types.is_temporal(column.cells.type):
        times = Times(_typed_times(column, notes))
    elif options.date_format is not None:
        text = Column(column.cells.cast(pa.large_string()), column.name, column.locate)
        times = Times(parse_dates(text, options.date_format, notes))
    elif (months := _years_with_months(column, options, notes)) is not None:
        times = Times(months)
    else:
        plain = None if options.decimal == "," else plain_numbers(column)
        times = Times(plain) if plain is not None else _spelled_times(column, options, separator, notes)
    moments = times.moments
    if moments.dtype.kind != "i" and not np.isfinite(moments).all():
        column.refuse(~np.isfinite(moments), "gives no time. Fill it in or remove the row.")
    if moments.dtype.kind == "f" and np.abs(moments).max() > 1e19:
        column.refuse(np.abs(moments) > 1e19, "is too large to be a time. Correct it.")
    if moments.dtype.kind == "f" and np.abs(moments).max() < 2**53 and (moments == np.floor(moments)).all():
        moments = moments.astype(np.int64)
    if options.time_unit is not None and moments.dtype.kind != "M":
        moments = from_epoch(moments, options.time_unit, notes)
    return Times(moments, times.names)


def _typed_times(column: Column, notes: Notes) -> Moments:
    cells = column.cells
    if pa.types.is_time(cells.type):
        cells = cells.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns"))
    if pa.types.is_duration(cells.type):
        notes.add("The times were read as seconds.")
        return cells.to_numpy() / np.timedelta64(1, "s")
    if getattr(cells.type, "tz", None):
        notes.add(f"The times are clock times in {cells.type.tz}.")
        return cells.to_pandas().dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    return cells.to_numpy().astype("datetime64[us]")


def _spelled_times(column: Column, options: Options, separator: str | None, notes: Notes) -> Times:
    """Most of the first rows decide the kind, so that an odd cell is reported as the odd one."""
    if not column.is_text:
        return Times(numbers(column, options.decimal, separator, notes))
    top = trimmed(column.top(500))

    def mostly(pattern: str) -> bool:
        return bool(matches(top, pattern).mean() >= 0.5)

    if mostly("^[-+\u2212]?[\\d.,' \u00a0\u202f]+([eE][-+]?\\d+)?$") and not mostly(
        r"^\d+\. ?\d\d?\. ?\d+\b|^\d{8} \d{4}"
    ):
        return Times(numbers(column, options.decimal, separator, notes))
    if mostly(r"^\d{1,2}:\d\d(:\d\d)?$"):
        notes.add("Times of day were read as seconds since midnight.")
        return Times(_seconds_of_day(column))
    if (named := named_times(column, top.to_pylist(), options, notes)) is not None:
        return Times(*named)
    return Times(parse_dates(column, None, notes))


def _seconds_of_day(column: Column) -> Moments:
    codes, texts = column.distinct()
    clocks = [re.fullmatch(r"(\d\d?):([0-5]\d)(?::([0-5]\d))?", text) for text in trimmed(texts).to_pylist()]
    if not all(clocks):
        column.refuse(np.array([not clock for clock in clocks])[codes], "is not a time of day. Correct it.")
    return np.array([3600 * int(c[1]) + 60 * int(c[2]) + int(c[3] or 0) for c in clocks if c])[codes]


def _years_with_months(column: Column, options: Options, notes: Notes) -> Dates | None:
    """2020.1 and 2020.10 are January and October, though as numbers they are equal."""
    if not column.is_text or not matches(column.top(100), _YEAR_DOT).all():
        return None
    codes, texts = column.distinct()
    if not matches(texts, _YEAR_DOT).all():
        return None
    years, parts = zip(*(text.strip().split(".") for text in texts.to_pylist()), strict=True)
    padded = any(part.startswith("0") for part in parts)
    widths, is_months = {len(part) for part in parts}, all(1 <= int(part) <= 12 for part in parts)
    if is_months and (
        (len(widths) == 2 and not padded) or (widths == {2} and str(options.every or "")[-1:].isalpha())
    ):
        notes.add(f"Times such as {texts[0]} were read as year and month.")
        months = [f"{year}-{int(part):02}" for year, part in zip(years, parts, strict=True)]
        return np.array(months, "datetime64[M]").astype("datetime64[us]")[codes]
    if len({float(f"{year}.{part}") for year, part in zip(years, parts, strict=True)}) < len(
        {(year, int(part)) for year, part in zip(years, parts, strict=True)}
    ):
        notes.warn(
            "Times such as 2020.1 and 2020.10 were read as one number. If they are a year and its week or "
            f"wave, put the two in columns of their own, and give both to {option('time')}."
        )
    return None


def label_times(labels: list[Label], options: Options, notes: Notes) -> Times:
    """Read the labels of layers as a column of times is read."""
    column = pandas_table(pd.DataFrame({"time": labels})).load({"time": [0]})["time"][0]
    return read_times(replace(column, locate=lambda at: f"the label of layer {at}"), options, None, notes)


def times_in_order(labels: list[Label], options: Options, notes: Notes) -> Times:
    """As `label_times`, but labels that are no times keep the order that they have."""
    try:
        return label_times(labels, options, notes)
    except InputError:
        if options.every is not None or options.date_format is not None:
            raise
    notes.add("The labels cannot be read as numbers or dates, so the layers were kept in the order given.")
    return Times(np.arange(len(labels)), dict(enumerate(map(label_text, labels))))


def are_years(moments: Moments) -> bool:
    return moments.dtype.kind == "i" and bool(1000 <= moments.min() <= moments.max() < 3000)


def epoch_unit(moments: Real[np.ndarray, " row"]) -> str | None:
    """The unit that puts the typical time between 1973 and 5138, if any does."""
    size = np.abs(np.median(moments[:: max(1, len(moments) // 1000)]))
    units = [unit for power, unit in enumerate(_UNIT_NAMES) if size >= SMALLEST_EPOCH * 1000.0**power]
    return units[-1] if units else None


def from_epoch(moments: Real[np.ndarray, " row"], unit: str, notes: Notes) -> Dates:
    if unit == "excel":
        notes.add("The times were read as Excel day numbers.")
        moments, unit = np.round((moments - _EXCEL_1970) * 86_400.0), "s"
    else:
        notes.add(
            f"The times were read as {_UNIT_NAMES[unit]} since 1970, in UTC; see {option('time_unit')}."
        )
    scale = _MICROSECONDS[unit]
    for extreme in (float(moments.min()), float(moments.max())):
        if not -6.2e16 < extreme * scale < 2.5e17:
            raise InputError(
                f"The time {extreme:.0f} is not a date when counted in {_UNIT_NAMES[unit]} since 1970. "
                f"Correct it, or give {option('time_unit')}."
            )
    micro = moments // 1000 if unit == "ns" else moments * scale
    return np.round(micro).astype(np.int64, copy=False).view("datetime64[us]")
