"""Choosing the columns of an edge list: by name, by position, or from the usual names."""

from typing import Any

import numpy as np

from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import END_NAMES, ROLES, TIME_NAMES, WEIGHT_NAMES, plain_name
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError


def choose_columns(table: Table, options: Options, notes: Notes) -> dict[str, int]:
    """The position of each role's column. "weight" is left out when each row counts as 1."""
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role) is not None}
    unweighted = options.weight is False or options.weight == "none"
    if unweighted:
        del given["weight"]
    chosen = {role: _find(table, wanted, role) for role, wanted in given.items()}
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"One column was given for two of {', '.join(chosen)}. {_listing(table)}")
    names = [plain_name(name) for name in table.names or []]
    free = {at: name for at, name in enumerate(names) if at not in chosen.values()}
    guessed = _guess_one(table, free, "time", TIME_NAMES) if "time" not in chosen else {}
    guessed |= _guess_ends(table, names, free, chosen)
    if "weight" not in chosen and not unweighted:
        guessed |= _guess_one(table, free, "weight", WEIGHT_NAMES)
    chosen |= guessed
    if lacking := [role for role in ROLES[:3] if role not in chosen]:
        raise InputError(
            f"It is not plain which column holds the {' or the '.join(lacking)}. {_listing(table)} Choose by "
            f"name or by 0-based position with {', '.join(option(role) for role in lacking)} and, if there "
            f"are weights, {option('weight')}; for example --time 0 --source 1 --target 2."
        )
    _report(table, chosen, guessed, unweighted, notes)
    return chosen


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


def _guess_one(table: Table, free: dict[int, str], role: str, usual: set[str]) -> dict[str, int]:
    matches = [at for at, name in free.items() if name in usual]
    if len(matches) > 1:
        raise InputError(
            f"The {role} could be column {' or '.join(map(table.title, matches))}. Choose with "
            f"{option(role)}."
        )
    return {role: matches[0]} if matches else {}


def _guess_ends(
    table: Table, names: list[str], free: dict[int, str], chosen: dict[str, int]
) -> dict[str, int]:
    def candidates(role: str, usual: str) -> list[int]:
        if role in chosen:
            return [chosen[role]] if names and names[chosen[role]] == usual else []
        return [at for at, name in free.items() if name == usual]

    pairs = [
        {"source": one, "target": other}
        for source, target in END_NAMES
        for one in candidates("source", source)
        for other in candidates("target", target)
    ]
    return {role: at for role, at in pairs[0].items() if role not in chosen} if len(pairs) == 1 else {}


def _listing(table: Table) -> str:
    cells = some([f"{at}: {quoted(cell)}" for at, cell in enumerate(table.names or table.first_row)], 30)
    return (
        f"The columns are {cells}." if table.names else f"The table has no header; its first row is {cells}."
    )


def _report(
    table: Table, chosen: dict[str, int], guessed: dict[str, int], unweighted: bool, notes: Notes
) -> None:
    parts = [f"{role} is {table.title(chosen[role])}" for role in ROLES if role in chosen]
    how = f" ({', '.join(guessed)} guessed from the names)" if guessed else ""
    notes.add(f"Columns: {', '.join(parts)}{how}.")
    if "weight" in chosen:
        return
    unused = [table.title(at) for at in range(table.width) if at not in chosen.values()]
    if unused and not unweighted:
        notes.add(
            f"Each row counts as 1. If a column holds weights ({some(unused)}), name it with "
            f"{option('weight')}."
        )
    else:
        notes.add("Each row counts as 1.")
