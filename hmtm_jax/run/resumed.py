"""The dates with which a checkpoint began. A later version may find others in the same layers."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hmtm_jax.churn.findings import Findings
from hmtm_jax.run.checkpoint import read_checkpoint
from hmtm_jax.settings import DEFAULT_MOST_BREAKS


def begun_with(path: str | os.PathLike | None) -> dict[str, Any] | None:
    """The data's digest and the settings of the checkpoint here, if there is one."""
    if path is None or not os.path.exists(file := Path(path).expanduser()):
        return None
    return read_checkpoint(file, only=())[0]["identity"]


def as_begun(path: str | os.PathLike, today: Callable[[], Findings]) -> Findings:
    """The findings of the checkpoint here, or else today's. `Checkpoint` then refuses one of another run."""
    only = "scan.", "date_scores", "candidate.", "peak_weights"
    header, arrays = read_checkpoint(Path(path).expanduser(), only)
    if "scan.index" in arrays:
        saved = {name.removeprefix("scan."): x for name, x in arrays.items()}
        return Findings.restored(saved, header["identity"]["common_scale"])
    found = today()
    if "date_scores" not in arrays or arrays["date_scores"].shape[-1] != found.log_odds.shape[1]:
        return found
    return _of_version_2(header["identity"]["dates"], arrays, found)


def _of_version_2(dates: list[list[int]], arrays: dict[str, np.ndarray], today: Findings) -> Findings:
    """It kept only each number's dates and their scores. A date has today's z and confidence, if any."""
    numbers = arrays["candidate.n_breaks"]
    scores: dict[int, np.ndarray] = {}
    for own in dates:
        if set(scores) <= set(own):  # otherwise there was no room, and the dates are evenly spread
            rows = arrays["date_scores"][np.argmax(numbers == len(own))]
            scores |= {date: row for date, row in zip(own, rows, strict=False) if date not in scores}
    index = list(scores)
    earlier = replace(
        today,
        n_breaks=len(index),
        index=np.array(index, int),
        confidence=np.nan_to_num(today.columns(index)["confidence"]),
        strength=today.z(index) ** 2,
        strengths=today.by_view(index),
        log_odds=np.array(list(scores.values()), float).reshape(-1, today.log_odds.shape[1]),
        states=np.zeros(0, int),
    )
    # The chosen number left a trace: only its regimes were given peaks. A tie goes to today's confidences.
    peaked = arrays["peak_weights"].any(-1).sum(-1)
    possible = numbers[peaked == peaked.max()].tolist()
    if [len(own) for own in dates[:-1]] == list(range(DEFAULT_MOST_BREAKS + 1)):
        possible = [len(dates[-1])]  # it was added to the default numbers, because it was found
    chosen = max(possible, key=lambda k: np.nan_to_num(earlier.score(k), nan=-np.inf))
    return replace(earlier, n_breaks=min(chosen, len(index)))
