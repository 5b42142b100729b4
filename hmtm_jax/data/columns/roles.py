"""Choosing the columns of an edge list: as given, as the file declares, by usual names, or by contents."""

import re
import shlex
from collections import defaultdict
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from hmtm_jax.data.columns.guess import Roles, contents, plausible_readings, plausible_weights
from hmtm_jax.data.columns.matrices import as_matrix
from hmtm_jax.data.notes import Notes, flag, option, quoted, some
from hmtm_jax.data.options import Options, listed
from hmtm_jax.data.sources.names import (
    DATE_PARTS,
    END_NAMES,
    ROLES,
    TIME_NAMES,
    WEIGHT_NAMES,
    date_part,
    period_in,
    plain_name,
    spell_side,
)
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError

_IDS = re.compile("(id|no|nr|index|code|type|kind|class|group)$|^$")  # columns of numbers that are no weights
ONE_LAYER = "give the folder that holds a file for each period, or a list of them"


def choose_columns(table: Table, options: Options, notes: Notes, timed: bool = True) -> Roles:
    """The positions of each role's columns. There is no "weight" when each row counts as 1.

    A table with a column for each period has "periods" in place of "time" and "weight". One that is a single
    period is not `timed`.
    """
    unweighted = options.weight is False or _is_none(options.weight)
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role) is not None}
    given = {role: wanted for role, wanted in given.items() if wanted is not False and not _is_none(wanted)}
    periods = _period_columns(table, given.get("weight")) if timed and "time" not in given else []
    if periods and not _time_columns(table, {}):
        given.pop("weight", None)
    else:
        periods = []
    chosen = {role: _find_all(table, wanted, role) for role, wanted in given.items()}
    if len(set(_taken(chosen))) < len(_taken(chosen)):
        raise InputError(f"One column was given for two of {', '.join(chosen)}. {_listing(table)}")
    needed = ["time"] * (timed and not periods) + ["source", "target"]
    wanted = {*needed, "until" * timed, "weight" * (not unweighted and not periods)}
    chosen |= {role: at for role, at in _declared(table, chosen).items() if role in wanted}
    chosen |= {"periods": [at for at in periods if at not in _taken(chosen)]} if periods else {}
    guessed, how = _by_names(table, chosen, wanted), "names"
    if not set(needed) <= set(chosen | guessed):
        guessed |= _by_contents(table, chosen | guessed, needed, "weight" in wanted, options, notes)
        how = "contents"
    chosen |= guessed
    _report(
        table, chosen, f" ({', '.join(guessed)} guessed from the {how})" * bool(guessed), unweighted, notes
    )
    if "time" in chosen:
        _point_out_unused_times(table, chosen, notes)
    return chosen


def has_times(table: Table) -> bool:
    return ("time" in table.declared.roles and table.declared.roles["time"] < table.width) or bool(
        _time_columns(table, {})
    )


def _is_none(wanted: Any) -> bool:
    return isinstance(wanted, str) and wanted == "none"


def _taken(roles: Roles) -> list[int]:
    return [at for positions in roles.values() for at in positions]


def _free(table: Table, roles: Roles) -> dict[int, str]:
    return {at: name for at, name in enumerate(table.names or []) if at not in _taken(roles)}


def _find_all(table: Table, wanted: Any, role: str) -> list[int]:
    if role in ("source", "target"):
        return [_find(table, wanted, role)]
    if not isinstance(wanted, str):
        return [_find(table, name, role) for name in listed(wanted) or [wanted]]
    if wanted.strip() not in map(str.strip, table.names or []):
        try:
            return [_find(table, name, role) for name in listed(wanted.replace("+", ","))]
        except InputError:
            if plain_name(wanted) not in map(plain_name, table.names or []):
                raise
    return [_find(table, wanted, role)]


def _find(table: Table, wanted: Any, role: str) -> int:
    names = table.names or []
    matches = []
    if isinstance(wanted, str):
        matches = [at for at, name in enumerate(names) if name.strip() == wanted.strip()] or [
            at for at, name in enumerate(names) if plain_name(name) == plain_name(wanted) != ""
        ]
    if len(matches) > 1:
        raise InputError(
            f"Several columns are named {quoted(wanted)}. Give {option(role)} a position: {matches}."
        )
    if matches:
        return matches[0]
    if isinstance(wanted, str | int | np.integer) and str(wanted).isdecimal() and int(wanted) < table.width:
        return int(wanted)
    raise InputError(
        f"There is no column {quoted(wanted)} for {option(role)}. {_listing(table)} "
        f"Give a name, or a position from 0 to {table.width - 1}."
    )


def _declared(table: Table, given: Roles) -> Roles:
    """Whoever gives the ends and the time has said it all."""
    if {"time", "source", "target"} <= set(given):
        return {}
    overruled = {*given, "until" * ("time" in given)}
    return {
        role: [at]
        for role, at in table.declared.roles.items()
        if role not in overruled and at < table.width and at not in _taken(given)
    }


