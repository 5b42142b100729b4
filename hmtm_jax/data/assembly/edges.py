"""From edge lists to rows of ties: one table with times, or one table for each period."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int, Real

from hmtm_jax.data.assembly.ties import Members, from_rows
from hmtm_jax.data.columns import cells, signals
from hmtm_jax.data.columns.codes import hide_codes, point_out_codes
from hmtm_jax.data.columns.matrices import unstacked
from hmtm_jax.data.columns.nodes import node_codes, point_out_missing_names
from hmtm_jax.data.columns.roles import choose_columns, covariate_names
from hmtm_jax.data.labels import Label
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import FRAME, Options
from hmtm_jax.data.sources.names import period_in
from hmtm_jax.data.sources.table import Column, Columns, Table, end_to_end
from hmtm_jax.data.times.moments import Times, read_times, times_in_order
from hmtm_jax.data.times.parts import joined_times
from hmtm_jax.data.times.periods import Periods, assign_periods
from hmtm_jax.data.times.spells import Spread, listed_spells, spread_spells


class Parts(NamedTuple):
    """The tables whose rows follow one another. If each is a period, `places` says which of the `times`."""

    tables: list[Table]
    sizes: list[int]
    times: Times | None = None
    places: Sequence[int] = ()


def from_table(table: Table, options: Options, notes: Notes) -> Network:
    options = as_declared(table, options, notes)
    table = unstacked(table, notes) if options.source is None else table
    columns = table.load(choose_columns(table, options, notes), options.two_mode)
    return from_columns(columns, Parts([table], [len(columns["source"][0].cells)]), options, notes)


def as_declared(table: Table, options: Options, notes: Notes) -> Options:
    """What the file declares stands in for options that were not given."""
    options.check_applies_to(table.kind)
    if table.declared.column_nodes is not None and options.two_mode is None:
        notes.add("The file declares two sets of nodes, and was read as two-mode.")
        options = replace(options, two_mode=True, directed="auto")
    if table.declared.present is not None and options.present is None and options.absent is None:
        options = replace(options, present=table.declared.present)
    return options


def from_columns(columns: Columns, parts: Parts, options: Options, notes: Notes) -> Network:
    """`columns` are taken out as they are read, which frees their memory."""
    notes.add(f"Read {count(sum(parts.sizes), 'row')}.")
    if options.blank_nodes == "drop":
        blank = np.logical_or(*(cells.blanks(columns[end][0], [""]) for end in ("source", "target")))
        notes.add(f"Left out {count(blank.sum(), 'row')} with a blank node.")
        parts = _keep_rows(columns, parts, np.flatnonzero(~blank | blank.all()))  # none left is refused below
    if "time" in columns and "until" not in columns and (found := listed_spells(columns["time"][0], notes)):
        parts = _keep_rows(columns, parts, found[0])
        columns |= found[1]
    size, locate = sum(parts.sizes), columns["source"][0].locate
    if parts.times is not None:
        periods = assign_periods(parts.times, options, notes)
        of_table, part = periods.layer[list(parts.places)], np.repeat(parts.places, parts.sizes)
        periods = replace(periods, layer=periods.layer[part], deliberate=True)
        row, moments = None, parts.times.moments[part]
    else:
        periods, row, moments = _times(columns, size, parts.tables[0], options, notes)
    (source, target), labels, n_rows, listed = _nodes(columns, parts.tables, options, notes)
    pa.default_memory_pool().release_unused()  # Arrow keeps what the columns took, and NumPy cannot use it
    rows = Rows(periods.layer, source, target, None, moments, locate)
    if row is not None:
        rows = replace(rows, source=source[row], target=target[row], origin=row)
    rows = _weighted(rows, columns, parts, options, notes)
    if options.start is not None or options.end is not None:
        rows = rows.keep(rows.layer >= 0)
    members: Members = [(rows.layer, rows.source), (rows.layer, rows.target)]
    for at, nodes in listed:
        during = np.arange(len(periods.starts)) if parts.times is None else of_table[at : at + 1]
        during = during[during >= 0]
        members.append((np.repeat(during, len(nodes)), np.tile(nodes, len(during))))
    covariates = {}
    if "covariates" in columns:
        table = parts.tables[int(np.flatnonzero(parts.sizes)[0])]
        for name, column in zip(covariate_names(table, options), columns.pop("covariates"), strict=True):
            covariates[name] = cells.numbers(column, options.decimal, table.separator, notes)
    return from_rows(rows, labels, n_rows, periods, options, notes, members, covariates)


def _keep_rows(columns: Columns, parts: Parts, rows: Int[np.ndarray, " kept"]) -> Parts:
    """Cut the `columns` down to these rows, which are in order and may repeat."""
    columns |= {role: [column.take(rows) for column in found] for role, found in columns.items()}
    return parts._replace(sizes=np.diff(np.searchsorted(rows, np.cumsum([0, *parts.sizes]))).tolist())


def _times(
    columns: Columns, size: int, table: Table, options: Options, notes: Notes
) -> Spread | tuple[Periods, None, Any]:
    if "periods" in columns:
        names = [column.name.strip("'\"") for column in columns["periods"]]
        times = times_in_order([period[1] for period in map(period_in, names) if period], options, notes)
        periods = assign_periods(times, options, notes)
        periods = replace(periods, layer=np.repeat(periods.layer, size), deliberate=True)
        return Spread(periods, np.tile(np.arange(size), len(names)), np.repeat(times.moments, size))
    start = joined_times(columns.pop("time"), options, notes)
    if "until" in columns:
        end = joined_times(columns.pop("until"), options, notes, last=not options.until_exclusive)
        return spread_spells(start, end, options, table.separator, notes)
    times = read_times(start, options, table.separator, notes)
    return assign_periods(times, options, notes, start.locate), None, times.moments


def _nodes(
    columns: Columns, tables: list[Table], options: Options, notes: Notes
) -> tuple[
    list[Int[np.ndarray, " row"]], list[Label], int | None, list[tuple[int, Int[np.ndarray, " node"]]]
]:
    """The ends of the rows, the labels, the size of a first mode, and the nodes that each table declares."""
    source, target = columns.pop("source")[0], columns.pop("target")[0]
    declared = [
        [table.declared.nodes for table in tables],
        [table.declared.column_nodes or [] for table in tables],
    ]
    sides = [([source], declared[0]), ([target], declared[1])]
    if not options.two_mode:
        sides = [([source, target], [one + other for one, other in zip(*declared, strict=True)])]
    labels: list[Label] = []
    listed: list[Any] = []
    ends, sizes = [], []
    for side, rosters in sides:
        named = [at for at, roster in enumerate(rosters) if roster]
        extra = [
            Column(pa.chunked_array([rosters[at]]), "of nodes", lambda _: "the list of nodes") for at in named
        ]
        codes, names = node_codes(side + extra, tables[0].kind != FRAME, notes if len(side) == 2 else None)
        codes = [part.astype(np.int32) + len(labels) for part in codes] if labels else codes
        point_out_missing_names(names, tables[0], options, notes)
        signals.point_out_measured_names(names, notes)
        ends += codes[: len(side)]
        listed += zip(named, codes[len(side) :], strict=True)
        labels += names
        sizes.append(len(names))
    return ends, labels, sizes[0] if options.two_mode else None, listed


def _weighted(rows: Rows, columns: Columns, parts: Parts, options: Options, notes: Notes) -> Rows:
    """The rows with their weights, and with a row for the other direction wherever the table implies one."""

    def read(column: Column) -> Real[np.ndarray, " row"]:
        values = cells.weights(column, options, parts.tables[0].separator, notes)
        cells.refuse_if_blank(column, values)
        return values

    def declared(name: str) -> Any:
        marks = [getattr(table.declared, name) for table in parts.tables]
        if not any(map(np.any, marks)):
            return False
        by_row = np.concatenate(list(map(np.broadcast_to, marks, parts.sizes)))
        return by_row if rows.origin is None else by_row[rows.origin]

    is_wide = "periods" in columns
    flows = list(map(read, [_all_periods(columns.pop("periods"))] if is_wide else columns.pop("weight", [])))
    if flows:
        stacked = hide_codes(flows[0][None] if len(flows) == 1 else np.stack(flows), options, notes)
        point_out_codes(stacked.ravel(), options, notes)
        flows = list(stacked if is_wide or rows.origin is None else stacked[:, rows.origin])
    elif options.missing is not None and rows.origin is None:
        notes.warn(
            f"No column holds weights, so {option('missing')} hid no tie. Name it with {option('weight')}."
        )
    if np.any(unobserved := declared("unobserved")):
        flows = [np.where(unobserved, np.nan, flow) for flow in flows or [np.ones(len(rows.layer))]]
    if len(flows) == 2 and options.directed not in ("auto", "error"):
        return _two_directions(rows, flows, options, notes)
    if len(flows) > 1:
        hint = f" If they are the two directions of a tie, {option('directed', 'keep')} keeps them apart."
        notes.add(
            "The columns of weights were added; a pair is unobserved if any is." + hint * (len(flows) == 2)
        )
        flows = [np.asarray(np.sum(flows, axis=0, dtype=np.float64))]
    rows = replace(rows, weight=flows[0] if flows else None)
    if options.two_mode or not np.any(undirected := declared("undirected")):
        return rows
    if options.directed in ("keep", "mean", "max", "min"):
        return rows.with_reverse(np.flatnonzero(undirected & (rows.source != rows.target)))
    turned = undirected & (rows.source > rows.target)
    return replace(
        rows,
        source=np.where(turned, rows.target, rows.source),
        target=np.where(turned, rows.source, rows.target),
    )


def _all_periods(columns: list[Column]) -> Column:
    return replace(end_to_end(columns, [f"period {column.name}" for column in columns]), name="of weights")


def _two_directions(
    rows: Rows, flows: list[Real[np.ndarray, " row"]], options: Options, notes: Notes
) -> Rows:
    notes.add("The first column of weights runs from source to target, and the second runs back.")
    forth, back = (
        pd.MultiIndex.from_arrays([rows.layer, *ends])
        for ends in ((rows.source, rows.target), (rows.target, rows.source))
    )
    if options.repeats == "sum" and (forth.isin(back) & (rows.source != rows.target)).any():
        notes.warn(
            "Some pairs have a row for each direction as well as a column, so their flows were counted "
            f"twice. Give {option('weight')} one column, or give {option('repeats', 'mean')}."
        )
    return replace(rows.with_reverse(np.arange(len(rows.layer))), weight=np.concatenate(flows))
