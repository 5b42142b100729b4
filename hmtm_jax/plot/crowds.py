"""Thousands of nodes in a latent space, as one image of their density."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from hmtm_jax.data.labels import Label, find_nodes
from hmtm_jax.plot.canvas import INK, style
from hmtm_jax.plot.excerpt import busiest
from hmtm_jax.plot.labels import Names
from hmtm_jax.results.structure.membership import ABSENT

CELLS = 160  # along an axis: about one for every two points of a panel
BLUR = 1.2  # cells, so that a lone node is a visible spot
NAMED = 8  # of the busiest nodes. More names would hide the density.

Places = Float[np.ndarray, "node axis"]


def draw_crowd(ax: Axes, places: Places, groups: Int[np.ndarray, " node"]) -> None:
    """Within the panel's limits. Hue is the mix of groups, and ink grows with the log of the nodes' number.

    On one axis, each group's density is a curve.
    """
    from scipy.ndimage import gaussian_filter

    numbers, limits = np.unique(groups[groups != ABSENT]), [ax.get_xlim(), ax.get_ylim()][: places.shape[1]]
    if not len(numbers):
        return
    counts = np.array(
        [gaussian_filter(np.histogramdd(places[groups == g], CELLS, limits)[0], BLUR) for g in numbers]
    )
    if places.shape[1] == 1:
        for group, own in zip(numbers, counts, strict=True):
            ax.fill_between(np.linspace(*limits[0], CELLS), own, color=style(group)["color"], alpha=0.6, lw=0)
        ax.set(ylim=(0, None), yticks=[])
        ax.set_ylabel("Density of nodes", fontsize=9)
        return
    total, lone = counts.sum(0).T, 1 / (2 * np.pi * BLUR**2)  # the peak of one node
    hue = counts.T @ [to_rgb(style(g)["color"]) for g in numbers] / total.clip(1e-12)[..., None]
    ink = np.log1p(2 * total / lone)
    image = np.dstack([hue, ink / max(ink.max(), 1e-12)]).clip(0, 1)
    ax.imshow(image, origin="lower", extent=(*limits[0], *limits[1]), interpolation="bilinear")


def name_some(
    ax: Axes, places: Places, nodes: Sequence[Label], degrees: Float[np.ndarray, " node"], labels: Any
) -> None:
    """Mark and name the nodes in `labels`, or the busiest if it is True. NaN places are left out."""
    if labels is False or labels is None:
        return
    known = np.isfinite(places).all(1)
    wanted = busiest(degrees * known, NAMED) if labels is True else find_nodes(nodes, labels)
    if chosen := [node for node in wanted if known[node]]:
        marks = places[chosen] if places.shape[1] == 2 else np.c_[places[chosen], np.zeros(len(chosen))]
        ax.plot(*marks.T, "o", color=INK, mec="white", mew=0.4, ms=3, scalex=False, scaley=False)
        Names(ax, marks, [nodes[node] for node in chosen], range(len(chosen)))