def _period_columns(table: Table, weight: Any) -> list[int]:
    """The columns named by periods. `weight` chooses among stems, as in imports2001 and exports2001."""
    stems = defaultdict(list)
    for at, name in enumerate(table.names or []):
        if (period := period_in(name)) is not None and name != str(at):
            stems[period[0]].append(at)
    series = {stem: positions for stem, positions in stems.items() if len(positions) > 1}
    if weight is not None:
        return series.get(plain_name(weight), [])
    if len(series) > 1 and not _time_columns(table, {}):
        raise InputError(
            f"There is a column per period for each of {some(list(series))}. Choose one with "
            f"{option('weight')}."
        )
    return next(iter(series.values()), [])


def _time_columns(table: Table, chosen: Roles) -> list[list[int]]:
    """The ways in which columns with usual names give a time. A month is never taken without its year."""
    usual = TIME_NAMES.union(*DATE_PARTS.values())
    free = {at: name for at, name in _free(table, chosen).items() if plain_name(name) in usual}
    whole = _whole_date(free)
    if [plain_name(free[at]) for at in whole if plain_name(free[at]) in TIME_NAMES] == ["year"]:
        whole = whole[:1]  # an abbreviation such as "mo" is no reason to split the years
    ways = [
        [at]
        for at, name in free.items()
        if plain_name(name) in TIME_NAMES and not (whole and date_part(name))
    ]
    names = {plain_name(free[way[0]]): way[0] for way in ways}
    if set(names) == {"date", "time"} and not whole:
        return [[names["date"], names["time"]]]
    is_plain = len(whole) > 1 or any(plain_name(free[at]) in TIME_NAMES for at in whole)
    return ways + [whole] * is_plain


def _whole_date(columns: dict[int, str]) -> list[int]:
    """The year among the columns, and as many finer parts as follow on from it."""
    parts = {date_part(name): at for at, name in reversed(columns.items())}
    whole = []
    for part in ("year", "month", "day", "hour", "minute", "second"):
        if part not in parts:
            break
        whole.append(parts[part])
    finer = [parts[part] for part in ("week", "quarter", "day") if part in parts]
    return whole + finer[:1] if len(whole) == 1 else whole


def _spell_columns(table: Table, chosen: Roles, side: str) -> list[int]:
    found = {at: name for at, name in _free(table, chosen).items() if spell_side(name) == side}
    return _whole_date(found) or list(found)[:1]


def _by_names(table: Table, chosen: Roles, wanted: set[str]) -> Roles:
    guessed = ends[0] if len(ends := _ends_by_names(table, chosen)) == 1 else {}
    weights = [[at] for at, name in _free(table, chosen).items() if plain_name(name) in WEIGHT_NAMES]
    for role, ways in (("time", _time_columns(table, chosen)), ("weight", weights)):
        if role in chosen or role not in wanted or not ways:
            continue
        if len(ways) > 1:
            choices = " or ".join(quoted(_spelled(table, way)) for way in ways)
            raise InputError(f"The {role} could be column {choices}. Choose with {option(role)}.")
        guessed[role] = ways[0]
    return guessed


def _ends_by_names(table: Table, chosen: Roles) -> list[Roles]:
    names = [plain_name(name) for name in table.names or []]

    def candidates(role: str, usual: str) -> list[int]:
        return [at for at in chosen.get(role, _free(table, chosen)) if names and names[at] == usual]

    return [
        {role: [at] for role, at in (("source", one), ("target", other)) if role not in chosen}
        for source, target in END_NAMES
        for one in candidates("source", source)
        for other in candidates("target", target)
    ]


def _by_contents(
    table: Table, known: Roles, needed: list[str], weighted: bool, options: Options, notes: Notes
) -> Roles:
    """Guess for a table without a header. With one, a user can tell at a glance, and is given an example."""
    lacking = [role for role in needed if role not in known]
    if (
        "time" in lacking
        and "source" in lacking
        and as_matrix(table, replace(options, missing=None), Notes())
    ):
        raise InputError(
            f"The table is one matrix, which is one layer. For a network over time, {ONE_LAYER}."
        )
    ends = [at for at in range(table.width) if at not in _taken(known)]
    if lacking == ["source", "target"] and len(ends) == 2 and "time" not in needed:
        return {"source": ends[:1], "target": ends[1:]}
    hints: Roles = {}
    if "time" in lacking and (start := _spell_columns(table, known, "start")):
        end = known.get("until") or _spell_columns(table, known, "end")
        if "source" in known or all(plain_name(table.title(at)) not in ("from", "to") for at in start + end):
            hints = {"time": start} | ({"until": end} if end else {})
    for named in _ends_by_names(table, known | hints)[:1]:  # ccode1 and ccode2 beside state1 and state2, say
        hints |= named
    readings = plausible_readings(
        table, known | hints, "time" in needed, weighted and table.names is None, bool(options.two_mode)
    )
    if len(readings) != 1 or table.names is not None or table.declared.roles:
        _refuse(table, lacking, readings)
    notes.warn(
        "The table has no header, and only one reading of its contents is plausible: "
        f"{_flags(table, readings[0])}. It was taken. Give these options to confirm it, or others to correct "
        "it."
    )
    return {role: at for role, at in readings[0].items() if role not in known}


