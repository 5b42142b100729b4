"""Which roles the contents of a table's columns make plausible."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Float, Int

from hmtm_jax.data.columns.cells import MISSING
from hmtm_jax.data.labels import SMALLEST_EPOCH
from hmtm_jax.data.notes import quoted
from hmtm_jax.data.sources.names import are_paired, period_in, plain_name
from hmtm_jax.data.sources.table import Column, Table
from hmtm_jax.data.sources.text.layout import is_value
from hmtm_jax.errors import InputError

Roles = dict[str, list[int]]

MOST_COLUMNS = 30
MOST_ROWS = 50_000
MOST_CELLS = 300_000  # about half a second's work
MOST_RIVALS = 3  # two readings rule out a guess already
# The two ends of the ties name many of the same nodes, and seldom the same one in a row.
LEAST_OVERLAP = 0.2
MOST_LOOPS = 0.3


@dataclass(frozen=True)
class _Profile:
    """Evenly spaced cells of a column. `numbers` is None unless they are numbers or blank."""

    texts: pd.Series
    codes: Int[np.ndarray, " row"]
    distinct: frozenset[str]
    numbers: Float[np.ndarray, " row"] | None
    is_dates: bool

    @cached_property
    def is_whole(self) -> bool:
        return self.numbers is not None and not (self.numbers % 1 > 0).any()

    @property
    def is_names(self) -> bool:
        return self.numbers is None and not self.is_dates

    @property
    def counts_rows(self) -> bool:
        return self.is_whole and 10 <= len(self.texts) == len(self.distinct) and self.timeliness == 1

    @cached_property
    def timeliness(self) -> int:
        """3 for dates and years, 2 for stamps, 1 for numbers in order, and otherwise 0."""
        if self.numbers is None:
            return 3 * self.is_dates
        lowest, highest = np.nanmin(self.numbers), np.nanmax(self.numbers)
        if self.is_whole and 1500 <= lowest <= highest <= 2100:
            return 3
        if lowest >= SMALLEST_EPOCH / 10 and highest < 10 * lowest:
            return 2
        return int(lowest < highest and (np.diff(self.numbers) >= 0).all())

    def follows_from(self, other: "_Profile") -> bool:
        """Whether it is an attribute of the nodes in `other`, as a pupil's class is."""
        is_fewer = len(self.distinct) < len(other.distinct) < len(self.texts) / 4
        return is_fewer and len(pd.unique(other.codes * len(self.codes) + self.codes)) == len(other.distinct)


def taken(roles: Roles) -> list[int]:
    return [at for positions in roles.values() for at in positions]


