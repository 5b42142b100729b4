"""The pairs of a simulated network of any kind, and the effect of covariates on them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.errors import InputError
from hmtm_jax.stacks import SparseStack


@dataclass(frozen=True)
class Pairs:
    """A directed network lists every pair one way, and then in the same order the other way."""

    shape: tuple[int, int]
    directed: bool
    two_mode: bool

    @classmethod
    def of(cls, n_nodes: int, n_columns: int | None, directed: bool) -> "Pairs":
        return cls((n_nodes, n_columns or n_nodes), directed, n_columns is not None)

    @cached_property
    def _listed(self) -> tuple[Int[np.ndarray, " dyad"], Int[np.ndarray, " dyad"]]:
        """On first use, since a sparse network has too many pairs to list."""
        if self.two_mode:
            rows, columns = np.indices(self.shape).reshape(2, -1)
        else:
            rows, columns = np.triu_indices(self.shape[0], 1)
        return (np.append(rows, columns), np.append(columns, rows)) if self.directed else (rows, columns)

    @property
    def rows(self) -> Int[np.ndarray, " dyad"]:
        return self._listed[0]

    @property
    def columns(self) -> Int[np.ndarray, " dyad"]:
        return self._listed[1]

    @property
    def is_symmetric(self) -> bool:
        return not (self.directed or self.two_mode)

    @property
    def n_nodes(self) -> int:
        """Of both modes, if there are two."""
        return self.shape[0] + self.shape[1] * self.two_mode

    @property
    def ends(self) -> tuple[Int[np.ndarray, " dyad"], Int[np.ndarray, " dyad"]]:
        """Numbered among all `n_nodes`."""
        return self.rows, self.columns + self.shape[0] * self.two_mode

    def stack(
        self, layers: Iterable[Float[np.ndarray, " dyad"]], n_layers: int
    ) -> Float[np.ndarray, "time row column"]:
        values = np.zeros((n_layers, *self.shape), np.float32)
        for layer, ties in zip(values, layers, strict=True):
            layer[self.rows, self.columns] = ties
            if self.is_symmetric:
                layer[self.columns, self.rows] = ties
        return values

    def network(self, values: Float[np.ndarray, "time row column"] | SparseStack) -> Network:
        columns = [f"c{column}" for column in range(self.shape[1])] if self.two_mode else None
        return Network(values, time_axis=0, directed=self.directed, column_nodes=columns)


def planted_coefficients(
    coefficients: Any, covariates: Covariates | None
) -> Float[np.ndarray, "#regime covariate"]:
    """The user's `coefficients`, with one row if none of them changes."""
    names = covariates.names if covariates else ()
    if coefficients is None and not names:
        return np.zeros((1, 0))
    refusal = InputError(
        f"coefficients={coefficients!r} does not suit the covariates {list(names)}. Give a dict with, for "
        "each covariate, one number or one for each regime."
    )
    if not isinstance(coefficients, Mapping) or set(coefficients) != set(names):
        raise refusal
    try:
        table = np.column_stack(
            np.broadcast_arrays(*(np.array(coefficients[name], float, ndmin=1) for name in names))
        )
    except (TypeError, ValueError):
        raise refusal from None
    if table.shape[1] != len(names) or not np.isfinite(table).all():
        raise refusal
    return table


def effects(
    pairs: Pairs, covariates: Covariates | None, coefficients: Float[np.ndarray, "time covariate"]
) -> Iterator[Float[np.ndarray, " dyad"] | float]:
    """What the covariates add to each layer's expected ties."""
    for time, own in enumerate(coefficients):
        yield own @ covariates.layer(time)[:, pairs.rows, pairs.columns] if covariates else 0.0
