"""The rows of an edge list, as arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Int, Real

from hmtm_jax.data.times.moments import Moments

# Rows are worked through in blocks of this many, so that intermediate arrays stay in the cache.
BLOCK_ROWS = 1 << 15


def blocks(size: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK_ROWS, size)) for start in range(0, size, BLOCK_ROWS))


@dataclass(frozen=True)
class Rows:
    """Ties as listed. `weight` is None when each counts as 1, and `origin` while rows are in their places."""

    layer: Int[np.ndarray, " row"]
    source: Int[np.ndarray, " row"]
    target: Int[np.ndarray, " row"]
    weight: Real[np.ndarray, " row"] | None
    moment: Moments
    locate: Callable[[int], str]
    origin: Int[np.ndarray, " row"] | None = None

    def keep(self, kept: Bool[np.ndarray, " row"]) -> "Rows":
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def take(self, at: Int[np.ndarray, " taken"]) -> "Rows":
        weight = None if self.weight is None else self.weight[at]
        origin = at if self.origin is None else self.origin[at]
        return Rows(
            self.layer[at], self.source[at], self.target[at], weight, self.moment[at], self.locate, origin
        )

    def with_reverse(self, at: Int[np.ndarray, " taken"]) -> "Rows":
        """These rows, followed by those `at` again in the other direction."""
        both = self.take(np.append(np.arange(len(self.layer)), at))
        return replace(
            both,
            source=np.append(self.source, self.target[at]),
            target=np.append(self.target, self.source[at]),
        )

    def place(self, row: int) -> str:
        return self.locate(int(row if self.origin is None else self.origin[row]))
