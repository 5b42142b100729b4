"""What the model left behind: dependence between layers, and structure beyond its rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hmtm_jax.samples.spectrum import strongest_pattern

PERMUTATIONS = 999

Layers = Float[np.ndarray, "time node node"]
Segments = Sequence[tuple[int, int]]  # each regime's first layer, and one past its last


class SerialDependence(NamedTuple):
    """How much more alike the residuals of adjacent layers are than those of any two in a regime."""

    correlation: float
    p_value: float  # against layers shuffled within their regimes


def serial_dependence(
    residuals: Layers, segments: Segments, modelled: Bool[np.ndarray, "row column"] | None = None
) -> SerialDependence:
    """Compare adjacent layers with all pairs, so that lasting unfitted structure does not count."""
    rng = np.random.default_rng(0)
    modelled = np.triu(np.ones(residuals.shape[1:], bool), 1) if modelled is None else modelled
    excess, room = np.zeros(PERMUTATIONS + 1), 0.0
    for start, end in segments:
        rows = []
        for layer in residuals[start:end]:
            dyads = np.nan_to_num(layer[modelled]).astype(float)
            if (length := np.linalg.norm(dyads)) > 0:
                rows.append((dyads / length).astype(np.float32))
        if (n := len(rows)) < 3:
            continue
        matrix = np.array(rows)
        alike = (matrix @ matrix.T).astype(float)
        typical = (alike.sum() - n) / (n * (n - 1))
        orders = np.vstack([np.arange(n), rng.permuted(np.tile(np.arange(n), (PERMUTATIONS, 1)), axis=1)])
        excess += (alike[orders[:, :-1], orders[:, 1:]] - typical).sum(1)
        room += (n - 1) * (1 - typical)
    if room < 1e-4:
        return SerialDependence(np.nan, np.nan)
    return SerialDependence(float(excess[0] / room), float((excess >= excess[0] - 1e-9).mean()))


def leftover_structure(layers: Layers, residuals: Layers, segments: Segments) -> pd.DataFrame:
    """Per regime, the share of squares explained, and the strongest pattern left in the mean residual.

    `leftover` is that pattern's singular value over the largest that noise alone would give.
    """
    rows = []
    for start, end in segments:
        summed, squares, total = np.zeros(layers.shape[1:]), np.zeros(layers.shape[1:]), 0.0
        for layer, residual in zip(layers[start:end], residuals[start:end], strict=True):
            known = np.nan_to_num(residual).astype(float)
            summed += known
            squares += known**2
            total += np.nansum(layer.astype(float) ** 2)
        edge = np.sqrt(squares.sum(1).mean()) + np.sqrt(squares.sum(0).mean())
        strongest = strongest_pattern(summed)
        rows.append((1 - squares.sum() / total if total else np.nan, strongest / edge if edge else np.nan))
    return pd.DataFrame(rows, columns=["explained", "leftover"]).rename_axis("regime")
