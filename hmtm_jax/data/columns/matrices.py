"""Telling a matrix from an edge list among the cells of a text file or sheet, and reading it."""

import re
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np
import pyarrow as pa

from hmtm_jax.data.columns.cells import MISSING, weights
from hmtm_jax.data.columns.nodes import tidy_name
from hmtm_jax.data.labels import integers_if_plain
from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import ROSTER_NAMES, names_ends, plain_name
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import Column, Declared, Table, end_to_end
from hmtm_jax.data.sources.text.layout import is_value

Cells = list[list[str]]

# An edge list may be this wide, so a narrower table must show that it is a matrix.
WIDEST_EDGE_LIST = 4
# Beside stacked matrices stand the labels of the rows, a time in up to three parts, and row numbers.
MOST_BESIDE = 5
_FOOTNOTE = re.compile(r"(?i)(source|note)s?\b.*\s|\*")


def as_matrix(table: Table, options: Options, notes: Notes) -> Stack | None:
    """A matrix may have labels above it, to its left, both or neither. A blank cell is unobserved."""
    if not table.lines or table.declared.roles or options.source is not None or names_ends(table.names or []):
        return None
    lines, cells = _cells(table, None if options.two_mode else 1000 + 2 * table.width)
    if len(cells) < 2 or (form := _form(cells, options)) is None:
        return None
    top, left = form
    if not options.two_mode and len(cells) > 2 * table.width + 900:
        lines, cells = _cells(table, None)
    body = [row[left:] for row in cells[top:]]
    rows = [row[0] for row in cells[top:]] if left else None
    columns = cells[0][left:] if top else None
    width = len(body[0])
    check_stored((len(body), width), options.max_gb)
    if not options.two_mode and len(body) == width:
        for at, row in enumerate(body):  # people put a dash or a cross on the diagonal
            row[at] = row[at] if is_value(row[at]) else ""
    column = Column(
        pa.chunked_array([[cell for row in body for cell in row]], pa.string()),
        "of the matrix",
        lambda at: f"line {lines[top + at // width]}",
    )
    values = weights(column, options, table.separator, notes).reshape(len(body), width)
    return Stack(
        values, axis_labels=(rows and integers_if_plain(rows), columns and integers_if_plain(columns))
    )


def _cells(table: Table, limit: int | None) -> tuple[list[int], Cells]:
    """Rows of one length, without titles, footnotes or blank columns beside them."""
    assert table.lines is not None
    found = [(line, [tidy_name(cell.strip()) for cell in row]) for line, row in islice(table.lines(), limit)]
    start = next((at for at, (_, row) in enumerate(found) if sum(map(bool, row)) > 1 or is_value(row[0])), 0)
    # A title may fill several cells, but fewer than the names of the columns do.
    above = takewhile(lambda row: sum(map(is_value, row)) < 2, (row for _, row in found[:10]))
    texts = [len({*row} - {""}) * (not any(map(is_value, row)) and len({*row[1:]}) > 2) for row in above]
    found = found[max(start, int(np.argmax([*texts, 0]))) :]
    found = [(line, row) for line, row in found if any(row[1:]) or not _FOOTNOTE.match(row[0])]
    lines, rows = [line for line, _ in found], [row for _, row in found]
    width = max(map(len, rows))
    if len(rows[0]) == width - 1 and len(rows[-1]) == width and rows[0][0]:  # R leaves out the corner
        rows[0] = ["", *rows[0]]
    rows = [row + [""] * (width - len(row)) for row in rows]
    used = [at for at in range(width) if any(row[at] for row in rows)]
    return lines, [row[used[0] : used[-1] + 1] for row in rows]


def _are_numbers(cells: list[str]) -> bool:
    """Most is enough, so that a bad cell is reported as such."""
    sample = cells[:: 1 + len(cells) // 500]
    return sum(
        is_value(cell) or cell.lower() in (*MISSING, "-", "x", "true", "false") for cell in sample
    ) >= 0.7 * len(sample)


def _form(cells: Cells, options: Options) -> tuple[int, int] | None:
    """How many rows and columns of labels the matrix has, or None if the cells are no matrix."""
    height, width, corner = len(cells), len(cells[0]), cells[0][0]
    above, beside = cells[0][1:], [row[0] for row in cells[1:]]
    if not _are_numbers([cell for row in cells[1:] for cell in row[1:]]):
        return None
    is_wide = width > WIDEST_EDGE_LIST
    if not is_value(corner) and all(above) and all(beside) and len(set(beside)) > 0.9 * len(beside):
        names = {plain_name(name).removeprefix("x") for name in above}
        shared = sum(plain_name(name).removeprefix("x") in names for name in beside)
        named = not _are_numbers(above) or (not corner and above[0] != "0") or shared == len(above)
        if named and (
            2 * shared > len(beside)
            or (not corner and (is_wide or height == width or options.two_mode or not _are_numbers(beside)))
        ):
            return 1, 1
        if options.two_mode and is_wide and not _are_numbers(above):
            return 1, int(not _are_numbers(beside) or corner.lower() in ROSTER_NAMES["node"])
    counted = cells[0] in ([str(at) for at in range(width)], [str(at + 1) for at in range(width)])
    top = int(not _are_numbers(above) or (counted and height == width + 1))
    left = int(not _are_numbers(beside))
    body = [row[left:] for row in cells[top:]]
    if options.two_mode:
        return (top, left) if is_wide or {cell for row in body for cell in row} <= {"0", "1"} else None
    if len(body) != width - left or len(body) < 2:
        return None
    hollow = not any(is_value(row[at]) and row[at].strip("0.,e+") for at, row in enumerate(body))
    return (top, left) if is_wide or hollow or body == list(map(list, zip(*body, strict=True))) else None


def unstacked(table: Table, notes: Notes) -> Table:
    """A row for each cell, if the table is a matrix for each time, as groupby().corr() makes it."""
    # Such a header is taken for data, since its names recur below it.
    names, skip = [name.strip() for name in table.names or table.first_row], int(table.names is None)
    for side in (at for at in range(table.width) if not MOST_BESIDE <= at < table.width - MOST_BESIDE):
        top = [] if names_ends(names) or is_value(names[side]) else table.peek(side)[skip:]
        if set(top) <= set(names) - {names[side]} and len(set(top)) >= max(2, min(len(top), table.width / 2)):
            break
    else:
        return table
    rows = np.arange(skip, len(table.fetch([side])[0]))
    cells = [column.take(rows) for column in table.load({"all": list(range(table.width))})["all"]]
    labels = {str(label).strip() for label in cells[side].distinct()[1].to_pylist()}
    nodes = [at for at, name in enumerate(names) if name in labels]
    others = [at for at in range(table.width) if at != side and at not in nodes]
    if not 0 < len(others) < MOST_BESIDE or not len(labels) <= len(nodes) < len(rows):
        return table
    notes.add("The table holds a matrix for each time, and each cell was read as a row.")
    columns = [end_to_end([cells[at]] * len(nodes)).cells for at in (*others, side)]
    columns.append(pa.chunked_array([pa.repeat(names[at], len(rows)) for at in nodes]))
    columns.append(end_to_end([cells[at] for at in nodes]).cells)
    return replace(
        table,
        names=[*(names[at] for at in others), "source", "target", "weight"],
        fetch=lambda positions: [columns[at] for at in positions],
        peek=lambda at: list(map(str, columns[at][: len(top)].to_pylist())),
        locate=lambda row: cells[side].locate(row % len(rows)),
        declared=Declared({"time": 0} if len(others) == 1 else {}),
    )
