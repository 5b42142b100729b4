"""From a network to its findings: the cycle, each date's chances, the breaks, and the states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from hmtm_jax.churn.cells import NEGLIGIBLE
from hmtm_jax.churn.cycles import find_period, net_of_cycle
from hmtm_jax.churn.evidence import weigh
from hmtm_jax.churn.findings import Findings, clear_strength
from hmtm_jax.churn.heights import measure
from hmtm_jax.churn.judge import calibrated, judge, strangeness
from hmtm_jax.churn.picking import Chances, peaks
from hmtm_jax.churn.series import AT_ONCE, Series
from hmtm_jax.churn.states import find_states
from hmtm_jax.churn.windows import windows
from hmtm_jax.churn.yardstick import Churn
from hmtm_jax.data import Network

CONFIDENCE = 0.4  # no kind of simulated churn then has false alarms in over 8% of runs of 40 layers
NEAR = 0.2  # of the confidence needed. Less likely dates are listed only if a fit asks for that many breaks.
FEWEST_LAYERS = 4  # two regimes of two


class Judged(NamedTuple):
    """A series with the judge's verdict on each layer."""

    period: int  # in steps
    chances: Chances
    churns: list[tuple[slice, dict[str, Churn]]]  # of each window
    strangeness: float


def judged(series: Series) -> Judged:
    """A break may change the cycle too, and then echoes in the same phases nearby.

    So the layers are judged again, net of each regime's own cycle. That would flatter the breaks between
    those regimes, which keep their first chances.
    """
    if len(series) < FEWEST_LAYERS:
        return Judged(0, Chances(*np.zeros((3, len(series)))), [], 0.0)
    early = np.flatnonzero(series.times < AT_ONCE)
    period = find_period(series.views(early)) if len(early) >= FEWEST_LAYERS else 0
    first = _in_windows(series, period)
    if not period or not (breaks := _between_cycles(series, first)):
        return first
    own = np.abs(np.arange(len(series))[:, None] - breaks).min(1) <= 1
    return first._replace(
        chances=Chances(*np.where(own, first.chances, _in_windows(series, period, breaks).chances))
    )


def _between_cycles(series: Series, verdict: Judged) -> list[int]:
    """The likely breaks that leave two cycles in each regime, so that a phase has a mean."""
    ends, breaks = [series.times[0], series.times[-1] + 1], []
    for layer, confidence in peaks(verdict.chances, np.ones(len(series), bool))[0].items():
        if confidence > 0.5 and np.abs(series.times[layer] - ends).min() >= 2 * verdict.period:
            ends.append(series.times[layer])
            breaks.append(layer)
    return sorted(breaks)


def _in_windows(series: Series, period: int, breaks: Sequence[int] = ()) -> Judged:
    """Where windows overlap, each counts by how far the date is from its ends."""
    total, weight, churns, strange = np.zeros((3, len(series))), np.zeros(len(series)), [], []
    for span, views in windows(series, period, breaks):
        features, churn = weigh(views, period)
        depth = np.minimum(place := np.arange(1, len(views.times) + 1), place[::-1]) ** 2.0
        total[:, span] += depth * expit(judge("date", features).mean(0).T)
        weight[span] += depth
        churns.append((span, churn))
        strange.append(strangeness(features))
    return Judged(
        period, Chances(*(total / weight).clip(NEGLIGIBLE, 1 - NEGLIGIBLE)), churns, float(np.median(strange))
    )


