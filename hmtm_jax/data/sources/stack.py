"""An array as it was found, with whatever labels came with it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.data.labels import checked_labels, plain_label
from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.options import Options
from hmtm_jax.errors import InputError

Labels = list[Any] | None


@dataclass(frozen=True)
class Stack:
    """An array as found. Labels come per axis in `axis_labels`, or by role in `nodes` and `times`."""

    values: Any
    nodes: Labels = None
    times: Labels = None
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


def stack_of_matrices(matrices: list[Any], times: Labels, options: Options) -> Stack:
    """Layers given one by one: dense, sparse, or square frames whose labels name the nodes."""
    try:
        shapes = [np.shape(matrix) for matrix in matrices]
    except ValueError:
        raise InputError(
            "The rows of a layer differ in length. Each layer must be a square matrix."
        ) from None
    for at, shape in enumerate(shapes):
        if len(shape) != 2 or shape[0] != shape[1] or shape != shapes[0]:
            raise InputError(
                f"Layer {at} has shape {shape}. Each layer must be a square matrix on the same nodes: give "
                "NaN in the row and column of an absent node. If these are rows of an edge list, choose its "
                "columns with time=, source= and target=."
            )
    if any(hasattr(matrix, "toarray") for matrix in matrices):
        check_stored((len(matrices), *shapes[0]), options.max_gb)
    frames = [_labelled_frame(matrix) for matrix in matrices]
    nodes = None if frames[0] is None else list(frames[0].index)
    single = all(getattr(matrix, "dtype", None) == np.float32 for matrix in matrices)
    values = np.empty((len(matrices), *shapes[0]), dtype=np.float32 if single else np.float64)
    for at, (matrix, frame) in enumerate(zip(matrices, frames, strict=True)):
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        if frame is not None and nodes is not None:
            dense = _in_order_of(nodes, frame, at)
        values[at] = float_array(np.asanyarray(dense)[None])[0]
    return Stack(values, nodes, times, known_axis=0)


def _labelled_frame(matrix: Any) -> pd.DataFrame | None:
    frame = matrix.to_pandas() if hasattr(matrix, "coords") else matrix
    if not isinstance(frame, pd.DataFrame):
        return None
    return frame.set_axis(frame.columns) if isinstance(frame.index, pd.RangeIndex) else frame


def _in_order_of(nodes: list[Any], frame: pd.DataFrame, layer: int) -> Any:
    names = [str(label) for label in checked_labels(nodes, len(nodes), "nodes")]
    rows, columns = (pd.Index([str(plain_label(label)) for label in axis]) for axis in frame.axes)
    if list(rows) == list(columns) == names:
        return frame.to_numpy()
    if not (rows.is_unique and set(rows) == set(columns) == set(names)):
        raise InputError(
            f"The rows and columns of layer {layer} do not name the nodes of the first. Use the same labels."
        )
    return frame.to_numpy()[np.ix_(rows.get_indexer(names), columns.get_indexer(names))]
