"""From a table or an array to samples, with a row for each moment and a column for each chosen node."""

import contextlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.data.columns.cells import MISSING, blanks
from hmtm_jax.data.columns.guess import MOST_COLUMNS
from hmtm_jax.data.columns.nodes import tidy_name
from hmtm_jax.data.labels import Label, chosen_nodes, distinct_nodes, integers_if_plain, plain_label
from hmtm_jax.data.limits import limit_in_bytes
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.signals.columns import find_times, holds_numbers, read_numbers
from hmtm_jax.data.sources.names import ROSTER_NAMES, TIME_NAMES, plain_name
from hmtm_jax.data.sources.objects import is_xarray, xarray_stack
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Column, Table, frame_table, pandas_table
from hmtm_jax.data.sources.text.layout import is_value
from hmtm_jax.data.times.moments import Times, label_times
from hmtm_jax.errors import InputError

_NODE_TITLES = {"", "channel", *ROSTER_NAMES["node"]}
MOST_HEADER_ROWS = 3  # under the names there may be units, or further levels of a data frame's columns


class Samples(NamedTuple):
    values: Float[np.ndarray, "sample node"]
    nodes: list[Label]
    times: Times | None


def read_samples(data: Any, options: Options, notes: Notes) -> Samples:
    """`data` is what a file held, or an object in memory."""
    if isinstance(data, Mapping) and not is_xarray(data):
        data = pd.DataFrame(data)
    elif is_xarray(data):
        data = xarray_stack(data, options, notes)
    if isinstance(data, pd.DataFrame):
        data = _flat_frame(data, options)
    if (table := frame_table(data)) is None:
        return _from_stack(data if isinstance(data, Stack) else Stack(data), options, notes)
    if _time_axis(options, ()) == 1:
        return _from_rows(table, options, notes)
    return _from_table(table, options, notes)


def _time_axis(options: Options, names: tuple[str, ...]) -> int | None:
    if options.time_axis is None:
        marked = (at for at, name in enumerate(names) if plain_name(name).removesuffix("s") in TIME_NAMES)
        return next(marked, None)
    if options.time_axis in names:
        return names.index(options.time_axis)
    if str(options.time_axis) not in ("0", "1", "-1", "-2"):
        raise InputError(f"For signals, {option('time_axis')} must be 0 or 1, not {options.time_axis!r}.")
    return int(options.time_axis) % 2


def _flat_frame(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """With one level of names, and with a name for an index that means something, which makes it a column."""
    if isinstance(frame.columns, pd.MultiIndex):
        levels = [list(map(str, level)) for level in zip(*frame.columns, strict=True)]
        frame = frame.set_axis(_joined_names(levels), axis=1)
    index = frame.index
    if list(index.names) != [None] or isinstance(index, pd.RangeIndex):
        return frame
    if _time_axis(options, ()) == 1:
        return frame.rename_axis("node")
    # Other whole numbers are the numbers of the rows that a filter left.
    if index.dtype.kind != "i" or (index.is_unique and 1500 <= index.min() <= index.max() <= 2100):
        with contextlib.suppress(InputError):
            label_times(list(index[:SAMPLE_ROWS]), options, Notes())
            return frame.rename_axis("time")
    return frame.rename_axis("index") if index.dtype.kind != "i" else frame


def _joined_names(levels: list[list[str]]) -> list[str]:
    """The first level that tells the columns apart, or else all of them."""
    apart = (level for level in levels if len(set(level)) == len(level))
    return next(apart, [" ".join(parts).strip() for parts in zip(*levels, strict=True)])


def _from_stack(stack: Stack, options: Options, notes: Notes) -> Samples:
    values = stack.values
    if getattr(getattr(values, "dtype", None), "names", None):
        return _from_table(pandas_table(pd.DataFrame(values)), options, notes)
    values = values.toarray() if hasattr(values, "toarray") else values
    values = np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)
    if values.ndim != 2:
        found = f"has shape {values.shape}" if values.ndim else "is not one"
        raise InputError(
            f"Signals are one table, with a row for each moment and a column for each node, and this "
            f"{found}. Give one recording, or choose it with {option('variable')} or {option('sheet')}."
        )
    axis = _time_axis(options, stack.axis_names)
    if axis is None and (labels := stack.times or stack.nodes) and len(set(values.shape)) == 2:
        axis = abs(values.shape.index(len(labels)) - (not stack.times))
    times, nodes = stack.axis_labels[:2]
    if axis == 1:
        notes.add("Each row is a node, and each column a moment.")
        values, times, nodes = values.T, nodes, times
    nodes = next((names for names in (nodes, stack.nodes) if names and len(names) == values.shape[1]), None)
    times = next((names for names in (times, stack.times) if names and len(names) == len(values)), None)
    if axis is None and nodes is None:
        _point_out_width(values.shape, options, notes)
    samples = _from_table(pandas_table(pd.DataFrame(values, columns=nodes)), options, notes)
    if samples.times is None and options.time is None and times is not None:
        return samples._replace(times=_labelled_times(times, options, notes))
    return samples


