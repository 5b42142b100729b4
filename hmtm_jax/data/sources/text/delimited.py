"""Delimited text as a table.

Arrow parses a regular file. Python's csv module reads the top of every file, takes over when rows are
irregular, and finds the line of a bad cell.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa

from hmtm_jax.data.notes import Notes, count, option, quoted
from hmtm_jax.data.options import TEXT, Options
from hmtm_jax.data.sources.names import expected_names
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Declared, Table
from hmtm_jax.data.sources.text.banners import market_matrix, read_banner
from hmtm_jax.data.sources.text.blocks import parse_blocks
from hmtm_jax.data.sources.text.decoding import Text, holds
from hmtm_jax.data.sources.text.layout import COMMENT_MARKS, Layout, Row, find_layout, gather
from hmtm_jax.errors import InputError

# In order of preference: a comma is the likeliest to occur inside a cell.
SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_SPELLINGS = {name: mark for mark, name in SEPARATORS.items()} | {"\\t": "\t", "whitespace": " ", r"\s+": " "}
_LINE = re.compile(rb".*\n|.+")
_MARKED_LINE = re.compile(rb'\n([ \t"]*(?:#|%|//)[^\n]*)')


def text_table(name: str, data: Text, options: Options, notes: Notes, least: int) -> Table | Stack:
    """Open text as a table of at least `least` columns. Fewer than three are for one period of a series."""
    if least < 3 and options.time is None and (matrix := market_matrix(data)) is not None:
        return matrix
    separator, header, declared = _given_separator(options.separator), options.header, Declared()
    if banner := read_banner(data, notes):
        (data, declared), header, least = banner, bool(header), 2
    if hint := re.match(rb'"?sep=([,;|\t])"?(?=\r?\n)', data):
        data, separator = data[hint.end() :], separator or hint[1].decode()
    separator = separator or _detect_separator(data, least)
    notes.add(f"Read {name} as {SEPARATORS.get(separator, quoted(separator))}-separated text.")
    sample = list(islice(_rows(data, separator), SAMPLE_ROWS))
    if sum(row.is_marked for row in sample) > SAMPLE_ROWS / 2:
        sample = list(islice(_rows(data, separator), 25 * SAMPLE_ROWS))
    layout = find_layout(sample, expected_names(options), header, least, notes)
    above = sum(row.is_marked and row.line < layout.first.line for row in sample)
    data, below = _blank_comments(data, separator, layout)
    if above + below:
        notes.add(f"Skipped {count(above + below, 'comment line')}.")
    body = _Body(data, separator, layout)
    return Table(
        layout.names,
        layout.first.cells,
        body.fetch,
        partial(layout.peek, sample),
        body.locate,
        TEXT,
        separator,
        declared=declared,
        lines=lambda: (row for row in _rows(data, separator) if not layout.is_comment(row)),
        na_is_name=body.na_is_name,
    )


def _given_separator(separator: str | None) -> str | None:
    if separator is None:
        return None
    separator = _SPELLINGS.get(str(separator), str(separator))
    if len(separator.encode()) != 1 or separator in '"\r\n':
        raise InputError(f"{option('separator')} must be one character, 'tab' or 'space', not {separator!r}.")
    return separator


def _detect_separator(data: Text, least: int) -> str:
    lines = [line for line in data[: 1 << 18].decode(errors="replace").split("\n")[:2000] if line.strip()]
    lines = [line for line in lines if not line.lstrip().startswith(COMMENT_MARKS)] or lines
    bare = [re.sub(r'"[^"]*"', "x", line) for line in lines[:SAMPLE_ROWS]]
    votes = {mark: sum(line.count(mark) >= least - 1 for line in bare) for mark in SEPARATORS if mark != " "}
    best = max(votes, key=votes.__getitem__)
    spaced = sum(len(line.split()) >= least for line in bare)
    if best == "\t" and spaced > votes[best] and len({len(line.split()) for line in bare}) == 1:
        return " "
    return (
        best if votes[best] and (2 * votes[best] >= len(bare) or bare[-1].count(best) >= least - 1) else " "
    )


def _single_spaces(data: bytes) -> bytes:
    """Reduce each run of spaces and tabs to one space, and remove those at the ends of lines."""
    if b"\t" in data or b"\r" in data:
        data = data.translate(bytes.maketrans(b"\t\r", b"  "))
    codes = np.frombuffer(data, np.uint8)
    for looking_back in (True, False):
        extra = codes == ord(" ")
        if looking_back:
            extra[1:] &= codes[:-1] <= ord(" ")
        else:
            extra[:-1] &= codes[1:] == ord("\n")
        if extra.any():
            codes = codes[~extra]
    return data if len(codes) == len(data) else codes.tobytes()


def _rows(data: Text, separator: str, start: int = 0, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank, from byte `start`, which begins line `first_line`."""
    between_rows = True

    def lines() -> Iterator[str]:
        nonlocal between_rows
        for raw in _LINE.finditer(data, start):
            line = raw[0].decode(errors="replace")
            if between_rows and line.count('"') % 2 and line.lstrip().startswith(COMMENT_MARKS):
                line = line.replace('"', "'")
            between_rows = False
            if separator == " ":
                yield line.replace("\t", " ").strip() + "\n"
            else:
                yield _trim_after_quotes(line, separator) if '" ' in line else line

    reader = csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True)
    line = first_line
    while True:
        try:
            cells = next(reader, None)
        except csv.Error as error:
            raise InputError(
                f"In line {line} a quotation mark is not closed, or is followed by more text ({error}). "
                'Put quotes around the whole cell, and write a quotation mark inside it as "".'
            ) from None
        if cells is None:
            return
        if "".join(cells).strip():
            yield Row(line, cells)
        line, between_rows = first_line + reader.line_num, True


