"""`read`: from a path or an in-memory object to a `Network`."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.assembly.arrays import from_network, from_stack
from hmtm_jax.data.assembly.edges import from_table
from hmtm_jax.data.assembly.series import from_series
from hmtm_jax.data.columns import signals
from hmtm_jax.data.columns.advice import ONE_LAYER
from hmtm_jax.data.columns.matrices import WIDEST_EDGE_LIST
from hmtm_jax.data.columns.roles import has_times
from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.network import Network, as_dense, as_sparse
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.signals.assembly import from_signals
from hmtm_jax.data.sources.files import file_series, open_path, reading
from hmtm_jax.data.sources.formats.graphs import networkx_table
from hmtm_jax.data.sources.names import names_ends
from hmtm_jax.data.sources.objects import is_graph, is_xarray, rows_table, xarray_stack
from hmtm_jax.data.sources.series import Series, series_of
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.table import frame_table
from hmtm_jax.data.storage import SPARSE_NOTE, needs_all_pairs, refuse_sparse
from hmtm_jax.errors import InputError


def read(data: Any, **options: Any) -> Network:
    """Read a network that is observed over time. Its `notes` say what was done.

    Args:
        data: The path of an edge list (delimited text, perhaps compressed; Excel; Parquet; Feather; Stata;
            JSON Lines), a graph (GraphML, GEXF, GML, Pajek, DL), or an array, list or table (.npy, .npz,
            .mat, NetCDF, .rda, .rds); or of a folder or pattern with a file for each period. Or a pandas,
            Polars or Arrow table; a NumPy or xarray array; a list of paths, NetworkX graphs, tables, or dense
            or sparse matrices, or a dict of them keyed by time; or a `Network`.
        time, source, target, weight: Columns, by name or 0-based position. Usual names are guessed. `time`
            may list the parts of a date, and `weight` several flows. `weight="none"` counts each row as 1.
            For graphs, `weight` names an edge attribute.
        until: The column with the last time of each tie, for ties that last. A blank end is open.
        until_exclusive: A tie is gone at the time in `until`, as at networkDynamic's terminus.
        signals: The table or matrix has a row for each moment and a column for each node, and the ties are
            their "correlation", "covariance" or "partial" correlation in windows of `every` rows or periods.
        differences: For signals that are levels, use their "plain" or "log" changes, or "none".
        covariates: Columns that are covariates of the ties. Fits and scans of the network control for them.
        missing: Weights that mean unobserved, such as [-9].
        header, separator, decimal, encoding, sheet: The form of a table, where detection is not enough.
        variable, time_axis: Which variable in the file, and which of its axes is time.
        date_format: A strptime format, such as "%d/%m/%Y".
        time_unit: "s", "ms", "us" or "ns" since 1970, or "excel", to read numbers as dates.
        every: The width of a layer: a number, or a period such as "30min", "week" or "5 years".
        start, end: The labels of the first and last layers to keep.
        empty: Periods with no rows: "drop" (default), "missing", "zero" or "error".
        repeats: Rows of one pair in one layer: "sum" (default), "mean", "max", "min", "first", "last"
            or "error".
        directed: The two directions of a pair: "auto" (default), "keep", "sum", "mean", "max", "min" or
            "error". "auto" counts a table that mirrors each pair once, and otherwise treats directions as
            repeats. With "keep", values[t, i, j] is the tie from i to j.
        two_mode: Sources and targets are different sets of nodes, and values is (T, rows, columns).
        self_loops: "drop" (default) or "error".
        blank_nodes: Rows in which an end is blank: "error" (default) or "drop".
        unlisted_pairs: Pairs with no row: "zero" (default) or "missing".
        nodes, drop: Labels of nodes to keep, or to leave out.
        min_active: Keep only nodes that have a tie in at least this many layers.
        absent, present: When nodes are unobserved. See `Network.mark_absent`; `absent` may also be
            "unlisted", for nodes that have no row in a layer or are not in its graph.
        binary, log: Replace each nonzero weight with 1, or each weight w with log(1 + w).
        sparse: Store the layers as lists of ties (True) or as an array (False). By default a large edge list
            or list of sparse matrices with few ties is sparse, and a `Network` keeps its form.
        max_gb: The size of the largest array to build.

    Raises:
        InputError: The data or an option cannot be used. The message names the cause and the remedy.
    """
    chosen = Options.from_keywords(options)
    if chosen.sparse and (need := needs_all_pairs(chosen)):
        refuse_sparse(need)
    with reading(data):
        network = _assembled(data, chosen, Notes())
        if network.sparse and not isinstance(data, Network):
            network.notes += (SPARSE_NOTE,)
        if chosen.sparse is None:
            return network
        return as_sparse(network) if chosen.sparse else as_dense(network, option("sparse", False))


def _assembled(data: Any, options: Options, notes: Notes) -> Network:
    """Listed ties come in the form that `sparse` asks for. Arrays and networks come in their own."""
    if options.signals is not None:
        return from_signals(data, options)
    if isinstance(data, Network):
        return from_network(data, options)
    found = _opened(data, options, notes)
    if isinstance(found, Series):
        return from_series(found, options, notes)
    if isinstance(found, Stack) and not _is_edge_list(found, options):
        if hasattr(found.values, "toarray"):
            check_stored(found.values.shape, options.max_gb)
            found = Stack(found.values.toarray())
        return from_stack(found, options, notes)
    if isinstance(found, Stack):
        found = rows_table(np.asarray(found.values), found.axis_labels[1] if found.values.ndim == 2 else None)
    table = frame_table(found)
    assert table is not None
    return from_table(table, options, notes)


def _opened(data: Any, options: Options, notes: Notes) -> Any:
    """A table of any library, a `Stack` or a `Series`."""
    if isinstance(data, str | os.PathLike):
        return open_path(data, options, notes)
    if isinstance(data, Iterator) and not hasattr(data, "read"):
        data = list(data)
    if (table := frame_table(data)) is not None:
        return table
    if isinstance(data, Mapping | list | tuple):
        return _collection(data, options)
    if is_xarray(data):
        return xarray_stack(data, options, notes)
    if is_graph(data):
        if not has_times(table := networkx_table(data)) and options.time is None:
            raise InputError(
                "One graph is one layer. Give a list of graphs, or a dict of them keyed by time."
            )
        return table
    if not hasattr(data, "ndim"):
        raise InputError(
            f"A {type(data).__name__} cannot be read as a network. Give the path of a file, a data frame of "
            "ties, a (T, N, N) array, or a list or dict of graphs or matrices."
        )
    return Stack(data)


def _collection(data: Any, options: Options) -> Any:
    times, parts = (list(data), list(data.values())) if isinstance(data, Mapping) else (None, list(data))
    if not parts:
        raise InputError(f"The {type(data).__name__} is empty. Give one graph or matrix for each time.")
    if all(isinstance(part, str | os.PathLike) for part in parts):
        return file_series(parts, times, ordered=True)
    is_flat = getattr(parts[0], "ndim", 1) == 1 and frame_table(parts[0]) is None and not is_graph(parts[0])
    if is_flat and _has_columns(options):
        with contextlib.suppress(ValueError, TypeError):
            return pd.DataFrame(data)
    return series_of(parts, times)


def _has_columns(options: Options) -> bool:
    return any(column is not None for column in (options.time, options.source, options.target))


def _is_edge_list(stack: Stack, options: Options) -> bool:
    """Whether an array is rows of ties. Any other matrix is refused here, as one layer."""
    values = stack.values
    if values.ndim > 2 or (values.ndim < 2 and not values.dtype.names):
        return False
    if not hasattr(values, "toarray") and (
        values.dtype.names
        or _has_columns(options)
        or names_ends(stack.axis_labels[1] or [])
        or (2 < values.shape[1] <= WIDEST_EDGE_LIST and values.shape[0] != values.shape[1])
    ):
        return True
    raise InputError(
        f"A matrix of shape {values.shape} is one layer, and a network over time needs three dimensions. "
        f"Stack the layers into a (T, N, N) array, or {ONE_LAYER}. If it is rows of ties, choose its columns "
        f"with {option('time')}, {option('source')} and {option('target')}. {signals.REMEDY}."
    )
