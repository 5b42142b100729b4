"""Covariates laid out like the layers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.data.labels import Label, label_text
from hmtm_jax.data.layers.checks import Layers
from hmtm_jax.data.layers.forms import among
from hmtm_jax.data.notes import count, quoted, some
from hmtm_jax.errors import InputError

Covariate = Float[np.ndarray, "#time row column"]


@dataclass(frozen=True, eq=False, repr=False)
class Covariates:
    """Named covariates of the pairs, in the order of a network's nodes and layers.

    Each has one layer if it is fixed and otherwise T. It is finite wherever the tie is observed, zero on the
    diagonal of a one-mode network, and symmetric if the network is undirected.
    """

    names: tuple[str, ...]
    values: tuple[Covariate, ...]

    def layer(self, time: int) -> Float[np.ndarray, "covariate row column"]:
        """Every covariate in one layer, with zero where it is not known."""
        return np.nan_to_num(np.stack([x[time if len(x) > 1 else 0] for x in self.values], dtype=float))

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "#time covariate cell"]:
        """Every covariate at these cells, with zero where it is not known."""
        return np.nan_to_num(np.stack(np.broadcast_arrays(*(x[:, rows, columns] for x in self.values)), 1))

    def select(self, layers: Sequence[int] | np.ndarray, kept: Sequence[int], two_mode: bool) -> "Covariates":
        """Those of some layers and nodes, which are numbered with the rows of two modes first."""
        chosen = (among(x[layers] if len(x) > 1 else x, kept, two_mode) for x in self.values)
        return Covariates(self.names, tuple(chosen))

    def __repr__(self) -> str:
        return f"<Covariates: {some(self.names, 12)}>"


def observed_ties(layers: Layers, two_mode: bool) -> Bool[np.ndarray, "time row column"]:
    observed = ~np.isnan(layers)
    return observed if two_mode else observed & ~np.eye(layers.shape[1], dtype=bool)


def completed(
    name: str,
    values: Covariate,
    observed: Bool[np.ndarray, "time row column"],
    nodes: Sequence[Label],
    times: Sequence[Label],
    remedy: str,
) -> Covariate:
    """A read-only copy with zero where no tie is observed, and one layer if it is fixed.

    `nodes` lists a two-mode network's columns after its rows.
    """
    if (gaps := observed & ~np.isfinite(values)).any():
        time, row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"The covariate {quoted(name)} is missing or infinite for {count(gaps.sum(), 'observed cell')}, "
            f"such as {nodes[row]} with {nodes[column - gaps.shape[2]]} at {label_text(times[time])}. "
            f"{remedy}"
        )
    values = np.where(observed if len(values) > 1 else observed.any(0), values, np.nan)
    if not ((highest := np.fmax.reduce(values, keepdims=True)) > np.fmin.reduce(values)).any():
        values = highest
    values = np.nan_to_num(values, copy=False)
    values.flags.writeable = False
    return values
