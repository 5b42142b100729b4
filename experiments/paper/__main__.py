"""Rerun the results of Park and Sohn's paper under both samplers. Tables are printed and saved."""

import argparse
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from experiments.paper import alliances, degree, simulations
from experiments.paper.study import Study
from hmtm_jax.errors import InputError
from hmtm_jax.simulation import SCENARIOS

RESULTS: dict[str, Callable[[Study], None]] = {
    "degree-correction": degree.run,
    **{scenario: partial(simulations.run_table, scenario=scenario) for scenario in SCENARIOS},
    "groups": simulations.run_groups,
    "major-powers": alliances.run_major_powers,
    "postwar": alliances.run_postwar,
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the named results. One that cannot be run, as when its data is out of reach, stops no other."""
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"{', '.join(RESULTS)}; by default all")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "output" / "paper")
    parser.add_argument("--warmup", type=int, default=Study.warmup)
    parser.add_argument("--draws", type=int, default=Study.draws)
    parser.add_argument(
        "--seed", type=int, default=Study.seed, help="of the simulated networks and the chains"
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in RESULTS]:
        parser.error(f"there is no result {unknown[0]!r}. Choose among {', '.join(RESULTS)}.")
    options.out.mkdir(parents=True, exist_ok=True)
    study, status = Study(options.out, options.warmup, options.draws, options.seed), 0
    for name in options.names or RESULTS:
        try:
            RESULTS[name](study)
        except InputError as error:
            print(f"{name} was not run. {error}", file=sys.stderr)
            status = 2
    print(f"\nTables and figures are in {options.out}.")
    return status


if __name__ == "__main__":
    sys.exit(main())
