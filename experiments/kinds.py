"""Directed networks, two-mode networks and covariates: breaks found, and the coverage of coefficients.

    python -m experiments.kinds breaks [--seeds 50]
    python -m experiments.kinds coverage [KIND ...] [--seeds 50] [--warmup 200] [--draws 200]

Breaks are counted by `scan`, whose answer is the default fit's. A break is right within one layer.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import hmtm_jax as hmtm
from hmtm_jax.simulation import Simulation

NODES, COLUMNS, LAYERS = 30, 50, 40
THIRDS = np.arange(NODES) * 3 // NODES
KINDS: dict[str, dict[str, Any]] = {
    "undirected": {},
    "directed": {"directed": True, "reciprocity": 0.3},
    "two-mode": {"n_columns": COLUMNS},
}
CHURN = {"persistence": 0.6, "pair_effects": 0.5}


def nearness(rng: np.random.Generator, n_columns: int | None) -> Float[np.ndarray, "row column"]:
    """From 0 to 1, between random places in a square."""
    rows = rng.random((NODES, 2))
    columns = rows if n_columns is None else rng.random((n_columns, 2))
    return 1 - np.linalg.norm(rows[:, None] - columns, axis=2) / np.sqrt(2)


def with_covariate(seed: int, coefficients: Any, shifts: bool = False, **options: Any) -> Simulation:
    """Three lasting groups and one covariate, which is redrawn half way if it `shifts`."""
    rng = np.random.default_rng([seed, 2])
    halves = [nearness(rng, options.get("n_columns")) for _ in range(1 + shifts)]
    covariates = {"near": np.repeat(halves, LAYERS // len(halves), 0)}
    return hmtm.simulate(
        groups=THIRDS, covariates=covariates, coefficients={"near": coefficients}, seed=seed, **options
    )


def rows_move(seed: int, **options: Any) -> Simulation:
    moves = np.random.default_rng([seed, 2]).permutation(NODES) < NODES // 4
    return hmtm.simulate(groups=[THIRDS, (THIRDS + moves) % 3], n_columns=COLUMNS, seed=seed, **options)


CASES: dict[str, Callable[..., Simulation]] = {
    "flow reverses": lambda seed, **churn: hmtm.simulate("reversal", seed=seed, **churn),
    "a quarter of the rows move": rows_move,
    "a coefficient changes": lambda seed, **churn: with_covariate(seed, [0.05, 0.25], within=0.4, **churn),
    "unchanged, directed": lambda seed, **churn: hmtm.simulate(
        groups=THIRDS, seed=seed, **KINDS["directed"], **churn
    ),
    "unchanged, two-mode": lambda seed, **churn: hmtm.simulate(
        groups=THIRDS, seed=seed, **KINDS["two-mode"], **churn
    ),
    "unchanged, with a covariate": lambda seed, **churn: with_covariate(seed, 0.25, within=0.4, **churn),
    "only a covariate shifts": lambda seed, **churn: with_covariate(seed, 0.25, True, within=0.4, **churn),
}


def is_right(simulation: Simulation) -> bool:
    found, planted = hmtm.scan(simulation.network).break_index, simulation.break_index
    return len(found) == len(planted) and bool((np.abs(np.subtract(found, planted)) <= 1).all())


def count_breaks(seeds: int) -> None:
    """Churn has weighted ties, which no probability bounds."""
    for name, case in CASES.items():
        plain, churning = (
            sum(is_right(case(seed, **options)) for seed in range(seeds))
            for options in ({}, CHURN | {"noise": 0.4})
        )
        print(f"{name}: {plain} of {seeds}; amid churn {churning} of {seeds}", flush=True)


def estimates(kind: str, seed: int, churns: bool, **size: int) -> pd.DataFrame:
    """The default fit's coefficients beside the truth, for a fixed covariate and one that varies."""
    rng, options = np.random.default_rng([seed, 2]), KINDS[kind] | (CHURN | {"noise": 0.4} if churns else {})
    columns = options.get("n_columns")
    covariates = {
        "fixed": nearness(rng, columns),
        "varying": np.stack([nearness(rng, columns) for _ in range(LAYERS)]),
    }
    truth = {"fixed": [0.05, 0.25], "varying": [0.15, 0.15]}
    made = hmtm.simulate(
        groups=THIRDS, within=0.4, covariates=covariates, coefficients=truth, seed=seed, **options
    )
    table = hmtm.fit(made.network, 1, chains=2, thin=1, seed=seed, progress=False, **size).best.coefficients()
    true = np.column_stack(list(truth.values())).ravel()
    return table.assign(
        kind=kind,
        churn=churns,
        error=table["mean"] - true,
        covers=(table["lower"] < true) & (true < table["upper"]),
    )


def measure_coverage(kinds: list[str], seeds: int, **size: Any) -> None:
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    for kind in kinds:
        for churns in (False, True):
            table = pd.concat(estimates(kind, seed, churns, **size) for seed in range(seeds))
            summary = table.groupby(["kind", "churn", "covariate"]).agg(
                n=("covers", "size"),
                coverage=("covers", "mean"),
                bias=("error", "mean"),
                spread=("error", "std"),
            )
            print(summary.round(4).to_string(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["breaks", "coverage"])
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    for name, default in (("seeds", 50), ("warmup", 200), ("draws", 200)):
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    if args.study == "breaks":
        count_breaks(args.seeds)
    else:
        measure_coverage(args.kinds or list(KINDS), args.seeds, warmup=args.warmup, draws=args.draws)


if __name__ == "__main__":
    main()
