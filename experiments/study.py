"""How often the number of breaks and the dates come out right, by each criterion and by `ruptures`.

    python -m experiments.study [KIND ...] [--seeds 50] [--warmup 200] [--draws 200] [--default-only]

Rows go to experiments/output/study.jsonl as they finish, and finished ones are not run again.
It needs the `experiments` extra.
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

import hmtm_jax as hmtm
from experiments.churn.peer import pelt
from experiments.churn.planted import is_right
from hmtm_jax.dates.segmentations import PathPrior

OUTPUT = Path(__file__).parent / "output" / "study.jsonl"
THREE = np.arange(30) // 10
CORE = [[0.6, 0.25], [0.25, 0.05]]
PERIPHERY = np.arange(30) >= 8
NEW_CORE = partial(
    hmtm.simulate, groups=[PERIPHERY, np.roll(PERIPHERY, 4)], block_probabilities=[CORE, CORE], breaks=[20]
)
WEAK = hmtm.Priors(v0=10, v1=16, c0=2000, d0=2000)  # rules near the noise, and noise that barely changes

Layers = Float[np.ndarray, "time node node"]

KINDS: dict[str, Callable[..., Any]] = {
    **{
        name: partial(hmtm.simulate, name)
        for name in ("constant", "split", "merge", "merge-split", "split-merge")
    },
    "no structure": partial(hmtm.simulate, "constant", within=0.2, between=0.2),
    "off-centre": partial(hmtm.simulate, "split", breaks=5),
    "close": partial(hmtm.simulate, "split-merge", breaks=[18, 23]),
    "three nodes move": partial(hmtm.simulate, groups=[THREE, np.roll(THREE, 1)], breaks=[20]),
    "weak": partial(hmtm.simulate, "split", within=0.3, between=0.15),
    "core-periphery": NEW_CORE,
    "core-periphery, uncorrected": NEW_CORE,
}


def detect(kind: str, seed: int, options: dict[str, int]) -> dict[str, Any]:
    simulation = KINDS[kind](seed=seed)
    correction = "none" if kind.endswith("uncorrected") else "eigen"
    result = hmtm.fit(
        simulation.network,
        correction=correction,
        criterion="marginal",
        seed=seed,
        thin=1,
        progress=False,
        **options,
    )
    table = result.compare()
    return {
        "truth": list(simulation.break_index),
        "marginal likelihood": result.best.break_index,
        "WAIC per layer": result[table["waic"].idxmin()].break_index,
        "WAIC per dyad": result[table["waic_dyad"].idxmin()].break_index,
        "serial warning": any("serial dependence" in warning for warning in result.warnings),
    }


def from_the_model(seed: int, nodes: int = 12, times: int = 24) -> tuple[Layers, int]:
    """Layers and one break drawn from the model itself, under the priors WEAK."""
    rng, lengths = np.random.default_rng(seed), np.arange(2, times - 1)
    chance = np.exp(PathPrior(times, 1, 2, *WEAK.stay(times, 2)).log_factor(0 * lengths, lengths))
    index, regimes = int(rng.choice(lengths, p=chance / chance.sum())), []
    for length in (index, times - index):
        u = np.linalg.qr(rng.normal(size=2) + rng.normal(size=(nodes, 2)))[0]
        deviation = np.sqrt(WEAK.v1 / rng.chisquare(WEAK.v0, 2))
        v = deviation * (rng.normal(size=2) + rng.normal(size=(length, 2)))
        noise = np.sqrt(WEAK.d0 / rng.chisquare(WEAK.c0)) * rng.normal(size=(length, nodes, nodes))
        regimes.append(np.triu(np.einsum("ir,tr,jr->tij", u, v, u) + noise, 1))
    upper = np.concatenate(regimes)
    return upper + upper.mT, index


def cover(seed: int, options: dict[str, int]) -> dict[str, Any]:
    layers, index = from_the_model(seed)
    best = hmtm.fit(
        layers,
        1,
        priors=WEAK,
        criterion="marginal",
        correction="none",
        seed=seed,
        thin=1,
        progress=False,
        **options,
    ).best
    interval = best.breaks().iloc[0]
    lower, upper = int(interval["lower"]), int(interval["upper"])
    mass = best.break_probability[lower : upper + 1].sum()
    return {"covered": lower <= index <= upper, "stated mass": mass, "width": upper - lower + 1}


def report(rows: list[dict[str, Any]]) -> None:
    rules = ["marginal likelihood", "WAIC per layer", "WAIC per dyad"]
    scored = [
        {
            "kind": row["kind"],
            "runs": 1,
            **{rule: is_right(row[rule], row["truth"]) for rule in rules},
            "serial warning": row["serial warning"],
        }
        for row in rows
        if "truth" in row
    ]
    if scored:
        print(pd.DataFrame(scored).groupby("kind", sort=False).sum().to_string())
    if intervals := [row for row in rows if "covered" in row]:
        print(
            len(intervals),
            "intervals:",
            pd.DataFrame(intervals)[["covered", "stated mass", "width"]].mean().round(3).to_dict(),
        )


def without_sampling(kinds: list[str], seeds: int) -> None:
    """Right runs of `scan`, which gives the default fit its breaks, and of ruptures with Akaike's penalty.

    The BIC penalty, log T per mean, is larger than any gain at this size.
    """
    rows = []
    for kind in kinds:
        for simulation in (KINDS[kind](seed=seed) for seed in range(seeds)):
            found = hmtm.scan(simulation.network).break_index, pelt(simulation.network.values, 2)
            rows.append([kind, 1, *(is_right(breaks, list(simulation.break_index)) for breaks in found)])
    table = pd.DataFrame(rows, columns=["kind", "runs", "default", "ruptures"])
    print(table.groupby("kind", sort=False).sum().to_string(), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=[*KINDS, "coverage"])
    for name, default in [("seeds", 50), ("warmup", 200), ("draws", 200)]:
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--default-only", action="store_true", help="skip the criteria that need a fit")
    args = parser.parse_args()
    without_sampling([kind for kind in args.kinds if kind in KINDS], args.seeds)
    if args.default_only:
        return
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    options = {"warmup": args.warmup, "draws": args.draws}
    OUTPUT.parent.mkdir(exist_ok=True)
    OUTPUT.touch()

    def finished() -> list[dict[str, Any]]:
        return [row for row in map(json.loads, OUTPUT.read_text().splitlines()) if row["options"] == options]

    done = {(row["kind"], row["seed"]) for row in finished()}
    for seed in range(args.seeds):  # outermost, so that a study stopped early is even across the kinds
        for kind in args.kinds:
            if (kind, seed) not in done:
                found = cover(seed, options) if kind == "coverage" else detect(kind, seed, options)
                with OUTPUT.open("a") as file:
                    print(json.dumps({"kind": kind, "seed": seed, "options": options, **found}), file=file)
    report(finished())


if __name__ == "__main__":
    main()
