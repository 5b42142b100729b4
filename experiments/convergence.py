"""Whether default fits converge at any size, and find the groups among hubs.

    python -m experiments.convergence [splits] [hubs] [real]

Only the chosen number of breaks is sampled, without its evidence, since neither affects its chains. `real`
needs HMTM_DATA_DIR.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import hmtm_jax as hmtm
from experiments.churn.known import networks
from experiments.churn.scores import adjusted_rand
from experiments.large import with_hubs
from hmtm_jax.results.checks.convergence import has_converged, worst

SEEDS = range(5)

Row = dict[str, Any]


def chosen(network: hmtm.Network, **options: Any) -> tuple[hmtm.Fit, Row]:
    found = hmtm.scan(network).n_breaks
    best = hmtm.fit(network, found, criterion="churn", evidence=False, progress=False, **options).best
    r_hat, ess = worst(best.diagnostics())
    return best, {"breaks": found, "r_hat": r_hat, "ess": ess, "passes": has_converged(r_hat, ess)}


def splits() -> Iterator[Row]:
    for nodes in (200, 400, 1000):
        for seed in SEEDS:
            yield {"nodes": nodes} | chosen(hmtm.simulate("split", n_nodes=nodes, seed=seed).network)[1]


def hubs() -> Iterator[Row]:
    """Four groups, among which a quarter of the nodes move."""
    for nodes in (300, 1200):
        for seed in SEEDS:
            made = with_hubs(nodes, seed, movers=0.25)
            best, row = chosen(hmtm.read(made.network, sparse=nodes > 1000), rank="auto")
            groups = best.groups()
            rand = min(map(adjusted_rand, groups.labels, made.groups))
            yield {"nodes": nodes, "groups": groups.n_groups, "rand": rand} | row


def real() -> Iterator[Row]:
    for folder in ("known-changes", "more-changes"):
        for name, network, *_ in networks(Path(os.environ["HMTM_DATA_DIR"], folder)):
            best, row = chosen(network)
            yield {"network": name, "balanced": best.settings.balance} | row


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    studies = {study.__name__: study for study in (splits, hubs, real)}
    for study in sys.argv[1:] or studies:
        rows = []
        for row in studies[study]():
            print(row, file=sys.stderr, flush=True)
            rows.append(row)
        print(pd.DataFrame(rows).round(3).to_string(index=False), flush=True)
