"""From layers to a ranked list of dates. A long series is searched in overlapping windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax

from hmtm_jax.churn import kinds
from hmtm_jax.churn.effects import take_off
from hmtm_jax.churn.search import Account, Strength, find_breaks, runners_up, threshold
from hmtm_jax.churn.views import view_layers
from hmtm_jax.churn.yardstick import Yardstick
from hmtm_jax.data import Network
from hmtm_jax.partition.dates import Dates

WINDOW = 150  # layers. The work grows with the cube of a window, and churn far away says little.


class Candidate(NamedTuple):
    """A date at which a regime may start."""

    date: int
    accepted: bool
    strength: Strength
    log_odds: Float[np.ndarray, " time"]  # of each date, with the other breaks held


@dataclass(frozen=True, eq=False)
class Findings:
    """The breaks and after them the runners-up, each strongest first."""

    n_breaks: int
    needed: float  # the z² that a break needs
    min_length: int
    drift: float  # z² for drift within the regimes
    index: Int[np.ndarray, " candidate"]
    strength: Float[np.ndarray, " candidate"]  # z²
    strengths: Float[np.ndarray, "candidate view"]  # z² in each view
    log_odds: Float[np.ndarray, "candidate time"]
    passing: Int[np.ndarray, " layer"]  # outlying layers, and those in which a change was under way
    variation: Float[np.ndarray, " source"]

    def dates(self, n_breaks: int) -> Dates:
        """The distribution of the best `n_breaks` dates.

        Each keeps to its own side of the midpoints to its neighbours, so they are independent. If the
        candidates leave no room for that many, the dates are evenly spread and all equally likely.
        """
        times, gap = self.log_odds.shape[1], self.min_length
        order = np.argsort(self.index[:n_breaks])
        index, odds = self.index[order], self.log_odds[order]
        if len(index) < n_breaks:
            index, odds = np.arange(1, n_breaks + 1) * times // (n_breaks + 1), np.zeros((n_breaks, times))
        lasts = np.append((index[:-1] + index[1:] - gap) // 2, times - gap)[:n_breaks]
        firsts, time = np.append(gap, lasts[:-1] + gap)[:n_breaks], np.arange(times)
        # No date may outrank the chosen one. That could only follow from refitting the churn.
        odds = np.minimum(odds, odds[np.arange(n_breaks), index][:, None])
        inside = (firsts[:, None] <= time) & (time <= lasts[:, None])
        return Dates(tuple(index.tolist()), log_softmax(np.where(inside, odds, -np.inf), 1))

    def by_view(self, dates: Sequence[int]) -> Float[np.ndarray, "date view"]:
        """Each date's z² in each view. NaN for one that is no candidate."""
        known, views = dict(zip(self.index.tolist(), self.strengths, strict=True)), len(kinds.VIEWS)
        return np.array([known.get(date, np.full(views, np.nan)) for date in dates]).reshape(-1, views)

    def z(self, dates: Sequence[int]) -> Float[np.ndarray, " date"]:
        """How far each date stands above churn."""
        known = dict(zip(self.index.tolist(), self.strength, strict=True))
        return np.sqrt([known.get(date, np.nan) for date in dates])

    def score(self, n_breaks: int) -> float:
        """Half the sum of z² less the threshold, over the best `n_breaks` dates. It peaks at the breaks."""
        margin = self.strength - self.needed
        margin[self.n_breaks :] = np.minimum(margin[self.n_breaks :], 0)
        return float(margin[:n_breaks].sum() / 2) if n_breaks <= len(margin) else np.nan

    def choose(self, numbers: Sequence[int]) -> int:
        """The best of these numbers of breaks."""
        if self.n_breaks in numbers:
            return self.n_breaks
        return max(numbers, key=lambda number: np.nan_to_num(self.score(number), nan=-np.inf))


class _Window(NamedTuple):
    candidates: list[Candidate]
    passing: list[int]
    variation: Float[np.ndarray, " source"]
    drift: float


