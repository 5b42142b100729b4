"""R files. rdata parses them; its converter is not used, as it drops the attributes that give the meaning."""

import warnings
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.formats.graphs import Edge, graph_table, positional_names
from hmtm_jax.data.sources.stack import Stack, labelled_stack
from hmtm_jax.data.sources.table import Table
from hmtm_jax.data.sources.variables import Stored, Tree, find_network
from hmtm_jax.errors import InputError

_NA_INTEGER64 = np.iinfo(np.int64).min


class _R:
    """A parsed R object."""

    def __init__(self, parsed: Any) -> None:
        self.parsed = parsed.referenced_object or parsed
        self.type = self.parsed.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "_R"]:
        return _R(self.parsed.attributes).fields if self.parsed.attributes else {}

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].vector.tolist() if name in self.attributes else []

    @property
    def items(self) -> list["_R"]:
        return list(map(_R, self.parsed.value)) if self.type == "VEC" else []

    @cached_property
    def fields(self) -> dict[str, "_R"]:
        """The items of a named list, or of a list of pairs."""
        if self.type == "VEC":
            return dict(zip(self.attribute("names"), self.items, strict=False))
        fields, pair = {}, self
        while pair.type == "LIST":
            fields[_text(_R(pair.parsed.tag).parsed.value)] = _R(pair.parsed.value[0])
            pair = _R(pair.parsed.value[1])
        return fields

    @property
    def vector(self) -> Any:
        """The stored values, with NaN or None for NA."""
        if self.type == "STR":
            return np.array(list(map(_text, self.parsed.value)), dtype=object)
        if self.type not in ("LGL", "INT", "REAL", "CPLX"):
            return np.array([])
        values = self.parsed.value
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)

    @property
    def scalar(self) -> Any:
        values = _column(self)
        return values.iloc[0] if len(values) == 1 else None


def _text(characters: Any) -> Any:
    from rdata.conversion import convert_char

    text = convert_char(characters.referenced_object or characters, default_encoding="utf-8")
    return text.decode("cp1252", errors="replace") if isinstance(text, bytes) else text


def read_r(path: Path, options: Options, notes: Notes) -> Any:
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        root = _R(rdata.parser.parse_file(path).object)
        return find_network(_tree(root, notes), options, notes, named=root.type == "LIST")


def _tree(item: _R, notes: Notes) -> Tree:
    classes = item.attribute("class")
    if "data.frame" in classes:
        return Stored(partial(_frame, item, notes), columns=tuple(item.attribute("names")))
    if "network" in classes or "igraph" in classes:
        return Stored(partial(_network if "network" in classes else _igraph, item), is_graph=True)
    if item.type == "S4" and "Dim" in item.attributes:
        return Stored(partial(_matrix, item), tuple(item.attribute("Dim")))
    if item.type == "LIST" or (
        item.type == "VEC" and all(item.fields) and 0 < len(item.fields) == len(item.items)
    ):
        return {name: _tree(part, notes) for name, part in item.fields.items()}
    if item.type == "VEC":
        return [_tree(part, notes) for part in item.items]
    return Stored(partial(_array, item), tuple(map(int, item.attribute("dim"))))


def _column(item: _R) -> pd.Series:
    """A vector, as its class has it."""
    values, classes = item.vector, item.attribute("class")
    if "POSIXlt" in classes:
        parts = {name: part.vector for name, part in item.fields.items()}
        clock = {"day": parts["mday"], "hour": parts["hour"], "minute": parts["min"], "second": parts["sec"]}
        return pd.to_datetime(pd.DataFrame({"year": parts["year"] + 1900, "month": parts["mon"] + 1} | clock))
    if item.type == "VEC":
        return pd.Series([part.scalar for part in item.items])
    if "factor" in classes:
        levels = np.array([None, *item.attribute("levels")], dtype=object)
        return pd.Series(levels[np.nan_to_num(values).astype(int)])
    if "integer64" in classes:
        whole = np.ascontiguousarray(values, np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole, whole == _NA_INTEGER64))
    if "Date" in classes or "POSIXct" in classes:
        seconds = np.where(np.isfinite(values), values, np.nan) * (86_400.0 if "Date" in classes else 1)
        dates = pd.Series(np.round(seconds * 1e6).astype("datetime64[us]"))
        zone = next(iter(item.attribute("tzone")), "")
        return dates.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else dates
    series = pd.Series(values)
    lowest, highest = item.attribute("na_range") or (None, None)  # SPSS's codes, as haven keeps them
    coded = series.isin(item.attribute("na_values")) | (
        lowest is not None and series.between(lowest, highest)
    )
    return series.mask(coded) if coded.any() else series


def _frame(item: _R, notes: Notes) -> pd.DataFrame:
    names, columns = item.attribute("names"), item.items
    frame = pd.concat(list(map(_column, columns)), axis=1, keys=names)
    if "row.names" in item.attributes and item.attributes["row.names"].type == "STR":
        frame.index = pd.Index(item.attribute("row.names"))
    frame.attrs["value_labels"] = {
        at: dict(zip(labels.vector.tolist(), labels.attribute("names"), strict=False))
        for at, column in enumerate(columns)
        if (labels := column.attributes.get("labels")) is not None
    }
    for name, column in zip(names, columns, strict=True):
        if "POSIXct" in column.attribute("class") and not any(column.attribute("tzone")):
            notes.add(f"Column {name!r} names no time zone, so its times are given in UTC.")
    return frame


