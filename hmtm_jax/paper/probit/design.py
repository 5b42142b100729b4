"""From binary layers and dyadic covariates to the arrays that the probit sweep reads."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.data import Network
from hmtm_jax.errors import InputError


class Design(NamedTuple):
    """The regression in whitened coordinates, where X'X plus the prior precision is the identity.

    That keeps the coefficient step accurate in float32, whatever the covariates' units and correlation.
    """

    terms: Float[np.ndarray, "term time dyad"]
    prior_precision: Float[np.ndarray, "term term"]
    prior_mean: Float[np.ndarray, " term"]
    to_coefficients: Float[np.ndarray, "term term"]  # back to the intercept and the covariates' own units


def tie_signs(network: Network) -> Float[np.ndarray, "time dyad"]:
    """+1 for a tie, -1 for none and 0 for an unobserved dyad."""
    rows, columns = np.triu_indices(network.n_nodes, 1)
    signs = np.nan_to_num(2 * network.values[:, rows, columns] - 1)
    other = (np.abs(signs) != 1) & ~np.isnan(network.values[:, rows, columns])
    if other.any():
        time, dyad = np.argwhere(other)[0]
        raise InputError(
            f"The probit model needs ties of 0 or 1, and layer {network.times[time]} holds the weight "
            f"{network.values[time, rows[dyad], columns[dyad]]:g}. Read the network with binary=True."
        )
    if not signs.min() < 0 < signs.max():
        raise InputError(
            "The network has no variation: it needs some dyads with a tie and some without. Check the weight "
            "column, the selection and `binary`."
        )
    return signs


def read_covariates(
    covariates: Mapping[str, Any] | None, network: Network, observed: Bool[np.ndarray, "time dyad"]
) -> dict[str, Float[np.ndarray, "time dyad"]]:
    """Each covariate's upper triangles, checked."""
    if covariates is None:
        return {}
    if not isinstance(covariates, Mapping):
        raise InputError("The covariates have no names. Give a dict, such as {'distance': matrix}.")
    names = [str(name) for name in covariates]
    if len({"intercept", *names}) <= len(names):
        raise InputError(f"The covariate names {names} repeat or include 'intercept'. Rename one.")
    return {str(name): _dyads(name, values, network, observed) for name, values in covariates.items()}


def _dyads(
    name: str, values: Any, network: Network, observed: Bool[np.ndarray, "time dyad"]
) -> Float[np.ndarray, "time dyad"]:
    try:
        array = np.asarray(_in_network_order(name, values, network), float)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The covariate {name!r} is not numeric. Give an array of numbers.") from None
    shape = network.values.shape
    if array.shape not in (shape, shape[1:]):
        raise InputError(f"The covariate {name!r} has shape {array.shape}. Give {shape} or {shape[1:]}.")
    rows, columns = np.triu_indices(network.n_nodes, 1)
    upper, lower = (np.broadcast_to(side[..., rows, columns], observed.shape) for side in (array, array.mT))
    if not (np.isfinite(upper[observed]).all() and np.isfinite(lower[observed]).all()):
        raise InputError(
            f"The covariate {name!r} is missing or infinite for an observed dyad. "
            "Fill it in, or mark that dyad as NaN in the network."
        )
    span = np.ptp(upper[observed])
    if np.abs(upper[observed] - lower[observed]).max() > 1e-5 * span:
        raise InputError(f"The covariate {name!r} is not symmetric. Give (i, j) and (j, i) the same value.")
    if span == 0:
        raise InputError(f"The covariate {name!r} is constant. Drop it: the model has an intercept.")
    return np.where(np.isfinite(upper), upper, np.nan)


def _in_network_order(name: str, values: Any, network: Network) -> Any:
    """Match a Network or a labelled DataFrame to the network by label. Plain arrays go by position."""
    if isinstance(values, Network):
        if set(values.nodes) >= set(network.nodes) and values.times == network.times:
            return values.select(nodes=network.nodes).values
    elif hasattr(values, "loc") and hasattr(values, "columns"):
        if set(values.index) & set(values.columns) >= set(network.nodes):
            return values.loc[network.nodes, network.nodes]
    else:
        return values
    raise InputError(
        f"The labels of the covariate {name!r} do not match the network's. Give it the same labels, "
        "or pass a plain array in the order of network.nodes."
    )


def make_design(
    covariates: list[Float[np.ndarray, "time dyad"]],
    observed: Bool[np.ndarray, "time dyad"],
    mean: float,
    variance: float,
) -> Design:
    """With the covariates standardised, the intercept is N(mean, variance) and the rest N(0, variance)."""
    centre = np.array([0.0, *(x[observed].mean() for x in covariates)])
    spread = np.array([1.0, *(x[observed].std() for x in covariates)])
    terms = (np.stack([np.ones(observed.shape), *covariates]) - centre[:, None, None]) / spread[:, None, None]
    gram = terms[:, observed] @ terms[:, observed].T
    if np.linalg.eigvalsh(gram)[0] < 1e-10 * observed.sum():
        raise InputError("One covariate is a linear combination of the others. Drop one of them.")
    root = np.linalg.cholesky(gram + np.eye(len(gram)) / variance)
    whiten = np.linalg.inv(root)
    unstandardise = np.diag(1 / spread)
    unstandardise[0] -= centre / spread
    return Design(
        np.tensordot(whiten, terms, 1), whiten @ whiten.T / variance, mean * root[0], unstandardise @ whiten.T
    )
