"""An array as it was found, with whatever labels came with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from hmtm_jax.data.sources.names import TIME_NAMES, plain_name
from hmtm_jax.errors import InputError

Labels = list[Any] | None


@dataclass(frozen=True)
class Stack:
    """An array as found. Labels come per axis in `axis_labels`, or by role. A matrix has two axes."""

    values: Any
    nodes: Labels = None
    times: Labels = None
    column_nodes: Labels = None
    axis_labels: tuple[Labels, ...] = (None, None, None)
    axis_names: tuple[str, ...] = ()
    known_axis: int | None = None
    usual_axis: int = 0


def float_array(values: Any) -> Float[np.ndarray, "a b c"]:
    """A three-dimensional float32 or float64 array, copied only if the type has to change."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its entries are of type {array.dtype}")
        if array.dtype not in (np.float32, np.float64):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The data is not an array of real numbers with layers of one size ({error}). "
            "Give a (T, N, N) array, with NaN where a tie is unobserved."
        ) from None
    if array.ndim != 3:
        raise InputError(
            f"The array has shape {array.shape}, but a network over time needs three dimensions. "
            "Stack the N x N layers into a (T, N, N) array."
        )
    return np.where(values.mask, np.nan, array) if np.ma.is_masked(values) else array


def labelled_stack(values: Any, labels: tuple[Labels, ...], names: tuple[str, ...], usual_axis: int) -> Stack:
    """An axis's name, or its labels, can mark it as time."""
    marked = [at for at, name in enumerate(names) if plain_name(name).removesuffix("s") in TIME_NAMES]
    if len(marked) != 1 and len(labels) == 3:
        sets = [None if axis is None else frozenset(axis) for axis in labels]
        marked = [at for at in range(3) if sets[at - 1] == sets[at - 2] != sets[at]]
    known = marked[0] if len(marked) == 1 else None
    return Stack(values, axis_labels=labels, axis_names=names, known_axis=known, usual_axis=usual_axis)
