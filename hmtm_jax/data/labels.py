"""Node and time labels: making them plain, showing them, and finding them from what a user typed."""

import datetime
import difflib
import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.errors import InputError

Label: TypeAlias = str | int | float | pd.Timestamp

# Spellings that survive a trip through int(): "007" and "+7" are names, not numbers.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
# As seconds since 1970 this is March 1973. Smaller times are taken to count from the start of a study.
SMALLEST_EPOCH = 1e8


def plain_label(label: Any) -> Label:
    """Turn a NumPy, pandas or datetime scalar into a str, int, float or Timestamp."""
    if isinstance(label, pd.Period):
        return label.start_time
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        label = pd.Timedelta(label).total_seconds()
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, bytes):
        return label.decode("utf-8", errors="replace")
    if isinstance(label, float):
        return int(label) if label.is_integer() and abs(label) < 2**53 else label
    return label if type(label) is int else str(label)


def integers_if_plain(names: Sequence[Label]) -> list[Label]:
    """Names from text are integers only if all of them are written as plain integers."""
    texts = list(map(str, names))
    return list(map(int, texts)) if all(map(PLAIN_INTEGER.fullmatch, texts)) else list(texts)


def checked_labels(labels: Iterable[Any] | None, size: int, name: str) -> tuple[Label, ...]:
    """One plain label for each position; 0, 1, 2, ... when none are given."""
    if labels is None:
        return tuple(range(size))
    if isinstance(labels, str) or not isinstance(labels, Iterable):
        raise InputError(f"{name} must be a list of {size} labels, not {quoted(labels)}.")
    is_whole = isinstance(labels, np.ndarray | pd.Index | pd.Series) and labels.dtype.kind in "iu"
    plain = tuple(labels.tolist() if is_whole else labels)  # type: ignore[attr-defined]
    is_plain = set(map(type, plain)) <= {int, str}
    plain = plain if is_plain else tuple(map(plain_label, plain))
    if len(plain) != size:
        raise InputError(f"There are {len(plain)} labels for {size} {name}. Give one label for each.")
    if not is_plain and any(
        label is pd.NaT or (isinstance(label, float) and not math.isfinite(label)) for label in plain
    ):
        raise InputError(f"A label of the {name} is missing or infinite. Give each one a label.")
    return plain


def distinct_times(times: Sequence[Label]) -> list[Label]:
    if repeated := [label_text(time) for time, uses in Counter(times).items() if uses > 1]:
        raise InputError(f"The labels of the layers repeat: {some(repeated)}. Make them distinct.")
    if len({time.tz is None for time in times if isinstance(time, pd.Timestamp)}) > 1:
        raise InputError("Only some of the layers' times have a zone. Give them all one, or none.")
    return list(times)


def distinct_nodes(nodes: Sequence[Label], notes: Notes) -> list[Label]:
    """Number the later uses of a name, as in "Congo" and "Congo (2)", so that each node can be selected."""
    taken, seen = set(nodes), set()
    if len(taken) == len(nodes):
        return list(nodes)
    labels: list[Label] = []
    for node in nodes:
        label, use = node, 1
        while node in seen and label in taken:
            use += 1
            label = f"{node} ({use})"
        seen.add(node)
        taken.add(label)
        labels.append(label)
    if renamed := [label for label, node in zip(labels, nodes, strict=True) if label != node]:
        notes.add(f"Nodes that share a name were kept apart by numbering: {some(renamed)}.")
    return labels


def json_label(label: Any) -> str | int | float:
    """A label as a JSON value. Timestamps become ISO 8601 text."""
    label = plain_label(label)
    return label.isoformat() if isinstance(label, pd.Timestamp) else label


def label_text(label: Any) -> str:
    """A label for people to read. A timestamp at midnight shows its date alone."""
    label = plain_label(label)
    return str(label).removesuffix(" 00:00:00") if isinstance(label, pd.Timestamp) else str(label)


def is_number(label: object) -> bool:
    return isinstance(label, int | float)


def is_ordered(times: Sequence[Label]) -> bool:
    """Whether the labels have an order of their own: all numbers, or all timestamps."""
    if isinstance(times, pd.Index):
        return times.dtype.kind in "ifM"
    return all(map(is_number, times)) or all(isinstance(time, pd.Timestamp) for time in times)


