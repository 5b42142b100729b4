"""The `hmtm` command. Each subcommand imports what it needs only when it runs."""

import argparse
import os
import sys
from collections.abc import Sequence

from hmtm_jax._version import __version__
from hmtm_jax.errors import InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for bad input and 130 after Ctrl-C."""
    # The host works on small matrices, where BLAS threads only take cores from the sampler.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # only slows the lowering of programs
    from hmtm_jax.memory import spare_address_space

    spare_address_space()
    from hmtm_jax.cli import demo, fit, inspect, report, scan

    parser = argparse.ArgumentParser(
        prog="hmtm", description="Find structural breaks in a network observed over time."
    )
    parser.add_argument("--version", action="version", version=f"hmtm-jax {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, inspect, scan, fit, report):
        command.add_parser(subparsers)
    args = parser.parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        # A label must not lose the answer on a legacy console.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        args.run(args)
    except BrokenPipeError:
        return 1
    except (InputError, OSError) as error:
        print(f"hmtm: error: {error}", file=sys.stderr)
        return 2
    except MemoryError as error:
        remedy = "Allow more, or use fewer nodes, layers or draws."
        print(f"hmtm: error: the memory ran out. {remedy} {error}".rstrip(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("hmtm: interrupted before there were results to show.", file=sys.stderr)
        return 130
    return 0
