"""A table whose columns are loaded on request and whose cells can be pointed at."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Shaped

from hmtm_jax.data.labels import plain_label
from hmtm_jax.data.notes import count, quoted
from hmtm_jax.data.options import FRAME
from hmtm_jax.data.threads import in_threads
from hmtm_jax.errors import InputError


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


@dataclass(frozen=True)
class Table:
    """Column names (None without a header), and a function from column positions to their cells."""

    names: list[str] | None
    first_row: list[str]
    fetch: Callable[[list[int]], list[pa.ChunkedArray]]
    locate: Callable[[int], str]
    kind: str = FRAME
    separator: str | None = None
    # Stata's value labels, by role and position. They stand in for the stored codes.
    labelled: dict[tuple[str, int], pd.Series] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.first_row if self.names is None else self.names)

    def title(self, position: int) -> str:
        return quoted(self.names[position]) if self.names and self.names[position] else str(position)

    def load(self, positions: dict[str, int]) -> dict[str, Column]:
        columns = self.fetch(list(positions.values()))
        if len(columns[0]) == 0:
            raise InputError("The table has no rows of data. Check that this is the right file.")
        columns = [
            _arrow_cells(self.labelled[key]) if key in self.labelled else cells
            for key, cells in zip(positions.items(), columns, strict=True)
        ]
        if self.separator is None:  # a text file's columns are simple already
            titles = map(self.title, positions.values())
            columns = list(map(_simple_type, columns, titles))
        return {
            role: Column(cells, self.title(position), self.locate)
            for (role, position), cells in zip(positions.items(), columns, strict=True)
        }


def _simple_type(cells: pa.ChunkedArray, title: str) -> pa.ChunkedArray:
    if pa.types.is_dictionary(cells.type):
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


def arrow_table(names: list[str], fetch: Callable[[list[str]], pa.Table]) -> Table:
    """A table from a source that gives Arrow columns by name."""
    return Table(names, [], lambda positions: fetch([names[at] for at in positions]).columns, _row_number)


def pandas_table(frame: pd.DataFrame) -> Table:
    """Named index levels count as columns, after the others."""
    levels = [
        frame.index.get_level_values(at) for at, name in enumerate(frame.index.names) if name is not None
    ]
    series = [frame.iloc[:, at] for at in range(frame.shape[1])] + [pd.Series(level) for level in levels]
    names = [str(column.name) for column in series]
    return Table(names, [], lambda positions: [_arrow_cells(series[at]) for at in positions], _row_number)


def _arrow_cells(series: pd.Series) -> pa.ChunkedArray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    try:
        cells = pa.array(series, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        cells = pa.array([_cell_text(cell) for cell in series], pa.string())
    return cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells])


def _cell_text(cell: Any) -> str | None:
    return None if pd.isna(cell) is True else str(plain_label(cell))
