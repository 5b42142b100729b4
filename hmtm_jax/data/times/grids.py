"""Evenly spaced periods: the bins that `every` asks for, or the spacing that unbinned times show."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.options import is_positive
from hmtm_jax.data.times.moments import Moments, are_years, epoch_unit, from_epoch
from hmtm_jax.errors import InputError

_DAY = 86_400
_SECONDS = {
    "s sec second": 1,
    "min minute": 60,
    "h hr hour hourly": 3600,
    "d day daily": _DAY,
    "w wk week weekly": 7 * _DAY,
}
_MONTHS = {
    "mo mon month monthly": 1,
    "q qs qe quarter quarterly": 3,
    "y a ys ye yr year yearly annual": 12,
    "decade": 120,
}
_MONDAY = 4 * _DAY * 10**6  # 1970 began on a Thursday.
_YEAR_ZERO = -1970 * 12


@dataclass(frozen=True)
class Grid:
    """Periods of width `step` from `origin`, in months ("M"), microseconds ("us") or plain numbers."""

    step: float
    origin: float = 0
    unit: str | None = None

    def index(self, moments: Moments) -> Int[np.ndarray, " row"]:
        if self.unit == "M":
            # Many rows share a day, and finding a day's month is the slow part.
            days = moments.astype("datetime64[D]").view(np.int64)
            first = days.min()
            months = np.arange(first, days.max() + 1).view("datetime64[D]").astype("datetime64[M]")
            moments = months.view(np.int64)[days - first]
        elif self.unit == "us":
            moments = moments.view(np.int64)
        offsets = moments - self.origin if self.origin else moments
        if max(abs(float(offsets.min())), abs(float(offsets.max()))) / self.step > 9e18:
            raise InputError(f"{option('every', self.step)} is too small for these times. Give a larger one.")
        if isinstance(self.step, int):
            return (offsets // self.step).astype(np.int64, copy=False)
        # 0.3 / 0.1 is just under 3 in floating point.
        return np.floor(np.round(offsets / self.step, 9)).astype(np.int64)

    def starts(self, indices: Int[np.ndarray, " time"]) -> Moments:
        starts = indices * self.step + self.origin
        if self.unit is not None:
            return starts.astype(np.int64).view(f"datetime64[{self.unit}]").astype("datetime64[us]")
        return np.round(starts, 10)


def requested_grid(every: Any, moments: Moments, notes: Notes) -> tuple[Grid, Moments]:
    """The bins for `every`, and the times in its terms: a calendar period turns epoch times into dates."""
    size, seconds, months = parse_every(every)
    is_dates = moments.dtype.kind == "M"
    if not seconds and not months:
        if is_dates:
            raise InputError(
                f"The times are dates, so {option('every', every)} needs a unit, as in '{size} seconds' or "
                f"'{size} days'."
            )
        return Grid(size), moments
    if not is_dates:
        if months and months % 12 == 0 and are_years(moments):
            return Grid(months // 12), moments
        dates = _numbers_as_dates(moments, notes)
        # Years or day numbers, taken for seconds, would all fall in one period.
        if dates is None and (months or moments.max() - moments.min() < seconds):
            hint = f"say what they count with {option('time_unit')} or {option('date_format')}"
            if 20_000 <= moments.min() <= moments.max() < 60_000:
                hint = f"{option('time_unit', 'excel')} if they are a spreadsheet's day numbers"
            raise InputError(
                f"The times are plain numbers from {moments.min()} to {moments.max()}, so "
                f"{option('every', every)} has no meaning. Give a number, or {hint}."
            )
        if dates is None:
            notes.add(
                f"The times were taken to be seconds; if they are not, give {option('every')} a number."
            )
            return Grid(_whole(seconds)), moments
        moments = dates
    if months:
        return Grid(months, _YEAR_ZERO, "M"), moments
    return Grid(max(1, round(seconds * 10**6)), _MONDAY if seconds % (7 * _DAY) == 0 else 0, "us"), moments


def _whole(number: float) -> float:
    return int(number) if float(number).is_integer() and number < 2**62 else float(number)


def parse_every(every: Any) -> tuple[float, float, int]:
    """The number in `every`, and its length in seconds or in months if it has a unit."""
    if isinstance(every, np.timedelta64) or hasattr(every, "total_seconds"):
        every = f"{pd.Timedelta(every).total_seconds()} s"
    match = re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?|\.\d+)?[ -]*([A-Za-z]*)", str(every).strip())
    if match and any(match.groups()) and is_positive(size := float(match[1] or 1)):
        if not match[2]:
            return _whole(size), 0, 0
        # As in pandas, "M", "MS" and "ME" are months. A small "m" could be either, and is refused.
        word = "month" if match[2] in ("M", "MS", "ME") else match[2].lower()
        for names, length in (_SECONDS | _MONTHS).items():
            if {word, word.removesuffix("s")} & set(names.split()) and size * length < 1e11:
                if names in _SECONDS:
                    return size, size * length, 0
                if (size * length).is_integer() and size * length <= 12_000:
                    return size, 0, int(size * length)
    raise InputError(
        f"{option('every')} must be a positive number or a period such as '30min', '6 hours', 'day', 'week', "
        f"'month', 'quarter' or '5 years', not {quoted(every)}."
    )


def _numbers_as_dates(moments: Moments, notes: Notes) -> Moments | None:
    if (dates := compact_dates(moments, notes)) is not None:
        return dates
    unit = epoch_unit(moments)
    return None if unit is None else from_epoch(moments, unit, notes)


def compact_dates(moments: Moments, notes: Notes) -> Moments | None:
    """Numbers such as 202001, 20200131 or 202001312359, if every one is a date."""
    if moments.dtype.kind != "i":
        return None
    lowest, highest = int(moments.min()), int(moments.max())
    digits = len(str(lowest))
    # Seconds since 1970 have ten digits too, and reach 19 hundred million in 2030.
    centuries = range(19 if digits == 10 else 15, 22)
    if digits not in (6, 8, 10, 12, 14) or any(
        int(end // 10 ** (digits - 2)) not in centuries for end in (lowest, highest)
    ):
        return None
    codes, distinct = pd.factorize(moments)
    texts = np.strings.add(distinct.astype(str), "01000000"[digits - 6 :])
    dates = pd.to_datetime(texts, format="%Y%m%d%H%M%S", errors="coerce")
    if dates.hasnans:
        return None
    parts = ("year", "month", "day", "hour", "minute", "second")[: digits // 2 - 1]
    notes.add(f"Times such as {distinct[0]} were read as {', '.join(parts[:-1])} and {parts[-1]}.")
    return dates.to_numpy().astype("datetime64[us]")[codes]


def suitable_width(times: Moments) -> float | str:
    """An `every` that makes at most about two hundred layers of most of the sorted times."""
    ends = times[[len(times) // 50, -1 - len(times) // 50]]
    try:
        dates = ends if ends.dtype.kind == "M" else _numbers_as_dates(ends, Notes())
    except InputError:
        dates = None
    if dates is None:
        least = max(float(ends[1]) - float(ends[0]), 1e-9) / 200
        power = 10.0 ** math.floor(math.log10(least))
        return _whole(next(lead * power for lead in (1, 2, 5, 10) if lead * power >= least))
    seconds = (dates[1] - dates[0]) / np.timedelta64(1, "s")
    widths = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY, "month": 31 * _DAY}
    return next((name for name, width in widths.items() if seconds <= 200 * width), "year")


def evident_grid(times: Moments) -> Grid | None:
    """The widest even spacing on which all the sorted distinct times lie."""
    if len(times) < 2:
        return None
    if times.dtype.kind == "f":
        grid = Grid(float(np.round(np.diff(times).min(), 10)) or 1.0, float(times[0]))
        return grid if np.array_equal(grid.starts(grid.index(times)), times) else None
    unit = None
    if times.dtype.kind == "M":
        months = times.astype("datetime64[M]")
        unit, times = ("M", months) if (months == times).all() else ("us", times)
    whole = times.view(np.int64)
    return Grid(int(np.gcd.reduce(np.diff(whole))), int(whole[0]), unit)
