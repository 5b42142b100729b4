"""The columns of a table that their names mark for a role."""

from collections import defaultdict
from typing import Any

from hmtm_jax.data.columns.guess import MOST_COLUMNS, Roles, taken
from hmtm_jax.data.notes import option, some
from hmtm_jax.data.options import listed
from hmtm_jax.data.sources.formats.gexf import TIME_SET
from hmtm_jax.data.sources.names import (
    DATE_PARTS,
    END_NAMES,
    TIME_NAMES,
    date_part,
    period_in,
    plain_name,
    spell_side,
)
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError


def unused(table: Table, roles: Roles) -> dict[int, str]:
    used = set(taken(roles))
    return {at: name for at, name in enumerate(table.names or []) if at not in used}


def period_columns(table: Table, weight: Any) -> list[int]:
    """The columns named by periods. `weight` lists some, or gives their stem, as in imports2001."""
    stems = defaultdict(list)
    for at, name in enumerate(table.names or []):
        if (period := period_in(name)) is not None and name != str(at):
            stems[period[0]].append(at)
    series = {stem: positions for stem, positions in stems.items() if len(positions) > 1}
    if weight is not None:
        named = [at for at, name in enumerate(table.names or []) if name in map(str, listed(weight))]
        is_list = len(named) > 1 and any(set(named) <= set(positions) for positions in series.values())
        return named if is_list else series.get(plain_name(weight), [])
    if len(series) > 1 and not time_columns(table, {}):
        raise InputError(
            f"There is a column per period for each of {some(list(series))}. Choose one with "
            f"{option('weight')}."
        )
    return next(iter(series.values()), [])


def time_columns(table: Table, chosen: Roles) -> list[list[int]]:
    """The ways in which columns with usual names give a time. A month is never taken without its year."""
    usual = TIME_NAMES.union(*DATE_PARTS.values())
    free = {at: name for at, name in unused(table, chosen).items() if plain_name(name) in usual}
    whole = whole_date(free)
    if [plain_name(free[at]) for at in whole if plain_name(free[at]) in TIME_NAMES] == ["year"]:
        whole = whole[:1]  # an abbreviation such as "mo" is no reason to split the years
    ways = [[at] for at in free if plain_name(free[at]) in TIME_NAMES and not (whole and date_part(free[at]))]
    names = {plain_name(free[way[0]]): way[0] for way in ways}
    if set(names) == {"date", "time"} and not whole:
        return [[names["date"], names["time"]]]
    is_plain = len(whole) > 1 or any(plain_name(free[at]) in TIME_NAMES for at in whole)
    sets = (at for at in range(min(table.width, MOST_COLUMNS)) if any(map(TIME_SET.match, table.peek(at))))
    return ways + [whole] * is_plain or [[at] for at in sets if at not in taken(chosen)]


def whole_date(columns: dict[int, str]) -> list[int]:
    """The year among the columns, and as many finer parts as follow on from it."""
    parts = {date_part(name): at for at, name in reversed(columns.items())}
    whole = []
    for part in ("year", "month", "day", "hour", "minute", "second"):
        if part not in parts:
            break
        whole.append(parts[part])
    finer = [parts[part] for part in ("week", "quarter", "day") if part in parts]
    return whole + finer[:1] if len(whole) == 1 else whole


def spell_columns(table: Table, chosen: Roles, side: str) -> list[int]:
    found = {at: name for at, name in unused(table, chosen).items() if spell_side(name) == side}
    return whole_date(found) or list(found)[:1]


def end_columns(table: Table, chosen: Roles) -> list[Roles]:
    names = [plain_name(name) for name in table.names or []]
    usual_ends = set().union(*END_NAMES)
    free = [at for at in unused(table, chosen) if names[at] in usual_ends]

    def candidates(role: str, usual: str) -> list[int]:
        return [at for at in chosen.get(role, free) if names and names[at] == usual]

    return [
        {role: [at] for role, at in (("source", one), ("target", other)) if role not in chosen}
        for source, target in END_NAMES
        for one in candidates("source", source)
        for other in candidates("target", target)
    ]