def _trim_after_quotes(line: str, separator: str) -> str:
    return re.sub(rf'("(?:[^"]|"")*")(?: +(?={re.escape(separator)}|\r?$))?', r"\1", line)


def _offset(data: Text, line: int) -> int:
    offset = 0
    for _ in range(line - 1):
        offset = data.find(b"\n", offset) + 1
    return offset


def _blank_comments(data: Text, separator: str, layout: Layout) -> tuple[Text, int]:
    """Empty the comment lines among the data, so that the other lines keep their numbers."""
    if not (holds(data, b"#") or holds(data, b"%") or (holds(data, b"/") and holds(data, b"//"))):
        return data, 0
    pieces, copied, quotes = [], 0, 0
    counted = _offset(data, layout.first.line)
    for match in _MARKED_LINE.finditer(data, counted):
        quotes += data[counted : match.start()].count(b'"')
        counted = match.start()
        if quotes % 2:
            continue
        row = next(_rows(match[1].replace(b'"', b"") if match[1].count(b'"') % 2 else match[1], separator))
        if layout.is_comment(row):
            pieces.append(data[copied : match.start(1)])
            copied = counted = match.end()
    return (b"".join([*pieces, data[copied:]]) if pieces else data), len(pieces)


@dataclass(frozen=True)
class _Body:
    data: Text
    separator: str
    layout: Layout

    def rows(self) -> Iterator[Row]:
        line = self.layout.first.line
        return _rows(self.data, self.separator, _offset(self.data, line), line)

    def locate(self, row: int) -> str:
        return f"line {next(islice(self.rows(), row, None)).line}"

    def na_is_name(self) -> bool | None:
        """R puts quotes around every name, and none around a missing one."""
        top = self.data[: 1 << 16].decode(errors="replace").split("\n")[self.layout.first.line - 1 :][:50]
        bare = re.sub(r'"[^"]*"', "", "\n".join(top[:-1] or top))
        if '"' not in top[0] or re.search(r"[^\W\d]{2}", re.sub(r"\b(NA|TRUE|FALSE)\b", "", bare)):
            return None
        mark = re.escape(self.separator).encode()
        return not re.search(rb"(?:%b|\n)NA(?:%b|\r|\n|$)" % (mark, mark), self.data)

    def fetch(self, positions: list[int]) -> list[pa.ChunkedArray]:
        has_quotes, spaced = holds(self.data, b'"'), self.separator == " "
        columns = None
        if not (spaced and holds(self.data, b"\t")) and (not has_quotes or self._quotes_are_regular()):
            columns = self._parse_regular(self.data, positions, has_quotes)
        if columns is None and spaced and not has_quotes:
            columns = self._parse_regular(_single_spaces(self.data[:]), positions, has_quotes)
        return columns or gather(self.rows(), self.layout, positions)

    def _parse_regular(
        self, data: Text, positions: list[int], has_quotes: bool
    ) -> list[pa.ChunkedArray] | None:
        start = _offset(data, self.layout.first.line)
        return parse_blocks(data, start, self.separator, self.layout.width, positions, has_quotes)

    def _quotes_are_regular(self) -> bool:
        """Whether quotes come in pairs that enclose whole cells. Arrow lets an open one swallow rows."""
        codes = np.frombuffer(self.data, np.uint8)[_offset(self.data, self.layout.first.line) :]
        quotes = np.flatnonzero(codes == ord('"'))
        is_edge = np.zeros(256, dtype=bool)
        is_edge[list(b'"\r\n' + self.separator.encode())] = True
        before, after = codes.take(quotes[0::2] - 1, mode="clip"), codes.take(quotes[1::2] + 1, mode="clip")
        return len(quotes) % 2 == 0 and bool(is_edge[before].all() and is_edge[after].all())
