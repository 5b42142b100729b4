"""From a series of NetworkX graphs to a `Network`."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hmtm_jax.data.assembly.ties import from_rows
from hmtm_jax.data.columns.codes import hide_codes, point_out_codes
from hmtm_jax.data.labels import Label, checked_labels, distinct_times, label_text, plain_label
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.network import Network
from hmtm_jax.data.notes import Notes, count, option, quoted
from hmtm_jax.data.options import GRAPHS, Options
from hmtm_jax.data.times.moments import times_in_order
from hmtm_jax.data.times.periods import assign_periods
from hmtm_jax.errors import InputError


def from_graphs(graphs: list[Any], keys: list[Any] | None, options: Options, notes: Notes) -> Network:
    """Each edge is a row. `weight` names the edge attribute, and an edge without it counts as 1."""
    replace(options, weight=None).check_applies_to(GRAPHS)
    labels = distinct_times(checked_labels(keys, len(graphs), "layers"))
    times = times_in_order(labels, options, notes)
    periods = assign_periods(times, options, notes)
    nodes, n_rows = _sorted_nodes(graphs), None
    if options.two_mode:
        columns = _column_nodes(graphs)
        nodes, n_rows = sorted(nodes, key=columns.__contains__), len(nodes) - len(columns)
    position = {node: at for at, node in enumerate(nodes)}
    edges = _edges(graphs, labels, position, options)
    graph, source, target = (np.array([edge[at] for edge in edges], dtype=np.int64) for at in range(3))
    notes.add(f"Read {count(len(graphs), 'graph')} with {count(len(edges), 'edge')}.")

    def locate(row: int) -> str:
        return (
            f"the edge {nodes[source[row]]} to {nodes[target[row]]} of graph {label_text(labels[graph[row]])}"
        )

    weight = hide_codes(np.array([edge[3] for edge in edges], dtype=np.float64), options, notes)
    point_out_codes(weight, options, notes)
    rows = Rows(periods.layer[graph], source, target, weight, times.moments[graph], locate)
    members = [
        (np.full(len(one), layer), np.array([position[node] for node in one], dtype=np.int64))
        for one, layer in zip(graphs, periods.layer, strict=True)
        if layer >= 0
    ]
    if options.absent is None and options.present is None and any(len(one) < len(nodes) for one in graphs):
        notes.add(
            f"A node that a graph lacks has no ties there; {option('absent', 'unlisted')} marks it absent."
        )
    # The limit on unbinned layers is there to catch raw timestamps, which graphs are not.
    periods = replace(periods, deliberate=True)
    names = [plain_label(node) for node in nodes]
    return from_rows(rows.keep(rows.layer >= 0), names, n_rows, periods, options, notes, members)


def _sorted_nodes(graphs: list[Any]) -> list[Any]:
    nodes = list(dict.fromkeys(node for graph in graphs for node in graph))
    try:
        return sorted(nodes)
    except TypeError:
        return sorted(nodes, key=str)


def _column_nodes(graphs: list[Any]) -> set[Any]:
    """By the attribute "bipartite", as NetworkX has it, or else the nodes at which edges end."""
    columns = {node for graph in graphs for node, side in graph.nodes(data="bipartite") if side}
    columns = columns or {edge[1] for graph in graphs if graph.is_directed() for edge in graph.edges}
    for one, other, *_ in (edge for graph in graphs for edge in graph.edges):
        if (one in columns) == (other in columns):
            raise InputError(
                f"The edge {one} to {other} does not join two modes. Give each node the attribute "
                f"'bipartite', 0 for rows and 1 for columns, or leave out {option('two_mode')}."
            )
    return columns


def _edges(
    graphs: list[Any], labels: list[Label], position: dict[Any, int], options: Options
) -> list[tuple[int, int, int, float]]:
    attribute = "weight" if options.weight is None else options.weight
    unweighted = attribute is False or attribute == "none"
    edges, has_attribute = [], False
    for at, graph in enumerate(graphs):
        for one, other, attributes in graph.edges(data=True):
            has_attribute |= attribute in attributes
            value = 1 if unweighted else attributes.get(attribute, 1)
            if (weight := _weight(value)) is None:
                raise InputError(
                    f"The edge {one} to {other} of graph {label_text(labels[at])} has the weight "
                    f"{quoted(value)}. Give a finite number, or NaN if it is unobserved."
                )
            ends = position[one], position[other]
            if options.two_mode or not graph.is_directed():
                ends = min(ends), max(ends)
                # Rules for combining directions would otherwise take the unlisted one as zero.
                if options.directed in ("keep", "mean", "max", "min") and one != other:
                    edges.append((at, ends[1], ends[0], weight))
            edges.append((at, *ends, weight))
    if options.weight is not None and not unweighted and not has_attribute:
        raise InputError(f"No edge has the attribute {quoted(attribute)}. Check {option('weight')}.")
    return edges


def _weight(value: Any) -> float | None:
    try:
        weight = math.nan if value is None else float(value)
    except (TypeError, ValueError):
        return None
    return None if math.isinf(weight) else weight
