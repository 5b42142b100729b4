"""Choosing the breaks: add events well past the threshold, take them away again, and keep the best set.

Without the overshoot, drift would swallow breaks that are not yet in the model. The strength of a break is
z², the likelihood ratio against the same model refitted without it, combined over the views.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.churn.kinds import EPISODE, GRADUAL, PASSING, SUDDEN, VIEWS, with_episodes
from hmtm_jax.churn.yardstick import Churn, Yardstick, excess

NEEDED = 14.0  # z² for a break in 40 layers. Unchanged networks under churn seldom reach it.
LEAST_VOLUME = 0.1  # a smaller relative change of volume is no break, however steady the volume is
PATIENCE = 2  # additions in a row under half the threshold, after which the overshoot ends
RUNNERS_UP = 3
NOTHING = 2.0  # a z² that noise reaches at some date in any series


def threshold(n_layers: int) -> float:
    """The z² that a break needs. It rises with the number of dates, which keeps false alarms as rare."""
    return NEEDED + 2 * math.log(max(n_layers / 40, 1))


def _combine(
    strengths: Float[np.ndarray, "view ..."], concentrations: Float[np.ndarray, "view ..."]
) -> Float[np.ndarray, "..."]:
    """z² over all views. Their noise is independent, but one large step is large in them all.

    So the weaker views count only as far as the evidence is spread over many steps.
    """
    strongest = strengths.argmax(0)[None]
    top, concentration = (np.take_along_axis(x, strongest, 0)[0] for x in (strengths, concentrations))
    return top + (1 - concentration) * (strengths.sum(0) - top)


class Strength(NamedTuple):
    """A break's z²."""

    total: float
    by_view: Float[np.ndarray, " view"]