def _refuse(table: Table, lacking: list[str], readings: list[Roles]) -> NoReturn:
    """An example is given only if the contents bear out no other."""
    remedy = f"Choose by name or by 0-based position with {', '.join(map(option, lacking))}"
    if len(readings) == 1 and not (table.declared.roles and table.names is None):
        unused = _free(table, readings[0])
        weighted = (
            len(unused) == 1 and "weight" not in readings[0] and not _IDS.search(plain_name(*unused.values()))
        )
        example = readings[0] | (plausible_weights(table, readings[0])[0] if weighted else {})
        remedy += f"; for example {_flags(table, example)}"
        if unused and "weight" not in example:
            remedy += f". If a column holds weights, name it with {option('weight')}"
    else:
        remedy = f"{contents(table)} {remedy} and, if there are weights, {option('weight')}"
        if any("until" in reading for reading in readings):
            remedy += f". If the ties last, name their end with {option('until')}"
        elif "time" in lacking:
            remedy += f". If the table is one period, {ONE_LAYER}"
    raise InputError(
        f"It is not plain which column holds the {' or the '.join(lacking)}. {_listing(table)} "
        f"{remedy.strip()}."
    )


def _spelled(table: Table, positions: list[int]) -> str:
    """The columns as an option takes them."""
    names = table.names or []
    usable = [
        bool(names) and re.fullmatch(r"\w[^,+\n]*", names[at]) and names.count(names[at]) == 1
        for at in positions
    ]
    return ",".join(names[at] if named else str(at) for at, named in zip(positions, usable, strict=True))


def _flags(table: Table, roles: Roles) -> str:
    return " ".join(
        f"{flag(role)} {shlex.quote(_spelled(table, roles[role]))}" for role in ROLES if role in roles
    )


def _listing(table: Table) -> str:
    cells = some([f"{at}: {quoted(cell)}" for at, cell in enumerate(table.names or table.first_row)], 30)
    return (
        f"The columns are {cells}." if table.names else f"The table has no header; its first row is {cells}."
    )


def _report(table: Table, chosen: Roles, how: str, unweighted: bool, notes: Notes) -> None:
    parts = [f"{role} is {' with '.join(map(table.title, chosen[role]))}" for role in ROLES if role in chosen]
    notes.add(f"Columns: {', '.join(parts)}{how}.")
    if "periods" in chosen:
        notes.add(
            "Each of these columns holds a period's weights: "
            f"{some(list(map(table.title, chosen['periods'])))}."
        )
    elif "weight" not in chosen:
        unused = [table.title(at) for at in range(table.width) if at not in _taken(chosen)]
        hint = f" If a column holds weights ({some(unused)}), name it with {option('weight')}."
        notes.add("Each row counts as 1." + hint * bool(unused and not unweighted))


def _point_out_unused_times(table: Table, chosen: Roles, notes: Notes) -> None:
    """A table with a row for each year of a spell has an unused start too, and needs no end."""
    end = _spell_columns(table, chosen, "end")
    names = table.names or [""] * table.width
    time, name = chosen["time"][0], names[chosen["time"][0]]
    if end and "until" not in chosen and (spell_side(name) or not _spell_columns(table, chosen, "start")):
        end = end[: len(chosen["time"])] if date_part(name) else end
        notes.warn(
            f"Each tie was counted at its start only, though column {table.title(end[0])} looks like its "
            f"end. For ties that last, give {option('until', _spelled(table, end))}."
        )
    coarser = (
        "year"
        if date_part(name) in ("quarter", "month", "week", "day")
        else "date" * (plain_name(name) == "time")
    )
    wider = [at for at, other in _free(table, chosen).items() if coarser and plain_name(other) == coarser]
    if wider:
        cells = table.load({"both": [wider[0], time]})["both"]
        pairs = pd.DataFrame({at: column.distinct()[0] for at, column in enumerate(cells)}).drop_duplicates()
        if pairs[1].duplicated().any():
            whole = _whole_date(
                {at: other for at, other in enumerate(table.names or []) if not spell_side(other)}
            )
            both = whole[: whole.index(time) + 1] if time in whole else [wider[0], *chosen["time"]]
            notes.warn(
                f"Each {name} recurs under more than one {coarser}, and those rows were pooled. To keep them "
                f"apart, give {option('time', _spelled(table, both))}."
            )
