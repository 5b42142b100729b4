"""The labelled stack of layers that every later stage starts from."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from hmtm_jax.data.labels import (
    Label,
    checked_labels,
    chosen_nodes,
    chosen_times,
    distinct_nodes,
    distinct_times,
    is_ordered,
    label_text,
)
from hmtm_jax.data.layers.absence import hide_absent
from hmtm_jax.data.layers.checks import Layers, among, clean_layers, find_time_axis
from hmtm_jax.data.layers.covariates import Covariates
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.stack import float_array
from hmtm_jax.errors import InputError
from hmtm_jax.stacks import DenseStack, LayerStack


class Network:
    """A network observed at T times on N nodes. It is undirected unless `directed` or `two_mode` is set.

    Args:
        values: A (T, N, N) or (N, N, T) array of symmetric layers. NaN marks an unobserved tie and the
            diagonal is ignored. The array is never changed, and is not copied when it is usable as it is.
        nodes: N labels, by default 0, 1, 2, ... A repeated label is numbered to make it distinct.
        times: T distinct labels. Layers labelled by numbers or dates are put in chronological order.
        time_axis: The axis that is time, for when the shape does not settle it.
        directed: The layers need not be symmetric, and values[t, i, j] is the tie from i to j.
        two_mode: The array is (T, rows, columns), and ties join the row nodes to the column nodes.
        column_nodes: The labels of the columns. Giving them implies `two_mode`.
        notes: Sentences that say how the values were obtained.
        warnings: Notes that the user should act on.

    Attributes:
        values: The read-only (T, N, N) layers with a zero diagonal, or (T, rows, columns) if two-mode:
            float32 if given so, otherwise float64.
        nodes, times: Lists of labels, each a str, int, float or pandas Timestamp.
        directed, two_mode: The kind of network. At most one is true.
        column_nodes: The labels of a two-mode network's columns, or None. `nodes` then labels the rows.
        covariates: Those that were read with the ties, as `names` and `values`, or None. Fits use them.
        notes: What was done on reading, as a tuple of sentences.
        warnings: Those of the notes that the user should act on.
    """

    covariates: Covariates | None = None

    def __init__(
        self,
        values: Any,
        nodes: Iterable[Any] | None = None,
        times: Iterable[Any] | None = None,
        *,
        time_axis: int | None = None,
        directed: bool = False,
        two_mode: bool = False,
        column_nodes: Iterable[Any] | None = None,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        record = Notes(list(notes))
        for warning in warnings:
            record.warn(warning)
        self.directed, self.two_mode = bool(directed), bool(two_mode) or column_nodes is not None
        array, kind = float_array(values), kind_options(self)
        layers = np.moveaxis(array, find_time_axis(array, time_axis, kind, record), 0)
        if len(layers) == 0 or min(layers.shape[1:]) < (1 if self.two_mode else 2):
            raise InputError(
                f"The network has {count(len(layers), 'layer')} and {count(min(layers.shape[1:]), 'node')}. "
                "It needs at least one layer and two nodes: check the data and what was selected from it."
            )
        self.nodes: list[Label] = distinct_nodes(checked_labels(nodes, layers.shape[1], "nodes"), record)
        self.column_nodes: list[Label] | None = None
        if self.two_mode:
            self.column_nodes = distinct_nodes(
                checked_labels(column_nodes, layers.shape[2], "columns"), record
            )
        self.times: list[Label] = distinct_times(checked_labels(times, len(layers), "layers"))
        if is_ordered(self.times) and self.times != sorted(self.times):
            layers = layers[sorted(range(len(layers)), key=self.times.__getitem__)]
            self.times.sort()
            record.add("The layers were put in chronological order.")
        self.values: Layers = clean_layers(layers, every_node(self), self.times, kind, record).view()
        self.values.flags.writeable = False
        self.notes: tuple[str, ...] = tuple(record.sentences)
        self.warnings: tuple[str, ...] = tuple(record.warnings)

    @property
    def stack(self) -> LayerStack:
        """The layers behind the interface that later stages use."""
        return DenseStack(self.values, not (self.directed or self.two_mode), self.two_mode)

    @property
    def n_layers(self) -> int:
        return len(self.times)

    @property
    def n_nodes(self) -> int:
        return len(self.nodes)

    @property
    def layer_weights(self) -> Float[np.ndarray, " time"]:
        """The sum of the observed weights in each layer. An undirected tie counts once."""
        copies = 1 if self.directed or self.two_mode else 2
        return np.array([np.nansum(layer, dtype=np.float64) / copies for layer in self.values])

    @property
    def missing_share(self) -> float:
        """The share of all pairs in all layers that is unobserved."""
        missing = sum(int(np.isnan(layer).sum()) for layer in self.values)
        return missing / (self.n_layers * self.n_nodes * (self.values.shape[2] - (not self.two_mode)))

    def select(self, nodes: Any = None, drop: Any = None, start: Any = None, end: Any = None) -> "Network":
        """Keep `nodes` (in that order) less `drop`, and the layers labelled `start` to `end` inclusive.

        In a two-mode network a name is sought among the rows and then among the columns, and a side of which
        `nodes` names none is kept whole.
        """
        labels = every_node(self)
        kept = chosen_nodes(labels, nodes, drop, self.n_nodes if self.two_mode else None)
        layers = np.flatnonzero(chosen_times(self.times, start, end))
        values = self.values[layers[0] : layers[-1] + 1]
        times = self.times[layers[0] : layers[-1] + 1]
        notes = notes_of(self)
        if kept != list(range(len(labels))):
            values = among(values, kept, self.two_mode)
            notes.add(f"Selected {len(kept):,} of {count(len(labels), 'node')}.")
        if len(times) < self.n_layers:
            notes.add(
                f"Selected {len(times):,} of {count(self.n_layers, 'layer')}, "
                f"{label_text(times[0])} to {label_text(times[-1])}."
            )
        covariates = self.covariates and self.covariates.select(layers, kept, self.two_mode)
        nodes = [labels[at] for at in kept]
        return make_network(values, nodes, times, kind_options(self), notes, covariates)

    def mark_absent(self, absent: Any = None, *, present: Any = None) -> "Network":
        """A copy in which the ties of absent nodes are unobserved (NaN) and not zero.

        Args:
            absent: "isolated" for the layers in which a node has no ties (the default), "outside" for those
                before its first tie and after its last, or a table of absences.
            present: A table of when nodes are present. A node that it does not name is present throughout.

        A table is a file or data frame with the columns node and time, or node, start and end (both
        included, and open if blank); a dict of node: (start, end); or a boolean (T, N) array, in which
        the column nodes of a two-mode network follow the row nodes.
        """
        options = replace(
            kind_options(self),
            absent="isolated" if absent is None and present is None else absent,
            present=present,
        )
        values, notes = self.values.copy(), notes_of(self)
        hide_absent(values, every_node(self), self.times, options, notes)
        return make_network(values, every_node(self), self.times, options, notes, self.covariates)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Layers:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        span = f"{label_text(self.times[0])} to {label_text(self.times[-1])}"
        parts = [
            f"{count(self.n_layers, 'layer')} ({span})",
            f"{self.n_nodes:,} nodes ({some(self.nodes, 3)})",
        ]
        if self.column_nodes is not None:
            parts[1] += f" by {len(self.column_nodes):,} ({some(self.column_nodes, 3)})"
        if self.directed or self.two_mode:
            parts.append("directed" if self.directed else "two-mode")
        if self.covariates:
            parts.append(f"covariates {some(self.covariates.names, 3)}")
        if missing := self.missing_share:
            parts.append(f"{missing:.1%} unobserved")
        if self.warnings:
            parts.append(count(len(self.warnings), "warning"))
        return f"<Network: {', '.join(parts)}>"


def every_node(network: Network) -> list[Label]:
    return network.nodes + (network.column_nodes or [])


def notes_of(network: Network) -> Notes:
    return Notes(list(network.notes), list(network.warnings))


def kind_options(network: Network) -> Options:
    """The options that read a network of this kind."""
    return Options(directed="keep" if network.directed else "auto", two_mode=network.two_mode)


def make_network(
    values: Layers,
    nodes: list[Label],
    times: list[Label],
    options: Options,
    notes: Notes,
    covariates: Covariates | None = None,
) -> Network:
    """A network of the kind that `options` asks for. `nodes` are listed as by `every_node`."""
    network = Network(
        values,
        nodes[: values.shape[1]],
        times,
        time_axis=0,
        directed=options.directed == "keep",
        column_nodes=nodes[values.shape[1] :] if options.two_mode else None,
        notes=notes.sentences,
        warnings=notes.warnings,
    )
    network.covariates = covariates
    return network


def undirected_only(network: Network, fitter: str) -> Network:
    """Refuse a directed or two-mode network, or one with covariates, on behalf of the function named."""
    if network.covariates:
        raise InputError(f"{fitter} takes no covariates. Leave them out, or use hmtm.fit with its defaults.")
    if network.directed:
        kind, remedy = "directed", f"read the data with {option('directed', 'sum')} or 'mean'"
    elif network.two_mode:
        kind, remedy = "two-mode", "tie the rows by the columns that they share, as values @ values.mT does"
    else:
        return network
    raise InputError(
        f"{fitter} is for undirected networks, and this one is {kind}. hmtm.fit with its defaults, and "
        f"hmtm.scan, take it as it is. To fit it as undirected, {remedy}."
    )
