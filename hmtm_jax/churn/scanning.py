"""`scan`: the number of breaks and their dates, judged against the network's ordinary churn."""

import textwrap
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.churn import kinds
from hmtm_jax.churn.findings import Findings, find
from hmtm_jax.churn.search import NEEDED
from hmtm_jax.churn.views import similarity
from hmtm_jax.data import Network, label_text
from hmtm_jax.data.covariates import read_with_covariates
from hmtm_jax.data.notes import count, some
from hmtm_jax.errors import InputError
from hmtm_jax.partition.dates import Dates, date_table
from hmtm_jax.settings import whole_number, yes_or_no

NEAR = 0.5  # of the z² that a break needs; noise alone reaches less in most series
FEW_LAYERS = 10
SOURCES = ("noise", "persistence", "drift", "breaks")


class Scan:
    """The breaks that stand above a network's churn. Get one from `scan`, or as `Result.scan`."""

    def __init__(self, network: Network, findings: Findings) -> None:
        self.network, self.findings = network, findings

    @cached_property
    def _dates(self) -> Dates:
        return self.findings.dates(self.n_breaks)

    @property
    def n_breaks(self) -> int:
        return self.findings.n_breaks

    @property
    def break_index(self) -> list[int]:
        """The 0-based first layer of each new regime."""
        return list(self._dates.index)

    @property
    def break_times(self) -> list[Any]:
        """The labels of the layers in `break_index`."""
        return [self.network.times[index] for index in self.break_index]

    @property
    def break_probability(self) -> Float[np.ndarray, " time"]:
        """The probability that a new regime starts at each layer, given the number of breaks."""
        return np.exp(self._dates.log_scores).sum(0)

    @property
    def threshold(self) -> float:
        """The z that a break needs."""
        return float(np.sqrt(self.findings.needed))

    def breaks(self, level: float = 0.9) -> pd.DataFrame:
        """Each break's date, that date's probability, a credible interval, and z: its height above churn."""
        table = date_table(self.break_index, np.exp(self._dates.log_scores), self.network.times, level)
        return table.assign(z=self.findings.z(self.break_index))

    def near_misses(self) -> pd.DataFrame:
        """The dates that came closest to being breaks, strongest first."""
        found = self.findings
        index = [t for t in found.index[self.n_breaks :].tolist() if found.z([t]) ** 2 >= NEAR * found.needed]
        times = [self.network.times[t] for t in index]
        return pd.DataFrame({"break_index": np.array(index, int), "time": times, "z": found.z(index)})

    @property
    def shares(self) -> pd.Series:
        """The shares of the variation over time that are noise, persistence, drift and breaks."""
        variation = self.findings.variation
        return pd.Series(variation / (variation.sum() or 1), pd.Index(SOURCES, name="source"), name="share")

    @property
    def drifts(self) -> bool:
        """Whether the network clearly drifts within its regimes."""
        return bool(self.findings.drift >= NEEDED and self.findings.variation[kinds.DRIFT] > 0)

    @cached_property
    def similarity(self) -> Float[np.ndarray, "time time"]:
        """The correlation of any two layers, over the pairs that both observe."""
        return similarity(self.network.values, not self.network.two_mode)

    @cached_property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        network, notes = self.network, []
        blank = [
            time
            for time, layer in zip(network.times, network.values, strict=True)
            if not (np.abs(layer) > 0).any()
        ]
        if network.n_layers - len(blank) < FEW_LAYERS:
            notes.append(
                f"Fewer than {FEW_LAYERS} layers with ties say little about churn. What could be "
                "persistence or drift was taken as such, so only a break that dwarfs the other steps shows."
            )
        pairs = zip(network.values, network.values[1:], strict=False)
        if (same := sum(np.array_equal(a, b, equal_nan=True) for a, b in pairs)) * 2 >= network.n_layers:
            notes.append(
                f"{count(same, 'layer')} of {network.n_layers} repeat the one before, which leaves "
                "little churn to measure. A tie or two was taken to change at every step, so a break must "
                "change several."
            )
        if share := network.missing_share:
            notes.append(
                f"{share:.1%} of the ties are unobserved. Only pairs seen on both sides can change, so a "
                "node's arrival or departure is no break."
            )
        if blank:
            notes.append(
                f"Only the volume is known of {count(len(blank), 'layer')} with no tie: {some(blank)}."
            )
        if passing := [network.times[t] for t in self.findings.passing]:
            notes.append(
                f"The breaks were judged without {count(len(passing), 'layer')} that stood apart or fell "
                f"in mid-change, at {some(passing)}."
            )
        return notes

    def finding(self) -> str:
        """The answer in one sentence."""
        if self.n_breaks:
            return f"{count(self.n_breaks, 'break')}."
        if self.drifts:
            return "No break, but steady drift: the network keeps changing, and no step stands out."
        return "No break: one regime throughout."

    def reasons(self) -> list[str]:
        """Sentences on the threshold, the near misses, the shares and what was assumed."""
        near = ", ".join(f"{label_text(row.time)} (z {row.z:.1f})" for row in self.near_misses().itertuples())
        shares = ", ".join(f"{share:.0%} {source}" for source, share in self.shares.items())
        return [
            f"A break needs z of {self.threshold:.1f} above the network's ordinary churn. "
            + (f"Near misses: {near}." if near else "No other date comes near."),
            f"The variation over time is {shares}." if self.shares.any() else "Nothing varies over time.",
            *["Within its regimes the network drifts steadily."] * (self.drifts and self.n_breaks > 0),
            *self.notes,
        ]

    def summary(self) -> str:
        """The answer, the dates and the reasons, as text."""
        lines = [self.finding() + (" A new regime starts at:" if self.n_breaks else "")]
        lines += describe_dates(self.breaks())
        warnings = [f"Warning: {warning}" for warning in self.network.warnings]
        return "\n".join([*lines, *(textwrap.fill(line, 100) for line in (*self.reasons(), *warnings))])

    def __repr__(self) -> str:
        return self.summary()


def describe_dates(breaks: pd.DataFrame) -> list[str]:
    """A line for each row of `breaks()`."""
    return [
        f"  {label_text(row.time)}  (probability {row.probability:.2f}; "
        f"90% interval {label_text(row.lower)} to {label_text(row.upper)}"
        + (f"; z {row.z:.1f})" if "z" in breaks else ")")
        for row in breaks.itertuples()
    ]


def scan(network: Any, *, covariates: Any = None, min_length: int = 2, common_scale: bool = False) -> Scan:
    """Find how many breaks a network has, and when, without sampling. `fit` gives the same answer.

    A break is an abrupt, lasting change of positions, rules or volume that stands above the network's own
    noise, persistence and drift.

    Args:
        network: a `Network`, a (T, N, N) array, or anything else that `read` takes without options.
        covariates: as in `fit`. A change in a covariate is then no break, and one in its effect is.
        min_length: the fewest layers in a regime.
        common_scale: take a change of volume alone as no break.

    Raises:
        InputError: if the data or an option cannot be used.
    """
    min_length, common_scale = (
        whole_number("min_length", min_length, 1),
        yes_or_no("common_scale", common_scale),
    )
    network = read_with_covariates(network, covariates)
    if network.n_layers < min_length:
        raise InputError(
            f"The network has {count(network.n_layers, 'layer')}, fewer than one regime of "
            f"min_length={min_length}. Give more layers, or lower min_length."
        )
    if network.missing_share == 1:
        raise InputError("No tie is observed in any layer. Check the weight column and the selection.")
    return Scan(network, find(network, min_length, common_scale))
