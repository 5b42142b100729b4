"""A pytree as two arrays, one of floats and one of integers.

Moving an array between host and devices has a fixed cost. A small fit makes hundreds of calls with
dozens of arrays each, so they travel together.
"""

import math
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import numpy as np


@dataclass(frozen=True)
class Packing:
    """The layout of one item. A batch of items packs along the last axis."""

    structure: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]
    floats: np.dtype

    @classmethod
    def of(cls, tree: Any, floats: np.dtype, batch_axes: int = 0) -> "Packing":
        leaves, structure = jax.tree.flatten(tree)
        kinds = [np.result_type(getattr(x, "dtype", type(x))) for x in leaves]
        shapes = [np.shape(x)[batch_axes:] for x in leaves]
        return cls(
            structure,
            tuple(zip(shapes, [floats if k.kind == "f" else k for k in kinds], strict=True)),
            floats,
        )

    def shapes(self, batch: tuple[int, ...], sharding: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
        """Those of the two arrays that `pack` gives."""
        sizes = [1, 1]
        for shape, dtype in self.leaves:
            sizes[dtype.kind != "f"] += math.prod(shape)
        pairs = zip(sizes, (self.floats, np.int32), strict=True)
        return tuple(jax.ShapeDtypeStruct((*batch, size), kind, sharding=sharding) for size, kind in pairs)

    def pack(self, tree: Any, batch: tuple[int, ...], xp: ModuleType = np) -> tuple[Any, ...]:
        kinds = self.floats, np.dtype(np.int32)
        parts: tuple[list, list] = (
            [xp.zeros((*batch, 1), kinds[0])],
            [xp.zeros((*batch, 1), kinds[1])],
        )  # never empty
        for leaf, (shape, dtype) in zip(jax.tree.leaves(tree), self.leaves, strict=True):
            whole = dtype.kind != "f"
            parts[whole].append(
                xp.asarray(leaf).astype(kinds[whole], copy=False).reshape(*batch, math.prod(shape))
            )
        return tuple(xp.concatenate(part, -1) for part in parts)

    def unpack(self, packed: tuple[Any, ...]) -> Any:
        leaves, used = [], [1, 1]
        for shape, dtype in self.leaves:
            whole = dtype.kind != "f"
            start, used[whole] = used[whole], used[whole] + math.prod(shape)
            leaf = packed[whole][..., start : used[whole]].reshape((*packed[whole].shape[:-1], *shape))
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)
