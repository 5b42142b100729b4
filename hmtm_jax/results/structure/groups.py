"""Groups of nodes in each regime, as the user sees them."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hmtm_jax.data.labels import Label, label_text
from hmtm_jax.data.notes import count, some
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit
from hmtm_jax.results.structure.membership import ABSENT
from hmtm_jax.settings import CROWD

GroupCounts = int | Sequence[int | None] | None


@dataclass(frozen=True, eq=False, repr=False)
class Groups:
    """The groups of each regime. A group keeps its number from one regime to the next.

    Attributes:
        nodes: the node labels.
        labels: each node's group in each regime, or -1 where the node is never observed. From 1,000
            nodes it is also -1 where the node has no tie. Below that, such nodes form a group.
        separation: each regime's mean silhouette width. Below about 0.6 the groups are cuts through a
            continuum. NaN for a single group.
    """

    nodes: list[Label]
    labels: Int[np.ndarray, "regime node"]
    separation: Float[np.ndarray, " regime"]
    _drawn: Int[np.ndarray, "regime draw node"]
    _moves: Float[np.ndarray, "break node"]

    @property
    def n_groups(self) -> list[int]:
        """The number of groups in each regime."""
        return [len(np.unique(labels[labels != ABSENT])) for labels in self.labels]

    def members(self, regime: int) -> dict[int, list[Label]]:
        """The nodes of each group in a regime."""
        labels = self.labels[self._checked(regime)]
        return {
            int(group): [self.nodes[node] for node in np.flatnonzero(labels == group)]
            for group in np.unique(labels[labels != ABSENT])
        }

    def together(self, regime: int) -> pd.DataFrame:
        """The share of draws in which each pair of nodes is in one group. NaN for an absent node."""
        drawn = self._drawn[self._checked(regime)]
        if (size := 16 * len(self.nodes) ** 2) > memory_limit() / 2:
            raise InputError(
                f"All pairs of {len(self.nodes):,} nodes would need {size / 1e9:,.0f} GB. Use table(), whose "
                "cohesion sums them up for each node."
            )
        share = np.zeros((len(self.nodes), len(self.nodes)))
        for group in range(drawn.max() + 1):
            member = (drawn == group).astype(np.float32)
            share += member.T @ member
        share[drawn[0] == ABSENT] = share[:, drawn[0] == ABSENT] = np.nan
        nodes = pd.Index(self.nodes, name="node")
        return pd.DataFrame(share / len(drawn), nodes, nodes.rename("other_node"))

    def _together_by_group(self, regime: int) -> Float[np.ndarray, "group group"]:
        """The mean of `together` over the pairs of nodes of any two groups, in order of their numbers."""
        present = self.labels[regime] != ABSENT
        _, own, sizes = np.unique(self.labels[regime, present], return_inverse=True, return_counts=True)
        shared = np.zeros((len(sizes), len(sizes)))
        for draw in self._drawn[regime][:, present]:
            counts = np.zeros((len(sizes), draw.max(initial=0) + 1))
            np.add.at(counts, (own, draw), 1)
            shared += counts @ counts.T - np.diag(sizes)
        pairs = (np.outer(sizes, sizes) - np.diag(sizes)) * self._drawn.shape[1]
        return shared / np.where(pairs > 0, pairs, np.nan)

    def table(self) -> pd.DataFrame:
        """One row per regime and present node. `cohesion` averages `together` over its group's others."""
        tables, nodes = [], pd.Series(self.nodes)
        for regime, labels in enumerate(self.labels):
            present = np.flatnonzero(labels != ABSENT)
            own, others = labels[present], np.zeros(len(present))
            for draw in self._drawn[regime][:, present]:
                both = own * (draw.max(initial=0) + 1) + draw
                others += np.bincount(both)[both] - 1
            possible = (np.bincount(own)[own] - 1) * self._drawn.shape[1]
            cohesion = others / np.where(possible > 0, possible, np.nan)
            tables.append(
                pd.DataFrame({"regime": regime, "node": nodes[present], "group": own, "cohesion": cohesion})
            )
        return pd.concat(tables, ignore_index=True)

    def _checked(self, regime: int) -> int:
        if not isinstance(regime, Integral) or not -len(self.labels) <= regime < len(self.labels):
            raise InputError(f"There is no regime {regime!r}. They are numbered 0 to {len(self.labels) - 1}.")
        return regime

    def __repr__(self) -> str:
        lines = []
        for regime, number in enumerate(self.n_groups):
            lines.append(f"Regime {regime}: {count(number, 'group')}")
            if (outside := (self.labels[regime] == ABSENT).sum()) and len(self.nodes) >= CROWD:
                lines[-1] += f", leaving out {count(outside, 'node')} with no tie"
            lines += [f"  {group}: {list_nodes(nodes, 12)}" for group, nodes in self.members(regime).items()]
        return "\n".join(lines)


def list_nodes(nodes: Sequence[Label], limit: int = 6) -> str:
    return some([*map(label_text, nodes[:limit]), *nodes[limit:]], limit)


def group_counts(n_groups: Any, n_regimes: int, n_nodes: int) -> tuple[int | None, ...]:
    """The user's `n_groups` as one entry per regime, where None is to be chosen."""
    counts = list(n_groups) if np.iterable(n_groups) else [n_groups] * n_regimes
    if len(counts) != n_regimes or not all(
        k is None or (isinstance(k, Integral) and not isinstance(k, bool) and 1 <= int(k) <= n_nodes)
        for k in counts
    ):
        raise InputError(
            f"n_groups={n_groups!r} cannot be used. Give a whole number from 1 to {n_nodes}, one such number "
            f"for each of the {count(n_regimes, 'regime')}, or None to have it chosen."
        )
    return tuple(None if k is None else int(k) for k in counts)
