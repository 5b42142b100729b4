"""The time of `scan`. Each measure runs in a process of its own, so that it can use another checkout."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import hmtm_jax as hmtm
from experiments.churn import known
from experiments.churn.planted import planted


def _seconds(network: hmtm.Network, repeats: int = 3) -> float:
    def once() -> float:
        began = time.perf_counter()
        hmtm.scan(network).summary()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def _measure(folders: list[Path]) -> dict[str, float]:
    found = {"real networks, s": sum(_seconds(case.network) for f in folders for case in known.networks(f))}
    for layers in (40, 100, 200):
        few, many = (
            _seconds(planted("none", n // 20, 1, 30, n)[0], 3 if n < 400 else 1)
            for n in (layers, 10 * layers)
        )
        found |= {f"{layers} layers, s": few, f"{10 * layers} layers over {layers}": many / few}
    large = hmtm.simulate(n_nodes=2000, n_layers=100).network
    found["2,000 nodes, 100 layers, s"] = _seconds(large, 1)
    return found | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def speed(folders: list[Path], before: Path | None) -> Iterator[pd.DataFrame]:
    columns, here = {}, Path(__file__).parents[2]
    for name, root in {"now": here, "before": before}.items():
        if root is not None:
            # The package comes from `root`, and the experiments from here.
            code = f"import sys, hmtm_jax; sys.path.insert(0, {str(here)!r})\n"
            code += "from experiments.churn.speed import main; main()"
            command = [sys.executable, "-P", "-c", code, *folders]
            environment = os.environ | {"PYTHONPATH": str(root)}
            columns[name] = json.loads(
                subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
            )
    yield pd.DataFrame(columns).round(2)


def main() -> None:
    print(json.dumps(_measure([Path(folder) for folder in sys.argv[1:]])))
