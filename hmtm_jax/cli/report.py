"""`hmtm report`: rebuild the report from a saved result."""

import argparse
from pathlib import Path
from typing import Any


def add_parser(subparsers: Any) -> None:
    summary = "rebuild the HTML report and the CSV tables from a saved result"
    parser = subparsers.add_parser("report", help=summary, description=summary)
    parser.add_argument("result", metavar="RESULT", help="a saved result, or the folder of a run")
    parser.add_argument(
        "--out",
        metavar="PATH",
        help="a folder, or a name ending in .html for the page alone "
        "(default: the run's own folder, or NAME.html beside NAME.nc)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that are already there")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    from hmtm_jax.api import load
    from hmtm_jax.report.folder import RESULT, rebuild

    source = Path(args.result).expanduser()
    source = source / RESULT if source.is_dir() else source
    result = load(source)
    default = source.parent if source.name == RESULT else source.with_suffix(".html")
    out = default if args.out is None else Path(args.out).expanduser()
    if (out / RESULT).resolve() == source.resolve():
        page = rebuild(result, out, args.overwrite)
    else:
        page = result.report(out, overwrite=args.overwrite)
    print(f"Report: {page}")
