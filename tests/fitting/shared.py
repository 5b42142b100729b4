"""Helpers for whole fits. Each new shape costs a compilation, so tests reuse a few."""

import json
import warnings
from pathlib import Path

import numpy as np

import hmtm_jax as hmtm

SHORT = {"warmup": 150, "draws": 150, "thin": 1}
TINY = {"breaks": range(3), "correction": "none"}  # for the reference problems


def fit(network, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmtm.HMTMWarning)
        return hmtm.fit(network, progress=False, **options)


def reference_problem(name):
    """A small problem's layers, and the answer from long annealing runs on every segment."""
    problem = json.loads((Path(__file__).parents[1] / "fixtures" / "reference.json").read_text())["problems"][
        name
    ]
    return np.array(problem["layers"], float), problem


def variation(first, second, n_breaks):
    """The total variation between two vectors of break probabilities."""
    return np.abs(np.subtract(first, second)).sum() / (2 * n_breaks)


def mentions(result, words):
    return any(words in warning for warning in result.warnings)
