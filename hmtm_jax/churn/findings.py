"""What a scan found, in the form in which it is saved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_softmax, logit, softmax

from hmtm_jax.churn.cells import NEGLIGIBLE
from hmtm_jax.churn.picking import count_probabilities
from hmtm_jax.dates.distribution import Dates

PARTS = ("ties", "positions", "rules", "volume", "effects")  # in which z² is reported
CLEAR = 14.0  # a z² that churn alone seldom reaches at any date among 40


def clear_strength(n_layers: int) -> float:
    """The same for this many layers."""
    return CLEAR + 2 * math.log(max(n_layers / 40, 1))


@dataclass(frozen=True, eq=False)
class Findings:
    """The breaks and after them the runners-up, each surest first.

    In results of format version 2 a break was a date whose z² reached `needed`, and the confidences are NaN.
    """

    n_breaks: int
    needed: float  # `clear_strength`
    least_confidence: float  # that a break needs
    min_length: int
    common_scale: bool
    period: int  # in layers; zero without a cycle
    stray: float  # the expected number of breaks at dates that are no candidates
    drift: float  # z² for drift within the regimes
    strangeness: float  # over one, the network is unlike those in training
    index: Int[np.ndarray, " candidate"]
    confidence: Float[np.ndarray, " candidate"]
    strength: Float[np.ndarray, " candidate"]  # z²
    strengths: Float[np.ndarray, "candidate part"]  # z² in each part
    log_odds: Float[np.ndarray, "candidate time"]
    passing: Int[np.ndarray, " layer"]  # outlying layers, and regimes that are too short
    states: Int[np.ndarray, " regime"]
    variation: Float[np.ndarray, " source"]
    # For each date that a user named: its index, confidence and z², the last beside the other named dates
    named: Float[np.ndarray, "named 3"] = field(default_factory=lambda: np.zeros((0, 3)))

    @classmethod
    def restored(cls, saved: Mapping[str, Any], common_scale: bool) -> "Findings":
        """From saved fields. Those that version 2 lacks are unknown."""
        unknown: dict[str, Any] = {
            "least_confidence": np.nan,
            "confidence": np.full(len(saved["index"]), np.nan),
        }
        unknown |= {"period": 0, "stray": 0.0, "strangeness": np.nan, "states": np.zeros(0, int)}
        fields = unknown | {name: saved[name] for name in cls.__dataclass_fields__ if name in saved}
        plain: dict[str, Any] = {
            name: x if np.ndim(x) else np.asarray(x).item() for name, x in fields.items()
        }
        plain["common_scale"] = common_scale
        return cls(**plain)

    @property
    def has_confidence(self) -> bool:
        return not math.isnan(self.least_confidence)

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
        # No date may outrank the chosen one.
        odds = np.minimum(odds, odds[np.arange(n_breaks), index][:, None])
        inside = (firsts[:, None] <= time) & (time <= lasts[:, None])
        return Dates(tuple(index.tolist()), log_softmax(np.where(inside, odds, -np.inf), 1))

    def _at(self, values: np.ndarray, dates: Sequence[int]) -> np.ndarray:
        """NaN for a date that is no candidate."""
        rows = {date: row for row, date in enumerate(self.index.tolist())}
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
        return padded[[rows.get(date, -1) for date in dates]]

    def by_view(self, dates: Sequence[int]) -> Float[np.ndarray, "date part"]:
        """Each date's z² in each part."""
        return self._at(self.strengths, dates)

    def z(self, dates: Sequence[int]) -> Float[np.ndarray, " date"]:
        """How far each date stands above churn."""
        return np.sqrt(self._at(self.strength, dates))

    def columns(self, dates: Sequence[int]) -> dict[str, Float[np.ndarray, " date"]]:
        """What the tables of dates say for them."""
        if len(dates) and list(dates) == self.named[:, 0].tolist():
            return {"z": np.sqrt(self.named[:, 2]), "confidence": self.named[:, 1]}
        return {"z": self.z(dates), "confidence": self._at(self.confidence, dates)}

    def score(self, n_breaks: int) -> float:
        """The best `n_breaks` dates' log odds over those that a break needs. It peaks at the breaks."""
        margin = (self.strength - self.needed) / 2
        if self.has_confidence:
            margin = logit(self.confidence.clip(NEGLIGIBLE, 1 - NEGLIGIBLE)) - logit(self.least_confidence)
        margin[self.n_breaks :] = np.minimum(margin[self.n_breaks :], 0)
        return float(margin[:n_breaks].sum()) if n_breaks <= len(margin) else np.nan

    def probabilities(self, numbers: Sequence[int]) -> Float[np.ndarray, " number"]:
        """Of these numbers of breaks. They sum to less than one as far as another number may be right."""
        if not self.has_confidence:
            return softmax(np.nan_to_num([self.score(number) for number in numbers], nan=-np.inf))
        return count_probabilities(self.confidence, self.stray, max(numbers))[list(numbers)]

    def choose(self, numbers: Sequence[int]) -> int:
        """The best of these numbers of breaks."""
        if self.n_breaks in numbers:
            return self.n_breaks
        return max(numbers, key=lambda number: np.nan_to_num(self.score(number), nan=-np.inf))
