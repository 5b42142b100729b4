"""Correcting layers and covariates alike, so that the coefficients keep their meaning.

Ω is fitted to a layer less the effect of its covariates. It would still absorb any further effect of the
form u z' + y w', where Ω = u w', so that part is taken off each covariate.
"""

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.layers import Stack, blank_like, dyads, marked, residuals, root_mean_square
from hmtm_jax.correction.nulls import Layer, Mask
from hmtm_jax.errors import InputError

# A covariate with less than this share of its variance left after row and column effects describes single
# nodes. Nothing tells its effect from their degrees, so it comes first and Ω takes what it leaves.
OF_NODES = 0.05
PASSES = 3  # of Gauss-Newton. An error in a layer's coefficients reaches the result only as its square.

Fields = Float[np.ndarray, "covariate row column"]


def correct_with_covariates(
    values: Stack,
    covariates: dict[str, Float[np.ndarray, "#time row column"]],
    method: str,
    *,
    common_scale: bool = False,
    directed: bool = False,
    two_mode: bool = False,
) -> tuple[Stack, tuple[Stack, ...]]:
    """Layers B_t and covariates X_kt for which B_t - Σ_k α_k X_kt is free of the covariates' effects.

    The arguments are those of `correct`. A covariate that is fixed in time stays so, as the mean of its
    corrected layers. `common_scale` divides a layer by the size of what its covariates leave.
    """
    layers = blank_like(values, method, two_mode)
    seen = ~np.isnan(values) & dyads(values, two_mode)[None]
    given = [x[:1] if (x == x[:1]).all() else x for x in covariates.values()]

    def centred(time: int) -> Fields:
        fields = np.where(seen[time], np.array([x[time % len(x)] for x in given], float), 0)
        return fields - seen[time] * fields.sum((1, 2), keepdims=True) / max(seen[time].sum(), 1)

    times, flat = range(len(values)), np.ones(values.shape[1:])
    spread = np.sum([(centred(t) ** 2).sum((1, 2)) for t in times], 0)
    of_pairs = np.zeros(len(given), bool)
    if method != "none":
        _check_spread(list(covariates), spread / [(x**2).mean() * values.size for x in given])
        left = sum((_beyond(centred(t), flat, seen[t]) ** 2).sum((1, 2)) for t in times)
        of_pairs = left > OF_NODES * spread

    slopes = np.array([_regress(centred(t), np.where(seen[t], values[t], 0)) for t in times])
    corrected = [np.zeros(x.shape, layers.dtype) for x in given]
    counts = np.maximum(seen.sum(0), 1)
    for passes_left in reversed(range(PASSES if of_pairs.any() else 1)):
        rest = np.array([values[t] - np.tensordot(slopes[t], centred(t), 1) for t in times])
        for t, (layer, _, null) in enumerate(residuals(rest, method, directed, two_mode)):
            fields, kept = centred(t), centred(t)
            if of_pairs.any():
                kept[of_pairs] = _beyond(fields[of_pairs], null if null.any() else flat, seen[t])
            if passes_left:
                slopes[t, of_pairs] += _regress(kept[of_pairs], layer, fields[of_pairs])
                others = np.where(seen[t], values[t], 0) - np.tensordot(slopes[t] * of_pairs, fields, 1)
                slopes[t, ~of_pairs] = _regress(fields[~of_pairs], others)
                continue
            unit = root_mean_square(layer, seen[t]) if common_scale else 1.0
            layers[t], slopes[t] = layer / unit, slopes[t] / unit
            for stack, field in zip(corrected, kept, strict=True):
                stack[t % len(stack)] += field if len(stack) > 1 else field / counts
    for t in times:
        effect = sum(slope * x[t % len(x)] for slope, x in zip(slopes[t], corrected, strict=True))
        if method == "none":
            effect = np.tensordot(slopes[t], centred(t), 1)
        layers[t] = marked(layers[t] + effect, seen[t], two_mode)
    found = given if method == "none" else corrected
    return layers, tuple(
        np.array(
            [marked(*pair, two_mode) for pair in zip(x, seen if len(x) > 1 else [seen.any(0)], strict=True)],
            layers.dtype,
        )
        for x in found
    )


def _check_spread(names: list[str], shares: Float[np.ndarray, " covariate"]) -> None:
    for name, share in zip(names, shares, strict=True):
        if not share > 1e-20:
            raise InputError(
                f"The covariate {name!r} is the same for all pairs of a layer, so the degree correction "
                "removes its whole effect. Leave it out, or use correction='none'."
            )


def _regress(fields: Fields, layer: Layer, whole: Fields | None = None) -> Float[np.ndarray, " covariate"]:
    """Least squares. The step is damped where the fields are a small part of the `whole` covariates."""
    gram = np.tensordot(fields, fields, ((1, 2), (1, 2)))
    if whole is not None:
        gram += OF_NODES * np.tensordot(whole, whole, ((1, 2), (1, 2)))
    unit = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    return np.linalg.lstsq(gram / np.outer(unit, unit), np.tensordot(fields, layer) / unit, 1e-10)[0] / unit


def _beyond(fields: Fields, null: Layer, seen: Mask) -> Fields:
    """What is left of each field after the best u z' + y w' on the observed dyads, where `null` is u w'."""
    if null.shape[1] > null.shape[0]:
        return _beyond(fields.mT, null.T, seen.T).mT
    row, column = np.unravel_index(np.abs(null).argmax(), null.shape)
    u, w = null[:, column] / null[row, column], null[row] / null[row, column]
    ridge = 1e-10 * len(u)  # y + u and z - w give the same matrix
    of_rows, of_columns, link = seen @ w**2 + ridge, u**2 @ seen + ridge, seen * np.outer(u, w)
    y = fields @ w / of_rows
    z = np.linalg.solve(np.diag(of_columns) - link.T / of_rows @ link, (u @ fields - y @ link).T).T
    y -= z @ link.T / of_rows
    return fields - seen * (u[:, None] * z[:, None] + y[..., None] * w)
