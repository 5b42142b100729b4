"""Cutting the samples into windows that do not overlap, so that each layer has noise of its own."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hmtm_jax.data.labels import Label, label_text, plain_label
from hmtm_jax.data.limits import check_layers
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.signals.measures import FEWEST_SAMPLES
from hmtm_jax.data.signals.samples import Samples
from hmtm_jax.data.times.grids import parse_every
from hmtm_jax.data.times.periods import assign_periods, place_layers
from hmtm_jax.errors import InputError

SHORT = 0.5  # months and trading weeks differ in length, but not by this share of the usual one


class Windows(NamedTuple):
    """Each layer's rows run from its start to before its stop. A period with no rows may be a layer too."""

    starts: Int[np.ndarray, " time"]
    stops: Int[np.ndarray, " time"]
    labels: list[Label]


def cut_windows(samples: Samples, options: Options, notes: Notes) -> Windows:
    size = len(samples.values)
    if options.every is None:
        period = ", or a period such as 'month'" * (samples.times is not None)
        raise InputError(
            f"Signals need the width of a window. Give {option('every')} a number of the "
            f"{count(size, 'row')}{period}."
        )
    rows, seconds, months = parse_every(options.every)
    if seconds or months:
        return _by_period(samples, options, notes)
    if rows != int(rows) or not FEWEST_SAMPLES <= rows <= size:
        raise InputError(
            f"For signals, a number in {option('every')} counts rows, and must be whole and from "
            f"{FEWEST_SAMPLES} to {size:,}. For a length of time, give its unit, as in '2.5 s'."
        )
    starts = np.arange(size // int(rows)) * int(rows)
    check_layers(len(starts), (len(samples.nodes),) * 2, options.max_gb)
    if rest := size % int(rows):
        notes.add(f"Left out the last {count(rest, 'row')}, too few for a window of {rows:,}.")
    labels: list[Label] = list(map(int, starts))
    if samples.times is not None and len(np.unique(moments := samples.times.moments[starts])) == len(starts):
        names = samples.times.names
        labels = [names[moment] if names else plain_label(moment) for moment in moments]
    notes.add(f"Each window has {count(rows, 'row')}, and is labelled by its first.")
    return Windows(starts, starts + int(rows), labels)


def _by_period(samples: Samples, options: Options, notes: Notes) -> Windows:
    if samples.times is None:
        raise InputError(
            f"The signals have no times, so {option('every', options.every)} has no meaning. Give a number "
            f"of rows, or name the column of times with {option('time')}."
        )
    periods = assign_periods(samples.times, replace(options, start=None, end=None), notes)
    if (usual := np.median(periods.sizes)) < FEWEST_SAMPLES:
        raise InputError(
            f"With {option('every', options.every)} most windows have under {FEWEST_SAMPLES} rows. "
            "Give a longer period."
        )
    places, labels = place_layers(periods, (len(samples.nodes),) * 2, options, notes)
    sizes = np.zeros(len(labels), dtype=int)
    sizes[places] = periods.sizes
    stops, short = np.cumsum(sizes), (sizes > 0) & (sizes < max(SHORT * usual, FEWEST_SAMPLES))
    kept = np.flatnonzero(~short)
    kept = np.arange(kept[0], kept[-1] + 1)

    def describe(marked: Int[np.ndarray, " short"]) -> str:
        names = some([label_text(labels[at]) for at in marked])
        return f"These windows are far short of the usual {count(usual, 'row')} ({names})"

    if len(outer := np.setdiff1d(np.flatnonzero(short), kept)):
        notes.add(f"{describe(outer)}, and were left out.")
    if len(inner := kept[short[kept]]):
        notes.warn(
            f"{describe(inner)}, and are noisier. A number of rows in {option('every')} evens them out."
        )
    return Windows((stops - sizes)[kept], stops[kept], [labels[at] for at in kept])
