"""Covariates from the columns of an edge list, and carrying them to a network that was made from another."""

import numpy as np
import pandas as pd
from jaxtyping import Real

from hmtm_jax.data.labels import Label
from hmtm_jax.data.layers.covariates import Covariate, Covariates, completed, observed_ties
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.network import Network, every_node, notes_of
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.errors import InputError

CovariateColumns = dict[str, Real[np.ndarray, " row"]]

# The axes along which a covariate may prove constant, which then gives it for pairs without a row.
_PATTERNS = {
    (0,): "each pair throughout",
    (2,): "each source in a layer",
    (1,): "each target in a layer",
    (0, 2): "each source throughout",
    (0, 1): "each target throughout",
}


def add_columns(network: Network, rows: Rows, columns: CovariateColumns) -> None:
    """Give a newly read network its covariates. The rows are numbered as its layers and nodes are."""
    notes, observed = notes_of(network), observed_ties(network.values, network.two_mode)
    remedy = (
        f"Give it in those rows. If pairs without a row were not observed, give "
        f"{option('unlisted_pairs', 'missing')}; if they are zeros, add their rows, or give fit the "
        "covariate as a table of its own."
    )
    found = []
    for name, column in columns.items():
        values = _by_cell(name, column if rows.origin is None else column[rows.origin], rows, network, notes)
        values = _filled(name, values, observed, network.two_mode, notes)
        found.append(completed(name, values, observed, every_node(network), network.times, remedy))
    network.covariates = Covariates(tuple(columns), tuple(found))
    notes.add(f"Covariates: {some(list(map(quoted, columns)), 12)}.")
    network.notes, network.warnings = tuple(notes.sentences), tuple(notes.warnings)


def _by_cell(name: str, column: np.ndarray, rows: Rows, network: Network, notes: Notes) -> Covariate:
    """The mean over each cell's rows, and NaN where it has none."""
    source, target, is_undirected = rows.source, rows.target, not (network.directed or network.two_mode)
    if is_undirected:
        source, target = np.minimum(source, target), np.maximum(source, target)
    kept = (rows.layer >= 0) & (network.two_mode | (source != target))
    cells = np.ravel_multi_index((rows.layer[kept], source[kept], target[kept]), network.values.shape)
    found = pd.Series(column[kept], dtype=float).groupby(cells).agg(["min", "max", "mean"])
    if (differs := found["max"] > found["min"]).any():
        notes.warn(
            f"The covariate {quoted(name)} differs between rows of one pair in one layer, and was averaged."
            + f" If it depends on the direction, give {option('directed', 'keep')}." * is_undirected
        )
    values = np.full(network.values.shape, np.nan)
    values.flat[found.index.to_numpy()] = found["mean"].where(differs, found["max"]).to_numpy()
    return np.fmax(values, values.mT) if is_undirected else values


def _filled(name: str, values: Covariate, observed: np.ndarray, two_mode: bool, notes: Notes) -> Covariate:
    """Fill the gaps by each pattern that the rows show and nowhere contradict."""

    def fill(known: Covariate, pattern: str) -> Covariate:
        if (observed & np.isnan(values) & ~np.isnan(known)).any():
            notes.add(f"The covariate {quoted(name)} is the same for {pattern}, which filled its gaps.")
        return np.where(np.isnan(values), known, values)

    for axes, pattern in _PATTERNS.items():
        if not (observed & np.isnan(values)).any():
            break
        highest, lowest = (end.reduce(values, axes, keepdims=True) for end in (np.fmax, np.fmin))
        if (~np.isnan(values)).sum(axes).max() > 1 and not (highest > lowest).any():
            values = fill(highest, pattern)
        if not two_mode and (values == values.mT).any() and not (values > values.mT).any():
            values = fill(values.mT, "both directions of a pair")
    return values


def carried(old: Network, new: Network, options: Options) -> Covariates | None:
    """The covariates of `old` for the nodes and layers that `new` kept of it."""
    if old.covariates is None:
        return None
    is_fixed = all(len(values) == 1 for values in old.covariates.values)
    if not is_fixed and any(x is not None for x in (options.every, options.date_format, options.time_unit)):
        raise InputError(
            "The layers of a Network cannot be regrouped, as its covariates vary in time. Read its source "
            f"again with {option('every')}."
        )

    def among(labels: list[Label] | None, kept: list[Label] | None, first: int = 0) -> list[int]:
        position = {label: at for at, label in enumerate(labels or [], first)}
        return [position[label] for label in kept or []]

    nodes = among(old.nodes, new.nodes) + among(old.column_nodes, new.column_nodes, old.n_nodes)
    return old.covariates.select([] if is_fixed else among(old.times, new.times), nodes, old.two_mode)
