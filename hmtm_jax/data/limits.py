"""Refusing what would not fit in memory, before it is allocated."""

import math
from collections.abc import Sequence

from hmtm_jax.data.notes import count, option
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit

DEFAULT_GB = 4.0
# More distinct times than this are taken for raw timestamps unless `every` says otherwise.
MOST_UNBINNED_LAYERS = 2000
LABEL_BYTES = 400
ROW_BYTES = 64


def limit_in_bytes(max_gb: float | None) -> float:
    """By default a quarter of the memory at most, since fitting holds a few copies of the layers."""
    return min(max_gb * 1e9, memory_limit()) if max_gb else min(DEFAULT_GB * 1e9, memory_limit() / 4)


def size_text(size: float) -> str:
    for unit, factor in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if size >= factor:
            return f"{size / factor:,.1f} {unit}"
    return f"{size / 1e3:.1f} kB"


def dense_bytes(n_layers: int, shape: tuple[int, int]) -> int:
    return int(n_layers) * (8 * math.prod(map(int, shape)) + LABEL_BYTES)


def sizes_text(n_layers: int, shape: tuple[int, int]) -> str:
    nodes = count(shape[0], "node") if shape[0] == shape[1] else f"{shape[0]:,} by {shape[1]:,} nodes"
    return f"{count(n_layers, 'layer')} of {nodes}"


def _estimate(n_layers: int, shape: tuple[int, int]) -> str:
    if shape == (1, 1):
        return f"there would be {count(n_layers, 'layer')}"
    return f"{sizes_text(n_layers, shape)} would need {size_text(dense_bytes(n_layers, shape))} of memory"


def check_unbinned(n_layers: int, shape: tuple[int, int], width: object) -> None:
    """`width` is the `every` to suggest, or None if the times were meant as layers."""
    if width is not None and n_layers > MOST_UNBINNED_LAYERS:
        raise InputError(
            f"Each distinct time would be a layer of its own, and {_estimate(n_layers, shape)}. Without "
            f"{option('every')} the limit is {MOST_UNBINNED_LAYERS:,} layers. Bin the times, as in "
            f"{option('every', width)}."
        )


def check_layers(n_layers: int, shape: tuple[int, int], max_gb: float | None, advice: str = "") -> None:
    """Refuse dense layers that are about to be built."""
    if (size := dense_bytes(n_layers, shape)) > (limit := limit_in_bytes(max_gb)):
        estimate = _estimate(n_layers, shape)
        raise InputError(
            f"{estimate[0].upper()}{estimate[1:]}, over the limit of {size_text(limit)}. Make fewer layers "
            f"with {option('every')}, {option('start')} or {option('end')}, or keep fewer nodes with "
            f"{option('min_active')} or {option('nodes')}.{raising(size)}{advice}"
        )


def check_rows(n_rows: int, max_gb: float | None) -> None:
    """Refuse spells that are about to become a row for each of their periods."""
    if (size := n_rows * ROW_BYTES) > (limit := limit_in_bytes(max_gb)):
        raise InputError(
            f"The spells make {n_rows:,} ties, which would need {size_text(size)} of memory, over the limit "
            f"of {size_text(limit)}. Make fewer layers with {option('every')}, {option('start')} or "
            f"{option('end')}.{raising(size)}"
        )


def raising(size: float) -> str:
    """Raising the limit is advised only where it would help."""
    return f" Or raise {option('max_gb')}." if size < memory_limit() / 2 else ""


def check_stored(shape: Sequence[int], max_gb: float | None, itemsize: int = 8) -> None:
    """Refuse a stored array that is about to be loaded."""
    size, limit = math.prod(map(int, shape)) * itemsize, limit_in_bytes(max_gb)
    if size > limit:
        raise InputError(
            f"The array of shape {tuple(shape)} would need {size_text(size)} of memory, over the limit of "
            f"{size_text(limit)}. Save a part of it.{raising(size)}"
        )
