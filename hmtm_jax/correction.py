"""Degree correction: subtract a null model Ω_t from every layer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.errors import InputError

METHODS = ("eigen", "modularity", "none")

# Relative gap under which two eigenvalues count as tied. It is wide enough that rounding the
# weights to float32 does not break a tie.
_TIE = 1e-6
# Above this many nodes Lanczos iteration beats a full eigendecomposition.
_DENSE_NODES = 150
# Stopping rule of the fits to partly observed layers.
_TOLERANCE = 1e-10
_MAX_STEPS = 2000

Layer = Float[np.ndarray, "node node"]
Mask = Bool[np.ndarray, "node node"]


def correct(
    values: Float[np.ndarray, "time node node"], method: str, *, common_scale: bool = False
) -> Float[np.ndarray, "time node node"]:
    """Return the layers B_t = Y_t - Ω_t, with a zero diagonal.

    Args:
        values: symmetric layers. NaN marks an unobserved dyad and stays NaN. The null model is
            fitted to the observed dyads. A node that is absent from a layer stands in that fit with
            its usual ties, or else its absence would change what is subtracted from everyone else.
        method: ``"eigen"`` for the principal eigenmatrix λuu', ``"modularity"`` for
            k_i k_j / Σk, or ``"none"``.
        common_scale: divide each corrected layer by its root mean square over the observed
            dyads, so that a change in volume alone is no change.

    Returns:
        A new array: float32 for float32 input, otherwise float64.
    """
    if method not in METHODS:
        raise InputError(f"Unknown correction {method!r}. Choose one of {', '.join(METHODS)}.")
    values = np.asarray(values)
    if values.ndim != 3 or values.shape[1] != values.shape[2]:
        raise InputError(f"The layers have shape {values.shape}. Give an array of shape (time, node, node).")
    corrected = np.empty(values.shape, np.float32 if values.dtype == np.float32 else np.float64)
    usual = None
    for time in range(len(values)):
        layer, missing = _read_layer(values, time)
        if method != "none":
            unknown, absent = missing, missing.sum(axis=1) == len(layer) - 1
            if absent.any():
                usual = usual or _usual_ties(values)
                unknown = _stand_in(layer, missing, absent, usual)
            _subtract_null(layer, unknown, _eigen_null if method == "eigen" else _modularity_null)
            layer[missing] = 0.0
        if common_scale and layer.any():
            layer /= np.abs(layer).max()
            layer /= np.sqrt(np.vdot(layer, layer) / (layer.size - len(layer) - missing.sum()))
        layer[missing] = np.nan
        corrected[time] = layer
    return corrected


def _read_layer(values: Float[np.ndarray, "time node node"], time: int) -> tuple[Layer, Mask]:
    """A float64 copy with zero on the diagonal and in the missing cells, and which those are."""
    layer = values[time].astype(np.float64)
    np.fill_diagonal(layer, 0.0)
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


def _usual_ties(values: Float[np.ndarray, "time node node"]) -> _Usual:
    """The first pass judges volume by mean weight. The second allows for who is present."""
    flat = 1 - np.eye(values.shape[1])
    usual = _Usual(flat, flat, flat > 0)
    for _ in range(2):
        weight, size, count = np.zeros((3, *flat.shape))
        for time in range(len(values)):
            layer, missing = _read_layer(values, time)
            if volume := usual.volume(layer, missing):
                weight += layer / volume
                size += np.abs(layer) / volume
                count += ~missing
        usual = _Usual(weight / np.maximum(count, 1), size / np.maximum(count, 1), count > 0)
    return usual


def _stand_in(layer: Layer, missing: Mask, absent: Bool[np.ndarray, "node"], usual: _Usual) -> Mask:
    """Give absent nodes their usual ties, in place, and return the cells that are still missing."""
    filled = missing & usual.known & (absent[:, None] | absent[None, :])
    layer[filled] = usual.volume(layer, missing) * usual.weight[filled]
    return missing & ~filled


def _subtract_null(layer: Layer, missing: Mask, null: Callable[[Layer, Mask], Layer]) -> None:
    """Correct in place a layer whose missing cells hold zero.

    Both null models vanish on a node without ties, so such nodes are left out of the fit.
    """
    active = layer.any(axis=1)
    if not active.any():
        return
    cells = np.s_[:, :] if active.all() else np.ix_(active, active)
    unit = np.abs(layer).max()
    layer[cells] -= unit * null(layer[cells] / unit, missing[cells])
    np.fill_diagonal(layer, 0.0)


def _modularity_null(layer: Layer, missing: Mask) -> Layer:
    """The rank-one matrix whose observed cells, with the diagonal, add up to the observed degrees."""
    degree = layer.sum(axis=1)
    if missing.any():
        if (degree >= 0).all() or (degree <= 0).all():
            weight = _match_degrees(np.abs(degree), ~missing)
            return np.sign(degree.sum()) * np.outer(weight, weight)
        # Degrees of both signs may have no such matrix: scale each up to a full row instead.
        degree *= (len(layer) - 1) / ((~missing).sum(axis=1) - 1)
    total = degree.sum()
    if abs(total) <= _TIE * np.abs(layer).sum():
        return np.zeros_like(layer)
    return np.outer(degree, degree) / total


def _match_degrees(degree: Float[np.ndarray, "node"], observed: Mask) -> Float[np.ndarray, "node"]:
    """Solve w_i Σ_j observed_ij w_j = degree_i by symmetric proportional fitting."""
    counts = observed.astype(np.float64)
    weight = np.sqrt(degree)
    for _ in range(_MAX_STEPS):
        previous = weight
        weight = np.sqrt(weight * degree / np.maximum(counts @ weight, np.finfo(np.float64).tiny))
        if np.abs(weight - previous).max() <= _TOLERANCE * weight.max():
            break
    return weight


def _eigen_null(layer: Layer, missing: Mask) -> Layer:
    """The principal eigenmatrix, with missing cells imputed by that eigenmatrix itself."""
    incomplete = missing.any()
    filled = layer
    if incomplete:
        filled = np.where(missing, layer.sum() / (layer.size - len(layer) - missing.sum()), layer)
    value, basis = _principal_space(filled)
    if basis.shape[1] > 1:
        ones = basis.sum(axis=0)
        length = np.linalg.norm(ones)
        if length <= 10 * _TIE * np.sqrt(len(layer)):
            # Nothing singles out a direction, so average λuu' over the whole eigenspace.
            return value / basis.shape[1] * (basis @ basis.T)
        basis = basis @ ones[:, None] / length
    sign = np.sign(value)
    factor = np.sqrt(abs(value)) * basis[:, 0]
    if incomplete:
        factor = _fit_rank_one(sign * layer, ~missing, factor)
    return np.outer(sign * factor, factor)


def _fit_rank_one(
    layer: Layer, observed: Mask, factor: Float[np.ndarray, "node"]
) -> Float[np.ndarray, "node"]:
    """Least squares for ww' on the observed cells and the zero diagonal, from a given start.

    Each step moves every w_i part of the way to its best value given the others. The floor on the
    curvature bounds the step of a node that was seen with few partners.
    """
    counts = observed.astype(np.float64)
    for _ in range(_MAX_STEPS):
        square = factor**2
        curvature = counts @ square
        step = 0.4 * (layer @ factor - curvature * factor) / np.maximum(curvature, 0.05 * square.sum())
        factor = factor + step
        if step @ step <= _TOLERANCE**2 * square.sum():
            break
    return factor


def _principal_space(layer: Layer) -> tuple[float, Float[np.ndarray, "node copy"]]:
    """The eigenvalue largest in size, +λ before -λ, and an orthonormal basis of its eigenspace."""
    values, vectors = np.linalg.eigh(layer) if len(layer) <= _DENSE_NODES else _extreme_eigenpairs(layer)
    size = np.abs(values).max()
    sign = 1.0 if values.max() >= size * (1 - _TIE) else -1.0
    return sign * size, vectors[:, sign * values >= size * (1 - _TIE)]


def _extreme_eigenpairs(layer: Layer) -> tuple[Float[np.ndarray, "pair"], Float[np.ndarray, "node pair"]]:
    """Eigenpairs of a large layer, among them every one that ties for the largest in size.

    One Lanczos run cannot see that an eigenvalue repeats, so a second looks at what is left once
    the first pair is removed. Only a tie calls for the slower solver that finds every copy.
    """
    from scipy.linalg import eigh
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    first, second = np.random.default_rng(0).normal(size=(2, len(layer)))
    try:
        values, vectors = eigsh(layer, k=1, v0=first, tol=1e-13, maxiter=300)
        value, vector = values[0], vectors[:, 0]
        rest = LinearOperator(
            layer.shape, lambda x: layer @ x - value * (vector @ x) * vector, dtype=np.float64
        )
        for tolerance, margin in ((0.03, 0.1), (_TIE / 100, 2 * _TIE)):
            runner_up = eigsh(rest, k=1, v0=second, tol=tolerance, maxiter=300, return_eigenvectors=False)
            if abs(runner_up[0]) < abs(value) * (1 - margin):
                return values, vectors
    except ArpackError:
        value = np.abs(np.linalg.eigvalsh(layer)).max()
    edge = abs(value) * (1 - 2 * _TIE)
    ends = [eigh(layer, subset_by_value=span) for span in ((-np.inf, -edge), (edge, np.inf))]
    return np.concatenate([end[0] for end in ends]), np.hstack([end[1] for end in ends])
