"""Reading columns as numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Int, Real

from hmtm_jax.data.columns.codes import named_codes
from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.table import Column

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
    whole = column.cast(pa.int64()) if column.is_text or pa.types.is_integer(kind) else None
    return column.cast(pa.float64()) if whole is None else whole


def numbers(
    column: Column, decimal: str | None, separator: str | None, notes: Notes, otherwise: str = ""
) -> Real[np.ndarray, " row"]:
    """Numbers in any usual spelling, with NaN for a cell that is blank or says NA."""
    plain = plain_numbers(column)
    if plain is not None and not (plain.dtype.kind == "f" and _dots_may_group(column, decimal, separator)):
        return plain
    if not column.is_text:
        column.refuse(np.ones(len(column.cells), dtype=bool), "is not a number. Choose a column of numbers.")
    codes, texts = column.distinct()
    texts = pc.utf8_lower(trimmed(texts))
    missing = pc.is_in(texts, pa.array(MISSING)).to_numpy(zero_copy_only=False)
    texts = pc.if_else(missing, "0", texts)
    for pattern, replacement in (("^(true|yes)$", "1"), ("^(false|no)$", "0"), ("^\u2212", "-")):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    mark = decimal or _decimal_mark(column, codes, texts, separator, notes)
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
        column.refuse(bad[codes], f"is not a number{marked}. Correct it{otherwise}.")
    return np.where(missing, np.nan, texts.cast(pa.float64()).to_numpy())[codes]


def _dots_may_group(column: Column, decimal: str | None, separator: str | None) -> bool:
    """Whether "1.234" could stand for 1234, judging by the first rows."""
    if not column.is_text or decimal is not None:
        return column.is_text and decimal == ","
    top = column.top(1000)
    return separator not in (None, ",") and bool(matches(top, r"^-?(0|[1-9]\d{0,2}(\.\d{3})?)$").all())


def _decimal_mark(
    column: Column, codes: Int[np.ndarray, " row"], texts: pa.Array, separator: str | None, notes: Notes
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
    if unsure["."].any() and not unsure["."].all() and not matches(texts, r"\d{4}").any():
        if separator == ";":
            doubtful = unsure["."]
        elif separator not in (None, ","):
            notes.warn(
                f"In column {column.name}, {quoted(texts[int(unsure['.'].argmax())])} was read with a "
                f"decimal point. If the point separates thousands, give {option('decimal', ',')}."
            )
    if doubtful.any():
        column.refuse(
            doubtful[codes],
            f"is ambiguous: its mark may be decimal or may separate thousands. Give {option('decimal', '.')} "
            f"or {option('decimal', ',')}.",
        )
    return "."


def blanks(column: Column, missing: Sequence[str] = MISSING) -> Bool[np.ndarray, " row"]:
    """Which cells are null, or are one of the `missing` words."""
    if not column.is_text:
        return pc.is_null(column.cells, nan_is_null=True).to_numpy(zero_copy_only=False)
    codes, texts = column.distinct()
    return pc.is_in(pc.utf8_lower(trimmed(texts)), pa.array(missing)).to_numpy(zero_copy_only=False)[codes]


def weights(
    column: Column, options: Options, separator: str | None, notes: Notes
) -> Real[np.ndarray, " row"]:
    """Words in `missing` give NaN. Numbers in it are left for `hide_codes`."""
    if (
        pa.types.is_signed_integer(column.cells.type)
        and (whole := column.cast(column.cells.type)) is not None
    ):
        return whole
    codes, words = named_codes(options)
    if words and column.is_text:
        texts = column.cells.cast(pa.large_string())
        column = replace(column, cells=pc.if_else(pa.array(blanks(column, MISSING + words)), "", texts))
    otherwise = f" or, if it means unobserved, name it with {option('missing')}"
    values = numbers(column, options.decimal, separator, notes, otherwise)
    if (infinite := np.isinf(values)).any() and not np.isin(values[infinite], codes).all():
        column.refuse(infinite, "is infinite. Give a finite weight, or leave it blank if it is unobserved.")
    return values


def refuse_if_blank(column: Column, values: Real[np.ndarray, " row"]) -> None:
    if values.dtype.kind == "f" and np.isnan(values[0]) and (blank := np.isnan(values)).all():
        column.refuse(blank, f"gives no weight. Choose another column, or give {option('weight', 'none')}.")
