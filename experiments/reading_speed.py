"""Time `hmtm.read` on a long edge list against pandas parsing the same file, in one run.

    python experiments/reading_speed.py [--rows 10000000] [--repeats 5] [--cases ids names]

The target is a ratio of at most 2. pandas only parses; `read` also bins, merges and builds the layers.
"""

import argparse
import os
import platform
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from hmtm_jax.data import read

DAY = 86_400
LAYERS = 100
FIRST_SECOND = 18_262 * DAY  # 1 January 2020


class Case(NamedTuple):
    description: str
    nodes: int
    every: int | str | None
    separator: str = ","
    weighted: bool = True
    named: bool = False


CASES = {
    "ids": Case("layer numbers, integer ids, weights", 500, None),
    "contacts": Case("epoch seconds, integer ids, spaces", 500, DAY, " ", weighted=False),
    "names": Case("layer numbers, names, weights", 500, None, named=True),
    "dates": Case("ISO timestamps, names, weights", 500, "day", named=True),
    "wide": Case("layer numbers, integer ids, weights", 1000, None),
    "sparse": Case("layer numbers, integer ids, stored sparse", 100_000, None, weighted=False),
}


def write_edge_list(path: Path, case: Case, rows: int) -> float:
    """Write rows in random order, and return the total weight that the layers must hold."""
    random = np.random.default_rng(0)
    source, target = random.integers(case.nodes, size=(2, rows))
    columns: dict[str, Any] = {"time": random.integers(LAYERS, size=rows), "source": source, "target": target}
    if case.every is not None:
        columns["time"] = FIRST_SECOND + random.integers(LAYERS * DAY, size=rows)
    if isinstance(case.every, str):
        columns["time"] = columns["time"].astype("datetime64[s]")
    if case.named:
        names = pa.array([f"person_{node}" for node in range(case.nodes)])
        columns |= {"source": names.take(source), "target": names.take(target)}
    weight = np.ones(rows, dtype=np.int64)
    if case.weighted:
        columns["weight"] = weight = random.integers(1, 10, size=rows)
    with path.open("wb") as file:
        file.write((case.separator.join(columns) + "\n").encode())
        style = pyarrow.csv.WriteOptions(include_header=False, delimiter=case.separator, quoting_style="none")
        pyarrow.csv.write_csv(pa.table(columns), file, style)
    return float(weight[source != target].sum())


def timed(ours: bool, path: Path, case: Case, total: float) -> tuple[float, float]:
    """Seconds of CPU time over all threads, and of wall time."""
    cpu, wall = time.process_time(), time.perf_counter()
    found = read(path, every=case.every) if ours else pd.read_csv(path, sep=case.separator)
    seconds = time.process_time() - cpu, time.perf_counter() - wall
    if ours and found.layer_weights.sum() != total:
        raise RuntimeError("The layers do not hold the weight that was written.")
    return seconds


def measure(case: Case, rows: int, repeats: int) -> str:
    # Each timing has a new process, as a user's has. Memory left by one reader would speed up the other.
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as fresh:
        path = Path(folder) / "edges.txt"
        total = fresh.submit(write_edge_list, path, case, rows).result()
        runs = [
            [fresh.submit(timed, ours, path, case, total).result() for ours in (False, True)]
            for _ in range(repeats)
        ]
    (their_cpu, their_wall), (our_cpu, our_wall) = np.median(runs, axis=0)
    return (
        f"| {case.description} | {case.nodes:,} | {their_wall:.2f} | {our_wall:.2f} | "
        f"{our_wall / their_wall:.1f} | {our_cpu / their_cpu:.1f} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    args = parser.parse_args()
    print(f"{args.rows:,} rows in {LAYERS} layers; medians of {args.repeats} alternating runs.")
    print(
        f"{platform.machine()}, {os.cpu_count()} cores, pandas {pd.__version__}, pyarrow {pa.__version__}.\n"
    )
    print("| Columns | Nodes | pandas, s | `read`, s | Ratio | Ratio of CPU time |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in args.cases:
        print(measure(CASES[name], args.rows, args.repeats), flush=True)


if __name__ == "__main__":
    main()
