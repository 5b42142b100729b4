"""Workbooks, Parquet, Feather and Stata files as tables."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hmtm_jax.data.labels import label_text
from hmtm_jax.data.notes import Notes, count, option, quoted, some
from hmtm_jax.data.options import SHEET, Options
from hmtm_jax.data.sources.names import expected_names, plain_name
from hmtm_jax.data.sources.table import Table, arrow_table, pandas_table
from hmtm_jax.data.sources.text.layout import SAMPLE_ROWS, Row, find_layout, gather
from hmtm_jax.errors import InputError


def workbook_table(path: Path, options: Options, notes: Notes, least: int = 3) -> Table:
    """A worksheet is read as text cells, so that titles and headers are found as in a text file."""
    engine = "calamine" if path.suffix.lower() in (".xls", ".ods") else "openpyxl"
    with warnings.catch_warnings(), pd.ExcelFile(path, engine) as book:
        warnings.filterwarnings("ignore", module="openpyxl")
        sheet = _choose_sheet(book, options, least, notes)
        rows = _sheet_rows(book, sheet)
    notes.add(f"Read sheet {quoted(sheet)} of {path.name}.")
    layout = find_layout(rows[:SAMPLE_ROWS], expected_names(options), options.header, least, notes)
    body = [row for row in rows if row.line >= layout.first.line and not layout.is_comment(row)]
    if comments := sum(map(layout.is_comment, rows)):
        notes.add(f"Skipped {count(comments, 'comment row')}.")
    return Table(
        layout.names,
        layout.first.cells,
        lambda positions: gather(body, layout, positions),
        lambda row: f"line {body[row].line} of sheet {quoted(sheet)}",
        SHEET,
    )


def _sheet_rows(book: pd.ExcelFile, sheet: str, limit: int | None = None) -> list[Row]:
    frame = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False, nrows=limit)
    rows = (Row(line, list(map(_cell_text, cells))) for line, cells in enumerate(frame.to_numpy(), start=1))
    return [row for row in rows if row.filled]


def _cell_text(cell: Any) -> str:
    """pandas gives NaN for a cell that shows an error, such as #DIV/0!."""
    return cell if isinstance(cell, str) else "#ERROR!" if pd.isna(cell) else label_text(cell)


def _choose_sheet(book: pd.ExcelFile, options: Options, least: int, notes: Notes) -> str:
    sheets = [str(name) for name in book.sheet_names]
    if options.sheet is not None:
        if options.sheet in sheets:
            return str(options.sheet)
        if str(options.sheet).isdecimal() and int(options.sheet) < len(sheets):
            return sheets[int(options.sheet)]
        raise InputError(
            f"There is no sheet {quoted(options.sheet)}. Give {option('sheet')} one of: {some(sheets, 30)}."
        )
    if len(sheets) == 1:
        return sheets[0]
    tops = {sheet: _sheet_rows(book, sheet, 30) for sheet in sheets}
    expected = expected_names(options)
    tables = [sheet for sheet in sheets if any(row.filled >= least for row in tops[sheet])]
    named = [
        sheet
        for sheet in tables
        if any(sum(plain_name(cell) in expected for cell in row.cells) >= least for row in tops[sheet])
    ]
    candidates = named or tables or sheets[:1]
    if len(candidates) > 1:
        raise InputError(
            f"Several sheets hold a table: {some(candidates, 30)}. Choose with {option('sheet')}."
        )
    notes.add(f"The workbook has {len(sheets)} sheets; {option('sheet')} chooses another.")
    return candidates[0]


def parquet_table(path: Path, options: Options, notes: Notes, least: int = 3) -> Table:
    import pyarrow.parquet

    names = pyarrow.parquet.read_schema(path).names
    notes.add(f"Read {path.name} as Parquet.")
    return arrow_table(names, lambda chosen: pyarrow.parquet.read_table(path, columns=chosen).select(chosen))


def feather_table(path: Path, options: Options, notes: Notes, least: int = 3) -> Table:
    import pyarrow.ipc

    with pyarrow.ipc.open_file(path) as reader:
        table = reader.read_all()
    notes.add(f"Read {path.name} as Feather.")
    return arrow_table(table.column_names, table.select)


def stata_table(path: Path, options: Options, notes: Notes, least: int = 3) -> Table:
    """Value labels name nodes, and times if each label has a digit. Weights are always the stored numbers."""
    stored = pd.read_stata(path, convert_categoricals=False)
    notes.add(f"Read {path.name} as Stata data.")
    try:
        shown = pd.read_stata(path)
    except ValueError:
        notes.warn(
            "Some value labels repeat, so stored codes were used. Both ends of a tie must share one coding."
        )
        shown = stored
    labelled = {}
    for at, (_, column) in enumerate(shown.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            dated = all(re.search(r"\d", str(label)) for label in column.cat.categories)
            for role in ("source", "target", "node", *(("time", "start", "end") if dated else ())):
                labelled[role, at] = column
    return replace(pandas_table(stored), labelled=labelled)
