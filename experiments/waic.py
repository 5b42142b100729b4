"""Whether ArviZ's comparison of default fits finds the planted number of breaks.

    python -m experiments.waic

Each of the paper's five simulations is drawn ten times.
"""

import argparse
import warnings
from typing import Any

import arviz
import pandas as pd

import hmtm_jax as hmtm

SCENARIOS, SEEDS = ("constant", "split", "merge", "merge-split", "split-merge"), range(10)
RELIABLE = 0.7  # of Pareto's k


def compared(result: hmtm.Result, truth: int, unit: str) -> dict[str, Any]:
    """The truth is close if it trails the first by at most the standard error of their difference."""
    scores = {str(k): arviz.loo(fit.to_arviz(unit), pointwise=True) for k, fit in result.items()}
    own = arviz.compare(scores).loc[str(truth)]
    return {
        "unit": unit,
        "first": own["rank"] == 0,
        "close": abs(own["elpd_diff"]) <= own["dse"],
        "reliable k": float((scores[str(truth)].pareto_k < RELIABLE).mean()),
    }


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for scenario in SCENARIOS:
        for seed in SEEDS:
            made = hmtm.simulate(scenario, seed=seed)
            result = hmtm.fit(made.network, progress=False)
            rows += [compared(result, len(made.break_index), unit) for unit in ("pair", "layer")]
    sums = {"first": "sum", "close": "sum", "reliable k": "mean"}
    print(f"Of {len(SCENARIOS) * len(SEEDS)} runs:\n{pd.DataFrame(rows).groupby('unit').agg(sums).round(3)}")
