"""What the scan finds in large sparse networks.

    python -m experiments.large [planted] [real]

`real` needs HMTM_DATA_DIR. `python -m experiments.benchmark` has the timings and the fits.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.churn.known import score
from hmtm_jax.simulation import Simulation

SEEDS, DATE, LAYERS, GROUPS = range(10), 17, 24, 4


def with_hubs(nodes: int, seed: int, movers: float = 0.05) -> Simulation:
    """Six ties for each node and layer, 70% of them within groups and 30% kept from the layer before."""
    rng = np.random.default_rng([seed, 6])
    before = rng.integers(GROUPS, size=nodes)
    after = (before + (rng.random(nodes) < movers) * rng.integers(1, GROUPS, nodes)) % GROUPS
    return hmtm.simulate(
        groups=[before, after] if movers else [before],
        breaks=[DATE] if movers else [],
        n_layers=LAYERS,
        within=0.775,  # of the other 30%, a quarter fall within groups too
        between=0.075,
        sparse=True,
        degree=6,
        hubs=2.5,
        persistence=0.3,
        fluctuation={"nodes": 0.5},
        seed=seed,
    )


def planted() -> pd.DataFrame:
    """The runs that give the planted date and nothing else, or nothing if there is none."""
    rows = [
        (
            nodes,
            movers,
            sum(hmtm.scan(with_hubs(nodes, s, movers).network).break_index == truth for s in SEEDS),
        )
        for nodes in (20_000, 100_000)
        for movers, truth in ((0.05, [DATE]), (0, []))
    ]
    return pd.DataFrame(rows, columns=["nodes", "movers", f"right of {len(SEEDS)}"])


def real() -> pd.DataFrame:
    folder, rows = Path(os.environ["HMTM_DATA_DIR"], "large"), []
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        directed = "keep" if truth["directed"] else "auto"
        found = hmtm.scan(hmtm.read(folder / f"{name}.csv.gz", every=1, empty="zero", directed=directed))
        facts = found.network.n_nodes, found.break_index, found.period, len(truth["certain"])
        rows.append((name, *facts, *score(found.break_index, truth)))
    return pd.DataFrame(rows, columns=["network", "nodes", "breaks", "period", "known", "found", "false"])


if __name__ == "__main__":
    studies = {"planted": planted, "real": real}
    for study in sys.argv[1:] or studies:
        print(studies[study]().to_string(index=False), flush=True)
