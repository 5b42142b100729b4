"""Choosing the columns of an edge list: as given, as the file declares, by usual names, or by contents."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hmtm_jax.data.columns import advice, signals
from hmtm_jax.data.columns.advice import ONE_LAYER, as_flags, listing, spelled
from hmtm_jax.data.columns.guess import Roles, names_pair, plausible_readings, taken
from hmtm_jax.data.columns.matrices import as_matrix
from hmtm_jax.data.columns.usual import end_columns, period_columns, spell_columns, time_columns, unused
from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.options import Options, listed
from hmtm_jax.data.sources.names import ROLES, WEIGHT_NAMES, plain_name
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError

WIDEST_TRIAL = 500  # to read a wider table as a matrix, only to word its refusal, would take seconds


def choose_columns(table: Table, options: Options, notes: Notes, timed: bool = True) -> Roles:
    """The positions of each role's columns. There is no "weight" when each row counts as 1.

    A table with a column for each period has "periods" in place of "time" and "weight". One that is a single
    period is not `timed`.
    """
    unweighted = options.weight is False or _is_none(options.weight)
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role) is not None}
    given = {role: wanted for role, wanted in given.items() if wanted is not False and not _is_none(wanted)}
    periods = period_columns(table, given.get("weight")) if timed and "time" not in given else []
    if periods and not time_columns(table, {}):
        given.pop("weight", None)
    else:
        periods = []
    chosen = {role: find_all(table, wanted, role) for role, wanted in given.items()}
    if options.covariates is not None and len(listed(options.covariates)):
        chosen["covariates"] = _covariate_columns(table, options.covariates)
    if len(set(taken(chosen))) < len(taken(chosen)):
        raise InputError(f"One column was given for two of {', '.join(chosen)}. {listing(table)}")
    needed = ["time"] * (timed and not periods) + ["source", "target"]
    wanted = {*needed, "until" * timed, "weight" * (not unweighted and not periods)}
    chosen |= {role: at for role, at in _declared(table, chosen).items() if role in wanted}
    chosen |= {"periods": [at for at in periods if at not in taken(chosen)]} if periods else {}
    guessed, how = _by_names(table, chosen, wanted), "names"
    if not set(needed) <= set(chosen | guessed):
        guessed |= _by_contents(table, chosen | guessed, needed, "weight" in wanted, options, notes)
        how = "contents"
    chosen |= guessed
    how = f" ({', '.join(guessed)} guessed from the {how})" * bool(guessed)
    advice.report_roles(table, chosen, how, unweighted, notes)
    advice.point_out_doubts(table, chosen, options, notes)
    return chosen


def has_times(table: Table) -> bool:
    return table.declared.roles.get("time", table.width) < table.width or bool(time_columns(table, {}))


def _is_none(wanted: Any) -> bool:
    return isinstance(wanted, str) and wanted == "none"


def find_all(table: Table, wanted: Any, role: str) -> list[int]:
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


def covariate_names(table: Table, options: Options) -> list[str]:
    """The chosen columns' names, as the table spells them."""
    names = table.names or [""] * table.width
    return [names[at].strip() or f"column {at}" for at in _covariate_columns(table, options.covariates)]


def _covariate_columns(table: Table, wanted: Any) -> list[int]:
    if isinstance(wanted, Mapping):
        raise InputError(
            f"On reading, {option('covariates')} names columns. Give arrays and tables to fit or scan."
        )
    names = [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted
    return list(dict.fromkeys(at for name in names for at in find_all(table, name, "covariates")))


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
        f"There is no column {quoted(wanted)} for {option(role)}. {listing(table)} "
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
        if role not in overruled and at < table.width and at not in taken(given)
    }


def _by_names(table: Table, chosen: Roles, wanted: set[str]) -> Roles:
    guessed = ends[0] if len(ends := end_columns(table, chosen)) == 1 else {}
    weights = [[at] for at, name in unused(table, chosen).items() if plain_name(name) in WEIGHT_NAMES]
    for role, ways in (("time", time_columns(table, chosen)), ("weight", weights)):
        if role in chosen or role not in wanted or not ways:
            continue
        if len(ways) > 1:
            choices = " or ".join(quoted(spelled(table, way)) for way in ways)
            raise InputError(f"The {role} could be column {choices}. Choose with {option(role)}.")
        guessed[role] = ways[0]
    return guessed


def _by_contents(
    table: Table, known: Roles, needed: list[str], weighted: bool, options: Options, notes: Notes
) -> Roles:
    """Guess for a table without a header. With one, a user can tell at a glance, and is given an example."""
    lacking = [role for role in needed if role not in known]
    may_be_matrix = {"time", "source"} <= set(lacking) and table.width <= WIDEST_TRIAL
    if may_be_matrix and as_matrix(table, replace(options, missing=None), Notes()):
        raise InputError(
            f"The table is one matrix, which is one layer. For a network over time, {ONE_LAYER}. "
            f"{signals.REMEDY}."
        )
    if "source" in lacking and signals.are_signals(table):
        raise InputError(f"No two columns name the ends of ties. {listing(table)} {signals.REMEDY}.")
    ends = [at for at in range(table.width) if at not in taken(known)]
    if lacking == ["source", "target"] and len(ends) == 2 and "time" not in needed:
        return {"source": ends[:1], "target": ends[1:]}
    hints: Roles = {}
    if "time" in lacking and (start := spell_columns(table, known, "start")):
        end = known.get("until") or spell_columns(table, known, "end")
        if "source" in known or all(plain_name(table.title(at)) not in ("from", "to") for at in start + end):
            hints = {"time": start} | ({"until": end} if end else {})
    for named in end_columns(table, known | hints)[:1]:  # ccode1 and ccode2 beside state1 and state2, say
        hints |= named
    readings = plausible_readings(
        table, known | hints, "time" in needed, weighted and table.names is None, bool(options.two_mode)
    )
    if len(readings) == 1 and "time" not in lacking and not hints and names_pair(table, readings[0]):
        return {role: readings[0][role] for role in lacking}
    if len(readings) != 1 or table.names is not None or table.declared.roles:
        advice.refuse_roles(table, lacking, readings)
    notes.warn(
        "The table has no header, and only one reading of its contents is plausible: "
        f"{as_flags(table, readings[0])}. It was taken. Give these options to confirm it, or others to "
        "correct it."
    )
    return {role: at for role, at in readings[0].items() if role not in known}