def _dimnames(item: _R | None, ndim: int) -> tuple[tuple[list[Any] | None, ...], tuple[str, ...]]:
    if item is None or not item.items:
        return (None,) * ndim, ()
    return tuple(axis.vector.tolist() or None for axis in item.items), tuple(item.attribute("names"))


def _array(item: _R) -> Stack:
    shape, plain = list(map(int, item.attribute("dim"))), "class" not in item.attributes
    column = None if plain else _column(item)
    if column is not None and str(column.dtype) == "Int64":
        column = column.astype(float)
    values = (item.vector if column is None else column.to_numpy()).reshape(shape or -1, order="F")
    labels, names = _dimnames(item.attributes.get("dimnames"), values.ndim)
    if "zoo" in item.attribute("class"):  # xts counts seconds, whatever class it shows them in
        index = _column(item.attributes["index"])
        labels = (
            list(pd.to_datetime(index, unit="s") if "xts" in item.attribute("class") else index),
            *labels[1:],
        )
    return labelled_stack(values, labels, names, usual_axis=2)


def _matrix(item: _R) -> Stack:
    """A class of the Matrix package. In "dsCMatrix", s is for symmetric and C for compressed columns."""
    import scipy.sparse

    slots = {name: slot.vector for name, slot in item.attributes.items()}
    kind, shape = slots["class"][0], tuple(slots["Dim"])
    size = len(slots.get("i", slots.get("j", [])))
    values = slots.get("x", np.ones(size)).astype(float)
    if kind[2] == "C":
        matrix = scipy.sparse.csc_array((values, slots["i"], slots["p"]), shape)
    elif kind[2] == "R":
        matrix = scipy.sparse.csr_array((values, slots["j"], slots["p"]), shape)
    elif kind[2] == "T":
        matrix = scipy.sparse.coo_array((values, (slots["i"], slots["j"])), shape)
    elif kind[1:3] in ("ge", "sy", "tr", "po"):
        matrix = scipy.sparse.csc_array(values.reshape(shape, order="F"))
    else:
        raise InputError(f"A {kind} is not read. Save it after as.matrix().")
    if "uplo" in slots:
        matrix = (scipy.sparse.triu if slots["uplo"][0] == "U" else scipy.sparse.tril)(matrix)
    rows, columns = _dimnames(item.attributes.get("Dimnames"), 2)[0]
    if kind[1] in "sp":
        matrix = matrix + scipy.sparse.triu(matrix.T, 1) + scipy.sparse.tril(matrix.T, -1)
        rows, columns = rows or columns, columns or rows
    return Stack(matrix, axis_labels=(rows, columns))


def _network(item: _R) -> Table:
    """An object of the network package. An edge runs from "outl" to "inl", and a deleted one is NULL."""
    about = {name: value.scalar for name, value in item.fields["gal"].fields.items() if value.type != "VEC"}
    if "networkDynamic" in item.attribute("class"):
        raise InputError(
            "A networkDynamic object is not read. Save the list that get.networks() makes of it."
        )
    if about.get("hyper"):
        raise InputError("The network is a hypergraph. Save it as a two-mode network of nodes and edges.")
    names = [
        node.fields["vertex.names"].scalar if "vertex.names" in node.fields else None
        for node in item.fields["val"].items
    ]
    edges = []
    for edge in (edge.fields for edge in item.fields["mel"].items if edge.type == "VEC"):
        attributes = {name: _first(value) for name, value in edge["atl"].fields.items()}
        unobserved = bool(attributes.pop("na", False))
        edges.append(
            Edge(
                int(edge["outl"].vector[0]) - 1,
                int(edge["inl"].vector[0]) - 1,
                attributes,
                bool(about["directed"]),
                unobserved,
            )
        )
    n_rows = int(about.get("bipartite") or 0)
    return graph_table(positional_names(names), edges, set(range(n_rows, len(names))) if n_rows else None)


def _first(item: _R) -> Any:
    """Networks have an object for each attribute of each edge, so the plain ones skip pandas."""
    return item.scalar if item.attributes else next(iter(item.vector), None)


def _igraph(item: _R) -> Table:
    """A list of the number of nodes, the direction, the two ends of the edges and, ninth, the attributes."""
    parts = item.items
    if len(parts) < 9 or parts[2].type not in ("REAL", "INT") or len(parts[8].items) < 4:
        raise InputError("This igraph object has an unknown layout. Save it after as_data_frame().")
    of_nodes, of_edges = (
        {name: _column(values).tolist() for name, values in part.fields.items()}
        for part in parts[8].items[2:4]
    )
    directed = bool(parts[1].vector[0])
    edges = [
        Edge(int(one), int(other), {name: values[at] for name, values in of_edges.items()}, directed)
        for at, (one, other) in enumerate(zip(parts[2].vector, parts[3].vector, strict=True))
    ]
    names = of_nodes.get("name") or of_nodes.get("label") or [None] * int(parts[0].vector[0])
    sides = of_nodes.get("type", [])
    columns = {at for at, side in enumerate(sides) if side is True}
    return graph_table(positional_names(names), edges, columns or None)
