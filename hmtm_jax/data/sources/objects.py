"""Recognising in-memory arrays without importing the libraries that made them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import TIME_NAMES, plain_name
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.errors import InputError


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray")


def choose_variable(usable: Mapping[str, bool], options: Options, notes: Notes) -> str:
    """The variable asked for, or the only one that could be a network."""
    names = [str(name) for name in usable]
    if options.variable is not None:
        if options.variable not in names:
            raise InputError(
                f"There is no variable {quoted(options.variable)}. Give {option('variable')} one of: "
                f"{some(names, 30)}."
            )
        return options.variable
    candidates = [name for name in names if usable[name]] or names
    if not candidates:
        raise InputError("The file holds no arrays. Check that this is the right file.")
    if not any(usable.values()) and len(names) > 1:
        raise InputError(
            f"None of the variables ({some(names, 30)}) has three dimensions. Stack the layers into one "
            f"array or, if one of them is an edge list, choose it with {option('variable')}."
        )
    if len(candidates) > 1:
        raise InputError(
            f"There are several arrays: {some(candidates, 30)}. Choose one with {option('variable')}."
        )
    if len(names) > 1:
        notes.add(f"Of the variables {some(names)}, {quoted(candidates[0])} was read.")
    return candidates[0]


def xarray_stack(data: Any, options: Options, notes: Notes, usual_axis: int = 0) -> Stack:
    """Coordinates are the labels. A dimension's name, or its coordinates, can mark it as time."""
    if hasattr(data, "data_vars"):
        data = data[
            choose_variable({name: array.ndim == 3 for name, array in data.data_vars.items()}, options, notes)
        ]
    if data.ndim != 3:
        return Stack(np.broadcast_to(0.0, data.shape))
    names = tuple(map(str, data.dims))
    labels = tuple(list(data.indexes[name]) if name in data.indexes else None for name in data.dims)
    marked = [at for at, name in enumerate(names) if plain_name(name).removesuffix("s") in TIME_NAMES]
    if len(marked) != 1:
        sets = [None if axis is None else frozenset(axis) for axis in labels]
        marked = [at for at in range(3) if sets[at - 1] == sets[at - 2] != sets[at]]
    known = marked[0] if len(marked) == 1 else None
    return Stack(data, axis_labels=labels, axis_names=names, known_axis=known, usual_axis=usual_axis)


def sparse_stack(data: Any, options: Options) -> Stack:
    check_stored(data.shape, options.max_gb)
    return Stack(data.toarray() if data.ndim == 3 else np.broadcast_to(0.0, data.shape))


def edge_frame(data: Any, options: Options) -> pd.DataFrame | None:
    """Rows of an array or list as an edge list, which is what they are if columns were chosen."""
    if all(column is None for column in (options.time, options.source, options.target)):
        return pd.DataFrame(data) if isinstance(data, np.ndarray) and data.dtype.names else None
    try:
        return pd.DataFrame(data)
    except (ValueError, TypeError):
        return None
