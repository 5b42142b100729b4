"""Taking covariates off the layers, so that a change in a covariate is no break and one in its effect is."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.churn.views import Layers

# The weight of differences between pairs, which the lasting structure confounds, against changes within
# pairs, which it does not. It matters only for a covariate that never changes.
BETWEEN = 1e-6

Cells = Float[np.ndarray, "variable cell"]


class Effects(NamedTuple):
    """Each layer's coefficients less the common ones, in units that give all directions equal noise."""

    series: Float[np.ndarray, "time covariate"]
    variance: Float[np.ndarray, " time"]  # relative; NaN for a layer that says nothing of them


def _centred(cells: Cells) -> Cells:
    return cells - cells.sum(1, keepdims=True) / max(cells.shape[1], 1)


def take_off(values: Layers, covariates: list[Layers], one_mode: bool) -> tuple[Layers, Effects]:
    """The layers less their covariates at common coefficients, and how each layer departs from those."""
    times, shape = len(values), values.shape[1:]
    off_diagonal = np.not_equal(*np.indices(shape)) | (not one_mode)

    def layer(t: int) -> tuple[Bool[np.ndarray, "row column"], Cells]:
        seen = ~np.isnan(values[t]) & off_diagonal
        return seen, np.array([x[t % len(x)][seen] for x in (*covariates, values)], float)

    means, counts = np.zeros((len(covariates) + 1, *shape)), np.zeros(shape)
    for seen, cells in map(layer, range(times)):
        means[:, seen] += cells
        counts += seen
    means /= np.maximum(counts, 1)
    within, between = np.zeros((2, len(means), len(means)))
    for seen, cells in map(layer, range(times)):
        change, level = _centred(cells - means[:, seen]), _centred(cells)
        within, between = within + change @ change.T, between + level @ level.T
    unit = np.sqrt(np.diag(between))[:-1, None] + 1e-300
    moments = (within + BETWEEN * between)[:-1] / unit
    common = np.append(-np.linalg.lstsq(moments[:, :-1] / unit.T, moments[:, -1])[0] / unit[:, 0], 1)

    correlation = between[:-1, :-1] / unit / unit.T + 1e-9 * np.eye(len(unit))
    whitener = np.linalg.inv(np.linalg.cholesky(correlation)) / unit.T
    left, usual = np.array(values), np.tensordot(common, means, 1)
    series, variance = np.zeros((times, len(unit))), np.full(times, np.nan)
    for t, (seen, cells) in enumerate(map(layer, range(times))):
        left[t][seen] = common @ cells
        design = whitener @ _centred(cells[:-1])
        inverse = np.linalg.pinv(design @ design.T, rtol=1e-9, hermitian=True)
        if np.abs(design).max(initial=0) > 1e-12:
            series[t], variance[t] = inverse @ design @ (common @ cells - usual[seen]), np.trace(inverse)
    size = np.sqrt(between[-1, -1]) or 1.0  # so a unit moves the layers by as much as their ties vary
    return left, Effects(series / size, variance)
