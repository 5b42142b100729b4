"""Figures of the latent space: where the nodes lie in each regime, and which of them moved."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from hmtm_jax.errors import InputError
from hmtm_jax.plot.canvas import (
    DENSE,
    SMALL,
    as_fit,
    draw_nodes,
    group_legend,
    notice,
    panels,
    regime_title,
    style,
)
from hmtm_jax.plot.crowds import draw_crowd, name_some
from hmtm_jax.plot.labels import name_nodes, plain, time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.contrast import padded, rotation
from hmtm_jax.results.structure.groups import GroupCounts
from hmtm_jax.results.structure.membership import ABSENT
from hmtm_jax.results.structure.partitions import members
from hmtm_jax.results.structure.space import Points, Space, unit
from hmtm_jax.results.structure.tables import interval
from hmtm_jax.settings import is_crowded

PANEL = (4.0, 3.7)
LEANING = 0.25  # of the way across a map that a node may lie from its own group, so that groups stay apart
FLAT = 2  # dimensions that a panel shows


def _spread_out(space: Space) -> Points:
    """The nodes' directions, on their principal axes. With one axis alone they differ in its size instead."""
    points = space.directions() if space.rank > 1 else space.points / (np.abs(space.mean).max() or 1)
    if not space.tied.any():
        return points
    own = points.mean(0)[space.tied]
    centred = own - own.mean(0) * (space.rank > 1)
    points = (points - (own - centred)[0]) @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    return points * np.where((points.mean(0)[space.tied] ** 3).sum(0) < 0, -1, 1) * space.tied[:, None]


def _mapped(points: Points, groups: np.ndarray) -> Points:
    """The groups evenly around a circle, like ones side by side, each node leaning to those it is like.

    Two principal axes would show three groups, and heap the others at the origin.
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    member = members(groups)
    centres = member.T @ points.mean(0) / member.sum(0)[:, None]
    angles = (
        2 * np.pi * leaves_list(linkage(centres, "average", optimal_ordering=True)).argsort() / len(centres)
    )
    weights = (points @ unit(centres).T).clip(0) ** 4 + 1e-3
    weights = (1 - LEANING) * member + LEANING * weights / weights.sum(2, keepdims=True)
    places = weights @ np.c_[np.cos(angles), np.sin(angles)] * (groups != ABSENT)[:, None]
    for own, centre in zip(member.T > 0, centres, strict=True):  # what sets a group's members apart
        rest = points[:, own] - centre
        places[:, own] += LEANING * rest @ np.linalg.eigh(rest.mean(0).T @ rest.mean(0))[1][:, -FLAT:]
    return places


def _is_mapped(space: Space, groups: np.ndarray) -> bool:
    return space.rank > FLAT + 1 and len(np.unique(groups[space.tied])) > FLAT + 1


def _clouds(
    fit: Posterior, side: int, dimensions: Sequence[int] | None, raw: bool, groups: np.ndarray
) -> tuple[list[Points], list[int], list[str]]:
    """Each regime's draws, facing the regime before; the dimensions shown; and each panel's note."""
    spaces = fit.segmented.regimes(side)
    rank = fit.draws.rank if raw else max(fit.draws.rank, *(space.rank - 1 for space in spaces))
    shown = list(range(min(rank, FLAT))) if dimensions is None else np.ravel(dimensions).tolist()
    if not (1 <= len(set(shown)) == len(shown) <= 2 and all(type(d) is int and 0 <= d < rank for d in shown)):
        raise InputError(f"dimensions={dimensions!r} cannot be drawn. Give one or two of 0 to {rank - 1}.")
    drawn, notes = fit.segmented.draws.partners if side else fit.segmented.draws.positions, []
    clouds: list[Points] = []
    for regime, (space, own) in enumerate(zip(spaces, groups, strict=True)):
        points, size = _spread_out(space), space.rank - 1
        note = f"{len(shown)} of {size} dimensions" * (size > len(shown))
        if raw:
            points = drawn[0, :, regime].astype(float)
        elif dimensions is None and _is_mapped(space, own):
            points, note = _mapped(points, np.where(space.tied, own, ABSENT)), f"A map of {size} dimensions"
        points = padded(points, max(rank, points.shape[2]))[..., shown]
        if clouds and dimensions is None and not raw:
            points = points @ rotation(points.mean(0), clouds[-1].mean(0))
        clouds.append(points)
        notes.append(note if space.rank else "No latent structure" if space.tied.any() else "No ties")
    return clouds, shown, notes


def _frame(
    axes: np.ndarray,
    fit: Posterior,
    side: int,
    shown: list[int],
    clouds: list[Points],
    notes: list[str],
    name: str,
    pad: float,
) -> None:
    """The same limits, titles and axis names on every regime's panel."""
    regimes = fit.segmented.regimes(side)
    name = name if fit.draws.is_symmetric else f"{fit.segmented.side_names[side].title()}s' {name.lower()}"
    every = np.hstack([cloud[:, regime.present] for cloud, regime in zip(clouds, regimes, strict=True)])
    every = every if every.size else np.zeros((1, 1, len(shown)))
    mean, spread = every.mean(0), (0 if is_crowded(fit.network) else 2.2) * every.std(0)
    low, high = (mean - spread).min(0), (mean + spread).max(0)
    reach = (0.5 + pad) * max((high - low).max(), 0.2 * np.abs(mean).max()) or 1.0
    for regime, ax in enumerate(axes):
        regime_title(ax, fit, regime, notes[regime] and f"\n{notes[regime]}")
        for axis, limit, middle, dimension in zip(
            (ax.xaxis, ax.yaxis), (ax.set_xlim, ax.set_ylim), (low + high) / 2, shown, strict=False
        ):
            limit(middle - reach, middle + reach)
            axis.set_major_locator(MaxNLocator(4))
            axis.set_label_text(f"{name} {dimension}", fontsize=9)
        if len(shown) == 2:
            ax.set_aspect("equal")


