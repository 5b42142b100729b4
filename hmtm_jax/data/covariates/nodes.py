"""A covariate of nodes, turned into one of pairs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from hmtm_jax.data.covariates.matching import as_numbers, as_pandas, places, shares_labels
from hmtm_jax.data.labels import Label
from hmtm_jax.data.layers.covariates import Covariate
from hmtm_jax.data.network import Network, every_node
from hmtm_jax.data.notes import quoted, some
from hmtm_jax.data.sources.names import TIME_NAMES, plain_name
from hmtm_jax.data.sources.objects import is_xarray
from hmtm_jax.errors import InputError

ROLES = ("sender", "receiver", "sum", "difference", "match")
_SYNONYMS = {"row": "sender", "column": "receiver"}


def node_covariate(role: str, given: Any, network: Network) -> Covariate:
    """x_i, x_j, x_i + x_j, |x_i - x_j|, or whether x_i equals x_j. NaN where a node has no value."""
    if (role := _SYNONYMS.get(role, role)) not in ROLES:
        raise InputError(f"The role {quoted(role)} is not known. Use one of {', '.join(ROLES)}.")
    if role in ("sender", "receiver") and not (network.directed or network.two_mode):
        raise InputError(f"An undirected tie has no {role}. Use the role 'sum', 'difference' or 'match'.")
    _, n_rows, n_columns = network.values.shape
    sides = {"sender": network.nodes, "receiver": network.column_nodes or network.nodes}
    held = _by_node(given, sides.get(role) or every_node(network), network.times)
    if role == "match":
        category = pd.factorize(held.ravel())[0].reshape(held.shape)
        values = np.where(category < 0, np.nan, category)
    else:
        values = as_numbers(pd.DataFrame(held))
    first, second = values[:, :n_rows, None], values[:, None, -n_columns:]
    if role in sides:
        return np.broadcast_to(first if role == "sender" else second, (len(values), n_rows, n_columns))
    if role == "sum":
        return first + second
    return np.abs(first - second) if role == "difference" else 1 - np.abs(np.sign(first - second))


def _by_node(given: Any, nodes: Sequence[Label], times: Sequence[Label]) -> Shaped[np.ndarray, "#time node"]:
    given = as_pandas(given.to_pandas() if is_xarray(given) and given.indexes else given)
    if isinstance(given, Mapping):
        given = (
            pd.DataFrame(given) if any(map(pd.api.types.is_list_like, given.values())) else pd.Series(given)
        )
    if isinstance(given, pd.DataFrame):
        given = _wide(given, nodes, times)
    if isinstance(given, pd.Series):
        return given.to_numpy()[None, places(given.index, nodes, "node")]
    if isinstance(given, pd.DataFrame):
        return given.iloc[
            places(given.index, times, "layer"), places(given.columns, nodes, "node")
        ].to_numpy()
    values = np.asarray(given, object if isinstance(given, list | tuple) else None)
    if values.shape not in ((len(nodes),), (len(times), len(nodes))):
        raise InputError(
            f"It has the shape {values.shape}. Give one value for each of the {len(nodes)} nodes, or an "
            f"array of shape {len(times), len(nodes)}, or a Series or dict by node."
        )
    return values.reshape(-1, len(nodes))


def _wide(frame: pd.DataFrame, nodes: Sequence[Label], times: Sequence[Label]) -> pd.DataFrame | pd.Series:
    """A row for each time and a column for each node, or a Series by node."""
    if frame.shape[1] == 1:
        return frame.iloc[:, 0]
    for turned in (frame, frame.T):
        if shares_labels(turned.columns, nodes) and shares_labels(turned.index, times):
            return turned
    timed = [title for title in frame.columns if plain_name(title) in TIME_NAMES]
    others = [title for title in frame.columns if title not in timed]
    if len(others) != 2 or len(timed) > 1 or not frame.columns.is_unique:
        raise InputError(
            f"Its columns are {some(list(frame.columns))}. Give a table of times by nodes, labelled as the "
            "network is, or one with the columns node, the value and, if it varies, time."
        )
    frame = frame.drop_duplicates()
    if frame.duplicated([*timed, others[0]]).any():
        raise InputError(
            "It has different values for one node. Give each node one row, or one in each layer with a "
            "column named time."
        )
    if timed:
        return frame.pivot(index=timed[0], columns=others[0], values=others[1])
    return frame.set_index(others[0])[others[1]]
