"""Drawing a sparse network tie by tie, in time that follows the ties.

A pair's expected tie is a term of its two groups times a term of each node. So the number of ties between
two groups is Poisson, and the two ends of each can be drawn apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import Ties
from hmtm_jax.data.limits import limit_in_bytes, size_text
from hmtm_jax.data.storage import NODE_LAYER_BYTES, TIE_BYTES
from hmtm_jax.errors import InputError
from hmtm_jax.simulation.churn import Churn
from hmtm_jax.simulation.habits import Habits
from hmtm_jax.simulation.pairs import Pairs
from hmtm_jax.stacks import SparseStack

Cells = Int[np.ndarray, " draw"]  # row * width + column, once for each unit of a count
Activity = Float[np.ndarray, "#group node"]  # towards each group, or towards all alike

SUREST = 1 - 1e-9  # no finite rate gives a tie for certain


class Regimes(NamedTuple):
    """What was planted. `shares` says how much of each regime goes into each layer."""

    groups: Int[np.ndarray, "regime node"]
    column_groups: Int[np.ndarray, "regime column"]
    blocks: Float[np.ndarray, "regime group group"]
    shares: Float[np.ndarray, "time regime"]
    of_layer: Int[np.ndarray, " time"]


class SparseTies(NamedTuple):
    """See `simulate`."""

    degree: float | None
    hubs: float | None
    persistence: float
    renewal: bool
    counts: float | None

    def draw(self, regimes: Regimes, pairs: Pairs, churn: Churn, habits: Habits, seed: int) -> SparseStack:
        rng, n_layers = np.random.default_rng(seed), len(regimes.shares)
        layers: list[Cells] = []
        for time, fresh in enumerate(self._afresh(regimes, pairs, churn, habits, seed)):
            if time and self.persistence:
                fresh = self._persisted(layers[-1], fresh, regimes, time, pairs, rng)
            layers.append(fresh)
        layer = np.repeat(np.arange(n_layers, dtype=np.int32), list(map(len, layers)))
        source, target = (end.astype(np.int32) for end in np.divmod(np.concatenate(layers), pairs.shape[1]))
        del layers
        rows, rule = Rows(layer, source, target, None, layer, str), "max" if self.counts is None else "sum"
        shape = n_layers, *pairs.shape
        return Ties.of(rows, shape, rule, folded=pairs.is_symmetric, two_mode=pairs.two_mode).sparse()

    def _afresh(
        self, regimes: Regimes, pairs: Pairs, churn: Churn, habits: Habits, seed: int
    ) -> Iterator[Cells]:
        """Each layer as it would be without persistence."""
        rng, (height, width) = np.random.default_rng([seed, 3]), pairs.shape
        (n_layers, _), n_groups = regimes.shares.shape, regimes.blocks.shape[-1]
        is_attached = habits.touches("attachments")
        _check_fits(n_layers * pairs.n_nodes * NODE_LAYER_BYTES * (n_groups if is_attached else 1), "n_nodes")
        terms, lasting = habits.terms(pairs, n_groups, n_layers, seed), self._lasting(pairs.n_nodes, rng)
        rates = regimes.blocks
        if self.degree is None and self.counts is None:
            rates = -np.log1p(-np.minimum(rates, SUREST))  # at which at least one draw has that probability
        for time, (volume, busy) in enumerate(churn.factors(pairs.n_nodes, n_layers, seed)):
            now = {part: np.exp(series[time]) for part, series in terms.items()}
            activity = (lasting * busy * now.get("nodes", 1))[None]
            if is_attached:
                activity = activity * now["attachments"].reshape(-1, n_groups).T
            blocks = now["groups"].reshape(n_groups, n_groups) if "groups" in now else np.ones((1, 1))
            if pairs.is_symmetric:
                blocks = np.triu(blocks) + np.triu(blocks, 1).T
            cells = []
            for regime in np.flatnonzero(regimes.shares[time]):
                senders = _Side.of(regimes.groups[regime], activity[:, :height], n_groups)
                receivers = _Side.of(regimes.column_groups[regime], activity[:, -width:], n_groups)
                means = rates[regime] * blocks * senders.totals.T * receivers.totals
                if self.degree is not None and means.any():
                    means *= self.degree * height / means.sum()
                # An undirected pair is drawn from either end.
                means *= volume * now.get("volume", 1) / (1 + pairs.is_symmetric)
                means *= 1 if self.counts is None else self.counts
                _check_fits(means.sum() * n_layers * TIE_BYTES, "degree")
                sizes = rng.poisson(regimes.shares[time, regime] * means).ravel()
                own, other = np.divmod(np.repeat(np.arange(sizes.size), sizes), n_groups)
                row, column = senders.draw(own, other, rng), receivers.draw(other, own, rng)
                if pairs.is_symmetric:
                    row, column = np.minimum(row, column), np.maximum(row, column)
                cells.append(row * width + column)
            yield np.concatenate(cells)

    def _lasting(self, n_nodes: int, rng: np.random.Generator) -> Float[np.ndarray, " node"]:
        """Activity with a mean of one. Its cap keeps a pair of hubs from expecting many ties."""
        if self.hubs is None:
            return np.ones(n_nodes)
        activity = np.minimum(1 + rng.pareto(self.hubs - 1, n_nodes), np.sqrt(n_nodes))
        return activity / activity.mean()

    def _persisted(
        self, last: Cells, fresh: Cells, regimes: Regimes, time: int, pairs: Pairs, rng: np.random.Generator
    ) -> Cells:
        """A pair that has a tie in either tosses one coin, for its last value or its fresh one."""
        marked = np.sort(np.concatenate([2 * last, 2 * fresh + 1]))
        cells, is_last = marked >> 1, marked & 1 == 0
        keeps = (rng.random(len(cells)) < self.persistence)[np.cumsum(np.diff(cells, prepend=-1) > 0) - 1]
        if self.renewal:
            row, column = np.divmod(cells, pairs.shape[1])
            before, after = (
                regimes.blocks[at][regimes.groups[at][row], regimes.column_groups[at][column]]
                for at in regimes.of_layer[time - 1 : time + 1]
            )
            keeps &= before == after
        return cells[keeps == is_last]


class _Side(NamedTuple):
    """The rows or the columns in order of group, with running sums of their activity."""

    nodes: Int[np.ndarray, " node"]
    bounds: Int[np.ndarray, " bound"]  # of the groups, among `nodes`
    running: Float[np.ndarray, " step"]  # from zero, through each row of the activity in turn
    totals: Float[np.ndarray, "#group group"]  # towards the first, of the nodes in the second

    @classmethod
    def of(cls, groups: Int[np.ndarray, " node"], activity: Activity, n_groups: int) -> "_Side":
        nodes = np.argsort(groups, kind="stable")
        bounds = np.searchsorted(groups[nodes], np.arange(n_groups + 1))
        running = np.append(0, activity[:, nodes].cumsum())
        return cls(
            nodes, bounds, running, np.diff(running[np.arange(len(activity))[:, None] * len(nodes) + bounds])
        )

    def draw(
        self, own: Int[np.ndarray, " draw"], towards: Int[np.ndarray, " draw"], rng: np.random.Generator
    ) -> Int[np.ndarray, " draw"]:
        """A node of each group in `own`, in proportion to its activity towards the other group."""
        offset = towards % len(self.totals) * len(self.nodes)
        first, end = offset + self.bounds[own], offset + self.bounds[own + 1]
        found = (
            np.searchsorted(self.running, rng.uniform(self.running[first], self.running[end]), "right") - 1
        )
        return self.nodes[np.minimum(found, end - 1) - offset]


def _check_fits(size: float, lower: str) -> None:
    if not size <= (limit := limit_in_bytes(None)):
        raise InputError(
            f"The network would need {size_text(size)} of memory, over the limit of {size_text(limit)}. Give "
            f"a smaller {lower} or fewer layers."
        )
