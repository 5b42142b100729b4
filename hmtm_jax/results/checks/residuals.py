"""What the model left behind: dependence between layers, and structure beyond its rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hmtm_jax.stacks import LayerOperator
from hmtm_jax.stacks.spectrum import strongest_pattern

PERMUTATIONS = 999

Segments = Sequence[tuple[int, int]]  # each regime's first layer, and one past its last


class SerialDependence(NamedTuple):
    """How much more alike the residuals of adjacent layers are than those of any two in a regime."""

    correlation: float
    p_value: float  # against layers shuffled within their regimes


def serial_dependence(residuals: LayerOperator, segments: Segments) -> SerialDependence:
    """Compare adjacent layers with all pairs, so that lasting unfitted structure does not count."""
    rng = np.random.default_rng(0)
    excess, room = np.zeros(PERMUTATIONS + 1), 0.0
    for segment in segments:
        products = residuals.take(slice(*segment)).gram()
        lengths = np.sqrt(products.diagonal().clip(0))
        if (n := len(kept := np.flatnonzero(lengths))) < 3:
            continue
        alike = products[np.ix_(kept, kept)] / np.outer(lengths[kept], lengths[kept])
        typical = (alike.sum() - n) / (n * (n - 1))
        orders = np.vstack([np.arange(n), rng.permuted(np.tile(np.arange(n), (PERMUTATIONS, 1)), axis=1)])
        excess += (alike[orders[:, :-1], orders[:, 1:]] - typical).sum(1)
        room += (n - 1) * (1 - typical)
    if room < 1e-4:
        return SerialDependence(np.nan, np.nan)
    return SerialDependence(float(excess[0] / room), float((excess >= excess[0] - 1e-9).mean()))


def leftover_structure(layers: LayerOperator, residuals: LayerOperator, segments: Segments) -> pd.DataFrame:
    """Per regime, the share of squares explained, and the strongest pattern left in the mean residual.

    `leftover` is that pattern's singular value over the largest that noise alone would give.
    """
    rows = []
    for span in (slice(*segment) for segment in segments):
        left, total = residuals.take(span), layers.take(span).squares()[0].sum()
        squares = [side.sum(0) for side in left.squares()]
        edge, strongest = sum(np.sqrt(side.mean()) for side in squares), strongest_pattern(left.summed())
        rows.append((1 - squares[0].sum() / total if total else np.nan, strongest / edge if edge else np.nan))
    return pd.DataFrame(rows, columns=["explained", "leftover"]).rename_axis("regime")
