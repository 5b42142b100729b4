"""GEXF, with its times. NetworkX's reader drops timestamps and open intervals, and so is not used."""

import datetime
import re
from typing import Any
from xml.etree import ElementTree

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.formats.graphs import (
    ALWAYS,
    Edge,
    Spell,
    column_side,
    graph_table,
    node_names,
    overlap,
)
from hmtm_jax.data.sources.table import Table
from hmtm_jax.errors import InputError

Element = ElementTree.Element
TIME_SET = re.compile(r"<[\[(]")


def gexf_table(text: bytes, options: Options, notes: Notes) -> Table:
    graph = ElementTree.fromstring(text).find("{*}graph")
    if graph is None:
        raise InputError("The file has no <graph> element. Check that it is GEXF.")
    nodes = {node.get("id"): node for node in graph.iterfind(".//{*}node")}
    titles = {kind: _titles(graph, kind) for kind in ("node", "edge")}
    about = {
        name: {"label": node.get("label")}
        | {title: value for title, value, _ in _values(node, titles["node"])}
        for name, node in nodes.items()
    }
    position = {name: at for at, name in enumerate(nodes)}
    edges = []
    for edge in graph.iterfind(".//{*}edge"):
        if unknown := [end for end in (edge.get("source"), edge.get("target")) if end not in position]:
            raise InputError(
                f"An edge names the node {unknown.pop()!r}, which the file does not list. Add it."
            )
        ends = position[edge.get("source")], position[edge.get("target")]
        directed = edge.get("type", graph.get("defaultedgetype")) == "directed"
        edges += [
            Edge(*ends, attributes, directed, spell=spell)
            for attributes, spell in _states(edge, titles["edge"])
        ]
    return graph_table(node_names(about), edges, column_side(about), list(map(_spells, nodes.values())))


def _titles(graph: Element, kind: str) -> dict[Any, Any]:
    declared = graph.iterfind(f"{{*}}attributes[@class='{kind}']/{{*}}attribute")
    titles = {attribute.get("id"): attribute.get("title", "") for attribute in declared}
    return {key: "weight" if title.lower() == "weight" else title for key, title in titles.items()}


def _values(element: Element, titles: dict[Any, Any]) -> list[tuple[Any, Any, Spell]]:
    values = [
        (value.get("for", value.get("id")), value) for value in element.iterfind("{*}attvalues/{*}attvalue")
    ]
    return [(titles.get(key, key), value.get("value"), _spell(value)) for key, value in values]


def _states(edge: Element, titles: dict[Any, Any]) -> list[tuple[dict[str, Any], Spell]]:
    """The edge's attributes in each of its spells. A weight that changes cuts the spells up."""
    values = _values(edge, titles)
    fixed: dict[str, Any] = {
        name: edge.attrib[name] for name in ("weight", "label", "kind") if name in edge.attrib
    }
    fixed |= {title: value for title, value, spell in values if spell == ALWAYS}
    changing = [
        ({"weight": value}, spell) for title, value, spell in values if title == "weight" and spell != ALWAYS
    ]
    states = [
        (fixed | weight, overlap(life, spell))
        for life in _spells(edge)
        for weight, spell in changing or [({}, ALWAYS)]
    ]
    return [(attributes, spell) for attributes, spell in states if spell]


def _spells(element: Element) -> list[Spell]:
    listed = [*element.iterfind("{*}spells/{*}spell"), *element.iterfind("{*}slices/{*}slice")]
    spells = time_set(element.get("timestamps", ""), True) + time_set(element.get("intervals", ""), False)
    return list(map(_spell, listed)) or spells or [_spell(element)]


def time_set(text: str, stamps: bool) -> list[Spell]:
    """Gephi's <[1, 2, 5]> of timestamps, or <[1, 2]; [5, 7)> of intervals."""
    if stamps:
        return [(time, time) for time in map(str.strip, text.strip("<[]> ").split(",")) if time]
    return [
        (_inward(_bound(start), int(left == "(")), _inward(_bound(end), -int(right == ")")))
        for left, start, end, right in re.findall(r"([\[(])([^,]*),([^,]*?)([\])])", text)
    ]


def _spell(element: Element) -> Spell:
    if (stamp := element.get("timestamp")) is not None:
        return stamp, stamp
    return (
        _bound(element.get("start")) or _inward(_bound(element.get("startopen")), 1),
        _bound(element.get("end")) or _inward(_bound(element.get("endopen")), -1),
    )


def _bound(time: str | None) -> str | None:
    return None if time is None or not time.strip() or "inf" in time.lower() else time.strip()


def _inward(time: str | None, sign: int) -> str | None:
    """The nearest time inside a bound that is itself left out: by one, by a day or by a second."""
    if time is None or not sign:
        return time
    try:
        return str(int(float(time)) + sign) if float(time).is_integer() else repr(float(time) + sign * 1e-6)
    except ValueError:
        if ":" not in time:
            return (datetime.date.fromisoformat(time) + datetime.timedelta(days=sign)).isoformat()
        return (datetime.datetime.fromisoformat(time) + datetime.timedelta(seconds=sign)).isoformat()
