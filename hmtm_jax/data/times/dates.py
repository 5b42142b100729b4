"""Dates written as text. Spellings are brought to ISO 8601 where possible, so that parsing is vectorised."""

import datetime
import re
import warnings
import zoneinfo
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Shaped

from hmtm_jax.data.columns.cells import matches, trimmed
from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.sources.table import Column
from hmtm_jax.errors import InputError

Dates = Shaped[np.ndarray, " row"]  # datetime64[us]
Refuse = Callable[[Bool[np.ndarray, " cell"], str], NoReturn]

_YEAR_LAST = r"^(?P<first>\d{1,2})[-/.] ?(?P<second>\d{1,2})[-/.] ?(?P<year>\d{4}|\d{2})(?P<rest>$|[ ,T].*)"
_ZONE = (
    r"^(?P<clock>.*\d:?\d\d(?:[.,]\d+)?(?: ?[AaPp][Mm])?) ?"
    r"(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)$"
)
_MONTH = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_REWRITES = [
    (r"^(\d{4})[/.](\d{1,2})[/.](\d{1,2})", r"\1-\2-\3"),
    (r"^(\d{8})[ _-](\d{4}|\d{6})$", r"\1T\2"),
    (r"^(\d{4})(\d\d)(\d\d) (\d\d?:)", r"\1-\2-\3 \4"),
    (r"^(\d{4})年(\d{1,2})月(\d{1,2})日", r"\1-\2-\3"),
    (r"^(\d{1,2})[-/](\d{4})$", r"\2-\1"),
    (r"^(\d{4})[mM/](\d{1,2})$", r"\1-\2"),
    (r"^(\d{4}-\d+-\d+),? +", r"\1 "),
    (r"(:\d\d),(\d+)$", r"\1.\2"),
    *((rf"(?i)^(?:(\d{{4}})[- ]?Q{q}|Q{q}[- /]?(\d{{4}}))$", rf"\1\2-{3 * q - 2:02}") for q in (1, 2, 3, 4)),
    (r"^(\d{4})-?W(\d\d)$", r"\1-W\2-1"),
]
_FORMATS = [
    *("ISO8601", "%G-W%V-%u", "%Y-%m-%d %I:%M:%S %p", "%Y-%m-%d %I:%M %p"),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%b %d, %Y", "%B %d, %Y", "%d %B %Y", "%d-%b-%y"),
]


def parse_dates(column: Column, date_format: str | None, notes: Notes) -> Dates:
    """Each cell of a text column as a date. The clock of one place is kept; several zones give UTC."""
    if date_format is None and (plain := column.cast(pa.timestamp("us"))) is not None:
        return plain
    codes, texts = column.distinct()
    texts = pc.replace_substring_regex(trimmed(texts), "[\u00a0\u202f]", " ")

    def refuse(bad: Bool[np.ndarray, " cell"], problem: str) -> NoReturn:
        column.refuse(bad[codes], problem)

    if date_format is None:
        texts, offsets, some_lack = _without_zones(texts)
        dates = _on_one_clock(_detect_and_parse(_year_first(texts, refuse, notes)), offsets, some_lack, notes)
        problem = (
            f"is not a number or a date. Correct it, or describe the dates with {option('date_format')}."
        )
    else:
        dates = _parse_as_told(texts, date_format, notes)
        problem = f"does not match {option('date_format', date_format)}. Correct the one or the other."
    if np.isnat(dates).any():
        refuse(np.isnat(dates), problem)
    return dates[codes]


def _parse(texts: pa.Array, date_format: str) -> Dates:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = pd.to_datetime(
            texts.to_numpy(zero_copy_only=False), format=date_format, errors="coerce", utc=True
        )
    return parsed.tz_localize(None).to_numpy().astype("datetime64[us]")


def _parse_as_told(texts: pa.Array, date_format: str, notes: Notes) -> Dates:
    try:
        if "%" not in date_format:
            raise ValueError("it has no % codes")
        dates = _parse(texts, date_format)
    except (ValueError, TypeError, re.error) as error:
        raise InputError(
            f"{option('date_format', date_format)} is not a format such as %d/%m/%Y: {error}."
        ) from None
    if "%z" in date_format.lower():
        notes.add("The times were converted to UTC.")
    return dates


def _without_zones(texts: pa.Array) -> tuple[pa.Array, Int[np.ndarray, " cell"], bool]:
    """The clock times, their minutes east of UTC, and whether any names no zone."""
    parts = pc.extract_regex(texts, _ZONE)
    zoned = pc.and_(parts.is_valid(), pc.match_substring_regex(texts, r"\d:\d\d|\dT\d"))
    zones = pc.if_else(zoned, parts.field("zone"), "").dictionary_encode()
    names = zones.dictionary.to_pylist()
    minutes = np.array(list(map(_minutes_east, names)))
    return pc.if_else(zoned, parts.field("clock"), texts), minutes[zones.indices.to_numpy()], "" in names


