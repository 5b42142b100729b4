"""A distribution of break dates that comes from outside the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.errors import InputError

MOST_LISTED = 1000  # sets of dates


class Dates(NamedTuple):
    """Independent dates, each with its log probabilities.

    A date is the 0-based first layer of a new regime.
    """

    index: tuple[int, ...]  # type: ignore[assignment]  # the best dates
    log_scores: Float[np.ndarray, "break time"]  # -inf where a break cannot be

    @classmethod
    def certain(cls, index: tuple[int, ...], n_layers: int) -> "Dates":
        """These dates and no others."""
        return cls(index, np.where(np.arange(n_layers) == np.array(index, int)[:, None], 0.0, -np.inf))

    def likeliest(self) -> list[tuple[list[int], float]]:
        """Sets of dates with their probabilities, the best first."""
        sets, chances = np.zeros((1, 0), int), np.ones(1)
        for best, own in zip(self.index, np.exp(self.log_scores), strict=True):
            dates = np.array([best, *(t for t in np.flatnonzero(own) if t != best)])
            joint = np.outer(chances, own[dates]).ravel()
            kept = np.argsort(-joint, kind="stable")[:MOST_LISTED]
            sets, chances = np.c_[sets[kept // len(dates)], dates[kept % len(dates)]], joint[kept]
        return list(zip(sets.tolist(), chances.tolist(), strict=True))


def date_table(
    index: Sequence[int], probability: Float[np.ndarray, "break time"], times: Sequence[Any], level: float
) -> pd.DataFrame:
    """Each break's date, that date's probability, and an equal-tailed credible interval that holds it."""
    if not 0 < level < 1:
        raise InputError(f"level={level!r} is not a probability. Give one between 0 and 1, such as 0.9.")
    rows = []
    for date, chance in zip(index, probability, strict=True):
        lower, upper = np.searchsorted(chance.cumsum(), np.array([1 - level, 1 + level]) / 2 * (1 - 1e-12))
        rows.append((date, times[date], chance[date], times[min(lower, date)], times[max(upper, date)]))
    columns = ["break_index", "time", "probability", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns, index=pd.RangeIndex(1, len(rows) + 1, name="break"))
