"""Figures over time: the regimes, the generation rules and the covariates' effects."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from hmtm_jax.plot.canvas import INK, SMALL, as_fit, legend_above, notice, panels, style
from hmtm_jax.plot.labels import plain, time_axis
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.tables import interval

TINTS = ("#BDB6DD", "#EBEBEB", "#E8D5B7", "#C5DDD6", "#E6C9D3", "#C9C9C9")  # paler than the groups' colours
MOST_COLOURED = 6  # dimensions. More lines cannot be followed.


def mark_breaks(ax: Axes, fit: Posterior) -> None:
    """Label the time axis, and draw a dotted line before the first layer of each new regime."""
    time_axis(ax, fit.network.times)
    for index in fit.break_index:
        ax.axvline(index - 0.5, color=INK, lw=0.8, ls=":")


def timeline(fit: Posterior | Comparison, *, ax: Any = None) -> Axes:
    """Each regime's probability as stacked bands, and as bars the probability that a new regime starts.

    If a regime returns, the bands are tinted by state.
    """
    fit = as_fit(fit)
    (ax,) = panels(ax, 1, (8, 2.6))
    n_layers = fit.network.n_layers
    edges, top = np.arange(n_layers + 1) - 0.5, np.cumsum(fit.regime_probability, 1)
    word = "Regime " * bool(min(span.stop - span.start for span in fit.segmented.spans) > 0.2 * n_layers)
    states = fit.states[[0, *fit.break_index]]
    returning = states.max() < fit.n_breaks
    for regime, (span, state) in enumerate(zip(fit.segmented.spans, states, strict=True)):
        bottom = top[:, regime] - fit.regime_probability[:, regime]
        ax.stairs(
            top[:, regime],
            edges,
            baseline=bottom,
            fill=True,
            facecolor=TINTS[state % (len(TINTS) if returning else 2)],
            lw=0,
        )
        if span.stop - span.start > 0.03 * n_layers:
            ax.text(
                (span.start + span.stop - 1) / 2,
                1.02,
                f"{word}{regime}"
                + f" (state {state})" * bool(returning and span.stop - span.start > 0.12 * n_layers),
                ha="center",
                va="bottom",
                fontsize=SMALL,
            )
    likely = np.flatnonzero(fit.break_probability)
    ax.bar(likely, fit.break_probability[likely], max(0.5, n_layers / 300), color=INK, zorder=2)
    ax.set(ylim=(0, 1.14), yticks=[0, 0.5, 1])
    ax.set_ylabel("Probability", fontsize=9)
    time_axis(ax, fit.network.times)
    keys = [
        Patch(color=INK, label="A new regime starts"),
        Patch(fc=TINTS[0], label="In each regime (stacked)"),
    ]
    legend_above(ax, keys)
    return ax


def rules(fit: Posterior | Comparison, *, level: float = 0.9, ax: Any = None) -> Axes:
    """The generation rules v over time, with credible bands. Dimension 0 is each regime's strongest."""
    fit = as_fit(fit)
    mean, lower, upper = interval(fit.segmented.draws.rules[0], level)
    (ax,) = panels(ax, 1, (8, 3.2))
    ax.axhline(0, color="0.7", lw=0.6)
    for dimension in range(fit.draws.rank):
        look = style(dimension) | {"ms": float(np.clip(160 / len(mean), 1.5, 4)), "lw": 1.1}
        name = f"Dimension {dimension}"
        if dimension >= MOST_COLOURED:
            look, name = (
                {"color": "0.65", "lw": 0.7, "zorder": 1},
                "The others" * (dimension == MOST_COLOURED),
            )
        spans = [span for span in fit.segmented.spans if mean[span, dimension].any()]
        for span in spans:
            x, at = np.arange(span.start, span.stop), (span, dimension)
            wide = np.r_[x[0] - 0.4, x, x[-1] + 0.4]  # a regime of one layer has a band too
            band = [np.pad(end[at], 1, "edge") for end in (lower, upper)]
            ax.fill_between(wide, *band, color=look["color"], alpha=0.2, lw=0)
            ax.plot(x, mean[at], label=name if span == spans[0] else None, **look)
    ax.set_ylabel(f"Generation rule v ({level:.0%} band)", fontsize=9)
    mark_breaks(ax, fit)
    legend_above(ax)
    return ax


def coefficients(fit: Posterior | Comparison, *, level: float = 0.9, ax: Any = None) -> np.ndarray:
    """A panel for each covariate: its coefficient in each regime, with the interval of `Fit.coefficients`."""
    fit = as_fit(fit)
    if fit.covariates is None:
        return notice(panels(ax, 1, (3.3, 1.5)), "No covariates")
    table, names, colour = fit.coefficients(level), fit.covariates.names, style(0)["color"]
    axes = panels(ax, len(names), (8, 2.2) if len(names) == 1 else (4.4, 2.0), columns=2)
    starts, ends = np.array(fit.segmented.segments).T - 0.5
    for panel, name in zip(axes, names, strict=True):
        rows = table[table["covariate"] == name]
        panel.axhline(0, color="0.7", lw=0.6)
        height = rows["upper"] - rows["lower"]
        panel.bar(starts, height, ends - starts, rows["lower"], align="edge", color=colour, alpha=0.25, lw=0)
        panel.hlines(rows["mean"], starts, ends, colour, lw=1.4)
        panel.use_sticky_edges = False
        panel.set_title(plain(name), fontsize=9)
        panel.set_ylabel(f"Coefficient ({level:.0%} band)", fontsize=9)
        mark_breaks(panel, fit)
    return axes