@dataclass(frozen=True, eq=False)
class Account:
    """An explanation of the layers: churn in every view, breaks, and passing layers that are no regime."""

    churns: dict[str, Churn]
    breaks: tuple[int, ...] = ()
    passing: tuple[int, ...] = ()
    episodes: tuple[tuple[int, int], ...] = ()  # pairs of breaks, of which the second undoes the first

    @classmethod
    def of(cls, yardsticks: dict[str, Yardstick]) -> "Account":
        return cls({name: yardstick.fit([]) for name, yardstick in yardsticks.items()})

    @cached_property
    def n_layers(self) -> int:
        return len(next(iter(self.churns.values())).yardstick.kept)

    def courses(self, date: int) -> list[int]:
        return [kind * self.n_layers + date for kind in (SUDDEN, GRADUAL)]

    def refit(self, breaks: list[int], passing: list[int] | None = None) -> "Account":
        outliers = self.passing if passing is None else tuple(sorted(set(passing)))
        events = [course for date in breaks for course in self.courses(date)]
        events += [PASSING * self.n_layers + layer for layer in outliers]
        episodes = tuple(ends for ends in self.episodes if set(ends) <= set(breaks))
        events += [EPISODE * self.n_layers + start for start, _ in episodes]
        churns = {
            name: with_episodes(c.yardstick, episodes).fit(events, c) for name, c in self.churns.items()
        }
        return Account(churns, tuple(sorted(breaks)), outliers, episodes)

    def with_episode(self, start: int, end: int) -> "Account":
        episodes = tuple((dict(self.episodes) | {start: end}).items())
        return replace(self, episodes=episodes).refit(sorted({*self.breaks, start, end}))

    def apart(self, churn: Churn, date: int) -> Churn:
        """With the episodes that begin or end at this break cut into two unrelated steps."""
        sizes = churn.sizes.copy()
        for ends in self.episodes:
            if date in ends:
                sizes[list(ends)] += sizes[episode := EPISODE * self.n_layers + ends[0]]
                sizes[episode] = 0
        return Churn(churn.yardstick, churn.weights, sizes)

    def others(self, date: int | None) -> list[int]:
        return [other for other in self.breaks if other != date]

    def profile(
        self, moved: int | None = None
    ) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, " time"]]:
        """For one more break at each date, or the `moved` one put there: its z², and the date's log odds.

        Nothing is refitted. The odds count each view alike at all dates, so that they compare likelihoods.
        """
        strengths, odds = [], np.zeros((2, self.n_layers))
        for churn in self.churns.values():
            rest = churn if moved is None else self.apart(churn, moved).without(self.courses(moved))
            energy, concentration, precision = rest.contrasts(slice(PASSING * self.n_layers))
            gain = (excess(energy) * _counts(churn, energy / precision)).reshape(2, -1)
            worth = churn.worth(concentration).reshape(2, -1)
            strengths.append((worth * gain, concentration.reshape(2, -1)))
            odds += np.median(worth[SUDDEN]) * gain / 2
        return _combine(*np.array(strengths).swapaxes(0, 1)).max(0), np.logaddexp(*odds)

    def pair_profile(self) -> Float[np.ndarray, "time time"]:
        """z² for a departure at one date and a return at another. Either alone may look like nothing."""
        length = np.abs(np.subtract(*np.indices((self.n_layers, self.n_layers)))).clip(1)
        strengths = []
        for churn in self.churns.values():
            steps = churn.whitener @ churn.yardstick.courses[:, : self.n_layers]
            energy, precision = (
                np.diag(gram)[:, None] + np.diag(gram) - 2 * gram
                for gram in (steps.T @ churn.residual @ steps, steps.T @ steps)
            )
            strengths.append(churn.worth(1 / length) * excess(energy / np.maximum(precision, 1e-9)))
        return _combine(np.array(strengths), np.broadcast_to(1 / length, np.shape(strengths)))

    def strength(self, date: int, without: "Account") -> Strength:
        """z² for one of these breaks, given the account that was refitted without it."""
        found, courses = np.zeros((2, len(VIEWS))), self.courses(date)
        for name, churn in self.churns.items():
            rest = without.churns[name]
            _, concentration, precision = rest.contrasts(courses)
            sizes = self.apart(churn, date).sizes[courses]
            share = np.average(concentration, weights=sizes * precision + 1e-12)
            gain = max(churn.fitness - rest.fitness, 0) * _counts(churn, sizes.sum())
            found[:, VIEWS.index(name)] = churn.worth(share) * gain, share
        return Strength(float(_combine(*found)), found[0])

    def gain(self, other: "Account") -> float:
        """Twice the log likelihood that another account gains, with each view weighed as in this one."""
        pairs = zip(self.churns.values(), other.churns.values(), strict=True)
        return sum(float(own.worth(np.ones(()))) * (new.fitness - own.fitness) for own, new in pairs)

    @cached_property
    def strengths(self) -> dict[int, Strength]:
        """Each break's."""
        return {date: self.strength(date, self.refit(self.others(date))) for date in self.breaks}

    def open_dates(self, gap: int, moved: int | None = None) -> Bool[np.ndarray, " time"]:
        """Where a break would leave every regime at least `gap` layers."""
        bounds = np.array([0, *self.others(moved), self.n_layers])
        return (np.abs(np.arange(self.n_layers)[:, None] - bounds) >= gap).all(1)


def _counts(churn: Churn, size: np.ndarray) -> np.ndarray | bool:
    return not churn.yardstick.scalar or size * churn.yardstick.unit > LEAST_VOLUME**2


def _overshoot(account: Account, needed: float) -> Account:
    weak = 0
    while weak < PATIENCE and len(account.breaks) < account.n_layers / 3:
        free = account.open_dates(1)
        single, pairs = account.profile()[0] * free, np.triu(account.pair_profile(), 1) * free * free[:, None]
        dates, strength = [int(single.argmax())], single.max()
        if pairs.max() > strength + needed / 2:
            dates, strength = list(divmod(int(pairs.argmax()), account.n_layers)), pairs.max() / 2
        if strength < NOTHING:
            break
        weak = weak + 1 if strength < needed / 2 else 0
        account = account.refit([*account.breaks, *dates])
    return account


