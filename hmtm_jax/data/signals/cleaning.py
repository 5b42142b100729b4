"""Making samples fit to be compared: their order, columns that are no signals, and levels that wander."""

import numpy as np
from jaxtyping import Bool

from hmtm_jax.data.columns.codes import hide_codes, point_out_codes
from hmtm_jax.data.notes import Notes, count, option, quoted, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.signals.measures import FEWEST_SAMPLES, varies
from hmtm_jax.data.signals.samples import Samples
from hmtm_jax.errors import InputError

# A random walk's squared steps add up to less than this many times its variance in about 24 cases of 25.
RANDOM_WALK = 30
LEVELS_SHARE = 0.25  # a few slow sensors among many do not call for differences of all


def clean(samples: Samples, options: Options, notes: Notes) -> Samples:
    if len(samples.values) < FEWEST_SAMPLES:
        raise InputError(
            f"There are too few rows of signals ({len(samples.values)}). Give a row for each moment."
        )
    samples = samples._replace(values=hide_codes(samples.values, options, notes))
    point_out_codes(samples.values.ravel(), options, notes)
    samples = _signals_only(_in_order(samples, notes), notes)
    if missing := np.isnan(samples.values).sum():
        rule = "Each pair uses the rows that both its nodes have"
        if options.signals == "partial":
            rule = "A window uses its complete rows or, if they are under half, each node's mean in the gaps"
        notes.add(f"Missing samples: {missing:,} of {samples.values.size:,}. {rule}.")
    return samples if options.differences in (None, "none") else _differences(samples, options, notes)


def _in_order(samples: Samples, notes: Notes) -> Samples:
    if samples.times is None:
        return samples
    moments = samples.times.moments
    if repeated := len(moments) - len(np.unique(moments)):
        notes.warn(
            f"The time repeats in {count(repeated, 'row')}, each of which was taken as a sample. If they "
            "are of different nodes or recordings, give each node a column and read one recording alone. "
            f"If the rows are in order, {option('time', 'none')} keeps it."
        )
    if (moments[1:] >= moments[:-1]).all():
        return samples
    notes.add("The rows were put in chronological order.")
    order = np.argsort(moments, kind="stable")
    return Samples(samples.values[order], samples.nodes, samples.times._replace(moments=moments[order]))


def _signals_only(samples: Samples, notes: Notes) -> Samples:
    values = samples.values
    steps, flat = np.diff(values, axis=0), ~varies(values)
    # A clock may be rounded, but each of its steps is near the usual one.
    counts = (abs(steps - steps.mean(axis=0)) <= abs(steps.mean(axis=0)) / 100).all(axis=0) & ~flat
    if flat.any():
        notes.warn(
            f"These nodes are constant or blank throughout, and were left out: {_names(samples, flat)}. "
            f"Check them, or name them with {option('drop')}."
        )
    if counts.any():
        notes.add(f"These columns only count the rows, and were left out: {_names(samples, counts)}.")
    kept = np.flatnonzero(~flat & ~counts)
    if len(kept) < 2:
        raise InputError("Fewer than two of the signals vary, and a network needs two. Check the columns.")
    return Samples(values[:, kept], [samples.nodes[at] for at in kept], samples.times)


def _differences(samples: Samples, options: Options, notes: Notes) -> Samples:
    """The first row is left blank, so that each change keeps the time at which it ends."""
    values = samples.values
    if options.differences == "log":
        if (negative := np.fmin.reduce(values) <= 0).any():
            raise InputError(
                f"Some samples of {_names(samples, negative)} are not positive, and have no logarithm. Give "
                f"{option('differences', 'plain')} or, if they are codes, name them with {option('missing')}."
            )
        values = np.log(values)
    scale = "logarithm" if options.differences == "log" else "value"
    notes.add(f"Each sample was replaced with the change in its {scale} since the row before.")
    return samples._replace(values=np.diff(values, axis=0, prepend=np.nan))


def point_out_levels(samples: Samples, window: float, notes: Notes) -> None:
    """Signals that wander like a random walk, or more slowly than a window, correlate highly by chance."""
    wandering = np.zeros(len(samples.nodes), dtype=bool)
    for at, signal in enumerate(samples.values.T):
        signal = signal[~np.isnan(signal)]
        roughness = np.mean(np.diff(signal) ** 2) / signal.var()  # 2 for white noise
        wandering[at] = roughness < min(0.5, max(RANDOM_WALK / len(signal), 2 / window))
    if wandering.mean() >= LEVELS_SHARE:
        notes.warn(
            f"These signals wander as prices do, so their ties are largely chance: "
            f"{_names(samples, wandering)}. Compare their changes with {option('differences', 'log')} for "
            "prices or 'plain' for other levels, or keep the levels with 'none'."
        )


def _names(samples: Samples, marked: Bool[np.ndarray, " node"]) -> str:
    return some([quoted(samples.nodes[at]) for at in np.flatnonzero(marked)])
