"""What is said about the choice of columns: in a refusal, a note or a warning."""

import re
import shlex
from typing import NoReturn

import pandas as pd

from hmtm_jax.data.columns import guess, signals
from hmtm_jax.data.columns.cells import MISSING
from hmtm_jax.data.columns.guess import MOST_COLUMNS, Roles, taken
from hmtm_jax.data.columns.usual import spell_columns, unused, whole_date
from hmtm_jax.data.notes import Notes, flag, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import ROLES, date_part, plain_name, spell_side
from hmtm_jax.data.sources.table import Table
from hmtm_jax.data.sources.text.banners import EVENTS
from hmtm_jax.errors import InputError

_IDS = re.compile("(id|no|nr|index|code|type|kind|class|group)$|^$")  # columns of numbers that are no weights
# What people, firms and states are tied to in two-mode data.
_THINGS = re.compile("item|product|movie|film|book|song|artist|page|article|paper|event|group|board|bill|tag")
_ADDS = r"\+1?|1(\.0)?|[ai]|up|on|(add|insert|creat|start|begin|open|join|form|link|connect|follow)[a-z_ ]*"
_REMOVES = r"-(1(\.0)?)?|[dr]|down|off|(rem|del|drop|end|stop|clos|leav|left|dis|un(link|follow))[a-z_ ]*"
ONE_LAYER = "give the folder that holds a file for each period, or a list of them"


def refuse_roles(table: Table, lacking: list[str], readings: list[Roles]) -> NoReturn:
    """An example is given only if the contents bear it out, and no other."""
    remedy = f"Choose by name or by 0-based position with {', '.join(map(option, lacking))}"
    if len(readings) == 1 and _is_supported(table, lacking, readings[0]):
        spare = [at for at in unused(table, readings[0]) if _holds_numbers(table, at)]
        example = readings[0]
        if len(spare) == 1 and "weight" not in example and not _IDS.search(plain_name(table.title(*spare))):
            example = example | guess.plausible_weights(table, example)[0]
        remedy += f"; for example {as_flags(table, example)}"
        remedy += " --until-exclusive" * _is_exclusive(table, example)
        if spare and "weight" not in example:
            remedy += f". If a column holds weights, name it with {option('weight')}"
    else:
        remedy = f"{guess.contents(table)} {remedy} and, if there are weights, {option('weight')}"
        if len(readings) == 1 and _are_two_kinds(table, readings[0]):
            remedy += f". If the ends are two kinds of node, give {option('two_mode', True)}"
        if any("until" in reading for reading in readings):
            remedy += f". If the ties last, name their end with {option('until')}"
        elif "time" in lacking:
            remedy += f". If the table is one period, {ONE_LAYER}"
    if "source" in lacking and "two_mode" not in remedy and signals.may_be_signals(table):
        remedy += f". {signals.REMEDY}"
    raise InputError(
        f"It is not plain which column holds the {' or the '.join(lacking)}. {listing(table)} "
        f"{remedy.strip()}."
    )


def _is_supported(table: Table, lacking: list[str], roles: Roles) -> bool:
    """A time must look like one or be named as one, and the ends must be nodes of one kind."""
    if "source" in lacking and not guess.names_pair(table, roles) and signals.fits_signals(table, roles):
        return False
    time = roles["time"][0] if "time" in lacking else None
    is_timed = time is None or spell_side(table.title(time)) or guess.holds_times(table, time)
    return bool(is_timed and (table.names or not table.declared.roles) and not _are_two_kinds(table, roles))


def _holds_numbers(table: Table, at: int) -> bool:
    cells = [cell for cell in table.peek(at) if cell.lower() not in MISSING] if at < MOST_COLUMNS else []
    return bool(cells) and all(re.fullmatch(r"[-+\u2212]?[\d.,' ]+([eE][-+]?\d+)?", cell) for cell in cells)


def spelled(table: Table, positions: list[int]) -> str:
    """The columns as an option takes them."""
    names = table.names or []
    usable = [
        bool(names) and re.fullmatch(r"\w[^,+\n]*", names[at]) and names.count(names[at]) == 1
        for at in positions
    ]
    return ",".join(names[at] if named else str(at) for at, named in zip(positions, usable, strict=True))


def as_flags(table: Table, roles: Roles) -> str:
    return " ".join(
        f"{flag(role)} {shlex.quote(spelled(table, roles[role]))}" for role in ROLES if role in roles
    )


def listing(table: Table) -> str:
    cells = some([f"{at}: {quoted(cell)}" for at, cell in enumerate(table.names or table.first_row)], 30)
    return (
        f"The columns are {cells}." if table.names else f"The table has no header; its first row is {cells}."
    )


