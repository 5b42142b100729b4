"""A table whose columns are loaded on request and whose cells can be pointed at."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Shaped

from hmtm_jax.data.labels import Label, plain_label
from hmtm_jax.data.notes import count, quoted
from hmtm_jax.data.options import FRAME
from hmtm_jax.data.threads import in_threads
from hmtm_jax.errors import InputError

SAMPLE_ROWS = 200  # enough to show what a column holds


class EmptyTable(InputError):
    """In a series of tables, this is a period without ties."""


@dataclass(frozen=True)
class Column:
    """One column's cells. `locate` names the place of a row, such as "line 12"."""

    cells: pa.ChunkedArray
    name: str
    locate: Callable[[int], str]

    @property
    def is_text(self) -> bool:
        return self.is_coded or self.cells.type in (pa.string(), pa.large_string())

    @property
    def is_coded(self) -> bool:
        """Whether each chunk holds its distinct texts once, as the parser of text files leaves them."""
        return pa.types.is_dictionary(self.cells.type)

    def top(self, size: int) -> pa.Array:
        """The first cells, as text."""
        return self.cells[:size].cast(pa.large_string()).combine_chunks()

    def take(self, rows: Int[np.ndarray, " taken"]) -> "Column":
        cells = self.cells.cast(pa.large_string()) if self.is_coded else self.cells
        return Column(cells.take(rows), self.name, lambda row: self.locate(int(rows[row])))

    def distinct(self) -> tuple[Int[np.ndarray, " row"], pa.Array]:
        """A code for each row, and the distinct cells (null among them) that the codes point to."""
        if not self.is_coded:
            encoded = pc.dictionary_encode(self.cells, null_encoding="encode").combine_chunks()
            return encoded.indices.to_numpy(), encoded.dictionary
        known = pc.dictionary_encode(pa.chunked_array([chunk.dictionary for chunk in self.cells.chunks]))
        texts, chunks = known.chunks[-1].dictionary, self.cells.chunks
        kind = pa.int16() if len(texts) <= 1 << 15 else pa.int32()
        return self._gather(
            lambda at: known.chunk(at).indices.cast(kind).take(chunks[at].indices), kind
        ), texts

    def cast(self, kind: pa.DataType) -> Shaped[np.ndarray, " row"] | None:
        """The cells as numbers or dates, or None if any has another form. Nulls need a float type."""
        if self.cells.null_count and not pa.types.is_floating(kind):
            return None

        def convert(at: int) -> pa.Array:
            chunk = self.cells.chunk(at)
            return chunk.dictionary.cast(kind).take(chunk.indices) if self.is_coded else chunk.cast(kind)

        try:
            self.cells[:100].cast(kind)  # Arrow is slow to fail on many cells
            return self._gather(convert, kind)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            return None

    def _gather(self, convert: Callable[[int], pa.Array], kind: pa.DataType) -> Shaped[np.ndarray, " row"]:
        """One array from what `convert` makes of each chunk, given its number."""
        values = np.empty(len(self.cells), kind.to_pandas_dtype())
        ends = np.cumsum([0, *map(len, self.cells.chunks)])

        def fill(at: int) -> None:
            values[ends[at] : ends[at + 1]] = convert(at).to_numpy(zero_copy_only=False)

        in_threads(fill, range(self.cells.num_chunks), len(values))
        return values

    def refuse(self, bad: Bool[np.ndarray, " row"], problem: str) -> NoReturn:
        """Report the first of the bad cells. `problem` continues the sentence "the cell ..."."""
        row, others = int(bad.argmax()), int(bad.sum()) - 1
        cell = self.cells[row].as_py()
        shown = "the empty cell" if cell is None or not str(cell).strip() else quoted(cell)
        more = f" The same holds for {count(others, 'more row')}." if others else ""
        raise InputError(f"In {self.locate(row)}, column {self.name}: {shown} {problem}{more}")


Columns = dict[str, list[Column]]  # by role


def end_to_end(columns: Sequence[Column], places: Sequence[str] | None = None) -> Column:
    """One column from several. `places` say where each came from, for messages."""
    if len(columns) == 1 and places is None:
        return columns[0]
    kinds = {column.cells.type for column in columns}
    kind = kinds.pop() if len(kinds) == 1 and not columns[0].is_coded else pa.large_string()
    if all(pa.types.is_integer(column.cells.type) for column in columns):
        kind = pa.int64()
    starts = np.cumsum([0, *(len(column.cells) for column in columns)])

    def locate(row: int) -> str:
        at = int(np.searchsorted(starts, row, side="right")) - 1
        return columns[at].locate(row - int(starts[at])) + (f" of {places[at]}" if places else "")

    chunks = [chunk for column in columns for chunk in column.cells.cast(kind).chunks]
    return Column(
        pa.chunked_array(chunks, kind), " or ".join(list(dict.fromkeys(c.name for c in columns))[:40]), locate
    )


@dataclass(frozen=True)
class Declared:
    """What a file says about its rows. `undirected` and `unobserved` hold for all rows, or for each."""

    roles: dict[str, int] = field(default_factory=dict)
    nodes: list[Label] = field(default_factory=list)  # with ties or without
    column_nodes: list[Label] | None = None  # a list if the network is two-mode
    undirected: bool | Bool[np.ndarray, " row"] = False
    unobserved: bool | Bool[np.ndarray, " row"] = False
    present: pd.DataFrame | None = None


