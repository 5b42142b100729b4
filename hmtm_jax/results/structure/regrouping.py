"""Splits and mergers of groups, as far as the ties show them."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.results.structure.groups import Groups
from hmtm_jax.results.structure.space import Space

MOVED = 0.5  # the probability over which a node is said to have moved, and a split or merger is stated
LEAST_PART = 0.15  # of a group, to count as one side of a split or merger; or half an equal part, if less
CLOSER = 0.5  # the parts' distance where they are one group, over that where they are several

Parts = list[Int[np.ndarray, " member"]]


def events(groups: Groups, before: Space, after: Space, number: int) -> Iterator[dict[str, Any]]:
    """A group splits if it supplies most of two later groups, whose ties drew apart. Mergers run back."""
    shared, spaces = before.tied & after.tied, {number - 1: before, number: after}
    for event, one, many in (("split", number - 1, number), ("merge", number, number - 1)):
        for group in np.unique(groups.labels[one, shared]):
            whole = shared & (groups.labels[one] == group)
            heirs = np.unique(groups.labels[many, whole])
            least = max(min(LEAST_PART, 0.5 / len(heirs)) * whole.sum(), 2)
            parts = {
                int(part): np.flatnonzero(whole & members)
                for part in heirs
                for members in [shared & (groups.labels[many] == part)]
                if (size := (whole & members).sum()) > members.sum() / 2 and size >= least
            }
            if len(parts) < 2:
                continue
            own = list(parts.values())
            together, apart = (_distinct(groups._drawn[m], own) for m in (one, many))
            shown = (_distances(spaces[one], own) < CLOSER * _distances(spaces[many], own)).all(0)
            if (probability := np.mean((together == 1) & (apart == len(own)) & shown)) > MOVED:
                yield {
                    "event": event,
                    "group": int(group),
                    "parts": list(parts),
                    "probability": float(probability),
                    "nodes": [groups.nodes[node] for node in np.flatnonzero(whole)],
                    "part_nodes": [[groups.nodes[node] for node in part] for part in own],
                }


def _distinct(drawn: Int[np.ndarray, "draw node"], parts: Parts) -> Int[np.ndarray, " draw"]:
    """The number of groups that the parts' majorities are in."""
    return np.array([len({np.bincount(draw[part]).argmax() for part in parts}) for draw in drawn])


def _distances(space: Space, parts: Parts) -> Float[np.ndarray, "pair draw"]:
    """The squared distances between the parts' mean rows, up to their degrees if there is more than those."""
    rows = np.array([space.points[:, part].mean(1) for part in parts])
    lengths = np.linalg.norm(rows, axis=2, keepdims=True).clip(1e-150)
    rows /= lengths if space.rank > 1 else lengths.mean(0)
    return np.array([((first - second) ** 2).sum(1) for first, second in combinations(rows, 2)])
