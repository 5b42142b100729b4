"""Correcting a stack of layers, in which absent nodes stand in with their usual ties."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.nulls import Layer, Mask, fit_null
from hmtm_jax.errors import InputError

METHODS = ("eigen", "modularity", "none")

Stack = Float[np.ndarray, "time row column"]


def correct(
    values: Stack, method: str, *, common_scale: bool = False, directed: bool = False, two_mode: bool = False
) -> Stack:
    """Return the layers B_t = Y_t - Ω_t, with a zero diagonal unless they are two-mode.

    Args:
        values: the layers. NaN marks an unobserved dyad and stays NaN. The null model is
            fitted to the observed dyads. A node that is absent from a layer stands in that fit with
            its usual ties, or else its absence would change what is subtracted from everyone else.
        method: ``"eigen"`` for the principal eigenmatrix λuu', ``"modularity"`` for
            k_i k_j / Σk, or ``"none"``.
        common_scale: divide each corrected layer by its root mean square over the observed
            dyads, so that a change in volume alone is no change.
        directed, two_mode: the layers need not be symmetric. The null models are then the leading singular
            pair, and out-degree times in-degree over the total.

    Returns:
        A new array: float32 for float32 input, otherwise float64.
    """
    values = np.asarray(values)
    corrected = blank_like(values, method, two_mode)
    for time, (layer, seen, _) in enumerate(residuals(values, method, directed, two_mode)):
        corrected[time] = marked(
            layer / root_mean_square(layer, seen) if common_scale else layer, seen, two_mode
        )
    return corrected


def blank_like(values: Stack, method: str, two_mode: bool) -> Stack:
    """Room for the corrected layers, once the request is known to be sound."""
    if method not in METHODS:
        raise InputError(f"Unknown correction {method!r}. Choose one of {', '.join(METHODS)}.")
    if values.ndim != 3 or not (two_mode or values.shape[1] == values.shape[2]):
        raise InputError(f"The layers have shape {values.shape}. Give an array of shape (time, node, node).")
    return np.empty(values.shape, np.float32 if values.dtype == np.float32 else np.float64)


def dyads(values: np.ndarray, two_mode: bool) -> Mask:
    """The cells of a layer that can hold a tie."""
    return (np.eye(values.shape[-2], values.shape[-1]) == 0) | two_mode


def marked(layer: Layer, seen: Mask, two_mode: bool) -> Layer:
    """With NaN at the unobserved dyads."""
    return np.where(seen, layer, np.where(dyads(layer, two_mode), np.nan, 0.0))


def root_mean_square(layer: Layer, seen: Mask) -> float:
    """Of a layer that is zero where unobserved; 1 if it is zero everywhere."""
    unit = np.abs(layer).max()
    return unit * np.linalg.norm(layer / unit) / np.sqrt(seen.sum()) if unit else 1.0


def residuals(
    values: Stack, method: str, directed: bool, two_mode: bool
) -> Iterator[tuple[Layer, Mask, Layer]]:
    """Each layer's Y - Ω on its observed dyads and zero elsewhere, those dyads, and Ω."""
    cells, usual = dyads(values, two_mode), None
    for time in range(len(values)):
        layer, missing = _read_layer(values, time, cells)
        seen, null = cells & ~missing, np.zeros_like(layer)
        if method != "none":
            absent = missing & ~(seen.any(1)[:, None] & seen.any(0)[None])
            if absent.any():
                usual = usual or _usual_ties(values, cells)
                filled = absent & usual.known
                layer[filled] = usual.volume(layer, missing) * usual.weight[filled]
                missing &= ~filled
            null = fit_null(layer, missing, method, directed or two_mode)
        yield np.where(seen, layer - null, 0.0), seen, null


def _read_layer(values: Stack, time: int, cells: Mask) -> tuple[Layer, Mask]:
    """A float64 copy with zero outside the dyads and in the missing ones, and which those are."""
    layer = np.where(cells, values[time].astype(np.float64), 0.0)
    missing = np.isnan(layer)
    layer[missing] = 0.0
    if np.isinf(layer).any():
        raise InputError(f"Layer {time} holds an infinite weight. Replace it, or mark it as NaN.")
    return layer, missing


class _Usual(NamedTuple):
    """Each dyad's mean over the layers that observe it, after those are put on one volume."""

    weight: Layer
    size: Layer  # the mean absolute weight
    known: Mask

    def volume(self, layer: Layer, missing: Mask) -> float:
        """How heavy a layer is against the usual weights of the same dyads."""
        return np.abs(layer).sum() / self.size.sum(where=~missing) if layer.any() else 0.0


def _usual_ties(values: Stack, cells: Mask) -> _Usual:
    """The first pass judges volume by mean weight. The second allows for who is present."""
    flat = cells.astype(float)
    usual = _Usual(flat, flat, flat > 0)
    for _ in range(2):
        weight, size, count = np.zeros((3, *flat.shape))
        for time in range(len(values)):
            layer, missing = _read_layer(values, time, cells)
            if volume := usual.volume(layer, missing):
                weight += layer / volume
                size += np.abs(layer) / volume
                count += ~missing
        usual = _Usual(weight / np.maximum(count, 1), size / np.maximum(count, 1), count > 0)
    return usual
