"""Drawing matrices, of nodes or of groups: their order, their colours and the marks of the groups."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle

from hmtm_jax.data import Network
from hmtm_jax.plot import canvas
from hmtm_jax.plot.canvas import style
from hmtm_jax.plot.drawing import Matrix, full_ink
from hmtm_jax.plot.excerpt import Excerpt
from hmtm_jax.plot.labels import node_ticks
from hmtm_jax.results.structure.membership import ABSENT

UNOBSERVED = "#BBBBBB"
MOST_FIGURES = 7  # groups along a side, up to which a cell has room for its value


def draw_matrices(axes: np.ndarray, matrices: Sequence[Matrix], name: str) -> None:
    """Draw on one colour scale, which diverges if some value is negative."""
    largest, signed = full_ink(matrices), any((matrix < 0).any() for matrix in matrices)
    colours = colormaps["RdBu" if signed else "Blues"].with_extremes(bad=UNOBSERVED)
    scale = Normalize(-largest * signed, largest)
    for ax, matrix in zip(axes, matrices, strict=True):
        image = ax.imshow(
            matrix,
            cmap=colours,
            norm=scale,
            interpolation="nearest" if max(matrix.shape) < 300 else None,
            aspect=matrix.shape[1] / len(matrix),
        )
        ax.spines[:].set(visible=True, color="0.7")
    beyond = any((np.abs(matrix) > largest).any() for matrix in matrices)
    extend = ("both" if signed else "max") if beyond else "neither"
    shrink = min(0.7, 4 / len(axes))  # no taller than about one panel
    bar = axes[0].figure.colorbar(image, ax=list(axes), shrink=shrink, aspect=25, pad=0.02, extend=extend)
    bar.set_label(name, fontsize=9)
    bar.ax.tick_params(labelsize=canvas.SMALL)


def _by_group(matrix: Matrix, groups: Int[np.ndarray, "regime node"]) -> Int[np.ndarray, " node"]:
    """The nodes by group, with those that have similar ties side by side, and absent nodes last."""
    from scipy.cluster.hierarchy import leaves_list, ward
    from scipy.spatial.distance import pdist

    rows = np.nan_to_num(matrix)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    place = leaves_list(ward(pdist(rows))).argsort() if len(rows) > 1 else np.zeros(1)
    return np.lexsort([place, *np.where(groups == ABSENT, groups.max() + 1, groups)[::-1]])


def arranged(matrix: Matrix, groups: list[np.ndarray], network: Network) -> list[Int[np.ndarray, " node"]]:
    """The order of the rows and that of the columns, each by its own groups."""
    rows = _by_group(matrix, groups[0])
    if network.two_mode or (groups[0] != groups[1]).any():
        return [rows, _by_group(matrix.T, groups[1])]
    return [rows, rows]


def name_sides(ax: Axes, order: list[np.ndarray], shown: Excerpt) -> None:
    sides = shown.sides
    node_ticks(ax, *([nodes[at] for at in places] for nodes, places in zip(sides, order, strict=True)))
    if shown.network.directed:
        ax.set_ylabel("Sender", fontsize=9)
        ax.set_xlabel("Receiver", fontsize=9)


def mark_groups(ax: Axes, rows: Int[np.ndarray, " row"], columns: Int[np.ndarray, " column"]) -> None:
    """A bar along the right edge for each group of rows, and along the top for each of columns."""
    for groups, draw, edge in ((rows, ax.vlines, len(columns) - 0.5), (columns, ax.hlines, -0.5)):
        for group, start, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
            if group != ABSENT:
                draw(
                    edge,
                    start - 0.5,
                    start + size - 0.5,
                    style(group)["color"],
                    lw=4,
                    zorder=3,
                    clip_on=False,
                )


def outline_groups(ax: Axes, groups: Int[np.ndarray, " node"]) -> None:
    for group, start, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
        if group != ABSENT:
            corner = (start - 0.5, start - 0.5)
            ax.add_patch(
                Rectangle(
                    corner, size, size, fill=False, ec=style(group)["color"], lw=1.4, zorder=3, clip_on=False
                )
            )


def draw_blocks(
    axes: np.ndarray, means: Sequence[Matrix], groups: Sequence[Int[np.ndarray, "regime node"]], name: str
) -> None:
    """A cell for each pair of groups. Tiny means are given per thousand or per million pairs."""
    largest = full_ink(means)
    unit = 1 if largest >= 0.1 else 1000 if largest >= 1e-3 else 1_000_000
    filled = [regime for regime, mean in enumerate(means) if mean.size]
    for regime in set(range(len(axes))) - set(filled):
        canvas.notice(axes[regime:], "No ties")
    if not filled:
        return
    draw_matrices(axes[filled], [unit * means[m] for m in filled], name + f" × {unit:,}" * (unit > 1))
    for regime in filled:
        ax, mean = axes[regime], means[regime]
        sides = [np.unique(side[regime][side[regime] != ABSENT]) for side in groups]
        mark_groups(ax, *sides)
        for axis, numbers in zip((ax.yaxis, ax.xaxis), sides, strict=True):
            axis.set_ticks(range(len(numbers)), list(map(str, numbers)))
            axis.set_tick_params(length=0)
        for row, column in np.argwhere(np.isfinite(mean)) if max(mean.shape) <= MOST_FIGURES else ():
            value, ink = (
                unit * mean[row, column],
                "white" if abs(mean[row, column]) > 0.6 * largest else "black",
            )
            text = f"{value:,.0f}" if abs(value) >= 10 else f"{round(value, 3) + 0:.2g}"
            ax.text(column, row, text, ha="center", va="center", color=ink, fontsize=canvas.SMALL - 1)
