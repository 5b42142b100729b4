"""Whether rank="auto" gives each regime its own dimensions.

    python -m experiments.ranks [planted] [school]

`school` needs HMTM_DATA_DIR.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import hmtm_jax as hmtm

RUNS = 50


def ranks(fit: hmtm.Fit) -> list[int]:
    return np.count_nonzero(fit.U.any(1), 1).tolist()


def same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first[:, None] == first, second[:, None] == second)


def planted() -> pd.DataFrame:
    """Three groups of ten nodes that split into six of five, with 200 + 200 sweeps of the one model found."""
    groups, rows = [np.arange(30) // 10, np.arange(30) // 5], []
    for seed in range(RUNS):
        network = hmtm.simulate(groups=groups, seed=seed).network
        found = hmtm.scan(network).break_index
        options = {"rank": "auto", "criterion": "churn", "warmup": 200, "draws": 200, "thin": 1, "seed": seed}
        best = hmtm.fit(network, len(found), progress=False, **options).best
        dated = len(found) == 1 and abs(best.break_index[0] - 20) <= 1
        rows.append((str(ranks(best)), dated, dated and all(map(same_groups, best.groups().labels, groups))))
        print(seed, *rows[-1], file=sys.stderr, flush=True)
    return pd.DataFrame(rows, columns=["ranks", "right break", "right groups"]).value_counts().reset_index()


def school() -> pd.DataFrame:
    """The first day at the primary school: how the groups of each regime match the ten classes."""
    path = Path(os.environ["HMTM_DATA_DIR"]) / "primaryschool.csv.gz"
    table = pd.read_csv(path, sep="\t", dtype=str)
    known = dict(zip([*table["id1"], *table["id2"]], [*table["c1"], *table["c2"]], strict=True))
    network = hmtm.read(path, time=0, source=1, target=2, every=1800, end=86399, binary=True)
    classes, rows = np.array([known[str(node)] for node in network.nodes]), []
    for rank in (2, "auto"):
        found = len(hmtm.scan(network).break_index)
        best = hmtm.fit(
            network, found, rank=rank, criterion="churn", warmup=200, draws=200, progress=False
        ).best
        starts = [network.times[0], *best.break_times]
        for start, own, labels in zip(starts, ranks(best), best.groups().labels, strict=True):
            counts = pd.crosstab(labels, classes).drop(columns="Teachers").to_numpy()
            matched = counts[linear_sum_assignment(counts, maximize=True)].sum() / counts.sum()
            rows.append((rank, f"{start / 3600:.1f} h", own, len(counts), matched))
    return pd.DataFrame(
        rows, columns=["rank", "regime from", "dimensions", "groups", "pupils with their class"]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    studies = {"planted": planted, "school": school}
    for study in sys.argv[1:] or studies:
        print(studies[study]().round(2).to_string(index=False), flush=True)
