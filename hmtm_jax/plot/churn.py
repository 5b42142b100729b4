"""The figure of why a date is a break: how alike the layers are, and where their variation comes from."""

from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hmtm_jax.churn.scanning import Scan
from hmtm_jax.errors import InputError
from hmtm_jax.plot.canvas import COLOURS, SMALL, as_fit, panels
from hmtm_jax.plot.labels import time_axis, time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior


def similarity(found: Scan | Posterior | Comparison, *, ax: Any = None) -> np.ndarray:
    """The correlation of each pair of layers with the breaks on it, and the shares of the variation.

    It also takes a `Scan`. Near misses are dotted, and a layer that cannot be compared is grey.
    """
    shown = found if isinstance(found, Scan) else as_fit(found)
    scan = found if isinstance(found, Scan) else found.scan
    if scan is None:
        raise InputError("This fit's dates were not judged against churn. Give its whole result, or a scan.")
    matrix, shares = axes = panels(ax, 2, (4.8, 4.0))
    times, values = scan.network.times, scan.similarity.copy()
    np.fill_diagonal(values, np.nan)
    known = values[~np.isnan(values)]
    low, high = np.quantile(known, [0.01, 0.99]) if len(known) else (0, 1)
    colours = matplotlib.colormaps["viridis"].with_extremes(bad="#BBBBBB")
    image = matrix.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest", aspect="auto")
    bar = matrix.figure.colorbar(image, ax=matrix, shrink=0.8)
    bar.ax.tick_params(labelsize=SMALL)
    near = set(scan.near_misses()["break_index"]) - set(shown.break_index)
    for dates, line in ((shown.break_index, "-"), (near, ":")):
        for date in dates:
            for draw in (matrix.axvline, matrix.axhline):
                draw(date - 0.5, color=COLOURS[5], lw=1.2, ls=line)
    time_axis(matrix, times)
    rows = [
        int(t) for t in MaxNLocator(6, integer=True).tick_values(0, len(times) - 1) if 0 <= t < len(times)
    ]
    matrix.set_yticks(rows, [time_texts(times)[t] for t in rows])
    matrix.set_title("Correlation of two layers", fontsize=9)

    bars = shares.barh(scan.shares.index, scan.shares, color=[*[COLOURS[0]] * 3, COLOURS[5]])
    shares.bar_label(bars, [f"{share:.0%}" for share in scan.shares], padding=3, fontsize=SMALL)
    shares.set(xlim=(0, 1.15), xticks=[0, 0.5, 1])
    shares.invert_yaxis()
    shares.xaxis.set_major_formatter(PercentFormatter(1))
    shares.set_title("Shares of the variation over time", fontsize=9)
    return axes
