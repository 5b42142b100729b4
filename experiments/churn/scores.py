"""Measures that the real and the simulated studies share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import hmtm_jax as hmtm


def adjusted_rand(found: Sequence, truth: Sequence) -> float:
    table = pd.crosstab(np.asarray(found), np.asarray(truth)).to_numpy()
    both, one, other, total = (
        (x * (x - 1) / 2).sum() for x in (table, table.sum(0), table.sum(1), table.sum())
    )
    return float((both - one * other / total) / ((one + other) / 2 - one * other / total))


def stated(found: hmtm.Scan) -> dict[int, float]:
    """The confidence of each break and near miss."""
    return {
        row.break_index: row.confidence
        for table in (found.breaks(), found.near_misses())
        for row in table.itertuples()
    }


def calibration(cases: list[tuple[float, bool]]) -> pd.DataFrame:
    """From pairs of a stated probability and whether it came true."""
    table = pd.DataFrame(cases, columns=["stated", "right"])
    bins = table.groupby(pd.cut(table["stated"], np.linspace(0, 1, 6)).rename("bin"), observed=True)
    return bins.agg(cases=("right", "size"), stated=("stated", "mean"), right=("right", "mean")).round(2)
