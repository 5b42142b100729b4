"""`scan`: the number of breaks and their dates, judged against the network's ordinary churn."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hmtm_jax.churn.findings import CLEAR, Findings
from hmtm_jax.churn.notes import notes_of, warnings_of
from hmtm_jax.churn.search import NEAR, find, states_of
from hmtm_jax.churn.sensitivity import smallest_found
from hmtm_jax.churn.series import Series
from hmtm_jax.churn.states import by_layer, returns, state_table
from hmtm_jax.churn.views import similarity
from hmtm_jax.data import Network, label_text
from hmtm_jax.data.covariates import read_with_covariates
from hmtm_jax.data.notes import count, some
from hmtm_jax.dates.distribution import Dates, date_table
from hmtm_jax.errors import HMTMWarning, InputError
from hmtm_jax.settings import least_confidence, whole_number, yes_or_no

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
        """A z that churn alone seldom reaches. It is a scale for `z`: the confidence decides."""
        return float(np.sqrt(self.findings.needed))

    def breaks(self, level: float = 0.9) -> pd.DataFrame:
        """Each break's date, that date's probability and a credible interval, all given the break.

        `z` is its height above churn, and `confidence` the probability of a break within one layer of it.
        """
        table = date_table(self.break_index, np.exp(self._dates.log_scores), self.network.times, level)
        return table.assign(**self.findings.columns(self.break_index))

    def near_misses(self) -> pd.DataFrame:
        """The dates that came closest to being breaks, surest first."""
        found = self.findings
        near = found.confidence >= NEAR * found.least_confidence
        near = near if found.has_confidence else found.strength >= found.needed / 2
        index = found.index[self.n_breaks :][near[self.n_breaks :]]
        times = [self.network.times[t] for t in index]
        return pd.DataFrame({"break_index": index, "time": times, **found.columns(index.tolist())})

    @property
    def period(self) -> int | None:
        """The length of a cycle in layers, or None. The breaks are judged net of it."""
        return self.findings.period or None

    @cached_property
    def _series(self) -> Series:
        return Series.of(self.network, self.findings.common_scale)

    def regime_states(self, break_index: Sequence[int]) -> Int[np.ndarray, " regime"]:
        """The state of each regime between these breaks, which need not be the scan's."""
        if list(break_index) == self.break_index and len(self.findings.states):
            return self.findings.states
        return states_of(self._series, break_index)

    @property
    def states(self) -> Int[np.ndarray, " time"]:
        """A number for each layer. Regimes that return to an earlier one share its number."""
        return by_layer(self.regime_states(self.break_index), self.break_index, self.network.n_layers)

    def state_table(self) -> pd.DataFrame:
        """Each state's first layer, share of the time, number of visits, and mean stay in layers."""
        return state_table(self.states, self.network.times)

    @cached_property
    def _sensitivity(self) -> float:
        return smallest_found(self._series, self.findings)

    def sensitivity(self) -> float:
        """The smallest share of the nodes whose change would have been found in this network.

        Random nodes swap places in the middle half of the longest regime, and four trials of five must find
        it. It is infinite if no share is enough. This takes about fifteen scans.
        """
        return self._sensitivity

    @property
    def shares(self) -> pd.Series:
        """The shares of the variation over time that are noise, persistence, drift and breaks."""
        variation = self.findings.variation
        return pd.Series(variation / (variation.sum() or 1), pd.Index(SOURCES, name="source"), name="share")

    @property
    def drifts(self) -> bool:
        """Whether the network clearly drifts within its regimes."""
        return bool(self.findings.drift >= CLEAR and self.shares.round(2)["drift"] > 0)  # as it is printed

    @cached_property
    def similarity(self) -> Float[np.ndarray, "time time"]:
        """The correlation of any two layers, over the pairs that both observe."""
        return similarity(self.network.stack)

    @cached_property
    def notes(self) -> list[str]:
        """What had to be assumed."""
        return list(notes_of(self._series, self.findings))

    @cached_property
    def warnings(self) -> list[str]:
        """What to act on, besides the network's own warnings."""
        return list(warnings_of(self._series))

    def finding(self) -> str:
        """The answer in one sentence."""
        if self.n_breaks:
            return f"{count(self.n_breaks, 'break')}."
        if self.period:
            return f"No break, but a cycle of {self.period} layers."
        if self.drifts:
            return "No break, but steady drift: the network keeps changing, and no step stands out."
        return "No break: one regime throughout."

    def reasons(self) -> list[str]:
        """Sentences on what a break needs, the near misses, the cycle, the returns and the assumptions."""
        found, times = self.findings, self.network.times
        needs = (
            f"a confidence of {found.least_confidence:g}"
            if found.has_confidence
            else f"z of {self.threshold:.1f}"
        )
        near = [f"{label_text(row.time)} ({_evidence(row)})" for row in self.near_misses().itertuples()]
        shares = ", ".join(f"{share:.0%} {source}" for source, share in self.shares.items())
        back = returns(self.regime_states(self.break_index), self.break_index, times)
        cycle = f"A pattern repeats every {self.period} layers. The breaks and shares are net of that cycle."
        return [
            f"A break needs {needs} against the network's ordinary churn. "
            + (f"Near misses: {some(near)}." if near else "No other date comes near."),
            *[cycle] * bool(self.period),
            *(f"At {label_text(times[date])} the network {words}." for date, words in back.items()),
            f"The variation over time is {shares}." if self.shares.any() else "Nothing varies over time.",
            *["Within its regimes the network drifts steadily."] * (self.drifts and self.n_breaks > 0),
            *self.notes,
        ]

    def summary(self) -> str:
        """The answer, the dates and the reasons, as text."""
        lines = [self.finding() + (" A new regime starts at:" if self.n_breaks else "")]
        lines += describe_dates(self.breaks())
        cautions = [f"Warning: {warning}" for warning in (*self.network.warnings, *self.warnings)]
        return "\n".join([*lines, *(textwrap.fill(line, 100) for line in (*self.reasons(), *cautions))])

    def __repr__(self) -> str:
        return self.summary()


