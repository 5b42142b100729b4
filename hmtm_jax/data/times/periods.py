"""Assigning rows to layers: binning, the chosen range, stray times and periods with no rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from hmtm_jax.data.labels import Label, chosen_times, label_text, plain_label
from hmtm_jax.data.limits import check_unbinned
from hmtm_jax.data.notes import Notes, count, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.storage import check_size
from hmtm_jax.data.times.grids import Grid, compact_dates, evident_grid, requested_grid, suitable_width
from hmtm_jax.data.times.moments import Moments, Times
from hmtm_jax.errors import InputError

# Times in the outer twentieth of the rows are strays if a gap longer than the span of the rest cuts them off.
OUTER_SHARE = 0.05


@dataclass(frozen=True)
class Periods:
    """The periods that have rows, in order. `layer` is each row's period, or -1 outside the chosen range."""

    layer: Int[np.ndarray, " row"]
    starts: Moments
    sizes: Int[np.ndarray, " period"]
    grid: Grid | None
    names: dict[int, str] | None
    deliberate: bool = False  # whether each time was meant as a layer, however many there are

    def labels(self, starts: Moments) -> list[Label]:
        names = self.names or {}
        plain = [plain_label(start) for start in starts]
        return [names.get(start, str(start)) for start in plain] if names else plain  # type: ignore[arg-type]


def _rank(
    values: Moments, overwrite: bool = False
) -> tuple[Int[np.ndarray, " row"], Moments, Int[np.ndarray, " distinct"]]:
    """Each value's rank among the distinct values, those in order, and how often each occurs."""
    lowest = values.min()
    if values.dtype.kind == "i" and int(values.max()) - int(lowest) < max(len(values), 10_000):
        offsets = np.subtract(values, lowest, out=values if overwrite else None) if lowest else values
        sizes = np.bincount(offsets)
        used = np.flatnonzero(sizes)
        ranks = offsets if len(used) == len(sizes) else (np.cumsum(sizes > 0, dtype=np.int32) - 1)[offsets]
        return ranks, used + lowest, sizes[used]
    ranks, distinct = pd.factorize(values, sort=True)
    return ranks, distinct, np.bincount(ranks)


def assign_periods(
    times: Times, options: Options, notes: Notes, locate: Callable[[int], str] | None = None
) -> Periods:
    """`locate` names a row's place in the file. Without it the rows are layers, and strays are not sought."""
    grid: Grid | None
    if options.every is None:
        layer, starts, sizes = _rank(times.moments)
        if options.empty not in (None, "drop") and (dates := compact_dates(starts, notes)) is not None:
            starts = dates  # or there would be a gap from 202012 to 202101
        grid = evident_grid(starts)
    else:
        grid, moments = requested_grid(options.every, times.moments, notes)
        layer, indices, sizes = _rank(grid.index(moments), overwrite=True)
        starts = grid.starts(indices)
        notes.add(f"Times were binned with every={options.every}; each layer is labelled by its start.")
    periods = in_range(
        Periods(layer, starts, sizes, grid, times.names), options, notes, "row" if locate else "layer"
    )
    if locate is not None:
        _point_out_strays(periods, locate, notes)
    return periods


def in_range(periods: Periods, options: Options, notes: Notes, noun: str) -> Periods:
    if options.start is None and options.end is None:
        return periods
    labels = periods.labels(periods.starts) if periods.names else pd.Index(periods.starts)
    inside = chosen_times(labels, options.start, options.end)
    layer = np.where(inside, np.cumsum(inside) - 1, -1).astype(np.int32)[periods.layer]
    notes.add(f"Left out {count((layer < 0).sum(), noun)} outside the chosen range of time.")
    return Periods(layer, periods.starts[inside], periods.sizes[inside], periods.grid, periods.names)


