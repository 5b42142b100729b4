"""The figure of how many nodes pass from each group of one regime to each group of the next."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hmtm_jax.plot.canvas import SMALL, as_fit, legend_above, panels, style
from hmtm_jax.plot.labels import time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.groups import GroupCounts
from hmtm_jax.results.structure.membership import ABSENT

NO_GROUP = "#BBBBBB"
GAP = 0.025  # between two groups, as a share of all nodes
HALF_BAR = 0.04  # of the distance between two regimes
LEAST_NAMED = 0.025  # a group's share of the nodes, below which its name would meet its neighbour's
MOST_NAMED = 8  # regimes, beyond which the names would meet sideways


def _colour(group: int) -> str:
    return NO_GROUP if group == ABSENT else style(group)["color"]


def _ribbons(
    ax: Axes,
    regime: int,
    shares: Float[np.ndarray, "group group"],
    tops: Float[np.ndarray, "2 group"],
    numbers: Int[np.ndarray, " group"],
) -> None:
    """From a regime to the next. Nodes that change group are drawn last and darkest."""
    along = np.linspace(0, 1, 24)
    x, eased = regime + HALF_BAR + along * (1 - 2 * HALF_BAR), along**2 * (3 - 2 * along)
    starts, ends = tops[0][:, None] + shares.cumsum(1) - shares, tops[1] + shares.cumsum(0) - shares
    for old, new in np.argwhere(shares):
        top = starts[old, new] + eased * (ends[old, new] - starts[old, new])
        moves = old != new and ABSENT not in numbers[[old, new]]
        colour, alpha = _colour(numbers[old]), 0.8 if moves else 0.3
        ax.fill_between(x, top, top + shares[old, new], lw=0, color=colour, alpha=alpha, zorder=1 + moves)


def flows(
    fit: Posterior | Comparison, *, n_groups: GroupCounts = None, side: str | None = None, ax: Any = None
) -> Axes:
    """Each regime's groups as bars, joined by ribbons as wide as the numbers of nodes that they share.

    `n_groups` and `side` are as in `Fit.groups`. Nodes that have no group in a regime are grey there.
    """
    fit = as_fit(fit)
    labels, texts = fit.groups(n_groups, side).labels, time_texts(fit.network.times)
    numbers = np.roll(np.unique(labels), -int((labels == ABSENT).any()))  # those without a group come last
    places = np.argsort(numbers)[np.searchsorted(np.sort(numbers), labels)]
    sizes = np.array([np.bincount(own, minlength=len(numbers)) for own in places])
    shares = sizes / labels.shape[1]
    steps = shares + GAP * (sizes > 0)
    tops, named = steps.cumsum(1) - steps, len(labels) <= MOST_NAMED
    (ax,) = panels(ax, 1, (8, 4.2))
    for regime, at in np.argwhere(sizes):
        share, top, group = shares[regime, at], tops[regime, at], numbers[at]
        ax.bar(regime, share, 2 * HALF_BAR, top, color=_colour(group), zorder=3)
        if named and share >= LEAST_NAMED:
            text = f"{'none' if group == ABSENT else group}: {sizes[regime, at]:,}"
            box = {"fc": "white", "alpha": 0.85, "lw": 0, "pad": 0.8}
            ax.text(regime, top + share / 2, text, ha="center", va="center", fontsize=SMALL - 1, bbox=box)
    for regime in range(len(labels) - 1):
        shared = np.zeros((len(numbers), len(numbers)))
        np.add.at(shared, (places[regime], places[regime + 1]), 1 / labels.shape[1])
        _ribbons(ax, regime, shared, tops[regime : regime + 2], numbers)
    shown = range(0, len(labels), -(-len(labels) // MOST_NAMED))
    ax.set_xticks(shown, [f"Regime {m}\nfrom {texts[fit.segmented.spans[m].start]}" for m in shown])
    margin = 0.05 + 0.04 * len(labels)
    ax.set(xlim=(-margin, len(labels) - 1 + margin), ylim=(steps.sum(1).max(), -GAP), yticks=[])
    ax.spines[["left", "bottom"]].set_visible(False)
    ax.set_ylabel(f"{fit.segmented.side_names[fit.segmented.side_index(side)].title()}s", fontsize=9)
    keys = [Patch(color=_colour(g), label="No group" if g == ABSENT else f"Group {g}") for g in numbers]
    legend_above(ax, keys)
    return ax
