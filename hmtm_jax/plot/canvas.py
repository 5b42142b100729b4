"""What the figures share: their panels, colours and marks."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hmtm_jax.errors import InputError
from hmtm_jax.plot.labels import marker_area, time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.membership import ABSENT

# Okabe and Ito's palette for colour-blind readers. Marker shapes repeat what the colours say.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">")
INK = "#222222"
SMALL = 8  # points
DENSE = 100  # nodes, above which marks are drawn as pixels even in a vector file

_detached = ContextVar("detached", default=False)


@contextmanager
def detached() -> Iterator[None]:
    """Make new figures without pyplot, so that no window opens and no notebook shows them."""
    token = _detached.set(True)
    try:
        yield
    finally:
        _detached.reset(token)


def as_fit(fit: Any) -> Posterior:
    if not isinstance(fit, Posterior | Comparison):
        raise InputError(
            f"A {type(fit).__name__} cannot be drawn here. Give a result of fit, or one of its fits."
        )
    return fit.best if isinstance(fit, Comparison) else fit


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name}={value!r} is not known. Use one of {', '.join(map(repr, choices))}.")


def panels(
    ax: Any, count: int, size: tuple[float, float], columns: int | None = None, margin: float = 0.0
) -> np.ndarray:
    """The user's axes, or `count` new ones of this size in inches, with a margin for a legend."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) < count or not all(isinstance(one, Axes) for one in given):
            raise InputError(
                f"This figure has {count} panel(s). Give as many Matplotlib axes in ax, or none."
            )
        return given[:count]
    columns = min(columns or (2 if count == 4 else 3), count)
    rows = math.ceil(count / columns)
    options: dict[str, Any] = {
        "figsize": (columns * size[0] + margin, rows * size[1]),
        "layout": "compressed",
    }
    if _detached.get():
        figure = Figure(**options)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
    axes = np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=SMALL)
    return axes


def notice(axes: np.ndarray, text: str) -> np.ndarray:
    """Say why there is nothing to draw."""
    axes[0].text(0.5, 0.5, text, ha="center", transform=axes[0].transAxes)
    axes[0].set_axis_off()
    return axes


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a group or a dimension."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def regime_title(ax: Axes, fit: Posterior, regime: int, more: str = "") -> None:
    texts, span = time_texts(fit.network.times), fit.segmented.spans[regime]
    period = " to ".join(dict.fromkeys([texts[span.start], texts[span.stop - 1]]))
    ax.set_title(f"Regime {regime}\n{period}{more}", fontsize=9 if len(period) <= 36 else 7.5)


def legend_above(ax: Axes, handles: list[Any] | None = None) -> None:
    if not (handles := handles or ax.get_legend_handles_labels()[0]):
        return
    ax.legend(
        handles=handles,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize=SMALL,
        borderaxespad=0.1,
    )


def draw_nodes(
    ax: Axes, places: Float[np.ndarray, "node 2"], groups: Int[np.ndarray, " node"], n_rows: int | None = None
) -> None:
    """Mark each present node in its group's style. Those after the first `n_rows` are hollow."""
    size, hollow = marker_area(len(places)), np.arange(len(places)) >= (n_rows or len(places))
    for group, is_hollow in sorted({*zip(groups[groups != ABSENT], hollow[groups != ABSENT], strict=True)}):
        (x, y), look = places[(groups == group) & (hollow == is_hollow)].T, style(group)
        face, edge, width = ("white", look["color"], 4) if is_hollow else (look["color"], INK, 1)
        ax.scatter(
            x,
            y,
            size,
            marker=look["marker"],
            color=face,
            edgecolors=edge,
            linewidths=width * size / 100,
            zorder=3,
        )


def group_legend(ax: Axes, groups: Int[np.ndarray, " node"], sizes: bool = False) -> None:
    """A key to the right of the panel, with the groups' `sizes` if asked."""
    handles = [
        Line2D([], [], ls="", ms=5, label=f"{group} ({size:,})" if sizes else str(group), **style(group))
        for group, size in zip(*np.unique(groups[groups != ABSENT], return_counts=True), strict=True)
    ]
    if handles:
        ax.legend(
            handles=handles,
            title="Group (nodes)" if sizes else "Group",
            loc="upper left",
            bbox_to_anchor=(1, 1),
            ncols=math.ceil(len(handles) / 14),
            frameon=False,
            fontsize=SMALL - 1,
            title_fontsize=SMALL - 1,
            handletextpad=0,
            borderaxespad=0,
        )
