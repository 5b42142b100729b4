"""Helpers for whole fits. Each new shape costs a compilation, so tests reuse a few."""

import json
import warnings
from inspect import signature
from pathlib import Path

import numpy as np

import hmtm_jax as hmtm
from hmtm_jax import fitting
from hmtm_jax.settings import Settings

SHORT = {"warmup": 150, "draws": 150, "thin": 1}
TINY = {"breaks": range(3), "correction": "none"}  # for the reference problems


def fit(network, **options):
    """By the model's own criterion, unless another is given."""
    if options.get("sampler") != "published":
        options.setdefault("criterion", "marginal")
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


def fit_at(layers, dates, chosen=None, checkpoint=None, **options):
    """A fit of the paper's model, at these dates for each number of breaks."""
    network, dates = hmtm.read(layers), {len(index): index for index in dates}
    defaults = {name: signature(hmtm.fit).parameters[name].default for name in Settings.__dataclass_fields__}
    options = {"rank": 2, "evidence": True} | options | {"breaks": list(dates)}
    settings = Settings.check(network.n_layers, min(network.values.shape[1:]), **defaults | options)
    return fitting._sample(network, settings, dates, chosen, checkpoint=checkpoint)
