"""What is said about the choice of columns: in a refusal, a note or a warning."""

import re
import shlex
from typing import NoReturn

import pandas as pd

from hmtm_jax.data.columns.guess import Roles, contents, plausible_weights
from hmtm_jax.data.columns.usual import (
    spell_columns,
    taken,
    unused,
    whole_date,
)
from hmtm_jax.data.notes import Notes, flag, option, quoted, some
from hmtm_jax.data.sources.names import (
    ROLES,
    date_part,
    plain_name,
    spell_side,
)
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError

_IDS = re.compile("(id|no|nr|index|code|type|kind|class|group)$|^$")  # columns of numbers that are no weights
ONE_LAYER = "give the folder that holds a file for each period, or a list of them"


def refuse_roles(table: Table, lacking: list[str], readings: list[Roles]) -> NoReturn:
    """An example is given only if the contents bear out no other."""
    remedy = f"Choose by name or by 0-based position with {', '.join(map(option, lacking))}"
    if len(readings) == 1 and not (table.declared.roles and table.names is None):
        spare = unused(table, readings[0])
        weighted = (
            len(spare) == 1 and "weight" not in readings[0] and not _IDS.search(plain_name(*spare.values()))
        )
        example = readings[0] | (plausible_weights(table, readings[0])[0] if weighted else {})
        remedy += f"; for example {as_flags(table, example)}"
        if spare and "weight" not in example:
            remedy += f". If a column holds weights, name it with {option('weight')}"
    else:
        remedy = f"{contents(table)} {remedy} and, if there are weights, {option('weight')}"
        if any("until" in reading for reading in readings):
            remedy += f". If the ties last, name their end with {option('until')}"
        elif "time" in lacking:
            remedy += f". If the table is one period, {ONE_LAYER}"
    raise InputError(
        f"It is not plain which column holds the {' or the '.join(lacking)}. {listing(table)} "
        f"{remedy.strip()}."
    )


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
        spare = [table.title(at) for at in range(table.width) if at not in taken(chosen)]
        hint = f" If a column holds weights ({some(spare)}), name it with {option('weight')}."
        notes.add("Each row counts as 1." + hint * bool(spare and not unweighted))


def point_out_unused_times(table: Table, chosen: Roles, notes: Notes) -> None:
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
    coarser = (
        "year"
        if date_part(name) in ("quarter", "month", "week", "day")
        else "date" * (plain_name(name) == "time")
    )
    wider = [at for at, other in unused(table, chosen).items() if coarser and plain_name(other) == coarser]
    if wider:
        cells = table.load({"both": [wider[0], time]})["both"]
        pairs = pd.DataFrame({at: column.distinct()[0] for at, column in enumerate(cells)}).drop_duplicates()
        if pairs[1].duplicated().any():
            whole = whole_date(
                {at: other for at, other in enumerate(table.names or []) if not spell_side(other)}
            )
            both = whole[: whole.index(time) + 1] if time in whole else [wider[0], *chosen["time"]]
            notes.warn(
                f"Each {name} recurs under more than one {coarser}, and those rows were pooled. To keep them "
                f"apart, give {option('time', spelled(table, both))}."
            )
