"""The studies on simulated networks. Each takes the seeds."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.churn.peer import pelt
from experiments.churn.planted import KINDS, alternating, faint, is_right, planted, returning, weekly
from experiments.churn.scores import calibration, stated


def with_breaks(seeds: range) -> Iterator[pd.DataFrame]:
    """Shares of right runs and of false cycles, and the 90% intervals where the number is right.

    Then how often a stated confidence comes true, with faint breaks added; and the same for the count.
    """
    runs, intervals, dates, counts = [], [], [], []

    def record(found: hmtm.Scan, truth: list[int]) -> None:
        dates.extend((sure, any(abs(t - at) <= 1 for at in truth)) for t, sure in stated(found).items())
        counts.append((found.findings.probabilities([found.n_breaks])[0], found.n_breaks == len(truth)))

    for kind in KINDS:
        for n_breaks in range(3):
            for network, truth in (planted(kind, n_breaks, seed) for seed in seeds):
                record(found := hmtm.scan(network), truth)
                right, theirs = is_right(found.break_index, truth), is_right(pelt(network.values, 2), truth)
                runs.append(
                    {
                        "kind": kind,
                        n_breaks: right,
                        "all": right,
                        "ruptures": theirs,
                        "cycle": bool(found.period),
                    }
                )
                for row, date in zip(
                    found.breaks().itertuples(), truth * (found.n_breaks == n_breaks), strict=False
                ):
                    covered, width = row.lower <= date <= row.upper, row.upper - row.lower + 1
                    intervals.append({"kind": kind, "covered": covered, "width": width})
        for network, truth in (faint(kind, seed) for seed in seeds):
            record(hmtm.scan(network), truth)
    table = pd.DataFrame(runs + intervals).set_index("kind").astype(float)
    table = table[[0, 1, 2, "all", "ruptures", "covered", "width", "cycle"]]
    yield pd.concat([table.groupby("kind", sort=False).mean(), table.mean().to_frame("all").T]).round(3)
    yield calibration(dates).rename_axis("confidence")
    yield calibration(counts).rename_axis("probability of the count")


def unchanged(seeds: range) -> Iterator[pd.DataFrame]:
    """Runs with a false alarm, by nodes and layers."""
    sizes = [(30, 10), (100, 100)]
    rows = {
        kind: [
            sum(hmtm.scan(planted(kind, 0, seed, *size)[0]).n_breaks > 0 for seed in seeds) for size in sizes
        ]
        for kind in KINDS
    }
    yield pd.DataFrame.from_dict(rows, orient="index", columns=list(map(str, sizes)))


def designs(seeds: range) -> Iterator[pd.DataFrame]:
    """Right runs in the alternating block model, and with nine breaks in 120 layers."""
    cases = {f"alternating, kept at {p}": [alternating(p, seed) for seed in seeds] for p in (0.0, 0.5, 0.9)}
    cases |= {
        f"nine breaks, {kind}": [planted(kind, 9, seed, 30, 120) for seed in seeds]
        for kind in list(KINDS)[:2]
    }
    rows = {
        name: np.sum(
            [
                [is_right(hmtm.scan(n).break_index, truth), is_right(pelt(n.values, 2), truth)]
                for n, truth in own
            ],
            0,
        )
        for name, own in cases.items()
    }
    yield pd.DataFrame.from_dict(rows, orient="index", columns=["right", "ruptures"])


def recurring(seeds: range) -> Iterator[pd.DataFrame]:
    """Runs with the right period and break, and with the right states."""
    right = {}
    for rhythm in ("volume", "groups"):
        scans = ((hmtm.scan(network), truth) for network, truth in (weekly(rhythm, seed) for seed in seeds))
        right[f"a week in the {rhythm}"] = sum(
            s.period == 7 and is_right(s.break_index, truth) for s, truth in scans
        )
    for path in ([0, 1, 0], [0, 1, 2, 0, 1], [0, 1, 2]):
        scans = ((hmtm.scan(network), truth) for network, truth in (returning(path, seed) for seed in seeds))
        right["-".join("ABC"[state] for state in path)] = sum(
            is_right(s.break_index, truth) and s.states[[0, *s.break_index]].tolist() == path
            for s, truth in scans
        )
    yield pd.Series(right).to_frame("right")
