"""Workbooks. A sheet is read as text cells, so that titles and headers are found as in a text file."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from hmtm_jax.data.labels import label_text
from hmtm_jax.data.notes import Notes, count, option, quoted, some
from hmtm_jax.data.options import SHEET, Options, listed
from hmtm_jax.data.sources.names import expected_names, plain_name
from hmtm_jax.data.sources.series import Series, lazy_series, times_in_names
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Table
from hmtm_jax.data.sources.text.layout import Row, find_layout, gather
from hmtm_jax.errors import InputError


def workbook_table(path: Path, options: Options, notes: Notes, least: int) -> Table | Series:
    engine = "calamine" if path.suffix.lower() in (".xls", ".ods") else "openpyxl"
    with warnings.catch_warnings(), pd.ExcelFile(path, engine) as book:
        warnings.filterwarnings("ignore", module="openpyxl")
        times = _choose_sheets(book, options, least, notes)
        sheets, rows = list(times), [_sheet_rows(book, sheet) for sheet in times]

    def table(at: int, options: Options, notes: Notes, least: int = 2) -> Table:
        notes.add(f"Read sheet {quoted(sheets[at])} of {path.name}.")
        return _sheet_table(
            rows[at], f" of sheet {quoted(sheets[at])}" * (len(sheets) == 1), options, notes, least
        )

    if len(sheets) == 1:
        return table(0, options, notes, least)
    names = [f"sheet {quoted(sheet)}" for sheet in sheets]
    return lazy_series(names, list(times.values()), table, ordered=options.sheet is not None)


def _sheet_table(rows: list[Row], place: str, options: Options, notes: Notes, least: int) -> Table:
    layout = find_layout(rows[:SAMPLE_ROWS], expected_names(options), options.header, least, notes)
    body = [row for row in rows if row.line >= layout.first.line and not layout.is_comment(row)]
    if comments := sum(map(layout.is_comment, rows)):
        notes.add(f"Skipped {count(comments, 'comment row')}.")
    return Table(
        layout.names,
        layout.first.cells,
        lambda positions: gather(body, layout, positions),
        lambda at: layout.peek(body[:SAMPLE_ROWS], at),
        lambda row: f"line {body[row].line}{place}",
        SHEET,
        lines=lambda: (row for row in rows if not layout.is_comment(row)),
    )


def _sheet_rows(book: pd.ExcelFile, sheet: str, limit: int | None = None) -> list[Row]:
    frame = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=limit)
    rows = (Row(line, list(map(_cell_text, cells))) for line, cells in enumerate(frame.to_numpy(), start=1))
    return [row for row in rows if row.filled]


def _cell_text(cell: Any) -> str:
    """pandas gives NaN for a cell that shows an error, such as #DIV/0!."""
    return cell if isinstance(cell, str) else "#ERROR!" if pd.isna(cell) else label_text(cell)


def _choose_sheets(book: pd.ExcelFile, options: Options, least: int, notes: Notes) -> dict[str, str]:
    """One sheet, or one for each period, with its time."""
    sheets = [str(name) for name in book.sheet_names]
    if options.sheet is not None:
        wanted = [options.sheet] if str(options.sheet) in sheets else listed(options.sheet)
        return {name: name for name in (_find(sheets, str(one)) for one in wanted)}
    if len(sheets) == 1:
        return {sheets[0]: ""}
    tops = {sheet: _sheet_rows(book, sheet, 30) for sheet in sheets}
    expected = expected_names(options)
    tables = [sheet for sheet in sheets if any(row.filled >= least for row in tops[sheet])]
    named = [
        sheet
        for sheet in tables
        if any(sum(plain_name(cell) in expected for cell in row.cells) >= least for row in tops[sheet])
    ]
    candidates = named or tables
    if len(candidates) != 1:
        # Whole tables on sheets that nobody named are likelier to be versions than periods.
        filled = [
            sheet for sheet in sheets if tops[sheet] and not (named and re.fullmatch(r"Sheet\d+", sheet))
        ]
        if (times := times_in_names(filled, "sheets", notes)) is not None:
            return times
    if len(candidates) > 1:
        raise InputError(
            f"Several sheets hold a table: {some(candidates, 30)}. Choose with {option('sheet')} or, if each "
            "is a period, list them there in order, with commas."
        )
    notes.add(f"The workbook has {len(sheets)} sheets; {option('sheet')} chooses another.")
    return {(candidates or sheets)[0]: ""}


def _find(sheets: list[str], wanted: str) -> str:
    if wanted in sheets:
        return wanted
    if wanted.isdecimal() and int(wanted) < len(sheets):
        return sheets[int(wanted)]
    raise InputError(
        f"There is no sheet {quoted(wanted)}. Give {option('sheet')} one of: {some(sheets, 30)}."
    )
