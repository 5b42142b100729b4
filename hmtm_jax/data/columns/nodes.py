"""Reading columns as the names of nodes."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int

from hmtm_jax.data.columns.cells import MISSING, matches, trimmed
from hmtm_jax.data.labels import PLAIN_INTEGER, Label, plain_label
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options, listed
from hmtm_jax.data.sources.table import Column, Table, end_to_end
from hmtm_jax.data.threads import in_threads

_BLANK_NAMES = {*MISSING, *map(str.upper, MISSING), "NaN", "None", "Null"}
_TWO_KINDS = (
    "No name occurs in both the sources and the targets. If they are two kinds of node, give "
    f"{option('two_mode', True)}."
)
_INTEGER = f"^({PLAIN_INTEGER.pattern})$"
LARGEST_ID = 10**18 - 1  # a longer number is a name, as in PLAIN_INTEGER
RUN_ROWS = 1 << 16  # ids are looked up in runs that stay in the cache


def node_codes(
    columns: Sequence[Column], from_text: bool, notes: Notes | None = None
) -> tuple[list[Int[np.ndarray, " row"]], list[Label]]:
    """Sorted labels, and each column as positions among them.

    Names read from text become integers only if all of them are written as plain integers. With `notes`, the
    first two columns are the ends of ties.
    """
    size = len(columns[0].cells)
    if (numbered := _numbered_nodes(columns, notes)) is not None:
        return numbered
    parts = in_threads(lambda column: _names(column, from_text), columns, size)
    # Arrow does the work on the names, since a loop over a million of them takes seconds.
    names = _without_exponents(pa.concat_arrays([own for _, own in parts]))
    is_numbered = bool(matches(names, _INTEGER).all())
    encoded = pc.dictionary_encode(names.cast(pa.int64()) if is_numbered else names)
    order = pc.sort_indices(encoded.dictionary).to_numpy()
    labels = encoded.dictionary.take(order)
    if not from_text and all(column.is_text for column in columns):
        labels = labels.cast(pa.large_string())
    position = _positions(order, len(order))[encoded.indices.to_numpy()]
    places = np.split(position, np.cumsum([len(own) for _, own in parts])[:-1])
    if notes is not None and len(labels) > 2 and not np.isin(places[0], places[1], kind="table").any():
        notes.add(_TWO_KINDS)
    codes = in_threads(lambda at: pa.array(places[at]).take(parts[at][0]).to_numpy(), range(len(parts)), size)
    return codes, labels.to_numpy(zero_copy_only=False).tolist()


def _positions(order: Int[np.ndarray, " node"], size: int) -> Int[np.ndarray, " number"]:
    """Where each number below `size` comes in `order`, in a small type, since each row will hold one."""
    position = np.zeros(size, np.int16 if len(order) <= 1 << 15 else np.int32)
    position[order] = np.arange(len(order))
    return position


def _without_exponents(names: pa.Array) -> pa.Array:
    """R writes the id 100000 as 1e+05. That is taken back only where every other id is a plain integer."""
    is_odd = ~matches(names, _INTEGER)
    odd = names.filter(is_odd)
    if not len(odd) or not matches(odd, r"^[1-9](\.\d+)?e\+(0\d|1[0-4])$").all():
        return names
    if not all(number.is_integer() for number in map(float, odd.to_pylist())):
        return names
    return _rewritten(names, is_odd, lambda name: str(int(float(name))))


def _rewritten(names: pa.Array, chosen: Bool[np.ndarray, " name"], rewrite: Callable[[str], str]) -> pa.Array:
    new = pa.array(map(rewrite, names.filter(chosen).to_pylist()), names.type)
    return pc.replace_with_mask(names, pa.array(chosen), new) if len(new) else names


def _numbered_nodes(
    columns: Sequence[Column], notes: Notes | None
) -> tuple[list[Int[np.ndarray, " row"]], list[Label]] | None:
    """A shortcut for columns of whole numbers. Those that lie close together are found without hashing."""
    if not all(pa.types.is_integer(column.cells.type) and not column.cells.null_count for column in columns):
        return None
    ids = [[chunk.to_numpy() for chunk in column.cells.chunks if len(chunk)] for column in columns]
    lowest = min(int(chunk.min()) for chunks in ids for chunk in chunks)
    highest = max(int(chunk.max()) for chunks in ids for chunk in chunks)
    if max(-lowest, highest) > LARGEST_ID:
        return None
    sizes = [len(column.cells) for column in columns]
    if highest - lowest < sum(sizes):
        numbers = np.arange(lowest, highest + 1)
    else:
        codes, distinct = end_to_end(columns).distinct()
        ids, numbers, lowest = [[x] for x in np.split(codes, np.cumsum(sizes)[:-1])], distinct.to_numpy(), 0

    def runs(at: int) -> Iterator[Int[np.ndarray, " run"]]:
        for chunk in ids[at]:
            for start in range(0, len(chunk), RUN_ROWS):
                yield np.subtract(chunk[start : start + RUN_ROWS], lowest, dtype=np.intp, casting="unsafe")

    def find_used(at: int) -> Bool[np.ndarray, " number"]:
        used = np.zeros(len(numbers), dtype=bool)
        for run in runs(at):
            used[run] = True
        return used

    def recode(at: int) -> Int[np.ndarray, " row"]:
        found, end = np.empty(sizes[at], position.dtype), 0
        for run in runs(at):
            position.take(run, out=found[end : (end := end + len(run))], mode="clip")  # "raise" would buffer
        return found

    used = in_threads(find_used, range(len(columns)), sizes[0])
    order = np.flatnonzero(np.logical_or.reduce(used))
    order = order[np.argsort(numbers[order])]
    if notes is not None and len(order) > 2 and not (used[0] & used[1]).any():
        notes.add(_TWO_KINDS)
    position = _positions(order, len(numbers))
    return in_threads(recode, range(len(columns)), sizes[0]), numbers[order].tolist()


def tidy_name(name: str) -> str:
    """One spelling for what looks the same: a space that does not break, an accent of two characters."""
    return name if name.isascii() else unicodedata.normalize("NFC", name.replace("\u00a0", " "))


def _names(column: Column, from_text: bool) -> tuple[Int[np.ndarray, " row"], pa.Array]:
    codes, cells = column.distinct()
    # Ids may have been saved as floats.
    if from_text and column.is_text and matches(cells, r"^\s*-?(0|[1-9]\d*)\.0\s*$").all():
        cells = pc.replace_substring(cells, ".0", "")
    if column.is_text:
        names = trimmed(cells).cast(pa.large_string())
        names = _rewritten(names, ~pc.string_is_ascii(names).to_numpy(zero_copy_only=False), tidy_name)
    elif pa.types.is_integer(cells.type):
        names = cells.cast(pa.large_string()).fill_null("")
    else:
        texts = ["" if cell is None or cell != cell else str(plain_label(cell)) for cell in cells.to_pylist()]
        names = pa.array(texts, pa.large_string())
    if (blank := pc.equal(names, "").to_numpy(zero_copy_only=False)).any():
        hint = "" if from_text else " If the node is named NA, load the table with keep_default_na=False."
        column.refuse(
            blank[codes], f"names no node. Fill it in, or give {option('blank_nodes', 'drop')}.{hint}"
        )
    if (broken := matches(names, r"\n")).any():
        column.refuse(broken[codes], "runs over several lines. Look for a stray quotation mark.")
    return codes, names


def _folded(name: str) -> str:
    if name.isascii() and name.isidentifier():  # most names, and several times quicker
        return name.lower()
    folded = unicodedata.normalize("NFKD", name).casefold().replace("\u2019", "'")
    if re.fullmatch(r"\+?\d+(\.\d*)?(e\+?\d\d?)?", folded):
        folded = repr(Decimal(folded).normalize())
    return re.sub(r"\s|[\u0300-\u036f\u200b\ufeff]|\.0?$", "", folded)


def point_out_lookalikes(labels: Sequence[Label], notes: Notes) -> None:
    """Names are never merged, but "Peru" beside "PERU", or "002" beside "2", is likely to be a slip."""
    names = [label for label in labels if isinstance(label, str)]
    if len(set(folded := list(map(_folded, names)))) == len(names):
        return
    spellings = defaultdict(list)
    for name, spelling in zip(names, folded, strict=True):
        spellings[spelling].append(name)
    if groups := [" and ".join(map(quoted, group)) for group in spellings.values() if len(group) > 1]:
        notes.warn(
            f"These names look alike but were kept as different nodes: {some(groups, 3)}. If they are one "
            "node, spell it one way."
        )


def point_out_missing_names(labels: Sequence[Label], table: Table, options: Options, notes: Notes) -> None:
    """A node may be called NA, as Namibia is. Much more often it is a blank, and would become a hub."""
    suspects: list[Label] = [label for label in labels if label in _BLANK_NAMES]
    if labels[0] in (-9, -99, -999) and all(int(label) >= 0 for label in labels[1:2]):
        suspects.append(labels[0])
    dropped = [] if options.drop is None else list(map(str, listed(options.drop)))
    suspects = [label for label in suspects if str(label) not in dropped]
    if "NA" in suspects:
        among_codes = all(re.fullmatch("[A-Z]{2}", str(label)) for label in labels)
        if among_codes if (is_name := table.na_is_name()) is None else is_name:
            suspects.remove("NA")
    if suspects:
        notes.warn(
            f"{quoted(suspects[0])} was read as the name of a node. If it stands for a missing name, leave "
            f"out those ties with {option('drop', suspects[0])}."
        )
