"""Regular delimited text, parsed by Arrow in blocks.

Touching fresh memory takes as long as parsing, so each block's cells are shrunk before the next is
read: to small integers, or to codes for repeated text. Either gives the same text back.
"""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hmtm_jax.data.sources.text.decoding import Text
from hmtm_jax.data.threads import in_threads

BLOCK_BYTES = 1 << 21
TRIAL_CELLS = 4096
_INTEGERS = pa.int8(), pa.int16(), pa.int32(), pa.int64()


def parse_blocks(
    data: Text, start: int, separator: str, width: int, positions: list[int], has_quotes: bool
) -> list[pa.ChunkedArray] | None:
    """The chosen columns from byte `start` on. None if Arrow fails or might read them otherwise than csv."""
    names = [str(at) for at in range(width)]
    chosen, spaced = [names[at] for at in positions], separator == " "
    parsing = pyarrow.csv.ParseOptions(
        delimiter=separator, quote_char=has_quotes and '"', newlines_in_values=has_quotes
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types=dict.fromkeys(chosen, pa.string()), include_columns=chosen, check_utf8=False
    )

    def parse(bounds: tuple[int, int]) -> list[pa.Array] | None:
        block = pa.py_buffer(data)[slice(*bounds)]
        reading = pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=block.size + 1)
        try:
            table = pyarrow.csv.read_csv(pa.BufferReader(block), reading, parsing, converting)
        except pa.ArrowInvalid:
            return None
        columns = [_shrunk(column.chunk(0)) for column in table.columns] if len(table) else []
        # A row of empty cells is a blank line, and an empty cell between spaces is no cell at all.
        return None if columns and (any if spaced else all)(map(_has_blank, columns)) else columns

    blocks = in_threads(parse, list(pairwise(_cuts(data, start, has_quotes))), len(data))
    if any(block is None for block in blocks):
        return None
    return [_joined(chunks) for chunks in zip(*filter(None, blocks), strict=True)]


def _cuts(data: Text, start: int, has_quotes: bool) -> list[int]:
    """Offsets about a block apart, each at the end of a line and outside any quotes."""
    cuts, end, quotes = [start], start, 0
    while end < len(data):
        begin, end = end, data.find(b"\n", end + (0 if quotes % 2 else BLOCK_BYTES)) + 1 or len(data)
        if has_quotes:
            quotes += data[begin:end].count(b'"')
        if quotes % 2 == 0 or end == len(data):
            cuts.append(end)
    return cuts


def _shrunk(cells: pa.Array) -> pa.Array:
    if (numbers := _plain_integers(cells)) is not None:
        return _narrowed(numbers)
    if len(cells[:TRIAL_CELLS].unique()) > 0.9 * TRIAL_CELLS:
        return cells
    coded = cells.dictionary_encode()
    indices = coded.indices.cast(pa.int16()) if len(coded.dictionary) <= 1 << 15 else coded.indices
    return pa.DictionaryArray.from_arrays(indices, coded.dictionary, safe=False)


def _narrowed(numbers: pa.Array) -> pa.Array:
    """Integers that are not negative, in the smallest type that holds them."""
    highest = int(numbers.to_numpy().max())
    return numbers.cast(next(kind for kind in _INTEGERS if highest < 1 << kind.bit_width - 1), safe=False)


def _plain_integers(cells: pa.Array) -> pa.Array | None:
    """None unless every cell is digits with no leading zero. Arrow also takes 007, -0 and 0x7."""
    try:
        cells[:100].cast(pa.int64())  # Arrow is slow to fail on many cells
        numbers = cells.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    offsets = np.frombuffer(cells.buffers()[1], np.int32)[: len(cells) + 1]
    first = np.frombuffer(cells.buffers()[2], np.uint8).take(offsets[:-1])
    return None if (np.diff(offsets)[first <= ord("0")] > 1).any() else numbers


def _has_blank(cells: pa.Array) -> bool:
    if pa.types.is_integer(cells.type):
        return False
    texts = cells.dictionary if pa.types.is_dictionary(cells.type) else cells
    return pc.min(pc.binary_length(texts)).as_py() == 0 or pc.any(pc.ascii_is_space(texts)).as_py()


def _joined(chunks: tuple[pa.Array, ...]) -> pa.ChunkedArray:
    kinds = {chunk.type for chunk in chunks}
    if all(map(pa.types.is_integer, kinds)):
        kind = max(kinds, key=_INTEGERS.index)
    else:
        kind = kinds.pop() if len(kinds) == 1 else pa.string()
    return pa.chunked_array([chunk.cast(kind) for chunk in chunks])
