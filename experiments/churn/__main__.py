"""How often `scan`, and so the default `fit`, finds the right breaks, beside `ruptures`.

    python -m experiments.churn [PART ...] [--seeds 50] [--first-seed 1000] [--folder DIR]

The parts are real, planted, unchanged, alternating, many and speed. The real networks are in --folder, or in
known-changes under HMTM_DATA_DIR. It needs the `experiments` extra.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.churn import known
from experiments.churn.peer import pelt
from experiments.churn.planted import KINDS, alternating, is_right, planted


def real(seeds: range, folder: Path) -> pd.DataFrame:
    rows = {}
    for name, network, truth in known.networks(folder):
        ours, theirs = hmtm.scan(network).break_index, pelt(network.values)
        rows[name] = [
            len(truth["certain"]),
            *known.score(ours, truth),
            *known.score(theirs, truth),
            str(ours),
        ]
    columns = ["known", "found", "false", "ruptures found", "ruptures false", "breaks"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    table.loc["all"] = [*table[columns[:-1]].sum(), ""]
    return table


def with_breaks(seeds: range, folder: Path) -> pd.DataFrame:
    """Shares of right runs; and the coverage and width of the 90% intervals where the number is right."""
    runs, intervals = [], []
    for kind in KINDS:
        for n_breaks in range(3):
            for seed in seeds:
                network, truth = planted(kind, n_breaks, seed)
                found = hmtm.scan(network)
                right, theirs = is_right(found.break_index, truth), is_right(pelt(network.values, 2), truth)
                runs.append({"kind": kind, n_breaks: right, "all": right, "ruptures": theirs})
                for row, date in zip(
                    found.breaks().itertuples(), truth * (found.n_breaks == n_breaks), strict=False
                ):
                    covered, width = row.lower <= date <= row.upper, row.upper - row.lower + 1
                    intervals.append({"kind": kind, "covered": covered, "width": width})
    table = pd.DataFrame(runs + intervals).set_index("kind").astype(float)
    table = table[[0, 1, 2, "all", "ruptures", "covered", "width"]]
    return pd.concat([table.groupby("kind", sort=False).mean(), table.mean().to_frame("all").T]).round(3)


def unchanged(seeds: range, folder: Path) -> pd.DataFrame:
    """Runs with a false alarm, by nodes and layers."""
    sizes = [(30, 10), (30, 40), (100, 100)]
    rows = {
        kind: [
            sum(hmtm.scan(planted(kind, 0, seed, *size)[0]).n_breaks > 0 for seed in seeds) for size in sizes
        ]
        for kind in KINDS
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(map(str, sizes)))


def published_design(seeds: range, folder: Path) -> pd.DataFrame:
    rows = []
    for persistence in (0.0, 0.5, 0.9):
        for network, truth in (alternating(persistence, seed) for seed in seeds):
            found = hmtm.scan(network).break_index, pelt(network.values, 2)
            rows.append([persistence, *(is_right(breaks, truth) for breaks in found)])
    return pd.DataFrame(rows, columns=["persistence", "right", "ruptures"]).groupby("persistence").sum()


def many(seeds: range, folder: Path) -> pd.DataFrame:
    """Right runs with nine breaks in 120 layers."""
    cases = {kind: [planted(kind, 9, seed, 30, 120) for seed in seeds] for kind in list(KINDS)[:2]}
    right = {
        kind: sum(is_right(hmtm.scan(n).break_index, truth) for n, truth in own)
        for kind, own in cases.items()
    }
    return pd.Series(right).to_frame("right")


def _command(*arguments: str | Path) -> tuple[float, float]:
    """A command's seconds and peak gigabytes."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", *arguments], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - began, usage.ru_maxrss / 1e6


def speed(seeds: range, folder: Path) -> pd.DataFrame:
    """Whole commands, as the median of three. The large network is run once, and without ruptures."""
    commands = {
        "scan": ("hmtm_jax", "scan"),
        "inspect": ("hmtm_jax", "inspect"),
        "PELT": ("experiments.churn.peer",),
    }
    rows: dict[str, dict[str, float]] = {}
    for path in sorted(folder.glob("*.npz")):
        rows[path.stem] = {
            n: np.median([_command(*c, path)[0] for _ in range(3)]) for n, c in commands.items()
        }
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "large.npy"
        make = "import sys, numpy, hmtm_jax as h\n"
        make += "numpy.save(sys.argv[1], h.simulate(n_nodes=2000, n_layers=100).network)"
        subprocess.run([sys.executable, "-c", make, path], check=True)
        (scan, scan_peak), (inspect, peak) = (_command(*commands[name], path) for name in ("scan", "inspect"))
        rows["2000 x 100"] = {"scan": scan, "inspect": inspect, "scan GB": scan_peak, "inspect GB": peak}
    table = pd.DataFrame.from_dict(rows, orient="index")
    return table.assign(ratio=table["scan"] / (table["inspect"] + table["PELT"])).round(2)


PARTS = {
    "real": real,
    "planted": with_breaks,
    "unchanged": unchanged,
    "alternating": published_design,
    "many": many,
    "speed": speed,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000, help="the method was developed on lower ones")
    parser.add_argument("--folder", type=Path)
    args = parser.parse_args()
    folder = args.folder or Path(os.environ.get("HMTM_DATA_DIR", ""), "known-changes")
    for part in args.parts:
        if part in ("real", "speed") and not (folder / "truth.json").exists():
            print(f"\n{part}: skipped, since neither --folder nor HMTM_DATA_DIR leads to the real networks")
            continue
        table = PARTS[part](range(args.first_seed, args.first_seed + args.seeds), folder)
        print(f"\n{part}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