def _profile(column: Column, most: int = MOST_ROWS) -> _Profile:
    sample = column.take(np.arange(0, len(column.cells), -(-len(column.cells) // most)))
    texts = sample.cells.cast(pa.large_string()).fill_null("").to_pandas().str.strip()
    filled = texts[~texts.str.lower().isin(MISSING)]
    numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float, na_value=np.nan)
    is_numbers = 0 < len(filled) == np.isfinite(numbers).sum()
    dated = [is_value(text) or period_in(text) is not None for text in filled[:200]]
    codes, is_dates = pd.factorize(texts)[0], not is_numbers and all(dated or [False])
    return _Profile(texts, codes, frozenset(filled), numbers if is_numbers else None, is_dates)


def _profiles(table: Table, most: int = MOST_COLUMNS) -> list[_Profile]:
    try:
        columns = table.load({"all": list(range(min(table.width, most)))})["all"]
        return [_profile(column, min(MOST_ROWS, MOST_CELLS // len(columns))) for column in columns]
    except (InputError, pa.ArrowException):
        return []


def contents(table: Table) -> str:
    """What each column holds, for a user who has to choose."""
    parts = []
    for at, column in enumerate(_profiles(table, 8)):
        held = f"{'dates' if column.is_dates else 'text'} such as {quoted(min(column.distinct, default=''))}"
        if column.numbers is not None:
            held = f"numbers from {np.nanmin(column.numbers):.12g} to {np.nanmax(column.numbers):.12g}"
        parts.append(f"{table.title(at)} holds {held}")
    return f"Column {'; '.join(parts)}." if parts else ""


def plausible_readings(
    table: Table, known: Roles, timed: bool, weighted: bool, two_mode: bool
) -> list[Roles]:
    """Each way to complete the `known` roles that the contents bear out."""
    columns = _profiles(table)
    if max(taken(known), default=0) >= len(columns) and "periods" not in known:
        return []
    pairs = _ends(columns, known, two_mode)
    pairs = [ends for ends in pairs if ends and names_pair(table, ends)] or pairs
    readings = [known | ends for ends in pairs[:MOST_RIVALS]]
    if timed and "time" not in known:
        # Ends that leave no column for time are a rival reading still: that of a single layer.
        single: list[Roles] = [{}] if len(readings) > 1 else []
        readings = [reading | times for reading in readings for times in _times(columns, reading) or single]
    if weighted and "weight" not in known:
        readings = [reading | weight for reading in readings for weight in _weights(columns, reading)]
    return readings


def names_pair(table: Table, roles: Roles) -> bool:
    """Whether the ends are named as two of a kind, with no third as in ch1, ch2 and ch3."""
    one, other = (table.title(roles[end][0]) for end in ("source", "target"))
    names = [one, *(table.names or [])[:MOST_COLUMNS]]
    stem, *stems = (re.sub(r"\d+|[a-c]$", "", plain_name(name)) for name in names)
    return bool(stems) and stems.count(stem) < 3 and are_paired(one, other)


def holds_times(table: Table, at: int) -> bool:
    """Whether a column has dates, years or stamps, or numbers in order that are not one for each row."""
    column = _profile(table.load({"time": [at]})["time"][0])
    return column.timeliness > (len(column.distinct) == len(column.texts))


def plausible_weights(table: Table, roles: Roles) -> list[Roles]:
    return _weights(_profiles(table), roles)


def _free(columns: list[_Profile], roles: Roles) -> list[int]:
    return [at for at, column in enumerate(columns) if at not in taken(roles) and column.distinct]


def _ends(columns: list[_Profile], known: Roles, two_mode: bool) -> list[Roles]:
    given = [at for role in ("source", "target") for at in known.get(role, [])]
    if len(given) == 2:
        return [{}]
    free = sorted(
        given + [at for at in _free(columns, known) if columns[at].is_names or columns[at].is_whole]
    )
    pairs = [pair for pair in combinations(free, 2) if set(given) <= set(pair)]
    if two_mode or not (likely := _overlapping(columns, pairs)):
        names = [at for at in free if columns[at].is_names]
        ids = names if len(names) > 1 else [at for at in free if columns[at].timeliness < 2]
        likely = [pair for pair in pairs if list(pair) == ids]
    ordered = [
        pair[::-1] if known.get("source") == [pair[1]] or known.get("target") == [pair[0]] else pair
        for pair in likely
    ]
    return [{"source": [one], "target": [other]} for one, other in ordered]


def _overlapping(columns: list[_Profile], pairs: list[tuple[int, int]]) -> list[tuple[int, int]]:
    overlap, loops = {}, {}
    for pair in pairs:
        one, other = (columns[at] for at in pair)
        shared = len(one.distinct & other.distinct) / len(one.distinct | other.distinct)
        if shared >= LEAST_OVERLAP and (same := (one.texts == other.texts).mean()) <= MOST_LOOPS:
            overlap[pair], loops[pair] = shared, same
    likely = list(overlap)

    def narrow(test: Callable[[tuple[int, int]], object]) -> None:
        """A test that no pair passes says nothing."""
        likely[:] = list(filter(test, likely)) or likely

    follows = cache(lambda one, other: columns[one].follows_from(columns[other]))
    narrow(lambda pair: not any(all(map(follows, pair, ids)) for ids in likely))
    narrow(lambda pair: columns[pair[0]].is_names)
    narrow(lambda pair: min(columns[at].timeliness for at in pair) < 2)
    narrow(lambda pair: overlap[pair] >= max(overlap[other] for other in likely) / 2)
    narrow(lambda pair: loops[pair] == 0)
    narrow(lambda pair: pair[1] == pair[0] + 1)
    return likely


def _times(columns: list[_Profile], roles: Roles) -> list[Roles]:
    free = [at for at in _free(columns, roles) if not columns[at].is_names]
    marks = {
        at: columns[at].timeliness for at in free if not columns[at].counts_rows or columns[at].timeliness > 1
    }
    best = [at for at, mark in marks.items() if mark == max(marks.values())]
    if not best or marks[best[0]] == 0:
        # A pair's rows differ in their time. If no pair recurs, the numbers are as likely to be weights.
        ends = pd.concat([columns[roles[role][0]].texts for role in ("source", "target")], axis=1)
        best = [at for at in best if columns[at].is_whole and ends.duplicated().any()]
    if len(best) == 2 and marks[best[0]] > 1 and _is_later(columns[best[1]], columns[best[0]]):
        return [{"time": best[:1], "until": best[1:]}]
    ways: list[Roles] = [{"time": [at]} for at in best]
    if len(best) == 1 and marks[best[0]] < 2 and "until" not in roles:
        ways += [
            {"time": best, "until": [at]}
            for at in free
            if at > best[0] and _is_later(columns[at], columns[best[0]])
        ]
    return ways


def _is_later(end: _Profile, start: _Profile) -> bool:
    if end.numbers is not None and start.numbers is not None:
        return not (end.numbers < start.numbers).any()
    earlier = (end.texts < start.texts) & end.texts.isin(end.distinct)
    return end.is_dates and start.is_dates and not earlier.any()


def _weights(columns: list[_Profile], roles: Roles) -> list[Roles]:
    ends = [columns[at] for role in ("source", "target") for at in roles[role] if at < len(columns)]
    return [
        {"weight": [at]}
        for at in _free(columns, roles)
        if columns[at].numbers is not None and not columns[at].counts_rows
        if len(columns[at].distinct) == 1 or not any(map(columns[at].follows_from, ends))
    ] or [{}]
