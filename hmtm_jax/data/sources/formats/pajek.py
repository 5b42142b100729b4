"""Pajek networks. NetworkX's reader drops their times, modes and lists of arcs, and so is not used."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from hmtm_jax.data.limits import check_layers
from hmtm_jax.data.notes import Notes, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.formats.graphs import ALWAYS, Edge, Spell, graph_table, positional_names
from hmtm_jax.data.sources.table import Table
from hmtm_jax.data.sources.variables import Stored, find_network
from hmtm_jax.errors import InputError

_TIMES = re.compile(r"\[([-\d*,\s]+)\]\s*$")
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_TIES = ("*arcs", "*edges", "*arcslist", "*edgeslist", "*matrix")

Line = tuple[int, list[str], list[Spell]]  # its number, its words and its times


def pajek_table(text: bytes, options: Options, notes: Notes) -> Any:
    """A project file holds several networks, which are periods if their names are numbered."""
    networks: list[tuple[str, list[Line]]] = []
    for line in _lines(text):
        if line[1][0].lower() == "*network":
            networks.append((" ".join(line[1][1:]), []))
        elif line[1][0].lower() in ("*partition", "*vector", "*permutation", "*cluster", "*hierarchy"):
            networks.append(("", [line]))
        else:
            networks = networks or [("", [])]
            networks[-1][1].append(line)
    networks = [(name, lines) for name, lines in networks if lines and lines[0][1][0].lower() == "*vertices"]
    timed = [(name, lines) for name, lines in networks if any(line[2] != [ALWAYS] for line in lines)]
    if len(timed) == 1 and options.variable is None:
        networks = timed
    if len(networks) == 1:
        return _table(networks[0][1], options, notes)
    variables = {
        name: Stored(partial(_table, lines, options, notes), is_graph=True) for name, lines in networks
    }
    if len(variables) < len(networks):
        raise InputError("Several networks in the file have one name. Name each by its period.")
    return find_network(dict(variables), options, notes)


def _lines(text: bytes) -> Iterator[Line]:
    for number, line in enumerate(text.decode().splitlines(), start=1):
        spells = [ALWAYS]
        if times := _TIMES.search(line):
            bounds = [
                [None if end == "*" else end for end in part.split("-")]
                for part in "".join(times[1].split()).split(",")
            ]
            line, spells = line[: times.start()], [(ends[0], ends[-1]) for ends in bounds]
        words = [bare or in_quotes for in_quotes, bare in _WORD.findall(line)]
        if words and not words[0].startswith("%"):
            yield number, words, spells


def _table(lines: list[Line], options: Options, notes: Notes) -> Table:
    size, n_rows = (*map(int, lines[0][1][1:3]), 0)[:2]
    check_layers(1, (size, 1), options.max_gb)
    names: list[Any] = [None] * size
    lives, edges = [[ALWAYS]] * size, []
    section, relation, row = "*vertices", {}, 0

    def node(word: str | int) -> int:
        if not 1 <= int(word) <= size:
            raise ValueError
        return int(word) - 1

    for number, words, spells in lines[1:]:
        try:
            if words[0].startswith("*"):
                section, row = words[0].lower(), 0
                if section not in _TIES:
                    raise ValueError
                relation = {"relation": words[-1].lstrip(":")} if words[1:] and words[1][0] == ":" else {}
            elif section == "*vertices":
                names[node(words[0])], lives[node(words[0])] = words[1] if words[1:] else None, spells
            else:
                own = {"relation": words.pop(0)[:-1]} if words[0].endswith(":") else relation
                row += 1
                edges += [
                    Edge(node(one), node(other), own | weight, "edges" not in section, spell=spell)
                    for one, other, weight in _ties(section, words, row, n_rows)
                    for spell in spells
                ]
        except (ValueError, IndexError):
            raise InputError(
                f"In line {number}, {quoted(' '.join(words))} is not a vertex, an arc or an edge of a Pajek "
                f"network of {size} vertices. Correct it, or save the network with its times in brackets."
            ) from None
    relations = list(dict.fromkeys(edge.attributes.get("relation") for edge in edges))
    if len(relations) > 1 and options.time != "relation":
        notes.warn(
            f"The ties of several relations were added up: {some(relations)}. If each is a period, give "
            f"{option('time', 'relation')}; otherwise save the one that you need."
        )
    return graph_table(positional_names(names), edges, set(range(n_rows, size)) if n_rows else None, lives)


def _ties(section: str, words: list[str], row: int, n_rows: int) -> list[tuple[Any, Any, dict[str, float]]]:
    if section == "*matrix":
        weights = enumerate(map(float, words), start=n_rows + 1)
        return [(row, column, {"weight": weight}) for column, weight in weights if weight]
    if section.endswith("list"):
        return [(words[0], other, {}) for other in words[1:]]
    has_weight = len(words) > 2 and not words[2][0].isalpha()
    return [(words[0], words[1], {"weight": float(words[2])} if has_weight else {})]
