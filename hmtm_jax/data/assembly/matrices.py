"""Stacking matrices that were given one by one. Labelled ones are joined by label."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.assembly.sparse_matrices import Places, listed_matrices
from hmtm_jax.data.columns.nodes import point_out_lookalikes
from hmtm_jax.data.labels import Label, distinct_nodes, plain_label
from hmtm_jax.data.layers.checks import Layers
from hmtm_jax.data.layers.ties import Shape
from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options, listed
from hmtm_jax.data.sources.names import names_ends, plain_name
from hmtm_jax.data.sources.objects import is_xarray
from hmtm_jax.data.sources.stack import Labels, Stack, float_array
from hmtm_jax.data.sources.table import frame_table
from hmtm_jax.errors import InputError

_TOTAL = re.compile(r"(?i)\b(totals?|sum)\b|^(all)?$")


def as_stack(part: Any, options: Options) -> Stack | None:
    """A dense or sparse matrix, or a frame that is one. None for a table of ties."""
    frame = part.to_pandas() if is_xarray(part) and part.ndim == 2 else part
    if not isinstance(frame, pd.DataFrame) and (table := frame_table(part)) is not None:
        if table.declared.roles or options.source is not None or names_ends(table.names or []):
            return None
        columns = table.load({"all": list(range(table.width))})["all"]
        frame = pd.concat([column.cells.to_pandas() for column in columns], axis=1, keys=table.names)
    if not isinstance(frame, pd.DataFrame):
        stack = part if isinstance(part, Stack) else Stack(part)
        try:
            np.shape(stack.values)
        except ValueError:
            raise InputError("Its rows differ in length. Each layer must be a matrix.") from None
        return stack
    if options.source is not None or (names_ends(frame.columns) and not names_ends(frame.index)):
        return None
    is_text = [not pd.api.types.is_numeric_dtype(column.infer_objects()) for _, column in frame.items()]
    if isinstance(frame.index, pd.RangeIndex) and sum(is_text) == 1:
        frame, is_text = frame.set_index(frame.columns[is_text.index(True)]), []
        if not frame.index.is_unique:
            return None
    is_square = frame.shape[0] == frame.shape[1]
    if any(is_text) or not (is_square or options.two_mode or set(frame.index) & set(frame.columns)):
        return None
    numbered = isinstance(frame.index, pd.RangeIndex) and not options.two_mode
    if numbered and not is_square:
        return None
    return Stack(
        frame.to_numpy(float, na_value=np.nan),
        axis_labels=(None if numbered else list(frame.index), list(frame.columns)),
    )


def names_for_columns(rows: Labels, columns: Labels) -> Labels:
    """R mends the names of columns and not those of rows: 7 becomes X7, and no name at all V1."""
    if rows is None or columns is None or len(rows) != len(columns):
        return columns
    mended = [[plain_name(name).removeprefix("x") for name in side] for side in (rows, columns)]
    unnamed = columns == [f"V{at + 1}" for at in range(len(rows))] and set(columns) != set(rows)
    return rows if unnamed or (mended[0] == mended[1] and set(columns) != set(rows)) else columns


def stack_of_matrices(matrices: list[Stack], names: list[str], options: Options, notes: Notes) -> Stack:
    """A node that a labelled matrix lacks is absent from that layer."""
    matrices = [_without_totals(matrix, options, notes) for matrix in matrices]
    sides = [_sides(matrix, name, options) for matrix, name in zip(matrices, names, strict=True)]
    shapes = [np.shape(matrix.values) for matrix in matrices]
    axes = [_union([side[at] for side in sides], [shape[at] for shape in shapes], names) for at in (0, 1)]
    if not options.two_mode:
        axes[1] = axes[0]
    height, width = (size if axis is None else len(axis) for axis, size in zip(axes, shapes[0], strict=True))
    places: list[Places] = [
        [_places(*found) for found in zip(axes, side, own, strict=True)]
        for side, own in zip(sides, shapes, strict=True)
    ]
    given, shape = [matrix.values for matrix in matrices], (len(matrices), height, width)
    values = listed_matrices(given, places, shape, options) or _array(given, places, shape, options)
    if lacking := [name for name, own in zip(names, shapes, strict=True) if own != shape[1:]]:
        notes.add(
            "The layers were joined by label. Nodes that a layer lacks are absent from it, as in "
            f"{some(lacking, 3)}."
        )
    labels = [None if axis is None else list(axis.values()) for axis in axes]
    for nodes in filter(None, labels):
        point_out_lookalikes(nodes, notes)
        if _TOTAL.search(str(nodes[-1])):
            notes.warn(
                f"{quoted(nodes[-1])} was read as a node. If it holds sums, give {option('drop', nodes[-1])}."
            )
    return Stack(values, axis_labels=(None, *labels), known_axis=0)


def _array(matrices: list[Any], places: list[Places], shape: Shape, options: Options) -> Layers:
    if shape[1:] != np.shape(matrices[0]) or any(hasattr(matrix, "toarray") for matrix in matrices):
        check_stored(shape, options.max_gb)
    single = all(getattr(matrix, "dtype", None) == np.float32 for matrix in matrices)
    values = np.empty(shape, dtype=np.float32 if single else np.float64)
    for layer, matrix, own in zip(values, matrices, places, strict=True):
        dense = float_array(np.asanyarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)[None])[
            0
        ]
        if dense.shape != layer.shape:
            layer.fill(np.nan)
            if not options.two_mode:
                np.fill_diagonal(layer, 0)
        layer[np.ix_(*own)] = dense
    return values


def _without_totals(matrix: Stack, options: Options, notes: Notes) -> Stack:
    """A last row or column that sums the others goes, if it is so named or ends in a grand total."""
    values, labels = matrix.values, [side or [] for side in matrix.axis_labels[:2]]
    if not all(labels) or not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return matrix
    # Totals are often rounded, and a blank one contradicts nothing.
    sums = [not (abs(x[-1] - np.nansum(x[:-1], 0)) > abs(x[-1]) / 100).any() for x in (values, values.T)]
    is_grand = all(sums) and values[-1, -1] > 0 and min(values.shape) > 3
    for axis, name in enumerate([str(side[-1]) for side in labels]):
        if sums[axis] and (is_grand or _TOTAL.search(name)) and name not in map(str, listed(options.drop)):
            notes.add(f"The {('row', 'column')[axis]} {quoted(name)} holds totals, and was left out.")
            labels[axis] = labels[axis][:-1]
    return Stack(values[: len(labels[0]), : len(labels[1])], axis_labels=tuple(labels))


def _sides(matrix: Stack, name: str, options: Options) -> tuple[list[Label] | None, list[Label] | None]:
    shape = np.shape(matrix.values)
    rows, columns = (labels and list(map(plain_label, labels)) for labels in matrix.axis_labels[:2])
    if not options.two_mode:
        columns = names_for_columns(rows, columns)
        rows, columns = rows or columns, columns or rows
        sides = set(map(str, rows or [])), set(map(str, columns or []))
        if odd := sorted(sides[0] ^ sides[1]):
            remedy = f"If they are two kinds of node, give {option('two_mode', True)}"
            if len(odd) <= len(sides[0] & sides[1]):
                remedy = "Give each node a row and a column, and remove any totals"
            raise InputError(
                f"The rows and columns of {name} have different labels, such as {quoted(odd[0])}. {remedy}."
            )
    if len(shape) != 2 or (shape[0] != shape[1] and not options.two_mode):
        raise InputError(
            f"The shape of {name} is {shape}, and each layer must be a square matrix. If its rows and "
            f"columns are different nodes, give {option('two_mode', True)}. If it is an edge list, choose "
            f"its columns with {option('source')} and {option('target')}."
        )
    return rows and distinct_nodes(rows, Notes()), columns and distinct_nodes(columns, Notes())


def _union(
    sides: Sequence[list[Label] | None], sizes: list[int], names: list[str]
) -> dict[str, Label] | None:
    """The labels in order of appearance, by their text. A side without labels must be like the others."""
    union: dict[str, Label] = {}
    for label in (label for side in sides for label in side or []):
        union.setdefault(str(label), label)
    for side, size, name in zip(sides, sizes, names, strict=True):
        if side is None and size != (len(union) or sizes[0]):
            raise InputError(
                f"The layers differ in size, and {name} has no labels to match its nodes by. Label the rows "
                "of each, or give NaN in the row and column of an absent node."
            )
    return union or None


def _places(axis: dict[str, Label] | None, labels: list[Label] | None, size: int) -> Any:
    return (
        pd.Index(list(axis)).get_indexer(list(map(str, labels)))
        if axis and labels
        else np.arange(size, dtype=np.int32)
    )
