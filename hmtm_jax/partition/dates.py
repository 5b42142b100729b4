"""A distribution of break dates that comes from outside the model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Dates(NamedTuple):
    """log p(dates) = Σ_m log_scores[m, date_m] up to a constant, for dates in order and `min_length` apart.

    A date is the 0-based first layer of a new regime.
    """

    index: tuple[int, ...]  # type: ignore[assignment]  # the best dates
    log_scores: Float[np.ndarray, "break time"]  # -inf where a break cannot be

    @classmethod
    def certain(cls, index: tuple[int, ...], n_layers: int) -> "Dates":
        """These dates and no others."""
        return cls(index, np.where(np.arange(n_layers) == np.array(index, int)[:, None], 0.0, -np.inf))
