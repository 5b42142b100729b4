"""How large a change would have been found: plant changes in the user's own layers, and scan again."""

import copy
import math
from bisect import bisect_left

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.churn.findings import Findings
from hmtm_jax.churn.search import candidates, judged
from hmtm_jax.churn.series import Series
from hmtm_jax.churn.windows import WINDOW
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates

TRIALS, MISSES = 5, 1  # a change counts as found if four trials of five find it: the usual power of 80%


def swapped(
    network: Network, nodes: Int[np.ndarray, " mover"], date: int, span: slice = slice(None)
) -> Network:
    """From this date on, each of these nodes has the ties of the one before it. Only `span` is kept."""
    order = np.arange(network.n_nodes)
    order[nodes] = np.roll(nodes, 1)
    late = np.arange(network.n_layers)[span] >= date

    def swap(values: Float[np.ndarray, "#time row column"]) -> Float[np.ndarray, "time row column"]:
        own = np.broadcast_to(values, network.values.shape)[span].copy()
        for time in np.flatnonzero(late):
            own[time] = own[time, order] if network.two_mode else own[time][np.ix_(order, order)]
        return own

    changed = copy.copy(network)
    changed.values, changed.times = swap(network.values), network.times[span]
    if network.covariates is not None:
        changed.covariates = Covariates(network.covariates.names, tuple(map(swap, network.covariates.values)))
    return changed


def smallest_found(network: Network, findings: Findings) -> float:
    """The share of the nodes. The trials swap random nodes in the middle half of the longest regime."""
    bounds = [0, *sorted(findings.index[: findings.n_breaks]), network.n_layers]
    longest = np.diff(bounds).argmax()
    start, length = bounds[longest], bounds[longest + 1] - bounds[longest]
    rng, reach = np.random.default_rng(0), max(WINDOW, 4 * findings.period)
    dates = start + np.linspace(length / 4, 3 * length / 4, TRIALS).round().astype(int)
    trials = [(date, rng.permutation(network.n_nodes)) for date in dates]

    def is_found(date: int, nodes: Int[np.ndarray, " mover"]) -> bool:
        first = max(min(date - reach // 2, network.n_layers - reach), 0)
        series = Series.of(swapped(network, nodes, date, slice(first, first + reach)), findings.common_scale)
        found, _ = candidates(series, judged(series).chances, findings.min_length)
        nearest = np.abs(series.index + first - date).min(
            initial=reach
        )  # copies and gaps cannot show the date
        needed = findings.least_confidence if findings.has_confidence else 0.5
        return any(abs(at + first - date) <= nearest + 1 and sure >= needed for at, sure in found.items())

    def suffices(count: int) -> bool:
        misses = 0
        return all(
            (misses := misses + (not is_found(date, order[:count]))) <= MISSES for date, order in trials
        )

    # Two sizes to a doubling, from one pair of nodes to all of them.
    counts = np.unique(
        np.geomspace(2, network.n_nodes, 2 * int(math.log2(network.n_nodes))).round().astype(int)
    )
    at = bisect_left(counts.tolist(), True, key=suffices)
    return float(counts[at] / network.n_nodes) if at < len(counts) else math.inf
