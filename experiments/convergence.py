"""Whether default fits converge at any size, and find the groups among hubs.

    python -m experiments.convergence [splits] [hubs] [real] [large]

Only the chosen number of breaks is sampled, as the others do not affect its chains. `real` and `large` need
HMTM_DATA_DIR. `penalty` is that of WAIC by layer, over the number of parameters. `burst` is the largest share
that one layer has of a dimension's squared rules, once the layers are put on one volume.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.churn.known import networks
from experiments.churn.scores import adjusted_rand
from experiments.large import with_hubs
from hmtm_jax.results.checks.convergence import has_converged, worst

SEEDS = range(5)

Row = dict[str, Any]


def chosen(network: hmtm.Network, **options: Any) -> tuple[hmtm.Fit, Row]:
    began, found = time.perf_counter(), hmtm.scan(network).n_breaks
    best = hmtm.fit(network, found, progress=False, **options).best
    r_hat, ess = worst(best.diagnostics())
    row = {"breaks": found, "rank": best.draws.rank, "r_hat": r_hat, "ess": ess}
    row["seconds"] = time.perf_counter() - began
    return best, row | {"passes": has_converged(r_hat, ess), "penalty": penalty(best), "burst": burst(best)}


def penalty(fit: hmtm.Fit) -> float:
    ranks, (_, rows, columns) = np.count_nonzero(fit.draws.rule_variance[0, 0], 1), fit.stack.shape
    nodes = rows + columns * (not fit.draws.is_symmetric)
    count = ranks @ (nodes + 2 + np.diff(fit.segmented.segments)[:, 0]) + len(ranks)
    return fit.draws.layer_terms().var((0, 1)).sum() / count


def burst(fit: hmtm.Fit) -> float:
    """Over the regimes of four layers or more."""
    squares = (
        fit.V**2
        / fit.stack.squares()[0].sum(1, keepdims=True).clip(1e-300)
        * (fit.network.stack.tied_cells > 0)[:, None]
    )
    long = (squares[span] for span in fit.segmented.spans if span.stop - span.start > 3)
    return max(((own / own.sum(0).clip(1e-300)).max() for own in long), default=np.nan)


def splits() -> Iterator[Row]:
    for nodes in (200, 400, 1000):
        for seed in SEEDS:
            yield {"nodes": nodes} | chosen(hmtm.simulate("split", n_nodes=nodes, seed=seed).network)[1]


def hubs() -> Iterator[Row]:
    """Four groups, among which a quarter of the nodes move."""
    for nodes in (300, 1200):
        for seed in SEEDS:
            made = with_hubs(nodes, seed, movers=0.25)
            best, row = chosen(hmtm.read(made.network, sparse=nodes > 1000))
            groups = best.groups()
            rand = min(map(adjusted_rand, groups.labels, made.groups))
            yield {"nodes": nodes, "groups": groups.n_groups, "rand": rand} | row


def real() -> Iterator[Row]:
    for folder in ("known-changes", "more-changes"):
        for name, network, *_ in networks(Path(os.environ["HMTM_DATA_DIR"], folder)):
            best, row = chosen(network)
            yield {"network": name, "balanced": best.settings.balance} | row


def large() -> Iterator[Row]:
    folder = Path(os.environ["HMTM_DATA_DIR"], "large")
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        for absent in (None, "outside"):
            directed = "keep" if truth["directed"] else "auto"
            network = hmtm.read(
                folder / f"{name}.csv.gz", every=1, empty="zero", directed=directed, absent=absent
            )
            yield {"network": name, "absent": absent} | chosen(network)[1]


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    studies = {study.__name__: study for study in (splits, hubs, real, large)}
    for study in sys.argv[1:] or studies:
        rows = []
        for row in studies[study]():
            print(row, file=sys.stderr, flush=True)
            rows.append(row)
        print(pd.DataFrame(rows).round(3).to_string(index=False), flush=True)
