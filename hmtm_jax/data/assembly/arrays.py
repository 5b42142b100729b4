"""From an array, with or without labels, to a `Network`."""

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.assembly.covariates import carried
from hmtm_jax.data.assembly.finish import finish, report_rare, treat_empty_layers
from hmtm_jax.data.assembly.matrices import names_for_columns
from hmtm_jax.data.assembly.sparse_matrices import checked_matrices, need_of, one_mode
from hmtm_jax.data.columns.codes import MOST_VALUES, hide_codes, point_out_codes
from hmtm_jax.data.labels import checked_labels, plain_label
from hmtm_jax.data.layers.checks import Layers, find_time_axis, refuse_diagonal
from hmtm_jax.data.layers.directions import combine_two, point_out_asymmetry
from hmtm_jax.data.layers.forms import AnyLayers, merged, some_layers, some_nodes, tied_nodes
from hmtm_jax.data.network import (
    Network,
    as_dense,
    every_node,
    kind_options,
    layers_of,
    make_network,
    notes_of,
)
from hmtm_jax.data.notes import Notes, option, quoted
from hmtm_jax.data.options import ARRAY, Options
from hmtm_jax.data.sources.stack import Labels, Stack, float_array
from hmtm_jax.data.storage import refuse_sparse
from hmtm_jax.data.times.moments import label_times
from hmtm_jax.data.times.periods import assign_periods
from hmtm_jax.errors import InputError
from hmtm_jax.stacks import SparseStack


def from_stack(stack: Stack, options: Options, notes: Notes) -> Network:
    options.check_applies_to(ARRAY)
    layers: AnyLayers
    if isinstance(stack.values, SparseStack):
        axis, layers = 0, stack.values
    else:
        array = float_array(stack.values)
        axis = find_time_axis(array, _given_axis(stack, options), options, notes, stack.usual_axis)
        layers = np.moveaxis(array, axis, 0)
    rows, columns = (labels for at, labels in enumerate(stack.axis_labels) if at != axis)
    nodes = stack.nodes or rows or (None if options.two_mode else columns)
    times = numeric_if_possible(stack.times or stack.axis_labels[axis])
    if isinstance(layers, SparseStack):
        names = checked_labels(nodes, layers.shape[1], "nodes"), checked_labels(times, len(layers), "layers")
        layers = checked_matrices(layers, names, options, notes)
    else:
        layers = hide_codes(layers, options, notes)
        point_out_codes(_some_weights(layers, options), options, notes)
        if not options.two_mode:
            aligned = _align_columns(layers, rows, names_for_columns(rows, columns), notes)
            layers = _one_mode(aligned, options, notes)
    network = Network(
        layers,
        nodes,
        times,
        time_axis=0,
        directed=options.directed == "keep",
        two_mode=bool(options.two_mode),
        column_nodes=(stack.column_nodes or columns) if options.two_mode else None,
        notes=notes.sentences,
        warnings=notes.warnings,
    )
    network.max_gb = options.max_gb
    return _adjusted(_in_order_of_time(network), options)


def _some_weights(layers: Layers, options: Options) -> Any:
    """Evenly spaced ties, with the extremes of each layer. A code on the diagonal does no harm."""
    ties = np.ones(layers.shape[1:], dtype=bool) if options.two_mode else ~np.eye(layers.shape[1], dtype=bool)
    step = 1 + layers.size // MOST_VALUES
    found = [np.empty(0)]
    for at, weights in enumerate(layer[ties] for layer in layers):
        found.append(weights[at % step :: step].copy())
        if step > 1 and len(weights):
            found.append(np.array([np.fmin.reduce(weights), np.fmax.reduce(weights)]))
    return np.concatenate(found)


def _one_mode(layers: Layers, options: Options, notes: Notes) -> Layers:
    """Apply `self_loops` and `directed`."""
    if options.self_loops == "error" and (np.abs(np.diagonal(layers, axis1=1, axis2=2)) > 0).any():
        refuse_diagonal()
    if options.directed == "keep":
        return layers
    if _is_one_triangle(layers):
        notes.add("Each pair is given in one triangle only, and was copied to the other.")
        return np.fmax(layers, layers.mT)
    if options.directed in ("auto", "error"):
        return layers
    notes.add(f"The two directions of each pair were combined by {option('directed', options.directed)}.")
    point_out_asymmetry(layers, notes)
    return combine_two(layers, layers.mT, options.directed)


def _is_one_triangle(layers: Layers) -> bool:
    """Whether some pairs are observed, but none in both directions."""
    some_seen = False
    for layer in layers:
        seen = ~np.isnan(layer)
        np.fill_diagonal(seen, False)
        if (seen & seen.T).any():
            return False
        some_seen |= bool(seen.any())
    return some_seen