def _labelled_times(labels: list[Any], options: Options, notes: Notes) -> Times | None:
    """None for labels that are no times, such as the V1 and V2 of R."""
    try:
        return label_times(list(map(plain_label, labels)), options, notes)
    except InputError:
        if options.date_format is not None or is_value(str(labels[0])):
            raise
    return None


def _point_out_width(shape: tuple[int, ...], options: Options, notes: Notes) -> None:
    """More nodes than moments is usual for brain regions, but so is saving a row for each channel."""
    if shape[1] <= shape[0] or options.time_axis is not None:
        return
    found = (
        f"There are more nodes ({shape[1]:,} columns) than moments ({count(shape[0], 'row')}). If each row "
        f"is a node, give {option('time_axis', 1)}; if not, {option('time_axis', 0)}."
    )
    n_layers = shape[0] // max(1, int(str(options.every))) if str(options.every).isdecimal() else 0
    if n_layers < 2 or 8 * n_layers * shape[1] ** 2 > limit_in_bytes(options.max_gb):
        raise InputError(found)
    notes.warn(found)


def _from_table(table: Table, options: Options, notes: Notes) -> Samples:
    columns = table.load({"all": list(range(table.width))})["all"]
    names = table.names or [""] * table.width
    if table.lines and (extra := _further_headers(table)):
        columns = [column.take(np.arange(extra, len(column.cells))) for column in columns]
        below = zip(*(table.peek(at)[:extra] for at in range(table.width)), strict=True)
        names = _joined_names([names, *map(list, below)])
        notes.add(f"The header has {extra + 1} rows.")
    timed, times = find_times(table, columns, options, notes)
    # A separator at the end of each line, or a margin on a sheet, makes a column with no name and no cells.
    void = {at for at, name in enumerate(table.names or []) if not name and blanks(columns[at]).all()}
    free = [at for at in range(table.width) if at not in timed and at not in void]
    # Without a header the nodes are numbered from 0, whether or not the times come first.
    names = [tidy_name(names[at].strip()) or str(place) for place, at in enumerate(free)]
    labels = distinct_nodes(integers_if_plain(names), notes)
    kept = {free[at]: labels[at] for at in chosen_nodes(labels, options.nodes, options.drop)}
    if texts := [at for at in kept if not holds_numbers(columns[at], options)]:
        notes.warn(
            f"These columns hold no numbers, and were left out: {some([columns[at].name for at in texts])}. "
            f"If one holds the times, name it with {option('time')}; name any other with {option('drop')}."
        )
        kept = {at: label for at, label in kept.items() if at not in texts}
    if len(kept) < 2:
        raise InputError(
            f"The signals fill {count(len(kept), 'column')}, and a network needs two. Give each node a "
            "column. If one column names the nodes, spread them first, as pandas' pivot does."
        )
    if times is None and (texts or table.names is None):
        _point_out_width((len(columns[0].cells), len(kept)), options, notes)
    values = read_numbers([columns[at] for at in kept], options, table.separator, notes)
    return Samples(values, list(kept.values()), times)


def _further_headers(table: Table) -> int:
    """How many rows under the header have words and no number."""
    rows = zip(*(table.peek(at) for at in range(min(table.width, MOST_COLUMNS))), strict=False)
    is_header = [
        not any(map(is_value, row)) and any(cell.lower() not in (*MISSING, "true", "false") for cell in row)
        for row in rows
    ]
    extra = [*is_header, False].index(False)
    return extra if table.names and extra <= min(MOST_HEADER_ROWS, len(is_header) - 1) else 0


def _from_rows(table: Table, options: Options, notes: Notes) -> Samples:
    """A table with a row for each node. Its header may give the times, and a column at its edge the names."""
    columns: list[Column] = table.load({"all": list(range(table.width))})["all"]
    titles = table.names or []
    named = [
        at
        for at in (0, table.width - 1)
        if not holds_numbers(columns[at], options) or (titles and plain_name(titles[at]) in _NODE_TITLES)
    ]
    numeric = [at for at in range(table.width) if at not in named]
    values = read_numbers([columns[at] for at in numeric], options, table.separator, notes)
    nodes = columns[named[0]].top(len(values)).fill_null("").to_pylist() if named else None
    times = [titles[at] for at in numeric] if titles else None
    return _from_stack(Stack(values, axis_labels=(nodes, times)), options, notes)
