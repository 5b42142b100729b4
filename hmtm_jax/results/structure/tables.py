"""Tidy tables of a fit's regimes, positions and rules, all given its most probable breaks."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.errors import InputError
from hmtm_jax.results.structure.segmented import Segmented
from hmtm_jax.results.structure.space import Space


def interval(values: Float[np.ndarray, "draw ..."], level: float) -> Float[np.ndarray, "3 ..."]:
    """The mean over draws, and the two ends of an equal-tailed credible interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level={level!r} is not a probability. Give one between 0 and 1, such as 0.9.")
    values = np.ascontiguousarray(values, float)
    return np.stack([values.mean(0), *np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)])


def estimate(name: str, values: Float[np.ndarray, "draw ..."], level: float) -> dict[str, np.ndarray]:
    """`interval` as the columns name, name_lower and name_upper."""
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), interval(values, level), strict=True))


def _long(values: Float[np.ndarray, "draw ..."], level: float, **axes: Any) -> pd.DataFrame:
    cells = np.indices(values.shape[1:]).reshape(len(axes), -1)
    labels = {name: pd.Index(axis).take(at) for (name, axis), at in zip(axes.items(), cells, strict=True)}
    mean, lower, upper = interval(values, level).reshape(3, -1)
    return pd.DataFrame(labels | {"mean": mean, "lower": lower, "upper": upper})


def by_side(fit: Segmented, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table from that of each side, with the column `side` second if there are two."""
    if len(tables) == 1:
        return tables[0]
    joined = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
    joined.insert(1, "side", np.repeat(fit.side_names, [len(table) for table in tables]))
    return joined.sort_values(joined.columns[0], kind="stable", ignore_index=True)


def regimes(fit: Segmented, group_counts: list[list[int]], level: float) -> pd.DataFrame:
    """See `Fit.regimes`. `group_counts` is by side, then by regime."""
    times, reciprocity, rows = fit.network.times, fit.draws.reciprocity, []
    any_idle = any(side.idle.any() for sides in fit.sides for side in sides)

    def sizes(side: Space, prefix: str) -> dict[str, int]:
        idle = {f"{prefix}_idle": int(side.idle.sum())} if any_idle else {}
        return {f"{prefix}_nodes": int(side.observed.sum())} | idle

    for m, (span, (regime, *other)) in enumerate(zip(fit.spans, fit.sides, strict=True)):
        row = {
            "start": times[span.start],
            "end": times[span.stop - 1],
            "n_layers": span.stop - span.start,
            **sizes(regime, "n"),
            "n_groups": group_counts[0][m],
        }
        if other:
            name = fit.side_names[1]
            row |= sizes(other[0], f"n_{name}") | {f"n_{name}_groups": group_counts[1][m]}
        rows.append(
            row
            | {"n_dimensions": max(regime.rank - (fit.settings.correction != "none"), 0)}
            | estimate("strength", regime.strength, level)
            | estimate("noise", regime.noise, level)
            | ({} if reciprocity is None else estimate("reciprocity", reciprocity[0, :, m], level))
        )
    return pd.DataFrame(rows).rename_axis("regime")


def _widened(drawn: Float[np.ndarray, "draw node rank"], rules: np.ndarray, space: Space) -> np.ndarray:
    """The draws, spread at least as widely as the error of each node's mean ties implies."""
    mean, strength = drawn.mean(0), (rules.astype(float) ** 2).mean((0, 1))
    least = space.errors[:, None] / (strength + len(mean) * space.errors[:, None] + 1e-300)
    return mean + (drawn - mean) * np.sqrt(np.maximum(least / drawn.var(0, float).clip(1e-30), 1))


def positions(fit: Segmented, level: float) -> pd.DataFrame:
    """See `Fit.positions`."""
    rank, tables = fit.draws.rank, []
    for side, values in enumerate((fit.draws.positions, fit.draws.partners)[: len(fit.side_names)]):
        nodes, parts = pd.Index(fit.nodes(side)), []
        for m, regime in enumerate(fit.regimes(side)):
            axes = {"regime": [m], "node": nodes[regime.present], "dimension": range(rank)}
            own = _widened(values[0, :, m], fit.draws.rules[0, :, fit.spans[m]], regime)
            parts.append(_long(own[:, None, regime.present], level, **axes))
        tables.append(pd.concat(parts, ignore_index=True))
    return by_side(fit, tables)


def rules(fit: Segmented, level: float) -> pd.DataFrame:
    """See `Fit.rules`."""
    draws, rank = fit.draws, fit.draws.rank
    table = _long(draws.rules[0], level, time=fit.network.times, dimension=range(rank))
    table.insert(1, "regime", np.repeat(draws.regimes()[0, 0], rank).astype(int))
    return table
