"""What counts as churn, and what as an event: the components and courses of the yardsticks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from hmtm_jax.churn.effects import Effects
from hmtm_jax.churn.views import Views
from hmtm_jax.churn.yardstick import Churn, Yardstick

RATES = (0.4, 0.7, 0.9)  # of persistence; mixtures of these, noise and drift come close to any other rate
NEIGHBOURS = 3  # steps on each side, whose median is the local size of churn
# Where nothing ever changes, any change would be infinitely clear. So the quiet steps are topped up to two
# ties, or in a small network to a tenth of the pairs.
LEAST_TIES, LEAST_SHARE = 2.0, 0.1
LEAST_STEP = 1e-6  # likewise for weights that can change by any amount: a thousandth of the layer, squared
STICKIEST = 0.95  # a slower response to a break would be drift
STRIDE = 4  # layers in a move, over which a trend outgrows the noise at its ends
STICKY = 0.65  # ties that persist less need only the faster rates, so the slowest is reported as drift

NOISE, PERSISTENCE, DRIFT, BREAKS = range(4)  # the sources of variation
SUDDEN, GRADUAL, PASSING, EPISODE = range(4)  # the course of kind k that begins at layer t is number k T + t

VIEWS = ("ties", "positions", "rules", "volume", "effects")
SHAPE = slice(3)  # the views of layers that were divided by their volume

Series = Float[np.ndarray, " time"]


def _local_median(series: Series) -> Series:
    padded = np.pad(series, NEIGHBOURS, "reflect" if len(series) > 1 else "edge")
    return np.median(sliding_window_view(padded, 2 * NEIGHBOURS + 1), 1)


def _persistent(rate: float, innovation: Series) -> Float[np.ndarray, "time time"]:
    """The covariance of x_t = rate x_(t-1) + e_t for these variances of e. At rate 1 it is a random walk."""
    time = np.arange(len(innovation))
    response = np.tril(rate ** np.abs(time[:, None] - time))
    return (
        response * np.append(innovation[0] / (1 - rate**2) if rate < 1 else 0, innovation[1:])
    ) @ response.T


def _courses(n_layers: int, rate: float) -> Float[np.ndarray, "time course"]:
    """A step; the approach 1 - rate^k of sticky ties to a new level; an outlier; and room for episodes."""
    since = np.arange(n_layers)[:, None] - np.arange(n_layers)
    return np.hstack([since >= 0, 1 - rate ** np.maximum(since + 1, 0), since == 0, 0 * since])


def with_episodes(yardstick: Yardstick, episodes: Sequence[tuple[int, int]]) -> Yardstick:
    """With a course for each departure that a later return undoes."""
    if not episodes:
        return yardstick
    courses = yardstick.courses.copy()
    for start, end in episodes:
        courses[:, EPISODE * len(yardstick.kept) + start] = courses[:, start] - courses[:, end]
    return replace(yardstick, courses=courses)


def _slow(innovation: Series, rate: float) -> list[tuple[int, np.ndarray]]:
    """The components of persistence and drift, for ties that themselves persist at this rate."""
    drifts_from = 1.0 if rate > STICKY else RATES[-1]
    return [(DRIFT if r >= drifts_from else PERSISTENCE, _persistent(r, innovation)) for r in (*RATES, 1.0)]


def _trend(
    distances: Float[np.ndarray, "time time"], kept: Bool[np.ndarray, " time"]
) -> list[tuple[int, np.ndarray]]:
    """Drift that keeps its direction, if a view's moves tend to continue each other.

    No other component can give such moves, so they would be cut into breaks. Elsewhere it only costs power.
    """
    time, seen = np.arange(len(kept)), distances[np.ix_(kept, kept)]
    stride = min(STRIDE, (len(seen) - 1) // 2)
    moves = np.diag(seen, stride).clip(0) + LEAST_STEP
    first, second = moves[:-stride], moves[stride:]
    if ((np.diag(seen, 2 * stride) - first - second) / np.sqrt(first * second)).sum() <= 0:
        return []
    return [(DRIFT, (STICKIEST ** np.abs(time[:, None] - time)).cumsum(0).cumsum(1))]


def _own_noise(distances: Float[np.ndarray, "time time"]) -> Series:
    """What sets each layer apart from both its neighbours. The first and last borrow from the next step."""
    steps = np.diag(distances, 1)
    own = np.pad((steps[:-1] + steps[1:] - np.diag(distances, 2)) / 2, 1)
    own[[0, -1]] = steps[[0, -1]] - steps[[min(1, len(steps) - 1), -min(2, len(steps))]] / 2
    return own


def _rate(steps: Series, own: Series) -> float:
    """How much ties persist: one less the share of a step that the next undoes, as a trimmed mean."""
    undone = np.sort(4 * own[1:-1] / (steps[:-1] + steps[1:]))
    return float(np.clip(1 - undone[len(undone) // 10 : -(len(undone) // 10) or None].mean(), 0, STICKIEST))


def yardsticks(views: Views, volume: bool, effects: Effects | None = None) -> dict[str, Yardstick]:
    """One for each view in which layers can be compared. A single step can be compared with nothing."""
    times, kept = len(views.divisor), np.flatnonzero(views.divisor)
    found, rate, courses = {}, 0.0, _courses(times, 0.0)
    if len(kept) > 2:
        distances, fresh = views.shape[np.ix_(kept, kept)], np.maximum(views.copies.fresh(kept), 0.01)
        few = min(LEAST_TIES, LEAST_SHARE * views.n_pairs) * views.one_tie
        # A tie looms large in a thin layer.
        looming = np.minimum(views.divisor[kept[:-1]], views.divisor[kept[1:]]).clip(max=1) ** -2
        least = max(few - np.quantile(np.diag(distances, 1), 0.25), 0) * looming + LEAST_STEP
        steps, own = np.diag(distances, 1) + least, _own_noise(distances)
        rate = _rate(steps, own)
        # A run of steps that change a tie or none may be chance, so no place counts as quieter than that.
        local = _local_median(steps / fresh) + few
        into = np.append(local[0], local)
        around = np.maximum(into, np.append(local, local[-1]))
        own /= np.append(fresh[0], fresh)
        beside = np.max([_local_median(own), np.append(own[1:], 0), np.append(0, own[:-1])], 0)
        # Noise follows the local size of churn, or each layer's own, or strikes only lone outlying layers.
        # A layer that matches its neighbours by chance keeps a third of the usual noise (half a step).
        noises = around, np.maximum(own, around / 6), np.maximum(own - beside, 0) + around / 1000
        into, *spread = (np.interp(np.arange(times), kept, series) for series in (into, *noises))
        components = [(NOISE, np.diag(series)) for series in spread] + _slow(into, rate)
        components = [(source, views.copies.covariance(complete)) for source, complete in components]
        courses, ties = _courses(times, rate), float(np.median(steps)) / (views.one_tie + 1e-100)
        for name in VIEWS[SHAPE]:
            view, shaped = getattr(views, name), views.divisor > 0
            trend = [(source, views.copies.covariance(complete)) for source, complete in _trend(view, shaped)]
            found[name] = Yardstick.of(
                view, shaped, components + trend, courses, least / 3, ties_per_step=ties
            )
    if volume and views.observed.sum() > 2:
        components = [
            (NOISE, np.eye(times)),
            *_slow(np.ones(times), rate),
            *_trend(views.volume, views.observed),
        ]
        found["volume"] = Yardstick.of(
            views.volume, views.observed, components, courses, 10 * LEAST_STEP, True
        )
    if effects is not None and (known := ~np.isnan(effects.variance)).sum() > 2:
        series, variances = effects.series, (np.ones(times), np.nan_to_num(effects.variance))
        components = [*((NOISE, np.diag(noise)) for noise in variances), *_slow(np.ones(times), rate)]
        distances = ((series[:, None] - series) ** 2).sum(-1)
        found["effects"] = Yardstick.of(
            distances, known, components + _trend(distances, known), courses, LEAST_STEP
        )
    return found


def by_source(churn: Churn) -> Float[np.ndarray, " source"]:
    """A view's variation over time as noise, persistence, drift and breaks. Passing layers are noise."""
    components, events = churn.variation()
    sources = np.repeat([BREAKS, BREAKS, NOISE, BREAKS], len(churn.yardstick.kept))
    return np.bincount(np.append(churn.yardstick.sources, sources), np.append(components, events))
