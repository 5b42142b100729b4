"""One table, matrix or graph for each period, and the periods that their names give."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from hmtm_jax.data.notes import Notes, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import MONTH
from hmtm_jax.data.sources.table import EmptyTable
from hmtm_jax.errors import InputError

# The part of a name that may be a time. Longer forms come first.
_TIME = re.compile(
    r"(\d{4}[-_.]?q[1-4]|\d{4}[-_]\d{4}|\d{4}(?:[-_./]\d\d?){1,2}(?!\d)|(?<![a-z\d])(?:\d\d[-_.]){1,2}\d{4}"
    rf"|(?<![a-z])(?:{MONTH}|spring|summer|autumn|fall|winter)[-_ ]?\d{{4}}"
    rf"|\d{{4}}[-_ ]?(?:{MONTH}|spring|summer|autumn|fall|winter)(?![a-z])|\d+)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Series:
    """`load` opens the parts. `names` are for messages, and `times` and `nodes` are labels."""

    load: Callable[[Options, Notes], list[Any]]
    names: list[str]
    times: list[Any] | None = None
    nodes: list[Any] | None = None
    must_be_times: bool = False  # whether the order of the parts means nothing


def series_of(parts: list[Any], times: list[Any] | None = None) -> Series:
    return Series(lambda *_: parts, [f"layer {time}" for time in times or range(len(parts))], times)


def lazy_series(
    names: list[str], times: list[Any] | None, open_part: Callable[[int, Options, Notes], Any], ordered: bool
) -> Series:
    """Parts that are opened on request. A table with no rows gives None."""

    def load(options: Options, notes: Notes) -> list[Any]:
        parts = []
        for at, name in enumerate(names):
            own = Notes()  # how the first part was read stands for the others
            try:
                parts.append(open_part(at, options, own if at else notes))
            except EmptyTable:
                parts.append(None)
            except InputError as error:
                raise InputError(str(error) if name in str(error) else f"{name}: {error}") from error
            for warning in own.warnings:
                notes.warn(f"{name}: {warning}")
        return parts

    return Series(load, names, times, must_be_times=not ordered)


def numbered_groups(names: Iterable[str]) -> dict[str, dict[str, str]]:
    """Names that differ only in a time, as in {"ties_*": {"ties_2001": "2001", "ties_2002": "2002"}}."""
    split = {name: _TIME.split(name) for name in names}
    alike = defaultdict(list)
    for name, pieces in split.items():
        if len(pieces) > 1:
            alike["*".join(pieces[::2])].append(name)
    groups = {}
    for members in alike.values():
        places = list(zip(*(split[name] for name in members), strict=True))
        pattern = "".join(place[0] if len(set(place)) == 1 else "*" for place in places)
        varying = [place for place in places if len(set(place)) == len(members) > 1]
        if varying:
            times = max(varying, key=lambda place: len(place[0]))  # a year, rather than a serial number
            groups[pattern] = {name: _plain(time) for name, time in zip(members, times, strict=True)}
    return groups


def _plain(time: str) -> str:
    if re.search(r"[a-z]{3}", time, re.IGNORECASE):
        return " ".join(sorted(re.findall(r"[a-zA-Z]+|\d+", time), key=str.isdecimal))
    return re.sub(r"[_./]", "-", time)


def times_in_names(names: Sequence[str], noun: str, notes: Notes) -> dict[str, str] | None:
    """The one group of names that give times, if there is just one. The others are reported."""
    groups = list(numbered_groups(names).values())
    if len(groups) != 1:
        return None
    notes.add(f"Each of the {noun} {some(list(groups[0]), 3)} is a period, as its name gives it.")
    if others := [name for name in names if name not in groups[0]]:
        report = notes.warn if any(map(_TIME.search, others)) else notes.add
        report(f"These {noun} are not named like the others, and were left out: {some(others)}.")
    return groups[0]
