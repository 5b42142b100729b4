"""From any three-dimensional array to checked layers with time first."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
from jaxtyping import Float

from hmtm_jax.data.labels import Label, label_text
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.threads import in_threads
from hmtm_jax.errors import InputError
from hmtm_jax.stacks import SparseStack

Layers = Float[np.ndarray, "time node node"]
Layer = Float[np.ndarray, "node node"]

# Two directions count as equal within this share of the layer's largest weight, which allows for float32.
ROUNDING = 1e-5
DIAGONAL_NOTE = "The diagonal was ignored: the model has no self-loops."


def find_time_axis(
    array: Float[np.ndarray, "a b c"], given: int | None, options: Options, notes: Notes, usual: int = 0
) -> int:
    """The axis that leaves square layers or, when all three do, the one that leaves symmetric layers."""
    square = [
        axis
        for axis in (usual, 2 - usual, 1)
        if options.two_mode or len(set(np.delete(array.shape, axis))) == 1
    ]
    if given is not None:
        if not isinstance(given, int | np.integer) or not -3 <= given <= 2:
            raise InputError(f"{option('time_axis')} must be 0, 1 or 2, not {given!r}.")
        if given % 3 not in square:
            raise InputError(
                f"With time on axis {given}, the layers of an array of shape {array.shape} are not square. "
                f"Change {option('time_axis')}, or leave it out."
            )
        return int(given % 3)
    if not square:
        raise InputError(
            f"The array has shape {array.shape}, so its layers are not square. "
            "Give a (T, N, N) or (N, N, T) array or, if the rows and the columns are different nodes, "
            f"{option('two_mode', True)}."
        )
    if len(square) == 1:
        return square[0]
    if options.two_mode or options.directed == "keep":
        notes.add(f"Axis {usual} was taken as time; {option('time_axis')} chooses another.")
        return usual
    for axis in square:
        if all(_worst_asymmetry(_without_diagonal(layer)) is None for layer in np.moveaxis(array, axis, 0)):
            notes.add(
                f"All three axes have length {len(array)}. Axis {axis} was taken as time, since it gives "
                f"symmetric layers; {option('time_axis')} chooses another."
            )
            return axis
    raise InputError(
        f"The time axis is ambiguous: all three axes have length {len(array)}, and the layers are not "
        f"symmetric along any of them. Name it with {option('time_axis')}, and say how to combine "
        f"the two directions of a tie with {option('directed', 'mean')} in read()."
    )


def clean_layers(
    layers: Layers, nodes: Sequence[Label], times: Sequence[Label], options: Options, notes: Notes
) -> Layers:
    """Check the layers one at a time. They are copied only if an entry has to change."""
    owned = not options.two_mode and bool(np.diagonal(layers, axis1=1, axis2=2).any())
    if owned:
        layers = layers.copy()
        layers[:, np.arange(len(nodes)), np.arange(len(nodes))] = 0
        notes.add(DIAGONAL_NOTE)
    any_form = options.two_mode or options.directed == "keep"
    usable = in_threads(
        lambda x: (any_form or _is_symmetric(x)) and not np.isinf(x).any(), list(layers), layers.size
    )
    for index in np.flatnonzero(np.logical_not(usable)).tolist():
        layer, time = layers[index], times[index]
        if (infinite := np.isinf(layer)).any():
            row, column = np.argwhere(infinite)[0] - [0, layer.shape[1]]  # the column nodes come last
            refuse_infinite(time, (nodes[row], nodes[column]))
        if (cell := _worst_asymmetry(layer)) is not None:
            two_way = any((tied & tied.T).any() for tied in (np.abs(one) > 0 for one in layers))
            refuse_asymmetric(time, (nodes[cell[0]], nodes[cell[1]]), (layer[cell], layer.T[cell]), two_way)
        if not owned:
            layers, owned = layers.copy(), True
        layers[index] = layer / 2 + layer.T / 2
    return np.ascontiguousarray(layers)


def check_finite(stack: SparseStack, nodes: Sequence[Label], times: Sequence[Label]) -> None:
    if np.isnan(stack.extremes).any():
        raise InputError("A sparse stack cannot hold NaN. Mark whole nodes as absent, or give an array.")
    if np.isinf(stack.extremes).any():
        time, row, column, weight = stack.listed()
        at = np.isinf(weight).argmax()
        refuse_infinite(times[time[at]], (nodes[row[at]], nodes[column[at] - stack.shape[2]]))


def _without_diagonal(layer: Layer) -> Layer:
    return np.where(np.eye(len(layer), dtype=bool), 0, layer)


def _is_symmetric(layer: Layer) -> bool:
    differs = layer != layer.T
    return not differs.any() or bool(np.isnan(layer[differs]).all())


def _worst_asymmetry(layer: Layer) -> tuple[int, int] | None:
    """The cell that differs most from its mirror image, if it does so beyond rounding."""
    if _is_symmetric(layer):
        return None
    with np.errstate(invalid="ignore", over="ignore"):
        gap = np.nan_to_num(np.abs(layer - layer.T))
    gap[np.isnan(layer) != np.isnan(layer.T)] = np.inf
    row, column = np.unravel_index(gap.argmax(), gap.shape)
    scale = np.abs(layer[np.isfinite(layer)]).max(initial=0)
    return (int(row), int(column)) if gap[row, column] > ROUNDING * scale else None


def refuse_diagonal() -> NoReturn:
    raise InputError(f"The diagonal is not zero. Clear it, or give {option('self_loops', 'drop')}.")


def refuse_infinite(time: Label, ends: tuple[Label, Label]) -> NoReturn:
    raise InputError(
        f"The tie between {ends[0]} and {ends[1]} in layer {label_text(time)} is infinite. "
        "Replace infinite values with a finite weight, or with NaN if the tie is unobserved."
    )


def refuse_asymmetric(
    time: Label, ends: tuple[Label, Label], weights: tuple[float, float], two_way: bool
) -> NoReturn:
    """`two_way` says whether any pair is tied in both directions."""
    remedy = f"Combine the directions by reading with {option('directed', 'mean')}, or 'sum', 'max' or 'min'"
    if not two_way:
        remedy = f"No pair is tied both ways, so complete it by reading with {option('directed', 'sum')}"
    raise InputError(
        f"Layer {label_text(time)} is not symmetric: from {ends[0]} to {ends[1]} is "
        f"{weights[0]:g}, but the reverse is {weights[1]:g}. {remedy}. If the ties have a "
        f"direction, {option('directed', 'keep')} keeps it."
    )
