"""Real networks whose changes are known from outside the data."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hmtm_jax as hmtm


def networks(folder: Path) -> Iterator[tuple[str, hmtm.Network, dict[str, Any]]]:
    """Each network of a folder that holds NAME.npz files and a truth.json, with its entry there."""
    for name, truth in json.loads((folder / "truth.json").read_text()).items():
        if (path := folder / f"{name}.npz").exists():
            with np.load(path) as file:
                yield name, hmtm.Network(file["values"], time_axis=0), truth


def score(breaks: list[int], truth: dict[str, Any]) -> tuple[int, int]:
    """The certain changes found, and the false alarms. A break serves one change, or is excused by one."""
    left, found = sorted(breaks), 0
    for kind in ("certain", "possible"):
        for change in truth[kind]:
            if near := [date for date in left if abs(date - change["index"]) <= truth["tolerance"]]:
                left.remove(near[0])
                found += kind == "certain"
    return found, len(left)
