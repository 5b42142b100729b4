"""Whether the alliance breaks depend on the seed or the start.

    python -m experiments.alliances [major_powers] [postwar_alliances]

Ten seeds each. Odd seeds start every chain at deliberately bad breaks, crowded at one end.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import hmtm_jax as hmtm

SEEDS = 10


def agreement(name: str) -> pd.DataFrame:
    network, runs = getattr(hmtm.datasets, name)(), []
    for seed in range(SEEDS):
        crowded = [np.arange(1, k + 1) * 2 for k in (1, 2, 3)]
        bad = [(start if seed % 4 == 1 else network.n_layers - start[::-1]).tolist() for start in crowded]
        result = hmtm.fit(
            network, seed=seed, start_breaks=bad if seed % 2 else None, criterion="marginal", progress=False
        )
        runs.append(
            {k: (str(fit.break_times), fit.break_probability, fit.log_marginal) for k, fit in result.items()}
        )
        print(name, seed, [runs[-1][k][0] for k in (1, 2, 3)], file=sys.stderr, flush=True)
    rows = []
    for k in (1, 2, 3):
        dates, probabilities, evidence = zip(*(run[k] for run in runs), strict=True)
        rows.append(
            (k, sorted(set(dates)), np.ptp(probabilities, axis=0).max(), np.mean(evidence), np.ptp(evidence))
        )
    return pd.DataFrame(
        rows, columns=["breaks", "dates", "widest gap in probability", "log marginal", "its range"]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    for name in sys.argv[1:] or ["major_powers", "postwar_alliances"]:
        print(name, agreement(name).round(3).to_string(index=False), sep="\n", flush=True)
