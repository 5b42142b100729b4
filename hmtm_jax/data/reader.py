"""`read`: from a path or an in-memory object to a `Network`."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hmtm_jax.data.assembly.arrays import from_network, from_stack
from hmtm_jax.data.assembly.edges import from_table
from hmtm_jax.data.assembly.graphs import from_graphs, is_graph
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.array_files import READERS
from hmtm_jax.data.sources.objects import edge_frame, is_xarray, sparse_stack, xarray_stack
from hmtm_jax.data.sources.stack import Stack, stack_of_matrices
from hmtm_jax.data.sources.table import Table, pandas_table
from hmtm_jax.data.sources.tables import frame_table, open_table, reading
from hmtm_jax.errors import InputError


def read(data: Any, **options: Any) -> Network:
    """Read a network that is observed over time. Its `notes` say what was done.

    Args:
        data: The path of an edge list (delimited text, perhaps compressed; Excel; Parquet; Feather; Stata) or
            of an array (.npy, .npz, .mat, NetCDF, .rda, .rds). Or a pandas, Polars or Arrow table; a NumPy or
            xarray array; a list of NetworkX graphs or of dense or sparse matrices, or a dict of them keyed by
            time; or a `Network`.
        time, source, target, weight: Columns, by name or 0-based position. Usual names are guessed.
            `weight="none"` counts each row as 1. For graphs, `weight` names an edge attribute.
        header, separator, decimal, encoding, sheet: The form of a table, where detection is not enough.
        variable, time_axis: Which array in the file, and which of its axes is time.
        date_format: A strptime format, such as "%d/%m/%Y".
        time_unit: "s", "ms", "us" or "ns" since 1970, or "excel", to read numbers as dates.
        every: The width of a layer: a number, or a period such as "30min", "week" or "5 years".
        start, end: The labels of the first and last layers to keep.
        empty: Periods with no rows: "drop" (default), "missing", "zero" or "error".
        repeats: Rows of one pair in one layer: "sum" (default), "mean", "max", "min", "first", "last"
            or "error".
        directed: The two directions of a pair: "auto" (default), "sum", "mean", "max", "min" or "error".
            "auto" counts a table that mirrors each pair once, and otherwise treats directions as repeats.
        self_loops: "drop" (default) or "error".
        unlisted_pairs: Pairs with no row: "zero" (default) or "missing".
        nodes, drop: Labels of nodes to keep, or to leave out.
        min_active: Keep only nodes that have a tie in at least this many layers.
        absent, present: When nodes are unobserved. See `Network.mark_absent`; `absent` may also be
            "unlisted", for nodes that have no row in a layer or are not in its graph.
        binary, log: Replace each nonzero weight with 1, or each weight w with log(1 + w).
        max_gb: The size of the largest array to build.

    Raises:
        InputError: The data or an option cannot be used. The message names the cause and the remedy.
    """
    chosen, notes = Options.from_keywords(options), Notes()
    if isinstance(data, Network):
        return from_network(data, chosen)
    if isinstance(data, str | os.PathLike):
        data = _open(data, chosen, notes)
    if isinstance(data, Iterator) and not hasattr(data, "read"):
        data = list(data)
    if (table := data if isinstance(data, Table) else frame_table(data)) is not None:
        return from_table(table, chosen, notes)
    if isinstance(data, Mapping | list | tuple):
        return _read_series(data, chosen, notes)
    stack = _as_stack(data, chosen, notes)
    if getattr(stack.values, "ndim", 3) < 3 and (frame := edge_frame(stack.values, chosen)) is not None:
        return from_table(pandas_table(frame), chosen, notes)
    return from_stack(stack, chosen, notes)


def _open(name: str | os.PathLike[str], options: Options, notes: Notes) -> Table | Stack | pd.DataFrame:
    if "://" in str(name):
        raise InputError(f"{name} is an address. Download the file, and give its path.")
    path = Path(name).expanduser()
    with reading(path):
        path.stat()
        if path.is_dir():
            raise IsADirectoryError
        if (reader := READERS.get(path.suffix.lower())) is not None:
            notes.add(f"Read {path.name}.")
            return reader(path, options, notes)
        table = open_table(path, options, notes)

    def fetch(positions: list[int]) -> Any:
        with reading(path):
            return table.fetch(positions)

    return replace(table, fetch=fetch)


def _read_series(data: Any, options: Options, notes: Notes) -> Network:
    keys, items = (list(data), list(data.values())) if isinstance(data, Mapping) else (None, list(data))
    if not items:
        raise InputError(f"The {type(data).__name__} is empty. Give one graph or matrix for each time.")
    if all(map(is_graph, items)):
        return from_graphs(items, keys, options, notes)
    if any(map(is_graph, items)):
        raise InputError(
            "Graphs are mixed with other things. Give a graph for every time, or a matrix for every time."
        )
    if (frame := edge_frame(data, options)) is not None:
        return from_table(pandas_table(frame), options, notes)
    return from_stack(stack_of_matrices(items, keys, options), options, notes)


def _as_stack(data: Any, options: Options, notes: Notes) -> Stack:
    if isinstance(data, Stack):
        return data
    if is_xarray(data):
        return xarray_stack(data, options, notes)
    if hasattr(data, "toarray"):
        return sparse_stack(data, options)
    if is_graph(data):
        raise InputError("One graph is one layer. Give a list of graphs, or a dict of them keyed by time.")
    if not hasattr(data, "ndim"):
        raise InputError(
            f"A {type(data).__name__} cannot be read as a network. Give the path of a file, a data frame of "
            "ties, a (T, N, N) array, or a list or dict of graphs or matrices."
        )
    return Stack(data)