def _point_out_strays(periods: Periods, locate: Callable[[int], str], notes: Notes) -> None:
    rows = periods.sizes
    first, last = np.searchsorted(np.cumsum(rows), np.array([OUTER_SHARE, 1 - OUTER_SHARE]) * rows.sum())
    if first == last:
        return
    gaps = np.diff(periods.starts.astype(np.float64))
    wide = np.flatnonzero(gaps > max(gaps[first:last].sum(), 3 * np.median(gaps[first:last])))

    def show(index: Any) -> str:
        return label_text(periods.labels(periods.starts[[index]])[0])

    def warn(lowest: int, highest: int, side: str, remedy: str, nearest: int) -> None:
        stray = (periods.layer >= lowest) & (periods.layer <= highest)
        dated = show(lowest) if lowest == highest else f"{show(lowest)} to {show(highest)}"
        if (year := _epoch_year(periods.starts[lowest], periods.starts[nearest])) is not None:
            dated += f" (the year {year}, as seconds since 1970)"
        notes.warn(
            f"Far {side} the rest of the data, and perhaps misdated: {count(stray.sum(), 'row')} at "
            f"{dated}, the first in {locate(int(stray.argmax()))}. They were kept; "
            f"{option(remedy, show(nearest))} leaves them out."
        )

    if len(early := wide[wide < first]):
        warn(0, early[-1], "before", "start", early[-1] + 1)
    if len(late := wide[wide >= last]):
        warn(late[0] + 1, len(rows) - 1, "after", "end", late[0])


def _epoch_year(stray: Any, usual: Any) -> int | None:
    if isinstance(stray, np.datetime64) or not (1e8 <= usual < 1e10 and abs(stray) < 1e11):
        return None
    return int(np.datetime64(int(stray), "s").astype("datetime64[Y]").astype(int)) + 1970


def place_layers(
    periods: Periods, shape: tuple[int, int], options: Options, notes: Notes
) -> tuple[Int[np.ndarray, " period"], list[Label]]:
    """Apply `empty` and the size limit. Returns the layer of each period with rows, and all the labels."""
    policy, grid, n_filled = options.empty or "drop", periods.grid, len(periods.starts)
    unbinned = options.every is None and not periods.deliberate
    width = suitable_width(periods.starts) if unbinned else None
    check_unbinned(n_filled, shape, width)
    check_size(n_filled, shape, options)
    as_they_are = np.arange(n_filled), periods.labels(periods.starts)
    if grid is None:
        if policy != "drop" and n_filled > 1:
            raise InputError(
                f"The times are unevenly spaced, so {option('empty', policy)} needs {option('every')}."
            )
        return as_they_are
    indices = grid.index(periods.starts)
    n_empty = int(indices[-1]) - int(indices[0]) + 1 - n_filled
    if n_empty == 0:
        return as_they_are
    after_gaps = indices[:-1][np.diff(indices) > 1] + 1
    where = some([label_text(label) for label in periods.labels(grid.starts(after_gaps))], 3)
    found = f"No rows fall in {count(n_empty, 'period')} (in {count(len(after_gaps), 'gap')}, from {where})"
    if policy == "error":
        raise InputError(f"{found}. Give {option('empty', 'drop')}, 'missing' or 'zero'.")
    if policy == "drop":
        if unbinned and n_empty > n_filled:
            notes.add(
                f"Each distinct time is a layer, though they are unevenly spaced; {option('every')} bins "
                "them."
            )
        else:
            notes.add(
                f"{found}. These empty periods were dropped; {option('empty', 'zero')} or 'missing' keeps "
                "them."
            )
        return as_they_are
    check_unbinned(n_filled + n_empty, shape, width)
    check_size(n_filled + n_empty, shape, options)
    report = notes.warn if n_empty > n_filled else notes.add
    kept_as = "empty layers of zeros" if policy == "zero" else "unobserved layers"
    report(f"{found}, against {n_filled:,} with rows. They were kept as {kept_as}.")
    return indices - indices[0], periods.labels(grid.starts(np.arange(indices[0], indices[-1] + 1)))