def find_nodes(labels: Sequence[Label], wanted: Any) -> list[int]:
    """Positions of the wanted nodes. 7 and "7" are one node, and "a,b" is two unless a node has that name."""
    positions = {str(label): position for position, label in reversed(list(enumerate(labels)))}
    items = [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else wanted
    names: list[str] = []
    for item in items:
        name = str(plain_label(item))
        names += [name] if name in positions else [part.strip() for part in name.split(",")]
    unknown = [name for name in names if name not in positions]
    if unknown:
        close = difflib.get_close_matches(unknown[0], list(positions)[:5000])
        hint = f"Did you mean {' or '.join(close)}?" if close else f"The nodes are {some(labels, 12)}."
        raise InputError(f"There is no node named {some([quoted(name) for name in unknown])}. {hint}")
    return list(dict.fromkeys(positions[name] for name in names))


def chosen_nodes(labels: Sequence[Label], nodes: Any, drop: Any, n_rows: int | None = None) -> list[int]:
    """Positions of `nodes` in the order given (all by default), less those of `drop`.

    A two-mode network lists its `n_rows` row nodes first. A side of which `nodes` names none is kept whole.
    """
    if nodes is None and drop is None:
        return list(range(len(labels)))
    kept: Sequence[int] = range(len(labels)) if nodes is None else find_nodes(labels, nodes)
    if n_rows is not None:
        sides = range(n_rows), range(n_rows, len(labels))
        kept = [at for side in sides for at in [at for at in kept if at in side] or side]
    dropped = set() if drop is None else set(find_nodes(labels, drop))
    return [position for position in kept if position not in dropped]


def within(times: Sequence[Label], start: Any, end: Any) -> Bool[np.ndarray, " time"]:
    """Which labels lie from `start` to `end`, both included. Either may be None."""
    axis = time_index(times)
    inside = np.ones(len(times), dtype=bool)
    if start is not None:
        inside &= axis >= time_bound(times, start, "start")
    if end is not None:
        inside &= axis <= time_bound(times, end, "end")
    return inside


def chosen_times(times: Sequence[Label], start: Any, end: Any) -> Bool[np.ndarray, " time"]:
    """As `within`, but an empty range is refused."""
    inside = within(times, start, end)
    if not inside.any():
        raise InputError(
            f"No layer lies in the chosen range: the layers run from {label_text(times[0])} to "
            f"{label_text(times[-1])}. Change {option('start')} or {option('end')}."
        )
    return inside


def find_times(times: Sequence[Label], wanted: Sequence[Any]) -> list[int]:
    """Positions of the layers with these labels, which may be written as text."""
    axis, found = time_index(times), []
    for label in wanted:
        try:
            after = int((axis < (bound := time_bound(times, label, "start"))).sum())
        except InputError:
            after, bound = 0, None
        if not (places := np.flatnonzero(axis == bound).tolist()):
            near = some([label_text(time) for time in times[max(after - 1, 0) : after + 1]])
            raise InputError(
                f"No layer has the label {quoted(label_text(label))}. The labels run from "
                f"{label_text(times[0])} to {label_text(times[-1])}."
                + f" The nearest: {near}."
                * (bound is not None)
            )
        found.append(places[0])
    return found


def time_index(times: Sequence[Label]) -> pd.Index:
    """The labels as something to compare bounds with. Text labels are compared by position."""
    return pd.Index(times) if is_ordered(times) else pd.RangeIndex(len(times))


def time_bound(times: Sequence[Label], bound: Any, side: str) -> Any:
    """Express a bound in the terms of `time_index`. As an end, "2002" or "2002-06" includes all of it."""
    bound = plain_label(bound)
    try:
        if not is_ordered(times):
            return [label_text(time) for time in times].index(label_text(bound))
        if isinstance(times[0], pd.Timestamp):
            moment = _date_bound(bound, side)
            return moment.tz_localize(times[0].tz) if moment.tz is None else moment.tz_convert(times[0].tz)
        return _number_bound(bound, side, epoch=abs(float(times[-1])) >= SMALLEST_EPOCH)
    except (ValueError, OverflowError):
        raise InputError(
            f"The {side} {quoted(bound)} cannot be compared with the time labels, which run from "
            f"{label_text(times[0])} to {label_text(times[-1])}. Write it the same way."
        ) from None


def _date_bound(bound: Label, side: str) -> pd.Timestamp:
    if isinstance(bound, pd.Timestamp):
        return bound
    text = str(bound).strip()
    if re.fullmatch(r"\d{9,11}", text):
        return pd.Timestamp(int(text), unit="s")
    if not re.match(r"\d{4}", text):
        raise ValueError("only a date that starts with its year has one reading")
    moment = pd.Timestamp(text)
    return pd.Period(text).end_time.floor("us") if side == "end" and ":" not in text else moment


def _number_bound(bound: Label, side: str, epoch: bool) -> float:
    if isinstance(bound, str) and bound.isdecimal():
        return int(bound)
    if epoch and (isinstance(bound, pd.Timestamp) or re.match(r"\d{4}-\d", str(bound))):
        return _date_bound(bound, side).timestamp()
    if isinstance(bound, pd.Timestamp):
        raise ValueError("a date cannot bound times that are not dates")
    return float(bound) if isinstance(bound, str) else bound