@dataclass(frozen=True)
class Table:
    """Column names (None without a header), and a function from column positions to their cells."""

    names: list[str] | None
    first_row: list[str]
    fetch: Callable[[list[int]], list[pa.ChunkedArray]]
    peek: Callable[[int], list[str]]  # a column's first cells as text, without loading it
    locate: Callable[[int], str]
    kind: str = FRAME
    separator: str | None = None
    value_labels: dict[int, dict[Any, str]] = field(default_factory=dict)  # Stata's and haven's, by position
    declared: Declared = field(default_factory=Declared)
    # Every line of a text file or sheet, with its number, since the table may prove to be a matrix.
    lines: Callable[[], Iterator[tuple[int, list[str]]]] | None = None
    # Whether a cell that says NA is a name (True) or is missing (False), where the file's quotes show it.
    na_is_name: Callable[[], bool | None] = field(default=lambda: None)

    @property
    def width(self) -> int:
        return len(self.first_row if self.names is None else self.names)

    def title(self, position: int) -> str:
        return quoted(self.names[position]) if self.names and self.names[position] else str(position)

    def load(self, roles: dict[str, list[int]], two_mode: bool | None = False) -> Columns:
        wanted = sorted({at for positions in roles.values() for at in positions})
        cells = dict(zip(wanted, self.fetch(wanted), strict=True))
        if len(cells[wanted[0]]) == 0:
            raise EmptyTable("The table has no rows of data. Check that this is the right file.")
        if self.separator is None:  # a text file's columns are simple already
            cells = {at: _simple_type(column, self.title(at)) for at, column in cells.items()}
        labels = self._labels_in_use(roles, two_mode)
        return {
            role: [
                _labelled(Column(cells[at], self.title(at), self.locate), labels.get(at)) for at in positions
            ]
            for role, positions in roles.items()
        }

    def _labels_in_use(self, roles: dict[str, list[int]], two_mode: bool | None) -> dict[int, dict[Any, str]]:
        """Value labels name nodes, and times if each has a digit. Weights are always the stored numbers."""
        labels = {
            at: self.value_labels.get(at, {})
            for role in ("source", "target", "node")
            for at in roles.get(role, [])
        }
        shared = {code: name for coding in labels.values() for code, name in coding.items()}
        # Codings that nowhere disagree are one coding, though one end of the ties may lack it.
        if not two_mode and all(coding.items() <= shared.items() for coding in labels.values()):
            labels = {at: shared | coding for at, coding in labels.items()}
        for at in (
            roles[role][0] for role in ("time", "until", "start", "end") if len(roles.get(role, [])) == 1
        ):
            if all(re.search(r"\d", name) for name in self.value_labels.get(at, {}).values()):
                labels[at] = self.value_labels.get(at, {})
        return labels


def _labelled(column: Column, labels: dict[Any, str] | None) -> Column:
    if not labels:
        return column
    codes, cells = column.distinct()
    names = [labels.get(cell, _cell_text(cell)) for cell in cells.to_pylist()]
    return replace(column, cells=pa.chunked_array([pa.array(names, pa.string()).take(codes)]))


def _simple_type(cells: pa.ChunkedArray, title: str) -> pa.ChunkedArray:
    if pa.types.is_dictionary(cells.type) and len(cells):
        cells = pa.chunked_array(
            [_simple_type(chunk.dictionary, title).take(chunk.indices) for chunk in cells.chunks]
        )
    if pa.types.is_nested(cells.type):
        raise InputError(f"Column {title} holds lists or records. Each cell must be a single value.")
    if str(cells.type) in ("string_view", "binary", "large_binary", "null"):
        return cells.cast(pa.large_string())
    return cells


def _row_number(row: int) -> str:
    return f"row {row} (counting from 0)"


def arrow_table(names: list[str], fetch: Callable[[list[str], int | None], pa.Table]) -> Table:
    """A table from a source that gives Arrow columns by name, whole or up to a number of rows."""
    return Table(
        names,
        [],
        lambda positions: fetch([names[at] for at in positions], None).columns,
        lambda at: _texts(fetch([names[at]], SAMPLE_ROWS).column(0).to_pylist()),
        _row_number,
    )


def pandas_table(frame: pd.DataFrame) -> Table:
    """A named index, or the levels of any index that has several, count as columns after the others."""
    levels = list(map(frame.index.get_level_values, range(frame.index.nlevels)))
    levels = [] if list(frame.index.names) == [None] else levels
    names, width = [*map(str, frame.columns), *(str(level.name) for level in levels)], frame.shape[1]

    def series(at: int) -> pd.Series:
        return frame.iloc[:, at] if at < width else pd.Series(levels[at - width])

    return Table(
        names,
        [],
        lambda positions: [_arrow_cells(series(at)) for at in positions],
        lambda at: _texts(series(at).iloc[:SAMPLE_ROWS]),
        _row_number,
        value_labels=frame.attrs.get("value_labels", {}),
    )


def frame_table(data: Any) -> Table | None:
    """A pandas, Polars or Arrow table, or None for anything else."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return pandas_table(data)
    if isinstance(data, pa.Table):
        return arrow_table(data.column_names, lambda names, size: data.select(names)[:size])
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy()
        return arrow_table(
            frame.collect_schema().names(),
            lambda names, size: frame.select(names)[:size].collect().to_arrow(),
        )
    return None


def _arrow_cells(series: pd.Series) -> pa.ChunkedArray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    try:
        cells = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        cells = pa.array([_cell_text(cell) for cell in series], pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _texts(cells: Iterable[Any]) -> list[str]:
    return [(_cell_text(cell) or "").strip() for cell in cells]


def _cell_text(cell: Any) -> str | None:
    return None if pd.isna(cell) is True else str(plain_label(cell))