def _yardsticks(network: Network, span: slice, common_scale: bool) -> dict[str, Yardstick]:
    values, one_mode, effects = network.values[span], not network.two_mode, None
    if network.covariates is not None:
        covariates = [x[span] if len(x) > 1 else x for x in network.covariates.values]
        values, effects = take_off(values, covariates, one_mode)
    views = view_layers(values, one_mode and not network.directed, one_mode, as_they_are=effects is not None)
    return kinds.yardsticks(views, not common_scale, effects)


def _search_window(account: Account, min_length: int, needed: float, wanted: int) -> _Window:
    account, further = find_breaks(account, min_length, needed)
    if wanted > len(account.breaks) + len(further):
        further = runners_up(account, min_length, wanted - len(account.breaks))
    found = [Candidate(date, True, z, account.profile(date)[1]) for date, z in account.strengths.items()]
    odds = account.profile()[1]
    found += [Candidate(date, False, strength, odds) for date, strength in further]
    shape = [churn for name, churn in account.churns.items() if name in kinds.VIEWS[kinds.SHAPE]]
    churns = [churn for name, churn in account.churns.items() if name != "effects"]  # those lie in the others
    drift = sum(churn.need_for(kinds.DRIFT) for churn in shape)
    return _Window(found, list(account.passing), np.sum([*map(kinds.by_source, churns)], 0), drift)


def find(network: Network, min_length: int, common_scale: bool, wanted: int = 0) -> Findings:
    """Search the layers, and rank at least `wanted` dates if there is room for them."""
    times, needed = network.n_layers, threshold(network.n_layers)
    longest = max(WINDOW, 8 * min_length)
    overlap = longest // 3
    count = max(-(-(times - overlap) // (longest - overlap)), 1)
    candidates: list[Candidate] = []
    passing: list[int] = []
    variation, drift = np.zeros(kinds.BREAKS + 1), 0.0
    for number in range(count):
        first = number * (times - overlap) // count
        end = (number + 1) * (times - overlap) // count + overlap
        yardsticks = _yardsticks(network, slice(first, end), common_scale)
        if not yardsticks:
            continue
        window = _search_window(Account.of(yardsticks), min_length, needed, wanted)
        padding = (first, times - end)
        new = [
            c._replace(date=c.date + first, log_odds=np.pad(c.log_odds, padding, constant_values=-np.inf))
            for c in window.candidates
        ]
        seam = _seam(first, overlap, [c.date for c in candidates + new if c.accepted]) if number else 0
        candidates = [c for c in candidates if c.date < seam] + [c for c in new if c.date >= seam]
        passing = [t for t in passing if t < seam] + [t + first for t in window.passing if t + first >= seam]
        variation, drift = variation + window.variation, drift + window.drift / count

    ranked: list[Candidate] = []
    for c in sorted(candidates, key=lambda c: (not c.accepted, -c.strength.total)):
        if all(abs(c.date - other.date) >= min_length for other in ranked):
            ranked.append(c)
    return Findings(
        n_breaks=sum(c.accepted for c in ranked),
        needed=needed,
        min_length=min_length,
        drift=drift,
        index=np.array([c.date for c in ranked], int),
        strength=np.array([c.strength.total for c in ranked], float),
        strengths=np.array([c.strength.by_view for c in ranked], float).reshape(-1, len(kinds.VIEWS)),
        log_odds=np.array([c.log_odds for c in ranked], float).reshape(-1, times),
        passing=np.array(passing, int),
        variation=np.where(variation > 1e-9, variation, 0),  # rounding is no variation
    )


def _seam(first: int, overlap: int, dates: list[int]) -> int:
    """Where one window takes over from the last: in the middle half of their overlap, far from any break."""
    places = np.arange(first + overlap // 4, first + overlap - overlap // 4)
    return int(places[np.abs(places[:, None] - [first, first + overlap, *dates]).min(1).argmax()])
