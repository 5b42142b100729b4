"""How large a change would have been found: plant changes in the user's own layers, and scan again."""

import copy
import math
from bisect import bisect_left
from collections.abc import Callable
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.churn.findings import Findings
from hmtm_jax.churn.search import CONFIDENCE, FEWEST_LAYERS, candidates, judged
from hmtm_jax.churn.series import FEWEST_REPEATS, WINDOW, Series
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.data.labels import Label

TRIALS = 5  # a change counts as found if all but one find it: the usual power of 80%

Layers = Float[np.ndarray, "time row column"]


def _with(network: Network, change: Callable[[Layers], Layers], times: list[Label]) -> Network:
    """A copy in which the ties and the covariates are changed alike."""
    changed = copy.copy(network)
    changed.values, changed.times = change(network.values), times
    if network.covariates is not None:
        own = (change(np.broadcast_to(x, network.values.shape)) for x in network.covariates.values)
        changed.covariates = Covariates(network.covariates.names, tuple(own))
    return changed


def swapped(network: Network, nodes: Int[np.ndarray, " mover"], date: int) -> Network:
    """From this date on, each of these nodes has the ties of the one before it."""
    rows, columns = map(np.arange, network.values.shape[1:])
    rows[nodes] = np.roll(nodes, 1)
    cells = np.ix_(rows, columns if network.two_mode else rows)
    return _with(network, lambda x: np.concatenate([x[:date], x[date:, cells[0], cells[1]]]), network.times)


def smallest_found(series: Series, findings: Findings) -> float:
    """The share of the nodes. The trials swap random nodes in the middle half of the longest regime.

    Of a long series they use one window, around the middle of that regime.
    """
    if len(series) < FEWEST_LAYERS:
        return math.inf
    bounds = [0, *np.searchsorted(series.index, np.sort(findings.index[: findings.n_breaks])), len(series)]
    start, end = max(pairwise(bounds), key=lambda ends: ends[1] - ends[0])
    reach = min(max(WINDOW, FEWEST_REPEATS * findings.period), len(series))
    first = int(np.clip((start + end - reach) // 2, 0, len(series) - reach))
    span = slice(first, first + reach)
    network = _with(series.network, lambda x: x[series.index[span]], series.times[span].tolist())
    if series.cumulative:
        network.values = np.array(series.layers[span])
    dates = np.quantile(np.clip([start - first, end - first], 0, reach), np.linspace(1 / 4, 3 / 4, TRIALS))
    rng = np.random.default_rng(0)
    trials = [(round(date), rng.permutation(network.n_nodes)) for date in dates]
    needed = findings.least_confidence if findings.has_confidence else CONFIDENCE

    def is_found(date: int, nodes: Int[np.ndarray, " mover"]) -> bool:
        trial = Series.of(swapped(network, nodes, date), findings.common_scale)
        found, _ = candidates(trial, judged(trial), findings.min_length)
        return any(abs(at - date) <= 1 and confidence >= needed for at, confidence in found.items())

    def suffices(count: int) -> bool:
        misses = accumulate(int(not is_found(date, order[:count])) for date, order in trials)
        return all(so_far <= 1 for so_far in misses)

    # Two sizes to a doubling, from one pair of nodes to all of them.
    sizes = np.geomspace(min(2, network.n_nodes), network.n_nodes, 2 * network.n_nodes.bit_length() - 1)
    counts = np.unique(sizes.round().astype(int)).tolist()
    at = bisect_left(counts, True, key=suffices)
    return counts[at] / network.n_nodes if at < len(counts) else math.inf