def _on_one_clock(clocks: Dates, offsets: Int[np.ndarray, " cell"], some_lack: bool, notes: Notes) -> Dates:
    if offsets.min() == offsets.max() or np.isnat(clocks).any():
        if offsets[0]:
            notes.add("The times are all in one zone, whose clock was kept.")
        return clocks
    utc = clocks - offsets.astype("timedelta64[m]")
    if some_lack:
        notes.warn(
            "Only some times name their zone. Those were converted to UTC, and the others taken as UTC."
        )
    elif _is_one_place(utc, offsets):
        notes.add(
            "The offsets are those of one place with summer time, whose clock was kept. The hour that "
            f"repeats in autumn is then one hour; a {option('date_format')} with %z gives UTC."
        )
        return clocks
    else:
        notes.add("The times are in several zones and were converted to UTC.")
    return utc


def _is_one_place(utc: Dates, offsets: Int[np.ndarray, " cell"]) -> bool:
    """Whether some time zone has these offsets on both sides of each change."""
    order = np.argsort(utc, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))[:400]
    checks = [
        (utc[at].item().replace(tzinfo=datetime.UTC), datetime.timedelta(minutes=int(offsets[at])))
        for at in order[np.union1d(changes, changes + 1)]
    ]
    return np.ptp(offsets) <= 120 and any(
        all(moment.astimezone(zone).utcoffset() == offset for moment, offset in checks)
        for zone in map(zoneinfo.ZoneInfo, zoneinfo.available_timezones())
    )


def _minutes_east(zone: str) -> int:
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (60 * int(digits[:2]) + int(digits[2:])) * (-1 if "-" in zone else 1)


def _year_first(texts: pa.Array, refuse: Refuse, notes: Notes) -> pa.Array:
    """Rewrite 31/12/2020 and 12/31/2020 as 2020-12-31, taking the order from the cells that show it."""
    parts = pc.extract_regex(texts, _YEAR_LAST)
    found = parts.is_valid().to_numpy(zero_copy_only=False)
    if not found.any():
        return texts
    first, second = (
        pc.if_else(found, parts.field(name), "0").cast(pa.int64()).to_numpy() for name in ("first", "second")
    )
    days_first, months_first = (first > 12) & (second <= 12), (second > 12) & (first <= 12)
    example = texts[int(found.argmax())].as_py()
    if days_first.any() and months_first.any():
        rare, common = sorted((days_first, months_first), key=np.count_nonzero)
        other = quoted(texts[int(common.argmax())].as_py())
        refuse(rare, f"has its day and month in another order than {other}. Write all dates the same way.")
    day_first = bool(days_first.any())
    if not day_first and not months_first.any() and (first != second).any():
        one, two = (_format_like(example, order) for order in (("%d", "%m"), ("%m", "%d")))
        refuse(
            first != second,
            f"is ambiguous: no date in the column shows whether the day or the month comes first. Give "
            f"{option('date_format', one)} or {option('date_format', two)}.",
        )
    notes.add(f"Dates such as {quoted(example)} were read with the {'day' if day_first else 'month'} first.")
    texts = pc.replace_substring_regex(texts, _YEAR_LAST, r"\3-\2-\1\4" if day_first else r"\3-\1-\2\4")
    if matches(texts, r"^\d\d-\d+-\d+").any():
        notes.warn(
            f"Dates such as {quoted(example)} were taken to end with a two-digit year from 1969 to 2068. "
            f"If they do not, write the years in full or give {option('date_format')}."
        )
        texts = pc.replace_substring_regex(texts, r"^((?:69|[7-9]\d)-\d+-\d+)", r"19\1")
        texts = pc.replace_substring_regex(texts, r"^(\d\d-\d+-\d+)", r"20\1")
    return texts


def _format_like(example: str, order: tuple[str, str]) -> str:
    """The strptime format of a date whose day and month come in the given order."""
    has_meridiem = re.search(r"[ap]m$", example, re.I)
    year = "%Y" if re.search(r"\d{4}", example[:12]) else "%y"
    codes = iter([*order, year, "%I" if has_meridiem else "%H", "%M", "%S", "%f"])
    return re.sub(r"(?i)[ap]m$", "%p", re.sub(r"\d+", lambda digits: next(codes, digits[0]), example))


def _detect_and_parse(texts: pa.Array) -> Dates:
    dates = np.full(len(texts), "NaT", dtype="datetime64[us]")
    for pattern, replacement in _REWRITES:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    # pandas also takes "now", "today" and "NaT", and its general parser fills gaps from today's date.
    dated = matches(
        texts,
        rf"(?i)^\d{{4}}(-W?\d|\d{{4}}T)|({_MONTH}).*\d{{4}}|\d{{4}}.*({_MONTH})|^\d\d?-({_MONTH})-\d\d\b",
    )
    for date_format in (*_FORMATS, "mixed"):
        waiting = dated & np.isnat(dates)
        if date_format == "mixed":
            # The general parser would mend 2020-13-01 by swapping its day and month.
            waiting &= matches(texts, rf"(?i){_MONTH}|^\d{{4}}-(0?\d|1[0-2])-.*[ap]m$")
        if waiting.any():
            dates[waiting] = _parse(texts.filter(waiting), date_format)
    return dates
