"""The reading options on the command line, shared by every command that takes a file."""

import argparse
import glob
import os
from dataclasses import fields
from typing import Any

from hmtm_jax.data import Network, read
from hmtm_jax.data.notes import flag, some
from hmtm_jax.data.options import Options


class _OnePath(argparse.Action):
    """The shell turns a pattern into its files, which are turned back, so that FILE is always one path."""

    def __call__(
        self, parser: argparse.ArgumentParser, namespace: argparse.Namespace, paths: Any, _: Any = None
    ) -> None:
        path = paths[0]
        if len(paths) > 1:
            start = _shared_start(paths)
            end = _shared_start([path[len(start) :][::-1] for path in paths])[::-1]
            path = glob.escape(start) + "*" + glob.escape(end)
            if sorted(glob.glob(path)) != sorted(paths):
                parser.error(f"FILE is one file, one folder or one pattern in quotes, not: {some(paths)}")
        setattr(namespace, self.dest, path)


def _shared_start(texts: list[str]) -> str:
    return os.path.commonprefix(texts)  # noqa: RUF071  (letter by letter is meant)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add FILE (as `args.file`) and one flag for each option of `read`."""
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="+",
        action=_OnePath,
        help="an edge list or signals (text, Excel, Parquet, Stata), a graph file, a NumPy, MATLAB, NetCDF "
        "or R file, or a folder or pattern with a file for each period",
    )
    group = parser.add_argument_group("reading")
    for option in fields(Options):
        form = option.metadata["form"]
        settings: dict[str, Any] = {"help": option.metadata["help"].replace("%", "%%"), "default": None}
        if form is bool:
            settings["action"] = "store_true" if option.default is False else argparse.BooleanOptionalAction
        elif form is list:
            settings |= {
                "action": "extend",
                "nargs": "+",
                "metavar": {"missing": "CODE", "covariates": "COLUMN"}.get(option.name, "NODE"),
            }
        else:
            settings |= {"type": form, "choices": option.metadata["choices"]}
        group.add_argument(flag(option.name), **settings)


def _given(args: argparse.Namespace) -> dict[str, Any]:
    values = {option.name: getattr(args, option.name) for option in fields(Options)}
    return {name: value for name, value in values.items() if value is not None}


def read_network(args: argparse.Namespace) -> Network:
    return read(args.file, **_given(args))


def reading_arguments(args: argparse.Namespace) -> list[str]:
    """The flags, without FILE, that read a file the same way again. They are not quoted for a shell."""
    arguments = []
    for name, value in _given(args).items():
        if isinstance(value, bool):
            arguments.append(flag(name if value else f"no_{name}"))
            continue
        for item in map(str, value if isinstance(value, list) else [value]):
            arguments += [f"{flag(name)}={item}"] if item.startswith("-") else [flag(name), item]
    return arguments
