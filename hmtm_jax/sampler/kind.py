"""The kind of a network, and how its one or two sets of positions share one array.

An undirected network has one side, U. A directed or two-mode one has two, and the senders or rows U come
before the receivers or columns W on the node axis. Each side is orthonormal by itself.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kind:
    """The default is undirected. The methods take NumPy or JAX arrays whose last axis is the nodes."""

    rows: int | None = None  # the length of U, if W follows it
    directed: bool = False  # both sides are the same nodes
    whole: bool = False  # every cell has a value, on the diagonal too, if only a stand-in

    @property
    def two_sided(self) -> bool:
        return self.rows is not None

    @property
    def hollow(self) -> bool:
        """Whether the diagonal is left out."""
        return (self.directed or not self.two_sided) and not self.whole

    @property
    def sides(self) -> tuple[slice, ...]:
        return (slice(self.rows), slice(self.rows, None)) if self.two_sided else (slice(None),)

    def split(self, values: Any) -> list[Any]:
        """Each side's part."""
        return [values[..., side] for side in self.sides] if self.two_sided else [values]

    def ends(self, values: Any) -> tuple[Any, Any]:
        """The parts that multiply a layer's rows and its columns."""
        parts = self.split(values)
        return parts[0], parts[-1]

    def each(self, function: Any, *values: Any) -> Any:
        """Apply a function of one side to every side."""
        return join([function(*parts) for parts in zip(*map(self.split, values), strict=True)])

    def total(self, values: Any) -> Any:
        """The sum over each node's own side, in a shape that broadcasts against the nodes."""
        if not self.two_sided:
            return values.sum(-1, keepdims=True)
        first, second = (part.sum(-1, keepdims=True) for part in self.split(values))
        in_first = (np.arange(values.shape[-1]) < self.rows).reshape(*[1] * (values.ndim - 1), -1)
        return (np if isinstance(values, np.ndarray) else jnp).where(in_first, first, second)

    def cells(self, nodes: int) -> float:
        """The dyads of a complete layer, from the length of the node axis. They may not fit in int32."""
        if self.rows is None:
            return nodes * (nodes - 1) / 2
        return float(self.rows * (nodes - self.rows - self.directed))


def join(parts: list[Any]) -> Any:
    """The reverse of `Kind.split`."""
    return (
        parts[0]
        if len(parts) == 1
        else (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts, -1)
    )
