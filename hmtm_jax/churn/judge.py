"""Small neural networks that turn evidence into probabilities, run in NumPy.

They were trained on simulated networks alone, by `python -m experiments.train`, so their outputs approximate
the posterior under that simulator. There is one kind of network, for a row of items: dates, candidate
periods, or pairs of regimes.
"""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit

from hmtm_jax.churn.views import VIEWS, Views

WEIGHTS = Path(__file__).with_name("weights.npz")
REACHES = (1, 2, 4, 1)  # of each round of looking at neighbouring items
LARGEST = 6.0  # features are clipped to this, which is beyond nearly all of those in training


class Features(NamedTuple):
    """What is known of each item. A view that is absent has zeros."""

    own: Float[np.ndarray, "*batch item view feature"]
    common: Float[np.ndarray, "*batch item common"]  # begins with whether each view is present


def by_view(
    views: Views, own: Float[np.ndarray, "present item feature"], common: Float[np.ndarray, "item common"]
) -> Features:
    """With every view in its place."""
    present = np.isin(VIEWS, list(views.distances))
    placed = np.zeros((len(common), len(VIEWS), own.shape[-1]))
    placed[:, present] = own.swapaxes(0, 1)
    both = placed, np.c_[np.tile(present, (len(common), 1)), common]
    return Features(*(np.nan_to_num(x).clip(-LARGEST, LARGEST).astype(np.float32) for x in both))


def forward(
    weights: Mapping[str, np.ndarray],
    features: Features,
    real: Float[np.ndarray, "*batch item 1"],
    xp: ModuleType = np,
) -> Float[np.ndarray, "*batch item output"]:
    """Log odds. Items that are not `real` are padding. Training gives JAX as `xp`."""

    def layer(name: str, x: np.ndarray) -> np.ndarray:
        return x @ weights[f"{name}.slope"] + weights[f"{name}.bias"]

    def positive(x: np.ndarray) -> np.ndarray:
        return xp.maximum(x, 0)

    each = positive(layer("again", positive(layer("view", features.own))))
    each = each * features.common[..., : len(VIEWS), None]
    joined = [each.reshape(*each.shape[:-2], -1), each.max(-2), features.common]
    hidden = layer("join", xp.concatenate(joined, -1))
    for number, reach in enumerate(REACHES):
        if f"near{number}.slope" in weights:
            here = positive(hidden) * real
            padded = xp.pad(here, [(0, 0)] * (here.ndim - 2) + [(reach, reach), (0, 0)])
            near = xp.concatenate([padded[..., : -2 * reach, :], here, padded[..., 2 * reach :, :]], -1)
            mean = here.sum(-2, keepdims=True) / real.sum(-2, keepdims=True)
            everywhere = xp.concatenate([mean, here.max(-2, keepdims=True)], -1)
            news = positive(layer(f"near{number}", near) + layer(f"all{number}", everywhere))
            hidden = hidden + layer(f"back{number}", news)
    return layer("out", positive(hidden))


@cache
def stored() -> dict[str, dict[str, np.ndarray]]:
    """The arrays of each trained network, by its name."""
    networks: dict[str, dict[str, np.ndarray]] = {}
    with np.load(WEIGHTS, allow_pickle=False) as file:
        for key, array in file.items():
            network, name = key.split("/")
            networks.setdefault(network, {})[name] = array.astype(np.float32)
    return networks


def judge(task: str, features: Features) -> Float[np.ndarray, "member item output"]:
    """The log odds from each network that was trained for this task."""
    real = np.ones((len(features.common), 1), np.float32)
    members = [weights for name, weights in stored().items() if name.startswith(task)]
    return np.array([forward(weights, features, real) for weights in members], float)


def summary(features: Features) -> Float[np.ndarray, " statistic"]:
    """Each feature's mean and deviation over the dates, in the views that every network has."""
    own = features.own[:, : VIEWS.index("volume")].astype(float)
    return np.concatenate([own.mean(0), own.std(0)], 1).mean(0)


def strangeness(features: Features) -> float:
    """The Mahalanobis distance from the simulated networks, of which one in 200 is beyond one."""
    usual = stored()["usual"]
    return float(np.linalg.norm((summary(features) - usual["mean"]) @ usual["whitener"]))


def calibrated(confidence: float) -> float:
    """A peak's confidence, corrected by how often such peaks were right in simulations."""
    slope, intercept = stored()["calibration"]["line"].tolist()
    return float(expit(slope * logit(confidence) + intercept))
