"""What a scan had to assume, in sentences."""

from collections.abc import Iterator

import numpy as np

from hmtm_jax.churn.findings import Findings
from hmtm_jax.churn.series import Series, repeats
from hmtm_jax.data import Network, label_text
from hmtm_jax.data.notes import count, some

FEW_LAYERS = 10
LONG_GAP = 4  # usual steps; a weekend among working days is shorter


def warnings_of(series: Series) -> Iterator[str]:
    """What the user should act on."""
    if series.cumulative:
        yield (
            "The layers look cumulative: no tie ever falls. The breaks were sought in what each layer adds, "
            "but a fit describes the running totals. Give each period's own ties instead, as "
            "numpy.diff(network.values, axis=0) does."
        )


def _of_layers(network: Network, series: Series) -> Iterator[str]:
    blank = [label_text(network.times[t]) for t in np.flatnonzero(network.stack.tied_cells == 0)]
    if network.n_layers - len(blank) - series.carried.sum() < FEW_LAYERS:
        yield (
            f"Fewer than {FEW_LAYERS} layers with ties say little about churn. What could be "
            "persistence or drift was taken as such, so only a break that dwarfs the other steps shows."
        )
    same = repeats(network.stack).sum()
    if series.carried.any():
        every = int(np.median(np.diff(series.index)))
        yield (
            f"{count(series.carried.sum(), 'layer')} of {network.n_layers} repeat the one before"
            + f": values change only every {_ordinal(every)} layer" * (every > 1)
            + ". They were taken as carried forward, and the breaks were judged on the updates."
        )
    elif same * 2 >= network.n_layers:
        yield (
            f"{count(same, 'layer')} of {network.n_layers} repeat the one before, which leaves "
            "little churn to measure. A tie or two was taken to change at every step, so a break must "
            "change several."
        )
    if share := network.missing_share:
        yield (
            f"{share:.1%} of the ties are unobserved. Only pairs seen on both sides can change, so a "
            "node's arrival or departure is no break."
        )
    if blank:
        yield f"Only the volume is known of {count(len(blank), 'layer')} with no tie: {some(blank)}."
    labels = [label_text(network.times[t]) for t in series.index]
    long = np.flatnonzero((np.diff(series.times) >= LONG_GAP) & ~series.carried[series.index[1:] - 1])
    if gaps := [f"{labels[t]} and {labels[t + 1]}" for t in long]:
        yield (
            f"There is a gap in time between {some(gaps, 3)}. Churn was taken to go on meanwhile, and a "
            "break within a gap is dated to the first layer after it."
        )


def _ordinal(number: int) -> str:
    suffix = "th" if number % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(number % 10, "th")
    return {2: "second", 3: "third", 4: "fourth"}.get(number, f"{number}{suffix}")


def notes_of(series: Series, findings: Findings) -> Iterator[str]:
    network, passing = series.network, findings.passing.tolist()
    yield from _of_layers(network, series)
    if findings.has_confidence and len(series) and (last := series.index[-1]) in passing:
        passing.remove(last)
        yield (
            f"The last layer, {label_text(network.times[last])}, stands apart. It is too soon to tell "
            "whether a new regime has begun."
        )
    if passing:
        yield (
            f"{count(len(passing), 'layer')} stood apart too briefly to be a regime, at "
            f"{some([label_text(network.times[t]) for t in passing])}."
        )
    if findings.strangeness > 1:
        yield (
            "This network is unlike the simulated ones from which the method learned, so its confidences are "
            "less certain than they read. Check the answer against z and the figure of similarities."
        )
