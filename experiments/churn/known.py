"""Real networks whose changes are known from outside the data."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import hmtm_jax as hmtm


class Known(NamedTuple):
    name: str
    network: hmtm.Network
    truth: dict[str, Any]
    held_out: bool  # it played no part in the design of the method


def networks(folder: Path) -> Iterator[Known]:
    """Each network of a folder that holds NAME.npz files and a truth.json, with its entry there.

    Every second one of more-changes, in alphabetical order, is held out.
    """
    for number, (name, truth) in enumerate(sorted(json.loads((folder / "truth.json").read_text()).items())):
        if (path := folder / f"{name}.npz").exists():
            kind = {key: bool(truth.get(key)) for key in ("directed", "two_mode")}
            with np.load(path) as file:
                network = hmtm.Network(file["values"], time_axis=0, **kind)
            yield Known(name, network, truth, folder.name == "more-changes" and number % 2 == 1)


def verdicts(breaks: Sequence[int], truth: dict[str, Any]) -> dict[int, str]:
    """Whether each break is "certain", "possible" or "false". A change serves one break."""
    found = dict.fromkeys(sorted(breaks), "false")
    for kind in ("certain", "possible"):
        for change in truth[kind]:
            near = (
                t for t in found if found[t] == "false" and abs(t - change["index"]) <= truth["tolerance"]
            )
            if (date := next(near, None)) is not None:
                found[date] = kind
    return found


def score(breaks: Sequence[int], truth: dict[str, Any]) -> tuple[int, int]:
    """The certain changes found, and the false alarms."""
    found = list(verdicts(breaks, truth).values())
    return found.count("certain"), found.count("false")
