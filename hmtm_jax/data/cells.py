"""Reading columns as numbers and as node names."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float, Int, Real

from hmtm_jax.data.labels import PLAIN_INTEGER, Label, plain_label
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.table import Column

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "\\n"]
_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUPING = "[ '\u2019\u00a0\u202f]"


def matches(texts: pa.Array, pattern: str) -> Bool[np.ndarray, " cell"]:
    return pc.match_substring_regex(texts, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def trimmed(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(texts.fill_null(""))


def plain_numbers(column: Column) -> Real[np.ndarray, " row"] | None:
    """The column as int64 or float64 (NaN for null), or None if any cell needs a closer look."""
    kind = column.cells.type
    if pa.types.is_temporal(kind):
        return None
    may_be_whole = column.is_text or pa.types.is_integer(kind)
    for target in (pa.int64(), pa.float64()) if may_be_whole else (pa.float64(),):
        try:
            column.cells[:100].cast(target)
            return column.cells.cast(target).to_numpy()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            continue
    return None


def numbers(
    column: Column, decimal: str | None, separator: str | None, notes: Notes
) -> Real[np.ndarray, " row"]:
    """Numbers in any usual spelling, with NaN for a cell that is blank or says NA."""
    plain = plain_numbers(column)
    dots_may_group = column.is_text and (decimal == "," or (decimal is None and separator == ";"))
    if plain is not None and not (dots_may_group and plain.dtype.kind == "f"):
        return plain
    if not column.is_text:
        column.refuse(np.ones(len(column.cells), dtype=bool), "is not a number. Choose a column of numbers.")
    codes, texts = column.distinct()
    texts = pc.utf8_lower(trimmed(texts))
    missing = pc.is_in(texts, pa.array(MISSING)).to_numpy(zero_copy_only=False)
    texts = pc.if_else(missing, "0", texts)
    for pattern, replacement in (("^(true|yes)$", "1"), ("^(false|no)$", "0"), ("^\u2212", "-")):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    mark = decimal or _decimal_mark(column, codes, texts, separator)
    if mark == ",":
        notes.add(f"Column {column.name} was read with decimal commas.")
    other = r"\." if mark == "," else ","
    grouped = matches(texts, rf"^[-+]?[1-9]\d{{0,2}}(({other}|{_GROUPING})\d{{3}})+([{mark}]\d*)?$")
    texts = pc.if_else(grouped, pc.replace_substring_regex(texts, f"{other}|{_GROUPING}", ""), texts)
    bad = matches(texts, other)
    texts = pc.replace_substring(texts, ",", ".")
    bad |= ~matches(texts, _NUMBER)
    if bad.any():
        marked = " with decimal commas" if mark == "," else ""
        column.refuse(bad[codes], f"is not a number{marked}. Correct it.")
    return np.where(missing, np.nan, texts.cast(pa.float64()).to_numpy())[codes]


def _decimal_mark(
    column: Column, codes: Int[np.ndarray, " row"], texts: pa.Array, separator: str | None
) -> str:
    """The mark that more cells prove. "1,234" proves nothing; "1,23", "0,234" and "1.234,5" prove a comma."""
    unsure = {mark: matches(texts, rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$") for mark in ".,"}
    proof = {}
    for mark, other in (".,", ",."):
        decimals = (
            matches(texts, rf"^[-+]?(\d|[{other}]|{_GROUPING})*[{mark}]\d+(e[-+]?\d+)?$") & ~unsure[mark]
        )
        proof[mark] = (decimals | matches(texts, rf"^[-+]?\d{{1,3}}([{other}]\d{{3}}){{2,}}$"))[codes].sum()
    if proof["."] or proof[","]:
        return "," if proof[","] > proof["."] else "."
    if separator == ";" and unsure[","].any():
        return ","
    doubtful = unsure[","]
    if separator == ";" and not unsure["."].all() and not matches(texts, r"\d{4}").any():
        doubtful = unsure["."]
    if doubtful.any():
        column.refuse(
            doubtful[codes],
            f"is ambiguous: its mark may be decimal or may separate thousands. Give {option('decimal', '.')} "
            f"or {option('decimal', ',')}.",
        )
    return "."


def weights(
    column: Column, decimal: str | None, separator: str | None, notes: Notes
) -> Float[np.ndarray, " row"]:
    values = numbers(column, decimal, separator, notes).astype(np.float64, copy=False)
    if (infinite := np.isinf(values)).any():
        column.refuse(infinite, "is infinite. Give a finite weight, or leave it blank if it is unobserved.")
    return values


def node_codes(
    columns: Sequence[Column], from_text: bool
) -> tuple[list[Int[np.ndarray, " row"]], list[Label]]:
    """Sorted labels, and each column as positions among them.

    Names read from text become integers only if all of them are written as plain integers.
    """
    parts = [_names(column) for column in columns]
    names = {name for _, distinct in parts for name in distinct}
    labels: list[Label]
    if all(PLAIN_INTEGER.fullmatch(name) for name in names):
        labels = sorted(map(int, names))
        if not from_text and all(column.is_text for column in columns):
            labels = list(map(str, labels))
    else:
        labels = sorted(names)
    positions = {str(label): at for at, label in enumerate(labels)}
    return [
        np.array([positions[name] for name in distinct], np.int32)[codes] for codes, distinct in parts
    ], labels


def _names(column: Column) -> tuple[Int[np.ndarray, " row"], list[str]]:
    codes, cells = column.distinct()
    names = [
        "" if cell is None or cell != cell else unicodedata.normalize("NFC", str(plain_label(cell)).strip())
        for cell in cells.to_pylist()
    ]
    if "" in names:
        column.refuse(
            np.array([not name for name in names])[codes],
            "names no node. Fill it in or remove the row. (pandas reads a node named NA as missing unless "
            "given keep_default_na=False.)",
        )
    if any("\n" in name for name in names):
        broken = np.array(["\n" in name for name in names])
        column.refuse(broken[codes], "runs over several lines. Look for a stray quotation mark.")
    return codes, names