def _relocate(account: Account, gap: int) -> tuple[Account, list[float]]:
    """Move each break to its best date between its neighbours. Also gives each one's z² without refitting."""
    dates, strengths = [0, *account.breaks, account.n_layers], []
    for m, date in enumerate(account.breaks, 1):
        strength, odds = account.profile(date)
        first, last = dates[m - 1] + gap, dates[m + 1] - gap
        if first <= last:
            dates[m] = first + int(odds[first : last + 1].argmax())
        strengths.append(strength[dates[m]])
    return account if tuple(dates[1:-1]) == account.breaks else account.refit(dates[1:-1]), strengths


def _best_on_the_way_down(account: Account, needed: float) -> Account:
    """Remove the weakest break again and again. Breaks that only prop each other up lose as a group."""
    best, score, highest = account, 0.0, -math.inf
    while True:
        account, strengths = _relocate(account, 1)
        if score >= highest:
            best, highest = account, score
        if not strengths:
            return best
        weakest = account.breaks[np.argmin(strengths)]
        without = account.refit(account.others(weakest))
        score, account = score + needed - account.strength(weakest, without).total, without


def _absorb_short_regimes(account: Account, min_length: int) -> Account:
    """Call the layers of a run of too short regimes passing ones, and keep at most one of their breaks.

    So an outlier is no break, and a change that falls inside a layer is one break and not two.
    """
    bounds = np.array([0, *account.breaks, account.n_layers])
    for run in np.split(bounds, np.flatnonzero(np.diff(bounds) >= min_length) + 1):
        if len(run) == 1:
            continue
        rest = [date for date in account.breaks if date not in run]
        passing = [*account.passing, *range(run[0], run[-1])]
        without = account.refit(rest, passing)
        dates = run.tolist() if run[0] > 0 and run[-1] < account.n_layers else []
        options = [without.refit([*rest, date]) for date in dates]
        account = max(options, key=without.gain, default=without)
    return account


def _prune(account: Account, needed: float) -> Account:
    while account.breaks:
        weakest, strength = min(account.strengths.items(), key=lambda item: item[1].total)
        if strength.total >= needed:
            break
        account = account.refit(account.others(weakest))
    return account


def _add_episodes(account: Account, min_length: int, needed: float) -> Account:
    """Add departures that are later undone. Two unrelated steps would miss the evidence of the return.

    Each date needs the threshold, and so does the claim that the second undoes the first.
    """
    while True:
        free = account.open_dates(min_length)
        pairs = np.triu(account.pair_profile(), min_length) * free * free[:, None]
        if pairs.max() < NOTHING:
            return account
        start, end = divmod(int(pairs.argmax()), account.n_layers)
        # The return may belong to two breaks that are known already, so it must stand out beside theirs.
        known = {min(account.breaks, key=lambda date: abs(date - at), default=0) for at in (start, end)}
        rival = account.with_episode(*sorted(known)) if len(known) == 2 else account
        larger = rival.with_episode(start, end)
        if larger.strength(start, rival).total < 3 * needed:
            return account
        account = larger


def runners_up(account: Account, min_length: int, count: int) -> list[tuple[int, Strength]]:
    """The best dates for more breaks, as far as there is room, and the z² that each would have alone."""
    found: list[tuple[int, Strength]] = []
    larger = account
    while len(found) < count and (free := larger.open_dates(min_length)).any():
        date = int(np.where(free, larger.profile()[1], -np.inf).argmax())
        alone = account.refit([*account.breaks, date])
        larger = larger.refit([*larger.breaks, date]) if found else alone
        found.append((date, alone.strength(date, account)))
    return found


def find_breaks(
    account: Account, min_length: int, needed: float
) -> tuple[Account, list[tuple[int, Strength]]]:
    """From an account without breaks, one whose breaks all have the z² needed, and its runners-up."""
    account = _absorb_short_regimes(_best_on_the_way_down(_overshoot(account, needed), needed), min_length)
    account, tried = _relocate(account, min_length)[0], set()
    while True:
        account = _prune(account, needed)
        if (larger := _add_episodes(account, min_length, needed)) is not account:
            account = _prune(larger, needed)
        further = runners_up(account, min_length, RUNNERS_UP)
        missed = [date for date, strength in further if strength.total >= needed]
        if not missed or account.breaks in tried:
            return account, further
        tried.add(account.breaks)
        account = account.refit([*account.breaks, missed[0]])
