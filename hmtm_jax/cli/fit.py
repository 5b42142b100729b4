"""`hmtm fit`: from a file to the answer."""

import argparse
import contextlib
import gc
import json
import math
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmtm_jax.cli.reading import add_reading_options, read_network, reading_arguments
from hmtm_jax.cli.scan import describe
from hmtm_jax.data.labels import json_label
from hmtm_jax.errors import HMTMWarning, InputError, RunWarning
from hmtm_jax.settings import CHOICES

if TYPE_CHECKING:
    from hmtm_jax.api import Result

# Options passed to `fit` under the same name, when given.
_OPTIONS: dict[str, dict[str, Any]] = {
    "breaks": {"help": "numbers of breaks, such as 2, 0-3 or 0,2,4 (default: as found, and 0-3)"},
    "dates": {"metavar": "LABEL,...", "help": "fit at these first layers of new regimes, such as 1960,1990"},
    "rank": {
        "type": lambda text: int(text) if text.strip().lstrip("+-").isdecimal() else text,
        "help": "the most latent dimensions, or auto (default auto)",
    },
    "chains": {"type": int, "help": "chains for each number of breaks (default 4)"},
    "warmup": {"type": int, "help": "sweeps discarded from each chain (default 200, or 500)"},
    "draws": {"type": int, "help": "draws kept from each chain (default 1000, or fewer in a large fit)"},
    "thin": {"type": int, "help": "sweeps per kept draw (default: chosen in warm-up)"},
    "seed": {"type": int, "help": "fixes all random numbers (default 0)"},
    "correction": {
        "choices": CHOICES["correction"],
        "help": "the null model taken off each layer (default eigen)",
    },
    "common_scale": {
        "action": "store_true",
        "help": "scale the layers alike, so that volume alone is no change",
    },
    "balance": {
        "action": argparse.BooleanOptionalAction,
        "help": "give each node its own noise variance (default: where degrees are very uneven)",
    },
    "anchored": {
        "action": argparse.BooleanOptionalAction,
        "help": "hold each dimension to a pattern that lasts (default: with --rank auto)",
    },
    "error": {
        "choices": CHOICES["error"],
        "help": "student-t lets single layers be outliers (default normal)",
    },
    "intercept": {"action": "store_true", "help": "add a constant shared by all dyads and layers"},
    "min_length": {"type": int, "help": "the fewest layers in a regime (default 2)"},
    "confidence": {"type": float, "help": "the least probability that a break needs (default 0.4)"},
    "priors": {"metavar": "NAME=VALUE,...", "help": "prior constants, such as v0=10,b=1"},
    "start_breaks": {
        "metavar": "I,J,...",
        "help": "0-based layers at which chains with that many breaks start",
    },
    "criterion": {"choices": CHOICES["criterion"], "help": "what chooses the best model (default churn)"},
    "evidence": {
        "action": argparse.BooleanOptionalAction,
        "help": "work out the marginal likelihood (default: where it chooses the best model)",
    },
    "sampler": {"choices": CHOICES["sampler"], "help": "published is the paper's algorithm (default exact)"},
    "constraint": {
        "choices": CHOICES["constraint"],
        "help": "on U, for the published sampler (default orthonormal)",
    },
    "perturbation": {
        "metavar": "W,W,...",
        "help": "each regime's weight in the published sampler's perturbation",
    },
    "checkpoint": {
        "metavar": "FILE",
        "help": "save progress here; run again to resume, or with more draws to extend",
    },
    "data_shards": {"type": int, "help": "devices over which each layer is split (default: as few as fit)"},
}


def _flag(name: str, value: Any = True) -> str:
    flag = f"--{'no-' * (value is False)}{name.replace('_', '-')}"
    return flag if isinstance(value, bool) else f"{flag}={value}"


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser("fit", help="find the breaks in a network file")
    add_reading_options(parser)
    fitting = parser.add_argument_group("fitting")
    for name, spec in _OPTIONS.items():
        fitting.add_argument(_flag(name), default=None, **spec)
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", metavar="DIR", help="write the saved result, CSV tables and an HTML report here"
    )
    output.add_argument("--overwrite", action="store_true", help="replace an earlier run in DIR")
    output.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    output.add_argument("--chib", action="store_true", help="add the paper's approximate marginal likelihood")
    output.add_argument("--no-progress", action="store_true", help="show no progress bar")
    parser.set_defaults(run=run)


