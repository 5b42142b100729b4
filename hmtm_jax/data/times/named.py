"""Times that are names with an order: "wave 3", "2009-10", "1990-1994" and "Fall 2020"."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import MONTH
from hmtm_jax.data.sources.table import Column

_NUMBERED = re.compile(rf"(?!{MONTH}[\W_\d])([^\W\d_](?:[^\W\d]|[ .-])*)(\d{{1,9}})", re.IGNORECASE)
_RANGE = re.compile(r"(\d{4}) ?(?:[-/_\u2013\u2014]|to) ?(\d{4}|\d\d)")
_SEASONS = {"winter": 0, "spring": 1, "summer": 2, "autumn": 3, "fall": 3}
_SEASON = re.compile(
    r"(?=.*?(winter|spring|summer|autumn|fall))[a-z]*[ ,_-]*(\d{4})([-/\u2013]\d\d(?:\d\d)?)?[ ,_-]*[a-z]*",
    re.IGNORECASE,
)


def named_times(
    column: Column, top: Sequence[str], options: Options, notes: Notes
) -> tuple[Int[np.ndarray, " row"], dict[int, str]] | None:
    """A number for each row and the name of each number, or None if the first rows are not such names."""
    for pattern, read in ((_SEASON, _seasons), (_RANGE, _ranges), (_NUMBERED, _numbered)):
        if 2 * sum(bool(pattern.fullmatch(text)) for text in top) < len(top):
            continue
        codes, cells = column.distinct()
        texts = [(text or "").strip() for text in cells.to_pylist()]
        order = read([pattern.fullmatch(text) for text in texts], options, notes)
        if order is None:
            return None
        if None in order:
            odd = np.array([number is None for number in order])
            usual = quoted(texts[int(odd.argmin())])
            column.refuse(odd[codes], f"cannot be ordered among times such as {usual}. Write them all alike.")
        return np.array(order, dtype=np.int64)[codes], dict(zip(order, texts, strict=True))
    return None


Matches = list[re.Match[str] | None]


def _numbered(matches: Matches, options: Options, notes: Notes) -> list[Any]:
    notes.add("The times are names, and were ordered by the number in each.")
    stems = [match and match[1].strip().casefold() for match in matches]
    usual = next(filter(None, stems))
    return [
        int(match[2]) if match and stem == usual else None for match, stem in zip(matches, stems, strict=True)
    ]


def _seasons(matches: Matches, options: Options, notes: Notes) -> list[Any]:
    """The winter of 2019-20 is that of 2020."""
    notes.add("The times are seasons. Within a year, the order is winter, spring, summer and autumn.")
    quarters = [match and _SEASONS[match[1].lower()] for match in matches]
    return [
        match and 4 * (int(match[2]) + (bool(match[3]) and quarter != 3)) + (quarter or 0)
        for match, quarter in zip(matches, quarters, strict=True)
    ]


def _ranges(matches: Matches, options: Options, notes: Notes) -> list[Any] | None:
    """Ranges of years, ordered by their first. None if they are years with months."""
    found = list(filter(None, matches))
    spans = {(int(match[1]), (int(match[2]) - int(match[1])) % 10 ** len(match[2])) for match in found}
    lengths = {length for _, length in spans}
    if len(dict(spans)) < len(spans) and any(len(match[2]) == 2 for match in found):
        return None
    if all(len(match[2]) == 2 and 1 <= int(match[2]) <= 12 for match in found):
        firsts = sorted(dict(spans))
        # Each must run up to the next, as seasons do, and no calendar period may have been asked for.
        in_step = (
            len(spans) > 1
            and len(lengths) == 1
            and max(lengths) > 0
            and (lengths == {1} or set(np.diff(firsts)) <= {max(lengths), max(lengths) + 1})
        )
        if not in_step or re.search("[a-zA-Z]", str(options.every or "")):
            if lengths == {1}:
                notes.add(f"Times such as {quoted(found[0][0])} were read as months, though seasons fit too.")
            return None
        notes.add(
            f"Times such as {quoted(found[0][0])} were read as seasons that span years. If they are months, "
            f"give {option('date_format', '%Y' + found[0][0][4:-2] + '%m')}."
        )
    elif max(lengths) > 50 and any(len(match[2]) == 2 for match in found):
        return None
    else:
        notes.add("The times are ranges of years, and were ordered by their first.")
    if len(dict(spans)) < len(spans):  # 1990-1994 beside 1990-1999
        rank = {span: at for at, span in enumerate(sorted(spans))}
        return [match and rank[int(match[1]), (int(match[2]) - int(match[1])) % 10_000] for match in matches]
    return [match and int(match[1]) for match in matches]
