"""Recognising in-memory objects without importing the libraries that made them."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.stack import Stack, labelled_stack
from hmtm_jax.data.sources.table import Table, pandas_table
from hmtm_jax.data.sources.variables import Stored, find_network
from hmtm_jax.errors import InputError


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray")


def is_graph(data: Any) -> bool:
    return hasattr(data, "is_multigraph") and hasattr(data, "edges")


def xarray_stack(data: Any, options: Options, notes: Notes) -> Stack:
    """Coordinates are the labels."""
    if hasattr(data, "data_vars"):
        arrays = {
            str(name): Stored(
                partial(data.get, name), array.shape if array.ndim == (2 if options.signals else 3) else ()
            )
            for name, array in data.data_vars.items()
        }
        data = find_network(dict(arrays), options, notes)
    if not is_xarray(data):
        raise InputError("The variables of a dataset cannot be periods. Choose one with three dimensions.")
    labels = tuple(list(data.indexes[name]) if name in data.indexes else None for name in data.dims)
    return labelled_stack(data, labels, tuple(map(str, data.dims)), usual_axis=0)


def rows_table(rows: Any, names: list[Any] | None = None) -> Table:
    """The rows of a plain matrix or list as an edge list."""
    frame = pd.DataFrame(rows, columns=names)
    table = pandas_table(frame)
    if isinstance(frame.columns, pd.RangeIndex):
        return replace(
            table, names=None, first_row=list(map(str, frame.iloc[0] if len(frame) else frame.columns))
        )
    return table