def _breaks(text: str) -> list[int]:
    numbers: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise ValueError(part)
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    return numbers


_PARSERS: dict[str, tuple[Any, str]] = {
    "breaks": (_breaks, "2, 0-3 or 0,2,4"),
    "priors": (
        lambda text: {k.strip(): float(v) for k, v in (p.split("=") for p in text.split(","))},
        "v0=10,b=1",
    ),
    "dates": (lambda text: [part.strip() for part in text.split(",")], "1960,1990"),
    "start_breaks": (lambda text: [int(part) for part in text.split(",")], "10,30"),
    "perturbation": (lambda text: [float(part) for part in text.split(",")], "1,1,2"),
}


def _parse(name: str, value: Any) -> Any:
    if name not in _PARSERS:
        return value
    parser, example = _PARSERS[name]
    try:
        return parser(value)
    except ValueError:
        raise InputError(f"{_flag(name)} {value!r} cannot be read. Write it like {example}.") from None


def fit_on_all_cores(network: Any, **options: Any) -> "Result":
    """Fit with the process set up for speed. The summary holds the warnings, so none is raised."""
    from hmtm_jax.devices.configure import use_all_cores

    # The libraries' objects live until exit, so searching them for garbage is wasted time.
    gc.disable()
    from hmtm_jax.fitting import fit

    gc.freeze()
    gc.enable()
    with contextlib.suppress(InputError):  # called from a program that already uses JAX
        use_all_cores()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HMTMWarning)
        warnings.simplefilter("default", RunWarning)
        return fit(network, **options)


def run(args: argparse.Namespace) -> None:
    given = {name: getattr(args, name) for name in _OPTIONS if getattr(args, name) is not None}
    options = {name: _parse(name, value) for name, value in given.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HMTMWarning)
        network = read_network(args)
    if args.out is not None:
        from hmtm_jax.report import prepare_folder

        prepare_folder(args.out, args.overwrite)
    result = fit_on_all_cores(network, progress=not args.no_progress and sys.stderr.isatty(), **options)
    if args.json:
        print(json.dumps(_as_json(result, args.chib), allow_nan=False), flush=True)
    else:
        print(*network.notes, result.summary(), sep="\n", flush=True)
        if args.chib:
            print(
                "\n" + result.compare(chib=True, evidence=False)[["chib_deviance"]].round(1).to_string(),
                flush=True,
            )
    if args.out is not None:
        from hmtm_jax.report import write_folder

        flags = [_flag(name, value) for name, value in given.items()]
        command = shlex.join(["hmtm", "fit", args.file, *reading_arguments(args), *flags])
        report = write_folder(result, Path(args.out), overwrite=args.overwrite, command=command)
        print(f"\nReport: {report}", file=sys.stderr if args.json else sys.stdout)


def _as_json(result: "Result", chib: bool) -> dict[str, Any]:
    def dates(fit: Any) -> dict[str, Any]:
        return {
            "n_breaks": fit.n_breaks,
            "break_index": fit.break_index,
            "break_times": [json_label(label) for label in fit.break_times],
            "break_probability": fit.break_probability.tolist(),
        }

    table = result.compare(chib=chib, evidence=False)
    models = [
        dates(result[k]) | {name: float(x) if math.isfinite(x) else None for name, x in table.loc[k].items()}
        for k in result
    ]
    return {
        **dates(result.best),
        "period": result.best.scan and result.best.scan.period,
        "states": result.best.states.tolist(),
        "models": models,
        "scan": result.best.scan and describe(result.best.scan),
        "directed": result.network.directed,
        "two_mode": result.network.two_mode,
        "coefficients": result.best.coefficients().to_dict("records"),
        "warnings": result.warnings,
        "notes": [*result.network.notes, *result.notes],
        "times": [json_label(label) for label in result.network.times],
        "settings": result.settings.to_dict(),
    }