def _evidence(row: Any) -> str:
    """A confidence is never rounded up to certainty."""
    sure = "" if math.isnan(row.confidence) else f"confidence {min(row.confidence, 0.99):.2f}, "
    return f"{sure}z {row.z:.1f}"


def describe_sensitivity(found: Scan) -> str:
    """`Scan.sensitivity` as a sentence."""
    if math.isinf(share := found.sensitivity()):
        return "In this network, even a change in which all nodes swap places would often have been missed."
    nodes = round(share * found.network.n_nodes)
    return (
        f"In this network, a change would have been found four times in five if {nodes:,} of the "
        f"{found.network.n_nodes:,} nodes ({100 * share:.3g}%) had swapped places. "
        "A smaller one may have been missed."
    )


def describe_dates(breaks: pd.DataFrame, given: bool = False) -> list[str]:
    """A line for each row of `breaks()`. A date that was `given` has no probability."""
    if given:
        return [f"  {label_text(row.time)}  (as given; {_evidence(row)})" for row in breaks.itertuples()]
    return [
        f"  {label_text(row.time)}  (probability {row.probability:.2f}; "
        f"90% interval {label_text(row.lower)} to {label_text(row.upper)}"
        + (f"; {_evidence(row)})" if "z" in breaks else ")")
        for row in breaks.itertuples()
    ]


def scan(
    network: Any,
    *,
    covariates: Any = None,
    min_length: int = 2,
    common_scale: bool = False,
    confidence: float | None = None,
) -> Scan:
    """Find how many breaks a network has, and when, without sampling. `fit` gives the same answer.

    A break is an abrupt, lasting change of positions, rules or volume that stands above the network's own
    noise, persistence and drift.

    Args:
        network: a `Network`, a (T, N, N) array, or anything else that `read` takes without options.
        covariates: as in `fit`. A change in a covariate is then no break, and one in its effect is.
        min_length: the fewest layers in a regime.
        common_scale: take a change of volume alone as no break.
        confidence: the least probability that a break needs, by default 0.4.

    Raises:
        InputError: if the data or an option cannot be used.
    """
    min_length, common_scale = (
        whole_number("min_length", min_length, 1),
        yes_or_no("common_scale", common_scale),
    )
    confidence = least_confidence(confidence)
    network = read_with_covariates(network, covariates)
    if network.n_layers < min_length:
        raise InputError(
            f"The network has {count(network.n_layers, 'layer')}, fewer than one regime of "
            f"min_length={min_length}. Give more layers, or lower min_length."
        )
    if network.missing_share == 1:
        raise InputError("No tie is observed in any layer. Check the weight column and the selection.")
    found = Scan(network, find(network, min_length, common_scale, confidence))
    for message in found.warnings:
        warnings.warn(message, HMTMWarning, stacklevel=2)
    return found
