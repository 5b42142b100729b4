"""From rows of ties, whatever their source, to a `Network`."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from hmtm_jax.data.assembly.covariates import CovariateColumns, add_columns
from hmtm_jax.data.assembly.finish import finish, report_rare, treat_empty_layers
from hmtm_jax.data.columns.nodes import point_out_lookalikes
from hmtm_jax.data.labels import Label, chosen_nodes
from hmtm_jax.data.layers.forms import AnyLayers, without
from hmtm_jax.data.layers.repeats import list_ties
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import Ties
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, count, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.storage import MISSING_TIES, check_size, stores_sparse
from hmtm_jax.data.times.periods import Periods, place_layers
from hmtm_jax.errors import InputError

# Periods, each with a node that is listed in it.
Members = list[tuple[Int[np.ndarray, " member"], Int[np.ndarray, " member"]]]


def from_rows(
    rows: Rows,
    labels: list[Label],
    n_rows: int | None,
    periods: Periods,
    options: Options,
    notes: Notes,
    members: Members,
    covariates: CovariateColumns | None = None,
) -> Network:
    """In a two-mode network the first `n_rows` labels are the sources, and the others are the targets."""
    kept = _choose_nodes(rows, labels, n_rows, members, options, notes)
    position = np.full(len(labels), -1, dtype=np.int32)
    position[kept] = np.arange(len(kept))
    if not np.array_equal(kept, np.arange(len(labels))):
        rows = replace(rows, source=position[rows.source], target=position[rows.target])
        among_kept = (rows.source >= 0) & (rows.target >= 0)
        if not among_kept.all():
            notes.add(f"Left out {count((~among_kept).sum(), 'row')} with an end that was not kept.")
        rows = rows.keep(among_kept)
    sides = [kept] if n_rows is None else [kept[kept < n_rows], kept[kept >= n_rows]]
    shape = len(sides[0]), len(sides[-1])
    places, times = place_layers(periods, shape, options, notes)
    check_size(len(times), shape, options, len(rows.layer))
    nodes = [labels[at] for at in kept.tolist()]
    for side in (nodes[: shape[0]], nodes[shape[0] :]):
        point_out_lookalikes(side, notes)
    if options.two_mode:
        rows = replace(rows, target=rows.target - shape[0])
    if len(times) > len(places):
        rows = replace(rows, layer=places[rows.layer])
    values = _laid_out(list_ties(rows, (len(times), *shape), options, notes), places, options)
    listed = None
    if isinstance(options.absent, str) and options.absent == "unlisted":
        listed = np.zeros((len(times), len(kept) + 1), dtype=bool)  # the last column takes nodes not kept
        for period, node in members:
            listed[places[period], position[node]] = True
        listed = listed[:, :-1]
    before = times
    if periods.deliberate:  # such a period is there whether or not it has ties
        values, times = treat_empty_layers(values, times, options, notes)
        listed = None if listed is None else listed[[time in times for time in before]]
    network = finish(values, nodes, times, options, notes, listed)
    if covariates:
        place = {time: at for at, time in enumerate(network.times)}
        layer = np.array([place.get(time, -1) for time in before])[rows.layer]
        add_columns(network, replace(rows, layer=layer), covariates)
    return network


def _laid_out(ties: Ties, filled: Int[np.ndarray, " period"], options: Options) -> AnyLayers:
    """The one step in which the two forms part. The layers that are not `filled` had no rows."""
    need = MISSING_TIES if np.isnan(ties.weight.min(initial=0)) else None
    empty = ~np.isin(np.arange(ties.shape[0]), filled)
    tied_cells = int(np.count_nonzero(ties.weight)) * (1 + ties.folded)
    values: AnyLayers
    if stores_sparse(ties.shape, len(ties), tied_cells, options, need):
        values = ties.sparse()
    else:
        values = ties.dense(np.nan if options.unlisted_pairs == "missing" else 0)
        values[empty] = 0
    if options.empty == "missing" and empty.any():
        return without(values, empty[:, None], options.two_mode)
    return values


def _choose_nodes(
    rows: Rows, labels: list[Label], n_rows: int | None, members: Members, options: Options, notes: Notes
) -> Int[np.ndarray, " kept"]:
    kept = np.array(chosen_nodes(labels, options.nodes, options.drop, n_rows), dtype=np.int64)
    if len(kept) < len(labels):
        notes.add(f"Selected {len(kept):,} of {count(len(labels), 'node')}.")
    if options.nodes is None and (options.start is not None or options.end is not None):
        seen = np.zeros(len(labels), dtype=bool)
        for _, node in members:
            seen[node] = True
        if unseen := (~seen[kept]).sum():
            notes.add(f"Left out {count(unseen, 'node')} found only outside the chosen range of time.")
        kept = kept[seen[kept]]
    if options.min_active is not None:
        is_kept = np.isin(np.arange(len(labels)), kept)
        active = _active_layers(rows, is_kept)[kept] >= options.min_active
        report_rare([labels[at] for at in kept[~active]], options, notes)
        kept = kept[active]
    if len(kept) < 2:
        raise InputError(
            f"Only {count(len(kept), 'node')} would be left, and a network needs two. Check the data, "
            f"{option('nodes')}, {option('drop')} and {option('min_active')}."
        )
    return kept


def _active_layers(rows: Rows, is_kept: Bool[np.ndarray, " node"]) -> Int[np.ndarray, " node"]:
    """In how many layers each node has a tie. The rows are used, as the layers may be too large to build."""
    is_tie = (rows.source != rows.target) & is_kept[rows.source] & is_kept[rows.target]
    if rows.weight is not None:
        is_tie &= np.abs(rows.weight) > 0
    offset = rows.layer[is_tie].astype(np.int64) * len(is_kept)
    visits = np.sort(np.concatenate([offset + rows.source[is_tie], offset + rows.target[is_tie]]))
    distinct = visits[np.diff(visits, prepend=-1) > 0]
    return np.bincount(distinct % len(is_kept), minlength=len(is_kept))
