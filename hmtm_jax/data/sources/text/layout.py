"""Finding the header and the first row of data among the cells of a text file or worksheet."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import pyarrow as pa

from hmtm_jax.data.notes import Notes, count, option, quoted
from hmtm_jax.data.sources.names import names_ends, period_in, plain_name
from hmtm_jax.data.sources.table import EmptyTable
from hmtm_jax.errors import InputError

COMMENT_MARKS = ("#", "%", "//")
# A very wide table is judged by fewer rows, though by enough to get past its titles.
MOST_CELLS, FEWEST_ROWS = 200_000, 10
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A cell that is a number or a date, and so is not the name of a column.
_VALUE = re.compile(
    rf"[-+−(]?[.,]?\d[-+\d.,:/'\s)ETZQWM]*([AP]M|UTC|GMT)?|(\w+,? )?(\d+[- ])?{_MONTH}[- ]\d.*", re.I
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def is_marked(self) -> bool:
        """Whether it starts as a comment does."""
        first = self.cells[0].strip()
        return first.startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.fullmatch(first)


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    first: Row
    width: int
    value_columns: list[int]
    starts_with_node: bool = False  # by its header, though the ids may look like numbers

    def matches(self, row: Row) -> int:
        """In how many of the columns of numbers or dates the row has one too."""
        return sum(at < len(row.cells) and is_value(row.cells[at]) for at in self.value_columns)

    def peek(self, sample: Sequence[Row], at: int) -> list[str]:
        """The cells of a column in the rows of data among the `sample`."""
        rows = (row for row in sample if row.line >= self.first.line and not self.is_comment(row))
        return [row.cells[at].strip() for row in rows if at < len(row.cells)]

    def is_comment(self, row: Row) -> bool:
        """A node may be named "#rstats", so a marked row that has the form of the data is data."""
        return row.is_marked and not (
            len(row.cells) == self.width
            and row.cells[0].strip() not in COMMENT_MARKS
            and not row.cells[0].lstrip().startswith(("# ", "% ", "// "))
            and (0 not in self.value_columns or (self.starts_with_node and row.cells[0][1:2].isalpha()))
            and self.matches(row) > 0
        )


def is_value(cell: str) -> bool:
    return len(cell) < 80 and _VALUE.fullmatch(cell.strip()) is not None


def find_layout(
    sample: Sequence[Row], expected: set[str], header: bool | None, least: int, notes: Notes
) -> Layout:
    """Tell titles, comments, the header and the data apart in the first non-blank rows.

    `expected` holds likely column names, and `least` is the number of cells that a row of data needs.
    """
    sample = sample[: FEWEST_ROWS + bisect(list(accumulate(len(row.cells) for row in sample)), MOST_CELLS)]
    shape = _shape(sample, least)
    rows = [row for row in sample if not shape.is_comment(row)]
    names_at = None if header is False else _header_index(rows, shape, expected, least, forced=bool(header))
    if names_at is None:
        start = next((at for at, row in enumerate(rows) if _may_be_data(at, rows, shape, least)), 0)
        names = None if header is False else _commented_header(sample, rows[start], shape, expected)
    else:
        start, names = names_at + 1, [cell.strip() for cell in rows[names_at].cells]
    if start == len(rows):
        raise EmptyTable("The table has a header but no rows of data. Check that this is the right file.")
    if titles := rows[: start if names_at is None else names_at]:
        notes.add(
            f"Skipped {count(len(titles), 'line')} above the table, starting with "
            f"{quoted(' '.join(titles[0].cells).strip())}."
        )
    if names is None:
        notes.add("The table has no header.")
    elif len(names) == shape.width - 1 and _has_row_numbers(rows[start:]):
        names = ["", *names]
        notes.add("The first column has no name and was taken as row numbers.")
    elif len(names) < shape.width and _names_a_list(names, shape, expected):
        notes.add(f"The header has one name, {quoted(names[-1])}, for all of the last columns.")
        names[-1:] = [f"{names[-1]} {at + 1}" for at in range(shape.width - len(names) + 1)]
    elif header is None and names_at is not None and _known(rows[names_at], expected) < 2:
        notes.add(
            f"Line {rows[names_at].line} was taken as the header; if it is data, give "
            f"{option('header', False)}."
        )
    return Layout(
        names, rows[start], len(names) if names else shape.width, shape.value_columns, shape.starts_with_node
    )


def _shape(sample: Sequence[Row], least: int) -> Layout:
    """The usual width of the later rows, and the columns in which they mostly hold numbers or dates."""
    if not sample:
        raise EmptyTable("The table is empty. Check that this is the right file.")
    wide = [row for row in sample if len(row.cells) >= least]
    plain = [row for row in wide if not row.is_marked]
    # A header alone does not show the shape, as when every row of data starts with a hashtag.
    wide = plain if len(plain) > 1 or any(is_value(cell) for row in plain for cell in row.cells) else wide
    if not wide:
        raise InputError(
            f"The table needs at least {least} columns, but line {sample[0].line} is "
            f"{quoted(' '.join(sample[0].cells))}. If it has them, give {option('separator')}. If it is "
            "one period, give the folder that holds a file for each."
        )
    later = wide[len(wide) // 2 :]
    width = Counter(len(row.cells) for row in later).most_common(1)[0][0]
    later = [row for row in later if len(row.cells) == width]
    values = [at for at in range(width) if 2 * sum(is_value(row.cells[at]) for row in later) >= len(later)]
    by_header = any(names_ends(row.cells[:2]) for row in plain[:1])
    shape = Layout(None, later[0], width, values, by_header)
    if all(shape.is_comment(row) for row in sample):
        raise EmptyTable("The table holds only comments. Check that this is the right file.")
    return shape


def _known(row: Row, expected: set[str]) -> int:
    return sum(plain_name(cell) in expected for cell in row.cells)


def _header_index(rows: list[Row], shape: Layout, expected: set[str], least: int, forced: bool) -> int | None:
    def is_clearly_data(row: Row) -> bool:
        return len(row.cells) == shape.width and 0 < shape.matches(row) == len(shape.value_columns)

    above = next((at for at, row in enumerate(rows) if is_clearly_data(row)), min(len(rows), 20))
    named = [at for at in range(above) if _known(rows[at], expected) >= 2 and not shape.matches(rows[at])]
    if named:
        return max(named, key=lambda at: (len(rows[at].cells) == shape.width, _known(rows[at], expected)))
    if (wide := _header_of_periods(rows, shape)) is not None:
        return wide
    for at, row in enumerate(rows):
        if not forced and _may_be_data(at, rows, shape, least):
            return None
        if len(row.cells) >= shape.width and row.filled >= max(least, shape.first.filled - 1):
            return at
        if len(row.cells) == shape.width - 1 >= least and _has_row_numbers(rows[at + 1 :]):
            return at
        if at == above - 1 and row.filled > least and _names_a_list(row.cells, shape, expected):
            return at
    return 0 if forced else None


def _names_a_list(names: list[str], shape: Layout, expected: set[str]) -> bool:
    """Whether the last name covers all further numbers. If it is a weight's, they may be its decimals."""
    known, rest = [plain_name(name) in expected for name in names], range(len(names) - 1, shape.width)
    return any(known) and not known[-1] and set(rest) <= set(shape.value_columns)


