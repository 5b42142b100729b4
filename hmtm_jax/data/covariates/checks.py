"""Refusing covariates whose coefficients could not be told apart."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.data.labels import Label
from hmtm_jax.data.layers.checks import ROUNDING
from hmtm_jax.data.layers.covariates import Covariate, Covariates
from hmtm_jax.data.notes import option, quoted, some
from hmtm_jax.errors import InputError

# A covariate is a combination of others if they leave less than this share of its variance.
LEAST_OWN_SHARE = 1e-8


def symmetric(values: Covariate, nodes: Sequence[Label]) -> Covariate:
    """The covariate of an undirected network. A pair may be given in either triangle."""
    with np.errstate(invalid="ignore"):
        apart = np.abs(values - values.mT) > ROUNDING * np.abs(values[np.isfinite(values)]).max(initial=0)
    if apart.any():
        time, row, column = np.unravel_index(apart.argmax(), apart.shape)
        raise InputError(
            f"The network is undirected, but the covariate is {values[time, row, column]:g} from "
            f"{nodes[row]} to {nodes[column]} and {values[time, column, row]:g} back. Make it symmetric, or "
            f"read the network with {option('directed', 'keep')}."
        )
    return np.fmax(values, values.mT)


def check_distinct(covariates: Covariates, observed: Bool[np.ndarray, "time row column"]) -> None:
    """Each must vary among the observed pairs of a layer, in a way that the others do not."""
    scatter, names = _scatter(covariates, observed), list(map(quoted, covariates.names))
    for name, size in zip(names, scatter.diagonal(), strict=True):
        if not size > 0:
            raise InputError(
                f"The covariate {name} is constant over the observed pairs of each layer, so it tells no tie "
                "from another. Leave it out."
            )
    correlation = scatter / np.sqrt(np.outer(scatter.diagonal(), scatter.diagonal()))
    for last in range(1, len(names)):
        weights = np.linalg.solve(correlation[:last, :last], correlation[:last, last])
        if 1 - weights @ correlation[:last, last] < LEAST_OWN_SHARE:
            others = [names[at] for at in np.flatnonzero(np.abs(weights) > np.sqrt(LEAST_OWN_SHARE))]
            raise InputError(
                f"The covariate {names[last]} is collinear with {some(others)}: up to a constant it is a "
                "combination of them, so their effects cannot be told apart. Leave one out."
            )


def _scatter(
    covariates: Covariates, observed: Bool[np.ndarray, "time row column"]
) -> Float[np.ndarray, "covariate covariate"]:
    """Sums of products about each layer's means."""
    scatter = np.zeros((len(covariates.names),) * 2)
    for time in np.flatnonzero(observed.any((1, 2))).tolist():
        values = covariates.layer(time)[:, observed[time]]
        values -= values[:, :1]  # which leaves a constant at exactly zero
        values -= values.mean(1, keepdims=True)
        scatter += values @ values.T
    return scatter
