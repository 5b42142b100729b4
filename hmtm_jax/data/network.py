"""The labelled stack of symmetric layers that every later stage starts from."""

from collections.abc import Iterable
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
from hmtm_jax.data.layers.checks import Layers, clean_layers, find_time_axis
from hmtm_jax.data.notes import Notes, count, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.stack import float_array
from hmtm_jax.errors import InputError


class Network:
    """An undirected network observed at T times on N nodes.

    Args:
        values: A (T, N, N) or (N, N, T) array of symmetric layers. NaN marks an unobserved tie and the
            diagonal is ignored. The array is never changed, and is not copied when it is usable as it is.
        nodes: N labels, by default 0, 1, 2, ... A repeated label is numbered to make it distinct.
        times: T distinct labels. Layers labelled by numbers or dates are put in chronological order.
        time_axis: The axis that is time, for when the shape does not settle it.
        notes: Sentences that say how the values were obtained.
        warnings: Notes that the user should act on.

    Attributes:
        values: The read-only (T, N, N) layers with a zero diagonal: float32 if given so, otherwise float64.
        nodes, times: Lists of labels, each a str, int, float or pandas Timestamp.
        notes: What was done on reading, as a tuple of sentences.
        warnings: Those of the notes that the user should act on.
    """

    def __init__(
        self,
        values: Any,
        nodes: Iterable[Any] | None = None,
        times: Iterable[Any] | None = None,
        *,
        time_axis: int | None = None,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        record = Notes(list(notes))
        for warning in warnings:
            record.warn(warning)
        array = float_array(values)
        layers = np.moveaxis(array, find_time_axis(array, time_axis, record), 0)
        if len(layers) == 0 or layers.shape[1] < 2:
            raise InputError(
                f"The network has {count(len(layers), 'layer')} and {count(layers.shape[1], 'node')}. "
                "It needs at least one layer and two nodes: check the data and what was selected from it."
            )
        self.nodes: list[Label] = distinct_nodes(checked_labels(nodes, layers.shape[1], "nodes"), record)
        self.times: list[Label] = distinct_times(checked_labels(times, len(layers), "layers"))
        if is_ordered(self.times) and self.times != sorted(self.times):
            layers = layers[sorted(range(len(layers)), key=self.times.__getitem__)]
            self.times.sort()
            record.add("The layers were put in chronological order.")
        self.values: Layers = clean_layers(layers, self.nodes, self.times, record).view()
        self.values.flags.writeable = False
        self.notes: tuple[str, ...] = tuple(record.sentences)
        self.warnings: tuple[str, ...] = tuple(record.warnings)

    @property
    def n_layers(self) -> int:
        return len(self.times)

    @property
    def n_nodes(self) -> int:
        return len(self.nodes)

    @property
    def layer_weights(self) -> Float[np.ndarray, " time"]:
        """The sum of the observed weights in each layer's upper triangle."""
        return np.array([np.nansum(layer, dtype=np.float64) / 2 for layer in self.values])

    @property
    def missing_share(self) -> float:
        """The share of all pairs in all layers that is unobserved."""
        missing = sum(int(np.isnan(layer).sum()) for layer in self.values)
        return missing / (self.n_layers * self.n_nodes * (self.n_nodes - 1))

    def select(self, nodes: Any = None, drop: Any = None, start: Any = None, end: Any = None) -> "Network":
        """Keep `nodes` (in that order) less `drop`, and the layers labelled `start` to `end` inclusive."""
        kept = chosen_nodes(self.nodes, nodes, drop)
        layers = np.flatnonzero(chosen_times(self.times, start, end))
        values = self.values[layers[0] : layers[-1] + 1]
        times = self.times[layers[0] : layers[-1] + 1]
        notes = list(self.notes)
        if kept != list(range(self.n_nodes)):
            values = values[np.ix_(np.arange(len(values)), np.array(kept, int), np.array(kept, int))]
            notes.append(f"Selected {len(kept):,} of {count(self.n_nodes, 'node')}.")
        if len(times) < self.n_layers:
            notes.append(
                f"Selected {len(times):,} of {count(self.n_layers, 'layer')}, "
                f"{label_text(times[0])} to {label_text(times[-1])}."
            )
        labels = [self.nodes[position] for position in kept]
        return Network(values, labels, times, time_axis=0, notes=notes, warnings=self.warnings)

    def mark_absent(self, absent: Any = None, *, present: Any = None) -> "Network":
        """A copy in which the ties of absent nodes are unobserved (NaN) and not zero.

        Args:
            absent: "isolated" for the layers in which a node has no ties (the default), "outside" for those
                before its first tie and after its last, or a table of absences.
            present: A table of when nodes are present. A node that it does not name is present throughout.

        A table is a file or data frame with the columns node and time, or node, start and end (both
        included, and open if blank); a dict of node: (start, end); or a boolean (T, N) array.
        """
        options = Options(
            absent="isolated" if absent is None and present is None else absent, present=present
        )
        values, notes = self.values.copy(), Notes(list(self.notes), list(self.warnings))
        hide_absent(values, self.nodes, self.times, options, notes)
        return Network(
            values, self.nodes, self.times, time_axis=0, notes=notes.sentences, warnings=notes.warnings
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Layers:
        return np.array(self.values, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        span = f"{label_text(self.times[0])} to {label_text(self.times[-1])}"
        parts = [
            f"{count(self.n_layers, 'layer')} ({span})",
            f"{self.n_nodes:,} nodes ({some(self.nodes, 3)})",
        ]
        if missing := self.missing_share:
            parts.append(f"{missing:.1%} unobserved")
        if self.warnings:
            parts.append(count(len(self.warnings), "warning"))
        return f"<Network: {', '.join(parts)}>"