def _ellipses(ax: Axes, cloud: Float[np.ndarray, "draw node 2"], groups: np.ndarray, level: float) -> None:
    centred = cloud - cloud.mean(0)
    variances, directions = np.linalg.eigh(np.einsum("dnr,dns->nrs", centred, centred) / len(cloud))
    heights, widths = 2 * np.sqrt(-2 * np.log1p(-level) * np.maximum(variances, 0)).T
    ellipses = EllipseCollection(
        widths,
        heights,
        np.degrees(np.arctan2(directions[:, 1, 1], directions[:, 0, 1])),
        units="xy",
        offsets=cloud.mean(0),
        offset_transform=ax.transData,
        facecolors=to_rgba_array([style(g)["color"] for g in groups], np.clip(3 / len(groups), 0.04, 0.15)),
        linewidths=0,
        rasterized=len(groups) > DENSE,
    )
    ax.add_collection(ellipses, autolim=False)


def positions(
    fit: Posterior | Comparison,
    *,
    dimensions: Sequence[int] | None = None,
    n_groups: GroupCounts = None,
    labels: Any = True,
    level: float = 0.9,
    raw: bool = False,
    side: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """The nodes' latent positions in each regime, with their groups and credible regions.

    Nodes lie close together if their ties are alike up to their degrees. Beyond two dimensions and three
    groups, the view is the one that spreads the groups around a circle. From 1,000 nodes on it shows the
    density of their means, and `labels=True` names the busiest few.

    Args:
        dimensions: one or two principal axes to show. With one, the nodes are sorted upwards.
        n_groups, side: as in `Fit.groups`.
        labels: True names as many nodes as fit, False none, and a list those nodes.
        raw: show the columns of U as they are. By default each regime is turned to face the one before.
    """
    fit = as_fit(fit)
    at = fit.segmented.side_index(side)
    groups, name = fit.groups(n_groups, side).labels, "Dimension" if raw else "Latent axis"
    clouds, shown, notes = _clouds(fit, at, dimensions, raw, groups)
    if is_crowded(fit.network):
        interval(np.zeros(1), level)  # refuses a bad level at any size
        axes = panels(ax, len(clouds), (PANEL[0] + 0.4, PANEL[1]))
        _frame(axes, fit, at, shown, clouds, notes, name, pad=0.08)
        for panel, cloud, group, degrees in zip(axes, clouds, groups, fit.segmented.degrees[at], strict=True):
            mean = np.where(group[:, None] == ABSENT, np.nan, cloud.mean(0))
            draw_crowd(panel, mean, group)
            name_some(panel, mean, fit.segmented.nodes(at), degrees, labels)
            group_legend(panel, group, sizes=True)
        return axes
    bands = [interval(cloud, level) for cloud in clouds]
    axes = panels(ax, len(clouds), PANEL)
    for panel, cloud, (mean, lower, upper), group in zip(axes, clouds, bands, groups, strict=True):
        present = group != ABSENT
        mean[~present] = np.nan
        if len(shown) == 1:
            mean = np.c_[mean, mean[:, 0].argsort().argsort()]
            colours = [style(g)["color"] for g in group[present]]
            panel.hlines(mean[present, 1], lower[present, 0], upper[present, 0], colours, lw=1, alpha=0.5)
            panel.set(yticks=[], ylim=np.array([-0.08, 1.08]) * max(present.sum() - 1, 1))
            panel.set_ylabel("Nodes, in order of position", fontsize=9)
        elif present.any():
            _ellipses(panel, cloud[:, present], group[present], level)
        draw_nodes(panel, mean, group)
        name_nodes(panel, mean, fit.segmented.nodes(at), labels)
        group_legend(panel, group, sizes=True)
    _frame(axes, fit, at, shown, clouds, notes, name, pad=0.08)
    return axes


def density(
    fit: Posterior | Comparison,
    *,
    dimensions: Sequence[int] | None = None,
    side: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Where the nodes crowd in each regime: a smoothed density over nodes and draws, on `positions`' axes.

    From 1,000 nodes on it is over their means.
    """
    from scipy.ndimage import gaussian_filter

    fit = as_fit(fit)
    at = fit.segmented.side_index(side)
    clouds, shown, notes = _clouds(fit, at, dimensions, False, fit.groups(side=side).labels)
    axes = panels(ax, len(clouds), (3.5, 3.7))
    _frame(axes, fit, at, shown, clouds, notes, "Latent axis", pad=0.12)
    clouds = [
        cloud[:, regime.present] for cloud, regime in zip(clouds, fit.segmented.regimes(at), strict=True)
    ]
    for panel, cloud in zip(axes, clouds, strict=True):
        if not cloud.size:
            continue
        marks = cloud.mean(0)
        if is_crowded(fit.network):  # the draws of thousands of unsure nodes would bury the groups
            cloud, marks = marks[None], marks[:0]
        limits = [panel.get_xlim(), panel.get_ylim()][: len(shown)]
        counts, edges = np.histogramdd(cloud.reshape(-1, len(shown)), 80, limits, density=True)
        smooth, grid = gaussian_filter(counts, 2.0), [(edge[1:] + edge[:-1]) / 2 for edge in edges]
        if len(shown) == 1:
            panel.fill_between(grid[0], smooth, color=style(0)["color"], alpha=0.4, lw=0)
            panel.plot(marks, np.zeros(len(marks)), "|", color="black", ms=12)
            panel.set(ylim=(0, None), yticks=[])
            panel.set_ylabel("Density of nodes", fontsize=9)
        else:
            levels = smooth.max() * np.linspace(0.1, 1, 9) ** 2
            panel.contourf(
                *grid,
                smooth.T,
                levels,
                colors=[to_rgba_array("#0072B2", a)[0] for a in np.linspace(0.08, 0.85, 8)],
            )
            panel.plot(*marks.T, ".", color="black", ms=2)
    return axes


def _first_rows(table: pd.DataFrame, number: int, top: int) -> pd.DataFrame:
    """Of a break. Two sides take turns, so that the nodes that the text names for each come first."""
    rows = table[table["break"] == number]
    if "side" not in rows:
        return rows.head(top)
    return rows.take(np.lexsort([rows.groupby("side").cumcount(), ~rows["moved"].astype(bool)])).head(top)


def movement(fit: Posterior | Comparison, *, top: int = 12, level: float = 0.9, ax: Any = None) -> np.ndarray:
    """For each break, the first `top` nodes of `changes().nodes`. A filled mark changed its group."""
    fit = as_fit(fit)
    if not isinstance(top, Integral) or top < 1:
        raise InputError(f"top={top!r} cannot be used. Give a whole number that is at least 1.")
    table, texts = fit.changes(level=level).nodes, time_texts(fit.network.times)
    height = 1.25 + 0.17 * min(top, fit.network.n_nodes * len(fit.segmented.side_names))
    axes, colour = panels(ax, max(fit.n_breaks, 1), (3.3, height)), style(0)["color"]
    if not fit.n_breaks:
        return notice(axes, "No break")
    for number, (panel, index) in enumerate(zip(axes, fit.break_index, strict=False), 1):
        rows = _first_rows(table, number, top)
        moved = table.loc[table["break"] == number, "moved"].sum()
        panel.set_title(f"Break at {texts[index]}\n{moved:,} changed group", fontsize=9)
        if is_crowded(fit.network) and not rows["movement"].any():
            notice(axes[number - 1 :], "No node can be told\nto have moved")
            continue
        sides = [f" ({side})" for side in rows["side"]] if "side" in rows else [""] * len(rows)
        y = np.arange(len(rows))
        panel.hlines(y, rows["movement_lower"], rows["movement_upper"], colour, lw=1.2)
        panel.scatter(rows["movement"], y, 24, np.where(rows["moved"], colour, "white"), ec=colour, zorder=3)
        panel.set_yticks(
            y, [plain(node) + side for node, side in zip(rows["node"], sides, strict=True)], fontsize=SMALL
        )
        panel.set(xlim=(0, None), ylim=(max(len(rows), 1) - 0.4, -0.6))
        panel.set_xlabel("Movement (radii)", fontsize=9)
    return axes