def _header_of_periods(rows: list[Row], shape: Layout) -> int | None:
    """A row such as "from,to,2001,2002": names that never recur, then periods in order."""
    at = next((at for at, row in enumerate(rows) if shape.matches(row)), len(rows))
    if at + 1 >= len(rows):
        return None
    cells = [cell.strip() for cell in rows[at].cells]
    names, times = [cell for cell in cells if cell and not is_value(cell)], list(filter(is_value, cells))
    periods = [period[1] for period in map(period_in, times) if period]
    below = {cell.strip() for row in rows[at + 1 :] for cell in row.cells}
    if len(names) < 2 or len(set(periods)) < max(2, len(times)) or below & set(names):
        return None
    if all(map(str.isdecimal, periods)) and sorted(periods, key=int) not in (periods, periods[::-1]):
        return None
    dated = [bool(re.search(r"\b(1[5-9]|2[01])\d\d\b", cell)) for cell in (*times, *below)]
    only_dates = all(dated[: len(times)]) and 4 * sum(dated[len(times) :]) < sum(map(is_value, below))
    is_named = names_ends(names) and (all(dated[: len(times)]) or not is_value(cells[0]))
    return at if is_named or (only_dates and not is_value(cells[0])) else None


def _may_be_data(at: int, rows: list[Row], shape: Layout, least: int) -> bool:
    """Doubt goes to the data, where a bad cell is reported, and not to the title, which is skipped."""
    row = rows[at]
    if row.filled < 2:
        return False
    if 0 in shape.value_columns and is_value(row.cells[0]):
        return True
    if row.filled < least and len(row.cells) != shape.width:
        return False
    below = {cell.strip() for other in rows[at + 1 :] for cell in other.cells} - {""}
    if row.filled < least:
        return any(cell.strip() in below for cell in row.cells)
    return len(row.cells) == shape.width and (
        shape.matches(row) > 0 or any(cell.strip() in below for cell in row.cells)
    )


def _commented_header(
    sample: Sequence[Row], first: Row, shape: Layout, expected: set[str]
) -> list[str] | None:
    """Names from a line such as "# time source target" above the data."""
    for row in reversed([row for row in sample if row.line < first.line and row.is_marked]):
        cells = [row.cells[0].strip().lstrip("#%/ "), *(cell.strip() for cell in row.cells[1:])]
        cells = cells[1:] if len(cells) > shape.width and not cells[0] else cells
        if len(cells) == shape.width and _known(Row(row.line, cells), expected) >= 2:
            return cells
    return None


def _has_row_numbers(rows: Sequence[Row]) -> bool:
    """R's write.table puts row numbers first and gives them no name."""
    firsts = [row.cells[0] for row in rows]
    return bool(rows) and all(map(str.isdecimal, firsts)) and len(set(firsts)) == len(firsts)


def gather(rows: Iterable[Row], layout: Layout, positions: list[int]) -> list[pa.ChunkedArray]:
    """The chosen cells of each row. A row may lack cells that are not needed, or have extra empty ones."""
    columns: list[list[str]] = [[] for _ in positions]
    needed = max(positions) + 1
    for line, cells in rows:
        if len(cells) < needed or any(cell.strip() for cell in cells[layout.width :]):
            raise InputError(
                f"In line {line} there {'is' if len(cells) == 1 else 'are'} {count(len(cells), 'cell')} "
                f"where {layout.width} were expected: {quoted(' | '.join(cells))}. Complete the row, put "
                "quotes around a cell that holds the separator, or start the line with # if it is not data."
            )
        for column, at in zip(columns, positions, strict=True):
            column.append(cells[at])
    return [pa.chunked_array([column], pa.string()) for column in columns]
