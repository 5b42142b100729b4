"""Finding a network's nodes and times among a covariate's labels."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from hmtm_jax.data.labels import Label, label_text, plain_label
from hmtm_jax.data.notes import count, some
from hmtm_jax.errors import InputError


def _keys(labels: Iterable[Any], wanted: Sequence[Label]) -> list[str]:
    """Labels as text, so that 7 is "7". If the network's are dates, so are 2001 and "2001-03"."""

    def key(label: Any) -> str:
        if isinstance(wanted[0], pd.Timestamp):
            with contextlib.suppress(ValueError, OverflowError):
                moment, zone = pd.Timestamp(str(plain_label(label))), wanted[0].tz
                label = moment.tz_localize(zone) if moment.tz is None else moment.tz_convert(zone)
        return label_text(label)

    return list(map(key, labels))


def shares_labels(labels: Iterable[Any], wanted: Sequence[Label]) -> bool:
    return not set(_keys(labels, wanted)).isdisjoint(map(label_text, wanted))


def places(labels: Iterable[Any], wanted: Sequence[Label], noun: str) -> Int[np.ndarray, " wanted"]:
    """Where each wanted label is among `labels`, which may hold others too."""
    keys, names = _keys(labels, wanted), list(map(label_text, wanted))
    uses = Counter(keys)
    if lacking := [name for name in names if not uses[name]]:
        raise InputError(
            f"It has no label for {count(len(lacking), noun)} of the network: {some(lacking)}. Its own are "
            f"{some(keys)}. Spell them as the network does, or leave those {noun}s out. An array without "
            "labels is matched by position."
        )
    if repeated := [name for name in names if uses[name] > 1]:
        raise InputError(f"It has the label {some(repeated)} more than once. Give each {noun} once.")
    position = {key: at for at, key in enumerate(keys)}
    return np.array([position[name] for name in names])


def codes(column: pd.Series, wanted: Sequence[Label]) -> Int[np.ndarray, " row"]:
    """Which wanted label each cell is, or -1."""
    at, distinct = pd.factorize(column)
    position = {label_text(label): index for index, label in enumerate(wanted)}
    return np.array([*(position.get(key, -1) for key in _keys(distinct, wanted)), -1])[at]


def scattered(
    cells: Sequence[Int[np.ndarray, " row"]], values: Float[np.ndarray, " row"], shape: tuple[int, ...]
) -> tuple[Float[np.ndarray, "..."], Bool[np.ndarray, " row"]]:
    """The rows' values at their `cells`, with NaN elsewhere, and the rows that another overruled."""
    kept = np.all(np.greater_equal(cells, 0), axis=0) & ~np.isnan(values)
    array = np.full(shape, np.nan)
    array[tuple(at[kept] for at in cells)] = values[kept]
    return array, kept & (array[tuple(cells)] != values)


def as_numbers(values: Any) -> Float[np.ndarray, "..."]:
    """Blank and masked cells become NaN."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.astype("Float64").to_numpy(float, na_value=np.nan)
        array = np.ma.asarray(values.toarray() if hasattr(values, "toarray") else values)
        if array.dtype.kind in "biufO":
            return np.ma.filled(array.astype(float), np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(
        "It is not a table of numbers. Give numbers or, for categories of nodes, ('match', values)."
    )


def as_pandas(given: Any) -> Any:
    """A Polars or Arrow table as a pandas one, and a Series with several levels as their columns."""
    if hasattr(given, "to_pandas") and not hasattr(given, "dims"):
        given = given.to_pandas()
    if isinstance(given, pd.Series | pd.DataFrame) and isinstance(given.index, pd.MultiIndex):
        return given.reset_index()
    return given