def from_network(network: Network, options: Options) -> Network:
    """A `Network` keeps its kind, unless `directed` says otherwise."""
    options.check_applies_to(ARRAY)
    if options.time_axis not in (None, 0):
        raise InputError("A Network always has time first. Leave out time_axis.")
    if options.two_mode not in (None, network.two_mode):
        raise InputError(
            f"A Network cannot change its modes. Read its source again with {option('two_mode')}."
        )
    given, options = (
        network,
        replace(options, two_mode=network.two_mode, max_gb=options.max_gb or network.max_gb),
    )
    if options.max_gb != network.max_gb and network.sparse:
        network = copy.copy(network)
        network.max_gb = options.max_gb
    if options.directed == "auto" and network.directed:
        options = replace(options, directed="keep")
    if network.directed != (options.directed == "keep") or options.missing is not None:
        network = _recast(network, options)
    if (network := _adjusted(network, options)) is not given:
        network.covariates = carried(given, network, options)
    return network


def _recast(network: Network, options: Options) -> Network:
    """Apply `missing` and `directed`."""
    if isinstance(network.stack, SparseStack) and (need := need_of(network.stack.ties.data, options)):
        network = refuse_sparse(need) if options.sparse else as_dense(network, need[0])
    layers, notes = layers_of(network), notes_of(network)
    if isinstance(layers, SparseStack):
        hide_codes(layers.ties.data, options, notes)
        layers = (
            layers if network.two_mode else one_mode(layers, (network.nodes, network.times), options, notes)
        )
    else:
        layers = hide_codes(layers, options, notes)
        layers = layers if network.two_mode else _one_mode(layers, options, notes)
    return make_network(layers, every_node(network), network.times, options, notes)


def _adjusted(network: Network, options: Options) -> Network:
    """Apply the options that still have a meaning once there are layers."""
    if options.every is not None or options.date_format is not None or options.time_unit is not None:
        network = _rebinned(network, options)
    if any(choice is not None for choice in (options.nodes, options.drop, options.start, options.end)):
        network = network.select(options.nodes, options.drop, options.start, options.end)
    values, nodes, times, notes = layers_of(network), every_node(network), network.times, notes_of(network)
    if options.min_active is not None:
        active = tied_nodes(values, options.two_mode).sum(axis=0) >= options.min_active
        report_rare([node for node, kept in zip(nodes, active, strict=True) if not kept], options, notes)
        values = some_nodes(values, np.flatnonzero(active).tolist(), options.two_mode)
        nodes = [node for node, kept in zip(nodes, active, strict=True) if kept]
    values, times = treat_empty_layers(values, times, options, notes)
    unchanged = values is layers_of(network) and options.absent is None and options.present is None
    if unchanged and not options.binary and not options.log:
        return network
    return finish(values, nodes, times, options, notes)


def _given_axis(stack: Stack, options: Options) -> Any:
    axis = options.time_axis
    if axis is None:
        return stack.known_axis
    if axis in stack.axis_names:
        return stack.axis_names.index(axis)
    return int(axis) if isinstance(axis, str) and re.fullmatch(r"-?\d", axis) else axis


def _align_columns(layers: Layers, rows: Labels, columns: Labels, notes: Notes) -> Layers:
    if rows is None or columns is None or rows == columns:
        return layers
    if len(set(rows)) == len(rows) and set(rows) == set(columns):
        notes.add("The columns were put in the order of the rows.")
        return layers[:, :, pd.Index(columns).get_indexer(rows)]
    row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
    raise InputError(
        f"The rows and columns of the layers have different labels, such as {quoted(row)} and "
        f"{quoted(column)}. If they are two kinds of node, give {option('two_mode', True)}; if "
        f"one of them is time, name it with {option('time_axis')}."
    )


def numeric_if_possible(times: Labels) -> Labels:
    """R and MATLAB store labels as text, so "1946" stands for 1946."""
    if times and all(
        isinstance(time, str) and re.fullmatch(r"\s*-?\d{1,15}(\.\d+)?\s*", time) for time in times
    ):
        numbers = [plain_label(float(time)) for time in times]
        return numbers if len(set(numbers)) == len(times) else times
    return times


def _in_order_of_time(network: Network) -> Network:
    """Text labels that read as dates or numbered names are sorted as such. Other text keeps its order."""
    if not isinstance(network.times[0], str):
        return network
    try:
        order = np.argsort(label_times(network.times, Options(), Notes()).moments, kind="stable")
    except InputError:
        return network
    if (np.diff(order) > 0).all():
        return network
    notes = notes_of(network)
    notes.add("The layers were put in chronological order.")
    times = [network.times[at] for at in order]
    return make_network(
        some_layers(layers_of(network), order), every_node(network), times, kind_options(network), notes
    )


def _rebinned(network: Network, options: Options) -> Network:
    notes = notes_of(network)
    times = label_times(network.times, options, notes)
    periods = assign_periods(times, replace(options, start=None, end=None), notes)
    by_time = np.argsort(times.moments, kind="stable")
    groups = np.split(by_time, np.flatnonzero(np.diff(periods.layer[by_time])) + 1)
    if len(groups) < network.n_layers:
        if options.repeats == "error":
            raise InputError(
                f"Several layers fall in one period. Give {option('repeats', 'sum')} or another rule."
            )
        notes.add(
            f"{network.n_layers:,} layers were merged into {len(groups):,} by "
            f"{option('repeats', options.repeats)}."
        )
    values = merged(layers_of(network), groups, options.repeats)
    labels = periods.labels(periods.starts)
    return make_network(values, every_node(network), labels, options, notes)