def states_of(series: Series, breaks: Sequence[int], period: int = 0) -> Int[np.ndarray, " regime"]:
    """For breaks that are dates of the network. A regime in which nothing is observed is its own state."""
    regime = np.searchsorted(breaks, series.index, "right")
    seen, firsts, regime = np.unique(regime, return_index=True, return_inverse=True)
    states = np.arange(len(breaks) + 1)
    if len(seen) > 2:
        # Of a long series, each regime gives its first layers.
        chosen = np.flatnonzero(np.arange(len(series)) - firsts[regime] < max(AT_ONCE // len(seen), 2))
        chosen = chosen if len(series) > AT_ONCE else np.arange(len(series))
        found = find_states(net_of_cycle(series.views(chosen), period), regime[chosen])
        states[seen] = seen[np.unique(found, return_index=True)[1][found]]
    return np.unique(states, return_inverse=True)[1]


def _too_short(
    series: Series, breaks: dict[int, float], min_length: int, period: int
) -> tuple[set[int], list[int]]:
    """The breaks to drop so that every regime has `min_length` layers, and the layers of those that had not.

    Of a run of close breaks the surest stays, unless the run ends in the state in which it began.
    """
    dates = np.array(sorted(breaks), int)
    dropped: set[int] = set()
    passing: list[int] = []
    if (np.diff(dates) < min_length).any():
        states = states_of(series, dates.tolist(), period)
        for run in np.split(np.arange(len(dates)), np.flatnonzero(np.diff(dates) >= min_length) + 1):
            own = sorted(dates[run].tolist(), key=breaks.__getitem__)
            dropped.update(own if states[run[0]] == states[run[-1] + 1] else own[:-1])
            passing += range(min(own), max(own))
    return dropped, passing


def candidates(
    series: Series, verdict: Judged, min_length: int
) -> tuple[dict[int, float], Float[np.ndarray, " time"]]:
    """`peaks`, as dates of the network. The last layer alone is never a regime: it is too soon to tell."""
    times, index, chances = series.network.n_layers, series.index, verdict.chances
    allowed = (index >= min_length) & (index <= times - min_length)
    allowed[:1] = allowed[-1:] = False
    found, own = peaks(chances, allowed)
    found = {layer: calibrated(confidence) for layer, confidence in found.items()}
    odds = np.zeros(times)
    odds[index] = own
    if min_length == 1:
        for layer in (np.flatnonzero(chances.odd[1:-2] > chances.near[1:-2]) + 1).tolist():
            for end in (layer, layer + 1):
                found[end] = max(found.get(end, 0), chances.odd[layer])
                odds[index[end]] += chances.odd[layer] / (1 - chances.odd[layer])
    return {int(index[layer]): confidence for layer, confidence in found.items()}, odds


def find(
    network: Network,
    min_length: int,
    common_scale: bool,
    confidence: float | None = None,
    wanted: int = 0,
    named: Sequence[int] = (),
) -> Findings:
    """Search the layers, rank at least `wanted` dates if there is room for them, and judge the `named`."""
    series, needed = Series.of(network, common_scale), CONFIDENCE if confidence is None else confidence
    period, chances, churns, strange = verdict = judged(series)
    found, odds = candidates(series, verdict, min_length)
    dropped, short = _too_short(series, {t: c for t, c in found.items() if c >= needed}, min_length, period)

    ranked: list[int] = []
    free = np.ones(network.n_layers, bool)
    for date in sorted(set(found) - dropped, key=lambda date: (-found[date], date)):
        if free[date] and (found[date] >= NEAR * needed or len(ranked) < wanted):
            ranked.append(date)
            free[max(date - min_length + 1, 0) : date + min_length] = False
    breaks = sorted(date for date in ranked if found[date] >= needed)

    odd = chances.odd > 0.5
    odd[-1:] |= chances.odd[-1:] + chances.here[-1:] > 0.5
    passing = sorted({*series.index[odd].tolist(), *short} - ({*breaks} if min_length == 1 else set()))
    heights = measure(
        churns, *(np.searchsorted(series.index, at).tolist() for at in (ranked, breaks, passing))
    )
    return Findings(
        n_breaks=len(breaks),
        needed=clear_strength(network.n_layers),
        least_confidence=needed,
        min_length=min_length,
        common_scale=common_scale,
        period=series.in_layers(period),
        stray=sum(found[date] for date in set(found) - set(ranked) if found[date] < NEAR * needed),
        drift=heights.drift,
        strangeness=strange,
        index=np.array(ranked, int),
        confidence=np.array([found[date] for date in ranked], float),
        strength=heights.strength,
        strengths=heights.strengths,
        log_odds=_log_odds(odds, ranked, breaks),
        passing=np.array(passing, int),
        states=states_of(series, breaks, period),
        variation=heights.variation,
        named=_judge_named(series, verdict, named, passing),
    )


def _judge_named(
    series: Series, verdict: Judged, dates: Sequence[int], passing: list[int]
) -> Float[np.ndarray, "named 3"]:
    """See `Findings.named`. A date that has no layer of the series on one side has no confidence."""
    table = np.c_[np.array(dates, float), np.zeros((len(dates), 2))]
    layers = np.searchsorted(series.index, dates)
    if (inside := (layers > 0) & (layers < len(series)) & bool(verdict.churns)).any():
        own, odd = layers[inside].tolist(), np.searchsorted(series.index, passing).tolist()
        table[inside, 1] = [calibrated(verdict.chances.near[layer]) for layer in own]
        table[inside, 2] = measure(verdict.churns, own, own, odd).strength
    return table


def _log_odds(
    odds: Float[np.ndarray, " time"], ranked: list[int], breaks: list[int]
) -> Float[np.ndarray, "candidate time"]:
    """Of each candidate's date. The peaks of the other breaks are theirs."""
    taken = np.convolve(np.isin(np.arange(len(odds) + 2) - 1, breaks), np.ones(3), "valid") > 0
    own = np.abs(np.arange(len(odds)) - np.array(ranked, int)[:, None]) <= 1
    with np.errstate(divide="ignore"):
        return np.log(np.where(own | ~taken, odds, 0))
