"""From covariates as a user holds them to `Covariates` that are aligned to a network."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from hmtm_jax.data.covariates.checks import check_distinct, symmetric
from hmtm_jax.data.covariates.nodes import node_covariate
from hmtm_jax.data.covariates.pairs import pair_covariate
from hmtm_jax.data.layers.covariates import Covariate, Covariates, completed, observed_ties
from hmtm_jax.data.network import Network, as_dense, every_node
from hmtm_jax.data.notes import option, quoted
from hmtm_jax.data.options import listed
from hmtm_jax.data.reader import read
from hmtm_jax.errors import InputError

__all__ = ["Covariates", "align_covariates", "read_with_covariates"]


def read_with_covariates(data: Any, given: Any) -> Network:
    """`read`, with `given` among the network's covariates. Names alone are columns of an edge list."""
    if isinstance(given, list | tuple) and not given:
        given = None
    if isinstance(given, str | list | tuple) and all(isinstance(name, str) for name in listed(given)):
        if isinstance(data, Network):
            raise InputError(
                f"A Network no longer has its table's columns. Name them with {option('covariates')} on "
                "reading it, or give a dict such as {'distance': x}."
            )
        data, given = read(data, covariates=given), None
    network = read(data)
    if isinstance(given, Mapping | Covariates) and given:
        network = as_dense(network, "A covariate")
    if (covariates := align_covariates(network, given)) is not network.covariates:
        network = copy.copy(network)
        network.covariates = covariates
    return network


def align_covariates(network: Network, given: Any = None) -> Covariates | None:
    """The network's own covariates and those `given`, checked. A given one replaces its namesake.

    Args:
        given: A dict of name: covariate. A covariate of pairs is an array shaped like one layer or like all,
            or a labelled table. One of nodes is (role, values), with the role "sender", "receiver", "sum",
            "difference" or "match".

    Raises:
        InputError: A covariate is misaligned, incomplete, constant, or a combination of the others.
    """
    if not (given is None or isinstance(given, Mapping | Covariates)):
        raise InputError(
            f"covariates must be a dict such as {{'distance': x}}, not a {type(given).__name__}. Give each "
            "covariate a name."
        )
    if not (named := _by_name(network.covariates) | _by_name(given)):
        return None
    observed = observed_ties(network.values, network.two_mode)
    covariates = Covariates(tuple(named), tuple(_aligned(*one, network, observed) for one in named.items()))
    check_distinct(covariates, observed)
    return covariates


def _by_name(given: Mapping | Covariates | None) -> dict[str, Any]:
    if isinstance(given, Covariates):
        return dict(zip(given.names, given.values, strict=True))
    return {str(name): values for name, values in (given or {}).items()}


def _aligned(name: str, given: Any, network: Network, observed: np.ndarray) -> Covariate:
    is_of_nodes = isinstance(given, tuple | list) and len(given) == 2 and isinstance(given[0], str)
    try:
        if is_of_nodes:
            values = node_covariate(given[0], given[1], network)
        else:
            values = pair_covariate(name, given, network)
        if not (network.directed or network.two_mode):
            values = symmetric(values, network.nodes)
    except InputError as error:
        raise InputError(f"The covariate {quoted(name)} cannot be used. {error}") from None
    remedy = "Fill it in, or leave those nodes or layers out, or mark those ties as unobserved (NaN)."
    return completed(name, values, observed, every_node(network), network.times, remedy)
