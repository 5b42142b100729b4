"""Node and time labels that stay text and never collide. Room is measured whenever the figure is drawn."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, Locator

from hmtm_jax.data.labels import Label, find_nodes, label_text

LONGEST = 20  # characters
MOST_NAMES = 60  # tried in one panel


def plain(label: Label) -> str:
    """A label that Matplotlib shows as it is: no mathematics, no control characters, and not too long."""
    text = "".join(letter if letter.isprintable() else " " for letter in label_text(label))
    if len(text) > LONGEST:
        text = f"{text[: LONGEST - 8]}…{text[-7:]}"
    return text.replace("$", r"\$") if matplotlib.rcParams["text.parse_math"] else text


def time_texts(times: Sequence[Label]) -> list[str]:
    """Time labels, with timestamps cut to the shortest form that loses nothing."""
    moments = [time for time in times if isinstance(time, pd.Timestamp)]
    if len(moments) < len(times):
        return [plain(float(f"{time:.12g}") if isinstance(time, float) else time) for time in times]
    clock = "%H:%M" + ":%S" * any(t.second for t in moments) + ".%f" * any(t.microsecond for t in moments)
    form = "%Y-%m-%d" if all(t == t.normalize() for t in moments) else f"%Y-%m-%d {clock}"
    return [time.strftime(form) for time in moments]


def marker_area(n_nodes: int) -> float:
    """The size of a node's mark, in square points."""
    return float(np.clip(1100 / n_nodes, 7, 45))


def _width(text: str, size: float) -> float:
    """An estimate in points, on the wide side."""
    return max(sum(0.64 if letter.isascii() else 1.0 for letter in line) for line in text.split("\n")) * size


def _length(axis: Any) -> float:
    """The axis's length in points."""
    box = axis.axes.bbox
    return (box.width if axis.axis_name == "x" else box.height) * 72 / axis.figure.dpi


class _RoomyTicks(Locator):
    """Every k-th layer, with k as small as the labels allow, and on round labels where there are some."""

    def __init__(self, texts: list[str]) -> None:
        self.texts = texts

    def __call__(self) -> list[int]:
        axis: Any = self.axis
        size = axis.get_major_ticks(1)[0].label1.get_fontsize()
        room = max(_width(text, size) for text in self.texts) + 1.5 * size
        needed = room * np.ptp(axis.get_view_interval()) / max(_length(axis), 1)
        steps = (base * 10**power for power in itertools.count() for base in (1, 2, 4, 5))
        step = next(step for step in steps if step >= needed)
        zeros = [len(text) - len(text.rstrip("0")) if text.isdigit() else 0 for text in self.texts]
        first = max(
            range(min(step, len(zeros))), key=lambda start: np.mean(np.minimum(zeros[start::step], 1))
        )
        return list(range(first, len(zeros), step))


def time_axis(ax: Axes, times: Sequence[Label]) -> None:
    """Label a horizontal axis on which layer t lies at t."""
    texts = time_texts(times)
    if all(isinstance(time, pd.Timestamp) for time in times):
        texts = [text.replace(" ", "\n") for text in texts]
    ax.set_xlim(-0.5, len(times) - 0.5)
    ax.xaxis.set_major_locator(_RoomyTicks(texts))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: texts[int(np.clip(round(x), 0, len(texts) - 1))]))


def node_ticks(ax: Axes, rows: Sequence[Label], columns: Sequence[Label]) -> None:
    """Name the rows of a matrix if all of their names can be read, and likewise its columns."""
    for axis, nodes in ((ax.yaxis, rows), (ax.xaxis, columns)):
        size = min(8.0, 0.66 * min(_length(ax.xaxis), _length(ax.yaxis)) / len(nodes))
        texts = [plain(node) for node in nodes] if size >= 4 else []
        axis.set_ticks(range(len(texts)), texts, rotation=90 * (axis is ax.xaxis))
        axis.set_tick_params(labelsize=max(size, 4), length=0, pad=2)


class Names(Artist):
    """Names beside points, placed in the order given. A name with no free place is left out."""

    zorder = 0  # so that the names are placed before they are drawn
    SIDES = ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1))
    SIZE = 7.0  # points
    FEW = 15  # names, up to which one may stand farther off, at the end of a line

    def __init__(
        self, ax: Axes, places: Float[np.ndarray, "node 2"], nodes: Sequence[Label], order: Sequence[int]
    ) -> None:
        super().__init__()
        self.places, self.radius = places[np.isfinite(places).all(1)], marker_area(len(places)) ** 0.5 / 2
        few = len(order) <= self.FEW
        self.gaps = self.radius + np.array([2, 10, 18, 28] if few else [2])
        line = {"arrowstyle": "-", "lw": 0.5, "color": "0.4", "shrinkA": 0, "shrinkB": self.radius}
        self.texts = [
            ax.annotate(
                plain(nodes[node]),
                tuple(places[node]),
                (0, 0),
                textcoords="offset points",
                arrowprops=line if few else None,
                bbox={"fc": "white", "alpha": 0.6, "lw": 0, "pad": 0.3},
                ha="center",
                va="center",
                fontsize=self.SIZE,
                in_layout=False,
                zorder=4,
            )
            for node in order
        ]
        self.set_in_layout(False)
        ax.add_artist(self)

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        points, sides = 72 / ax.figure.dpi, np.array(self.SIDES)
        low, high = ax.bbox.get_points() * points
        taken = ax.transData.transform(self.places) * points
        halves = np.full_like(taken, self.radius)
        for text in self.texts:
            half = self._half_size(text.get_text())
            reach = self.gaps[:, None, None] / np.linalg.norm(sides, axis=1, keepdims=True)
            offsets = (sides * (half + reach)).reshape(-1, 2)
            centres = ax.transData.transform(text.xy) * points + offsets
            free = ((centres - half >= low) & (centres + half <= high)).all(1)
            free &= (np.abs(centres[:, None] - taken) >= halves + half).any(2).all(1)
            text.set(visible=free.any(), position=tuple(offsets[first := free.argmax()]))
            if text.arrow_patch is not None:
                text.arrow_patch.set_visible(first >= len(sides))
            if free.any():
                taken, halves = np.vstack([taken, centres[first]]), np.vstack([halves, half + 0.5])

    def _half_size(self, text: str) -> Float[np.ndarray, " 2"]:
        width = _width(text, self.SIZE)
        if text.isascii():
            width = (
                1.08
                * text_to_path.get_text_width_height_descent(text, FontProperties(size=self.SIZE), False)[0]
            )
        return np.array([width, 1.15 * self.SIZE]) / 2


def name_nodes(ax: Axes, places: Float[np.ndarray, "node 2"], nodes: Sequence[Label], labels: Any) -> None:
    """Name the nodes in `labels`; if it is True, as many as fit, starting from the rim."""
    known = np.flatnonzero(np.isfinite(places).all(1))
    if labels is False or labels is None or not len(known):
        return
    if labels is True:
        reach = np.linalg.norm(places[known] - np.median(places[known], 0), axis=1)
        order = known[np.argsort(-reach, kind="stable")][:MOST_NAMES].tolist()
    else:
        order = [node for node in find_nodes(nodes, labels) if node in known]
    Names(ax, places, nodes, order)
