"""The kept draws on the host, without padding and in the sampler's units."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmtm_jax.settings import Settings

Kept = dict[str, np.ndarray]  # each with the axes (chain, draw, ...)


class Sizes(NamedTuple):
    """What decides the shapes of the draws."""

    layers: int
    nodes: int  # of both sides, if there are two
    rank: int
    directed: bool = False
    covariates: int = 0


def _shapes(settings: Settings, n_breaks: int, sizes: Sizes) -> dict[str, tuple[int, ...]]:
    regimes, (n_layers, n_nodes, rank, directed, covariates) = n_breaks + 1, sizes
    shapes = {
        "positions": (regimes, rank, n_nodes),
        "rules": (rank, n_layers),
        "rule_mean": (regimes, rank),
        "rule_variance": (regimes, rank),
        "noise_variance": (regimes,),
        "ends": (n_breaks,),
        "stay": (n_breaks,),
        "residual_squares": (n_layers,),
        "acceptance": (regimes, rank),
    }
    if settings.criterion == "churn":
        shapes["rule_term"] = (n_layers,)
    if directed:
        shapes["reciprocity"] = (regimes,)
    if covariates:
        shapes["coefficients"] = (regimes, covariates)
    if settings.error == "student-t":
        shapes["layer_weight"] = (n_layers,)
    return {**shapes, "intercept": ()} if settings.intercept else shapes


def stored_values(settings: Settings, sizes: Sizes) -> int:
    """How many numbers a run keeps."""
    shapes = [shape for k in settings.breaks for shape in _shapes(settings, k, sizes).values()]
    return settings.chains * settings.draws * sum(map(math.prod, shapes))


class Store:
    """Room for every candidate's draws, filled call by call."""

    def __init__(self, settings: Settings, sizes: Sizes, dtype: np.dtype) -> None:
        self.settings, self.thin = settings, settings.thin or 1
        self.arrays: dict[int, Kept] = {
            k: {
                name: np.empty(
                    (settings.chains, settings.draws, *shape), np.int32 if name == "ends" else dtype
                )
                for name, shape in _shapes(settings, k, sizes).items()
            }
            for k in settings.breaks
        }

    @property
    def sweeps(self) -> int:
        """The length of the whole run."""
        return self.settings.warmup + self.settings.draws * self.thin

    def count(self, sweeps_done: int) -> int:
        """The number of draws per chain after this many sweeps."""
        return max(sweeps_done - self.settings.warmup, 0) // self.thin

    def end_at(self, sweeps_done: int) -> None:
        """Make this the whole run."""
        self.settings = replace(self.settings, draws=self.count(sweeps_done))

    def add(self, first: int, draws: Any) -> None:
        """Keep a call's draws, the first of which has this number."""
        settings, places = self.settings, slice(first, first + draws.acceptance.shape[1])
        fields = draws._asdict() | draws.state._asdict()
        for index, kept in enumerate(self.arrays.values()):
            rows = slice(index * settings.chains, (index + 1) * settings.chains)
            for name, array in kept.items():
                array[:, places] = fields[name][(rows, slice(None), *map(slice, array.shape[2:]))]

    def kept(self, sweeps_done: int) -> dict[int, Kept]:
        count = min(self.count(sweeps_done), self.settings.draws)
        return {
            k: {name: array[:, :count] for name, array in kept.items()} for k, kept in self.arrays.items()
        }
