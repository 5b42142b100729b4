"""The null models of one layer."""

import numpy as np
from jaxtyping import Bool, Float

# Relative gap under which two eigenvalues count as tied. It is wide enough that rounding the
# weights to float32 does not break a tie.
_TIE = 1e-6
# Above this many nodes Lanczos iteration beats a full eigendecomposition.
_DENSE_NODES = 150
# Stopping rule of the fits to partly observed layers.
_TOLERANCE = 1e-10
_MAX_STEPS = 2000

Layer = Float[np.ndarray, "row column"]
Mask = Bool[np.ndarray, "row column"]


def fit_null(layer: Layer, missing: Mask, method: str, two_sided: bool) -> Layer:
    """Ω for a layer whose missing cells hold zero.

    Every null model vanishes on a node without ties, so such nodes are left out of the fit.
    """
    null, rows, columns = np.zeros_like(layer), layer.any(axis=1), layer.any(axis=0)
    if rows.any():
        nulls = (_singular_null, _margins_null) if two_sided else (_eigen_null, _modularity_null)
        cells = np.s_[:, :] if rows.all() and columns.all() else np.ix_(rows, columns)
        unit = np.abs(layer).max()
        null[cells] = unit * nulls[method == "modularity"](layer[cells] / unit, missing[cells])
    return null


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

    Each step moves every w_i part of the way to its best value given the others.
    """
    counts = observed.astype(np.float64)
    for _ in range(_MAX_STEPS):
        square, step = factor**2, 0.4 * _newton_step(layer, counts, factor, factor)
        factor = factor + step
        if step @ step <= _TOLERANCE**2 * square.sum():
            break
    return factor


def _margins_null(layer: Layer, missing: Mask) -> Layer:
    """The rank-one matrix whose observed cells add up to the observed out-degrees and in-degrees."""
    sent, received, counts = layer.sum(axis=1), layer.sum(axis=0), (~missing).astype(np.float64)
    degrees, total = np.concatenate([sent, received]), layer.sum()
    if abs(total) <= _TIE * np.abs(layer).sum():
        return np.zeros_like(layer)
    if (degrees * total < 0).any():  # then there may be no such matrix: scale each up to a full row instead
        return np.outer(sent / counts.mean(axis=1), received / counts.mean(axis=0)) * counts.mean() / total
    right, tiny = received / total, np.finfo(np.float64).tiny
    for _ in range(_MAX_STEPS):
        left, previous = np.abs(sent) / np.maximum(counts @ right, tiny), right
        right = np.abs(received) / np.maximum(left @ counts, tiny)
        if np.abs(right - previous).max() <= _TOLERANCE * right.max():
            break
    return np.sign(total) * np.outer(left, right)


def _singular_null(layer: Layer, missing: Mask) -> Layer:
    """The leading singular pair, with ties and missing cells treated as in `_eigen_null`."""
    if layer.shape[1] > layer.shape[0]:
        return _singular_null(layer.T, missing.T).T
    filled = np.where(missing, layer.sum() / (~missing).sum(), layer)
    _, basis = _principal_space(filled.T @ filled)
    if basis.shape[1] > 1:
        ones = basis.sum(axis=0)
        length = np.linalg.norm(ones)
        if length <= 10 * _TIE * np.sqrt(len(basis)):
            return filled @ basis @ basis.T / basis.shape[1]
        basis = basis @ ones[:, None] / length
    left, right = filled @ basis[:, 0], basis[:, 0]
    if missing.any():
        counts = (~missing).astype(np.float64)
        for _ in range(_MAX_STEPS):
            left = left + (step := _newton_step(layer, counts, left, right))
            right = right + _newton_step(layer.T, counts.T, right, left)
            if step @ step <= _TOLERANCE**2 * (left @ left):
                break
    return np.outer(left, right)


def _newton_step(
    layer: Layer, counts: Layer, own: Float[np.ndarray, "row"], other: Float[np.ndarray, "column"]
) -> Float[np.ndarray, "row"]:
    """Towards each row's best factor. The floor bounds the step of a row seen with few partners."""
    curvature = counts @ other**2
    return (layer @ other - curvature * own) / np.maximum(curvature, 0.05 * (other @ other))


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
