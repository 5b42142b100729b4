"""A graph as a table of its edges, with what it declares about its nodes. NetworkX reads GraphML and GML."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from hmtm_jax.data.labels import Label, distinct_nodes, integers_if_plain, plain_label
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.table import Declared, Table, pandas_table

Spell = tuple[str | None, str | None]  # both ends are included, and None is open
ALWAYS: Spell = (None, None)


class Edge(NamedTuple):
    """The ends are positions among the nodes."""

    source: int
    target: int
    attributes: dict[str, Any]
    directed: bool
    unobserved: bool = False
    spell: Spell = ALWAYS


def positional_names(names: Sequence[Any]) -> list[Label]:
    """For formats that number their nodes from 1, and may name them."""
    plain = [
        at if name is None or name != name else plain_label(name) for at, name in enumerate(names, start=1)
    ]
    return distinct_nodes([name if str(name).strip() else "(unnamed)" for name in plain], Notes())


def node_names(nodes: Mapping[Any, Mapping[str, Any]]) -> list[Label]:
    """A name or label, if each node has its own. Ids such as n0 do not carry over from file to file."""
    for attribute in ("name", "label"):
        names = [node.get(attribute) for node in nodes.values()]
        if all(name not in (None, "") for name in names) and len(set(map(str, names))) == len(names):
            return list(map(plain_label, names))
    return list(map(plain_label, nodes))


def column_side(nodes: Mapping[Any, Mapping[str, Any]]) -> set[int] | None:
    """The second mode, as NetworkX and igraph mark it."""
    for attribute, marks in (("bipartite", {"0", "1", "false", "true"}), ("type", {"false", "true"})):
        sides = [str(plain_label(node.get(attribute))).lower() for node in nodes.values()]
        if set(sides) <= marks and len(set(sides)) == 2:
            return {at for at, side in enumerate(sides) if side in ("1", "true")}
    return None


def overlap(*spells: Spell) -> Spell | None:
    """Times are numbers or ISO 8601 text."""

    def order(time: str) -> tuple[float, str]:
        try:
            return float(time), ""
        except ValueError:
            return 0, time

    start = max((spell[0] for spell in spells if spell[0] is not None), key=order, default=None)
    end = min((spell[1] for spell in spells if spell[1] is not None), key=order, default=None)
    return None if start is not None and end is not None and order(start) > order(end) else (start, end)


def graph_table(
    names: list[Label], edges: list[Edge], columns: set[int] | None, lives: Sequence[list[Spell]] = ()
) -> Table:
    """`columns` are the nodes of the second mode, and `lives` says when each node is present."""
    names = integers_if_plain(names)
    if columns is not None and any((edge.source in columns) == (edge.target in columns) for edge in edges):
        columns = None  # the mark is then an attribute like any other
    if columns is not None:
        edges = [
            edge._replace(source=edge.target, target=edge.source) if edge.source in columns else edge
            for edge in edges
        ]
    present = None
    if any(life != [ALWAYS] for life in lives):
        rows = [(name, *spell) for name, life in zip(names, lives, strict=True) for spell in life]
        present = pd.DataFrame(rows, columns=["node", "start", "end"], dtype=object)
        edges = [part for edge in edges for part in _while_present(edge, lives)]
    ends = pd.DataFrame(
        [(names[edge.source], names[edge.target]) for edge in edges], columns=["source", "target"]
    )
    parts, roles = [ends], {"source": 0, "target": 1}
    if any(edge.spell != ALWAYS for edge in edges):
        parts.append(pd.DataFrame([edge.spell for edge in edges], columns=["start", "end"], dtype=object))
        roles |= {"time": 2, "until": 3}
        if all(edge.spell[0] == edge.spell[1] is not None for edge in edges):
            parts[1] = parts[1][["start"]].set_axis(["time"], axis=1)
            del roles["until"]
    default = {"weight": 1} if any("weight" in edge.attributes for edge in edges) else {}
    parts.append(pd.DataFrame([default | edge.attributes for edge in edges]))
    declared = Declared(
        roles,
        nodes=[name for at, name in enumerate(names) if columns is None or at not in columns],
        column_nodes=None if columns is None else [names[at] for at in sorted(columns)],
        undirected=np.array([not edge.directed for edge in edges], dtype=bool),
        unobserved=np.array([edge.unobserved for edge in edges], dtype=bool),
        present=present,
    )
    return replace(
        pandas_table(pd.concat(parts, axis=1)),
        locate=lambda row: f"the edge {names[edges[row].source]} to {names[edges[row].target]}",
        declared=declared,
    )


def _while_present(edge: Edge, lives: Sequence[list[Spell]]) -> list[Edge]:
    """An edge is there only while both of its nodes are."""
    if None not in edge.spell:
        return [edge]
    spells = [overlap(edge.spell, one, other) for one in lives[edge.source] for other in lives[edge.target]]
    return [edge._replace(spell=spell) for spell in spells if spell]


def networkx_table(graph: Any) -> Table:
    position = {node: at for at, node in enumerate(graph)}
    default, directed = graph.graph.get("edge_default", {}), graph.is_directed()
    edges = [
        Edge(position[one], position[other], default | data, directed)
        for one, other, data in graph.edges(data=True)
    ]
    return graph_table(node_names(graph.nodes), edges, column_side(graph.nodes))


def graphml_table(text: bytes, options: Options, notes: Notes) -> Table:
    """NetworkX drops a graph that lies within a node, so its nodes and edges are moved to the top first."""
    import networkx

    if len(re.findall(rb"<(?:\w+:)?graph[\s>]", text)) > 1:
        root = ElementTree.fromstring(text)
        graph, *others = root.findall("{*}graph")
        if others:
            notes.warn("Only the first of the file's graphs was read. If each is a period, give it a file.")
        for owner in graph.findall(".//{*}graph/.."):
            owner.attrib.pop("yfiles.foldertype", None)
            for inner in owner.findall("{*}graph"):
                graph.extend([*inner.findall("{*}node"), *inner.findall("{*}edge")])
                owner.remove(inner)
        text = ElementTree.tostring(root)
    return networkx_table(networkx.parse_graphml(text, force_multigraph=True))


def gml_table(text: bytes, options: Options, notes: Notes) -> Table:
    """Few writers declare the parallel edges that a series of times needs, and NetworkX insists on it."""
    import networkx

    declared = re.sub(
        r"\bgraph\s*\[", "graph [ multigraph 1", re.sub(r"\bmultigraph\s+\d", "", text.decode()), count=1
    )
    return networkx_table(networkx.parse_gml(declared, label=None))
