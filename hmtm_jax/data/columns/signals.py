"""Telling that a table which was given as ties may hold signals, and that its first row may be a header."""

import re
from collections.abc import Sequence

from hmtm_jax.data.columns.cells import MISSING
from hmtm_jax.data.columns.guess import MOST_COLUMNS, Roles
from hmtm_jax.data.labels import PLAIN_INTEGER, Label
from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.sources.table import Table
from hmtm_jax.data.sources.text.layout import is_value

REMEDY = (
    f"If each column is a node's signal and each row a moment, give {option('signals', 'correlation')} and "
    f"{option('every')}"
)
_FRACTION = re.compile(r"[-+−]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?")


def _columns(table: Table) -> list[list[str]]:
    return [table.peek(at) for at in range(min(table.width, MOST_COLUMNS))]


def _mostly(cells: Sequence[object]) -> bool:
    return 2 * sum(map(bool, cells)) > len(cells)


def _is_measured(cells: Sequence[str]) -> bool:
    """Whether they are numbers with fractions, which no list of ties has for its ends."""
    return _mostly([_FRACTION.fullmatch(cell) for cell in cells if is_value(cell)])


def are_signals(table: Table) -> bool:
    """Whether several columns are measurements, and no two others repeat their cells as ends of ties do."""
    columns = _columns(table)
    others = [cells for cells in columns if not _is_measured(cells)]
    return len(columns) - len(others) > 1 and sum(1 < len(set(cells)) < len(cells) for cells in others) < 2


def may_be_signals(table: Table) -> bool:
    """Whether most columns, and at least three, hold numbers. Counts and ids look alike."""
    numeric = [any(map(is_value, cells)) for cells in _columns(table)]
    return sum(numeric) >= 3 and _mostly(numeric)


def fits_signals(table: Table, roles: Roles) -> bool:
    """Whether a reading as ties fits counts as well: a row for each time, and numbers beside the two ends."""
    times = table.peek(roles["time"][0]) if "time" in roles else []
    ends = [cell for end in ("source", "target") for cell in table.peek(roles[end][0])]
    return table.width > 3 and 1 < len(set(times)) == len(times) and all(map(is_value, ends))


def point_out_measured_names(labels: Sequence[Label], notes: Notes) -> None:
    """Codes such as 1.2 may name nodes, but they are few and have no sign."""
    names = list(map(str, labels[:: 1 + len(labels) // 1000]))
    if (len(names) > 20 or names[0].startswith("-")) and _mostly(list(map(_FRACTION.fullmatch, names))):
        notes.warn(f"The nodes are named like {quoted(names[0])}, as measurements are. {REMEDY}.")


def hides_header(table: Table) -> bool:
    """Whether the first row, which was taken for data, names the nodes by numbers or by codes such as 10Y."""
    first = [cell.strip() for cell in table.first_row]
    if table.names is not None or len(set(first)) < len(first):
        return False
    below = [cells[1:] for cells in _columns(table)]
    if all(re.match(r"\d{4}-\d\d", cell) for cell in first[1:]):
        return True  # a row for each node, under the dates
    is_corner = not first[0] or (not is_value(first[0]) and all(map(is_value, below[0])))
    if is_corner and first[0].lower() not in MISSING[1:] and not _is_measured(below[0]):
        return True  # a name, or a blank, above the times
    if not is_value(first[0]):
        first, below = first[1:], below[1:]
    counts = first in ([str(at + start) for at in range(len(first))] for start in (0, 1))
    return counts or (all(map(PLAIN_INTEGER.fullmatch, first)) and all(map(_is_measured, below)))
