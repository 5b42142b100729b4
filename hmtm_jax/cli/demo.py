"""`hmtm demo`: simulate a network, fit it, and print the answer beside the truth."""

import argparse
import itertools
import sys
from pathlib import Path
from typing import Any

from hmtm_jax.cli.fit import fit_on_all_cores


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser("demo", help="fit a simulated network and compare with the truth")
    parser.add_argument("--seed", type=int, default=0, help="for the simulation and the fit (default 0)")
    parser.add_argument(
        "--out", metavar="DIR", help="where the report goes (default: a new folder hmtm-demo)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from hmtm_jax.report import prepare_folder, write_folder
    from hmtm_jax.simulation import simulate

    simulation = simulate("merge-split", seed=args.seed)
    names = itertools.chain(["hmtm-demo"], (f"hmtm-demo-{n}" for n in itertools.count(2)))
    folder = Path(args.out or next(name for name in names if not Path(name).exists()))
    prepare_folder(folder, args.overwrite)
    print("A simulated network of three groups, two of which merge and later split again.\n", flush=True)
    result = fit_on_all_cores(simulation.network, seed=args.seed, progress=sys.stderr.isatty())
    print(result.summary())
    print(
        f"\nTrue breaks:  {list(simulation.break_index)}\nFound breaks: {result.best.break_index}", flush=True
    )
    report = write_folder(result, folder, overwrite=args.overwrite, command=f"hmtm demo --seed {args.seed}")
    print(f"\nReport: {report}")
