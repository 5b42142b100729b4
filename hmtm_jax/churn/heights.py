"""How far each date stands above churn, and where the variation comes from, once the breaks are known.

None of this decides anything. It lets a reader check the answer without trusting the judge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hmtm_jax.churn import kinds
from hmtm_jax.churn.findings import PARTS
from hmtm_jax.churn.views import SHAPE
from hmtm_jax.churn.yardstick import Churn, concentration

PART_OF = {part: number for number, part in enumerate(PARTS)} | {"activity": PARTS.index("positions")}


class Heights(NamedTuple):
    strength: Float[np.ndarray, " date"]  # z²
    strengths: Float[np.ndarray, "date part"]
    variation: Float[np.ndarray, " source"]
    drift: float  # z²


def _strength(
    having: dict[str, Churn], lacking: dict[str, Churn], date: int
) -> Float[np.ndarray, " all_and_parts"]:
    """z² for a break: the likelihood ratio against the churn refitted without it, in all and by part.

    The views' noise is independent, but one large step is large in them all. So the weaker views add to the
    strongest only as far as its evidence is spread over many steps.
    """
    squares, shares, courses = [], [], kinds.events([date])
    for churn, rest in zip(having.values(), lacking.values(), strict=True):
        white = (rest.whitener @ rest.yardstick.of_events(courses)) ** 2
        shares.append(np.average(concentration(white), weights=churn.sizes[courses] * white.sum(0) + 1e-12))
        squares.append(churn.worth(shares[-1]) * max(churn.fitness - rest.fitness, 0))
    top = int(np.argmax(squares))
    total = squares[top] + (1 - shares[top]) * (sum(squares) - squares[top])
    return np.append(total, np.bincount([PART_OF[name] for name in having], squares, len(PARTS)))


def _refit(churns: dict[str, Churn], breaks: set[int], passing: set[int]) -> dict[str, Churn]:
    events = kinds.events(sorted(breaks), sorted(passing))
    return {name: churn.yardstick.fit(events, churn) for name, churn in churns.items() if name in PART_OF}


def measure(
    windows: list[tuple[slice, dict[str, Churn]]],
    dates: Sequence[int],
    breaks: Sequence[int],
    passing: Sequence[int],
) -> Heights:
    """Each of the dates is measured beside the breaks, in the window in which it lies deepest."""
    table, variation, drift = np.zeros((len(dates), 1 + len(PARTS))), np.zeros(kinds.BREAKS + 1), 0.0
    middles = np.array([(span.start + span.stop) / 2 for span, _ in windows])
    home = np.array([np.abs(middles - date).argmin() for date in dates])
    for number, (span, earlier) in enumerate(windows):
        own, odd = ({t - span.start for t in at if span.start <= t < span.stop} for at in (breaks, passing))
        churns = _refit(earlier, own, odd)
        for row in np.flatnonzero(home == number).tolist():
            date = dates[row] - span.start
            other = _refit(churns, own ^ {date}, odd)
            table[row] = _strength(churns, other, date) if date in own else _strength(other, churns, date)
        variation += sum(kinds.by_source(churn) for name, churn in churns.items() if name != "effects")
        drift += sum(churns[name].need_for(kinds.DRIFT) for name in SHAPE) / len(windows)
    return Heights(
        table[:, 0], table[:, 1:], np.where(variation > 1e-9, variation, 0), drift
    )  # rounding is none
