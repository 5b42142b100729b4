"""How large a change would have been found: plant changes in the user's own layers, and scan again."""

import math
from bisect import bisect_left
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Int

from hmtm_jax.churn.findings import Findings
from hmtm_jax.churn.search import CONFIDENCE, FEWEST_LAYERS, candidates, judged
from hmtm_jax.churn.series import FEWEST_REPEATS, WINDOW, Series
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.stacks import DenseStack

TRIALS = 5  # a change counts as found if all but one find it: the usual power of 80%


def swapped(series: Series, nodes: Int[np.ndarray, " mover"], first: int) -> Series:
    """From this layer of the series on, each of these nodes has the ties of the one before it."""
    layers, covariates = series.layers, series.covariates
    rows, columns = map(np.arange, layers.shape[1:])
    rows[nodes] = np.roll(nodes, 1)
    ends = rows, columns if layers.two_mode else rows
    if covariates is not None:
        whole = (np.broadcast_to(x, series.network.stack.shape) for x in covariates.values)
        own = (DenseStack(x, False, True).moved(series.index[first], *ends).dense() for x in whole)
        covariates = Covariates(covariates.names, tuple(own))
    return replace(series, layers=layers.moved(first, *ends), covariates=covariates)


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
    network, times = series.network, series.times[span] - series.times[first]
    window = replace(series, layers=series.layers.take(span), index=series.index[span], times=times)
    dates = np.quantile(np.clip([start - first, end - first], 0, reach), np.linspace(1 / 4, 3 / 4, TRIALS))
    rng = np.random.default_rng(0)
    trials = [(min(round(date), reach - 1), rng.permutation(network.n_nodes)) for date in dates]
    needed = findings.least_confidence if findings.has_confidence else CONFIDENCE

    def is_found(date: int, nodes: Int[np.ndarray, " mover"]) -> bool:
        trial = swapped(window, nodes, date)
        found, _ = candidates(trial, judged(trial), findings.min_length)
        return any(found.get(at, 0) >= needed for at in trial.index[max(date - 1, 0) : date + 2].tolist())

    def suffices(count: int) -> bool:
        misses = accumulate(int(not is_found(date, order[:count])) for date, order in trials)
        return all(so_far <= 1 for so_far in misses)

    # Two sizes to a doubling, from one pair of nodes to all of them.
    sizes = np.geomspace(min(2, network.n_nodes), network.n_nodes, 2 * network.n_nodes.bit_length() - 1)
    counts = np.unique(sizes.round().astype(int)).tolist()
    at = bisect_left(counts, True, key=suffices)
    return counts[at] / network.n_nodes if at < len(counts) else math.inf