def report_roles(table: Table, chosen: Roles, how: str, unweighted: bool, notes: Notes) -> None:
    parts = [f"{role} is {' with '.join(map(table.title, chosen[role]))}" for role in ROLES if role in chosen]
    notes.add(f"Columns: {', '.join(parts)}{how}.")
    if "periods" in chosen:
        notes.add(
            "Each of these columns holds a period's weights: "
            f"{some(list(map(table.title, chosen['periods'])))}."
        )
    elif "weight" not in chosen:
        free = (at for at in range(table.width) if at not in taken(chosen))
        spare = [table.title(at) for at in free if _holds_numbers(table, at)]
        hint = f" If a column holds weights ({some(spare)}), name it with {option('weight')}."
        notes.add("Each row counts as 1." + hint * bool(spare and not unweighted))


def point_out_doubts(table: Table, chosen: Roles, options: Options, notes: Notes) -> None:
    """Signs that the rows do not mean what they are taken to mean."""
    if "time" in chosen:
        _point_out_unused_times(table, chosen, notes)
    if options.two_mode is None and _are_two_kinds(table, chosen):
        notes.warn(
            "The sources and the targets seem to be two kinds of node, and equal numbers were taken for one "
            f"node. If so, give {option('two_mode', True)}; if not, {option('two_mode', False)}."
        )
    if options.until_exclusive is None and _is_exclusive(table, chosen):
        notes.warn(
            f"An end such as {table.title(chosen['until'][0])} is usually exclusive, but it was included. If "
            f"it is, give {option('until_exclusive', True)}; if not, {option('until_exclusive', False)}."
        )
    for at in set(range(min(table.width, MOST_COLUMNS))) - set(taken(chosen | {"weight": []})):
        if _marks_removals(table, chosen, at):
            notes.warn(f"Column {table.title(at)} seems to mark additions and removals of ties, {EVENTS}")


def _are_two_kinds(table: Table, roles: Roles) -> bool:
    """Whether the ends are numbers, and one is named as a thing or both start to count in the first row."""
    if guess.names_pair(table, roles) or table.declared.roles:
        return False
    one, other = (table.peek(roles[end][0]) for end in ("source", "target"))
    things = {tuple(_THINGS.findall(table.title(roles[end][0]).lower())) for end in ("source", "target")}
    start_alike = one[:1] == other[:1] and one[:1] in (["0"], ["1"])
    return all(map(str.isdecimal, one + other)) and (len(things) > 1 or start_alike)


def _is_exclusive(table: Table, roles: Roles) -> bool:
    """By networkDynamic's name for the end, or as most later spells of a pair start where another ends."""
    if "until" not in roles or "until" in table.declared.roles or len(roles.get("time", [])) != 1:
        return False
    spells = set(zip(*(table.peek(roles[role][0]) for role in ROLES[:4]), strict=False))
    starts, ends = ({(spell[at], *spell[2:]) for spell in spells if spell[0] != spell[1]} for at in (0, 1))
    later = len(spells) - len({spell[2:] for spell in spells})
    return "terminus" in table.title(roles["until"][0]).lower() or 2 * len(starts & ends) > later


def _marks_removals(table: Table, roles: Roles, at: int) -> bool:
    """Unlike negative ties, nearly all removals follow an addition of their pair."""
    top = {cell.lower() for cell in table.peek(at)}
    if top <= {"1", "1.0"} or not all(re.fullmatch(f"{_ADDS}|{_REMOVES}", cell) for cell in top):
        return False
    columns = table.load({"all": [*roles["source"], *roles["target"], at]})["all"]
    one, other, marks = (column.top(guess.MOST_ROWS).fill_null("").to_pandas() for column in columns)
    removes = marks.str.strip().str.lower().str.fullmatch(_REMOVES).astype(int)
    before = removes.groupby([one.where(one < other, other), one.where(one > other, other)]).shift()
    return (before[removes == 1] == 0).mean() > 0.8


def _point_out_unused_times(table: Table, chosen: Roles, notes: Notes) -> None:
    """A table with a row for each year of a spell has an unused start too, and needs no end."""
    end = spell_columns(table, chosen, "end")
    names = table.names or [""] * table.width
    time, name = chosen["time"][0], names[chosen["time"][0]]
    if end and "until" not in chosen and (spell_side(name) or not spell_columns(table, chosen, "start")):
        end = end[: len(chosen["time"])] if date_part(name) else end
        notes.warn(
            f"Each tie was counted at its start only, though column {table.title(end[0])} looks like its "
            f"end. For ties that last, give {option('until', spelled(table, end))}."
        )
    within_year = date_part(name) in ("quarter", "month", "week", "day")
    coarser = "year" if within_year else "date" * (plain_name(name) == "time")
    wider = [at for at, other in unused(table, chosen).items() if coarser and plain_name(other) == coarser]
    if wider:
        cells = table.load({"both": [wider[0], time]})["both"]
        pairs = pd.DataFrame({at: column.distinct()[0] for at, column in enumerate(cells)}).drop_duplicates()
        if pairs[1].duplicated().any():
            whole = whole_date({at: other for at, other in enumerate(names) if not spell_side(other)})
            both = whole[: whole.index(time) + 1] if time in whole else [wider[0], *chosen["time"]]
            notes.warn(
                f"Each {name} recurs under more than one {coarser}, and those rows were pooled. To keep them "
                f"apart, give {option('time', spelled(table, both))}."
            )
