"""A covariate of pairs, from an array or a labelled table."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.covariates.matching import as_numbers, as_pandas, codes, places, scattered, shares_labels
from hmtm_jax.data.layers.covariates import Covariate
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import quoted, some
from hmtm_jax.data.sources.names import END_NAMES, TIME_NAMES, plain_name
from hmtm_jax.data.sources.objects import is_xarray
from hmtm_jax.errors import InputError


def pair_covariate(name: str, given: Any, network: Network) -> Covariate:
    """NaN where `given` has no value."""
    given = as_pandas(given)
    if isinstance(given, str | os.PathLike):
        raise InputError("It is text or a path. Read the table first, as with pandas.read_csv.")
    if isinstance(given, Network):
        times = given.times if given.n_layers > 1 else None
        return _labelled(given.values, times, given.nodes, given.column_nodes or given.nodes, network)
    if is_xarray(given) and hasattr(given, "ndim") and given.ndim in (2, 3):
        return _from_xarray(given, network)
    if isinstance(given, pd.DataFrame):
        return _from_frame(name, given, network)
    if isinstance(given, Mapping):
        parts = list(given.values())
        given = [parts[at] for at in places(given, network.times, "layer")]
    if isinstance(given, list | tuple) and given and all(getattr(part, "ndim", 0) == 2 for part in given):
        given = np.concatenate([pair_covariate(name, part, network) for part in given])
    return _by_position(as_numbers(given), network)


def _by_position(values: np.ndarray, network: Network) -> Covariate:
    shape = network.values.shape
    if values.shape in (shape, shape[1:], (1, *shape[1:])):
        return values.reshape(-1, *shape[1:])
    if values.shape == (*shape[1:], shape[0]):
        return np.moveaxis(values, 2, 0)
    raise InputError(
        f"It has the shape {values.shape}. Give it that of one layer, {shape[1:]}, or of all, {shape}. For a "
        "covariate of nodes, give its role too, as in ('sum', values)."
    )


def _labelled(values: np.ndarray, times: Any, rows: Any, columns: Any, network: Network) -> Covariate:
    """An axis whose labels are None is taken by position."""
    wanted = network.times, network.nodes, network.column_nodes or network.nodes
    for axis, (labels, own) in enumerate(zip((times, rows, columns), wanted, strict=True)):
        if labels is not None:
            values = values.take(places(labels, own, "node" if axis else "layer"), axis)
    return _by_position(values, network)


def _from_xarray(given: Any, network: Network) -> Covariate:
    if given.ndim == 2:
        given = given.expand_dims("the only layer")
    elif timed := [axis for axis in given.dims if plain_name(axis) in TIME_NAMES]:
        given = given.transpose(timed[0], ...)
    times, rows, columns = (given.indexes.get(axis) for axis in given.dims)
    return _labelled(as_numbers(given.values), times, rows, columns, network)


def _from_frame(name: str, frame: pd.DataFrame, network: Network) -> Covariate:
    """A matrix, whose columns are named after nodes, or else a row for each pair."""
    rows, columns = network.nodes, network.column_nodes or network.nodes
    if network.two_mode and not shares_labels(frame.columns, columns) and shares_labels(frame.columns, rows):
        frame = frame.T
    if not shares_labels(frame.columns, columns):
        return _from_rows(name, frame, network)
    if isinstance(frame.index, pd.RangeIndex) and not shares_labels(frame.columns[:1], columns):
        frame = frame.set_index(frame.columns[0])  # as read_csv leaves a matrix
    frame = frame.iloc[places(frame.index, rows, "node"), places(frame.columns, columns, "node")]
    return as_numbers(frame)[None]


def _from_rows(name: str, frame: pd.DataFrame, network: Network) -> Covariate:
    sides = network.nodes, network.column_nodes or network.nodes
    titles = {plain_name(title): title for title in frame.columns}
    times = [titles[title] for title in titles if title in TIME_NAMES and title != plain_name(name)]
    others = [title for title in frame.columns if title not in times]
    usual = ([titles[one], titles[other]] for one, other in END_NAMES if {one, other} <= set(titles))
    ends = next(usual, [title for title in others if plain_name(title) != plain_name(name)][:2])
    rest = [title for title in others if title not in ends]
    rest = [title for title in rest if plain_name(title) == plain_name(name)] or rest
    if len(rest) != 1 or len(ends) != 2 or len(times) > 1 or not frame.columns.is_unique:
        raise InputError(
            f"Its columns are {some(list(frame.columns))}. Give a matrix whose index and columns are the "
            f"network's nodes ({some(sides[1], 3)}), or a table with the columns source, target, the "
            "covariate and, if it varies, time."
        )
    cells = [codes(frame[times[0]], network.times) if times else np.zeros(len(frame), int)]
    cells += [codes(frame[end], side) for end, side in zip(ends, sides, strict=True)]
    for title, found in zip([*times, *ends], cells[not times :], strict=True):
        if not (found >= 0).any():
            raise InputError(
                f"Its column {quoted(title)} holds none of the network's labels, but "
                f"{some(frame[title].unique().tolist())}. Spell them as the network does."
            )
    shape = (network.n_layers if times else 1, *network.values.shape[1:])
    values, overruled = scattered(cells, as_numbers(frame[rest[0]]), shape)
    if overruled.any():
        pair = " with ".join(map(str, frame[ends].iloc[int(overruled.argmax())]))
        raise InputError(
            f"It has different values for {pair}. Give each pair one row, or one in each layer with a column "
            "named time."
        )
    if not network.two_mode and np.isnan(values + values.mT)[:, ~np.eye(shape[1], dtype=bool)].all():
        return np.fmax(values, values.mT)  # no pair is listed both ways, so the order means nothing
    return values
