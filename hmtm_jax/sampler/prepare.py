"""From NumPy arrays to a sampler's target and first state."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hmtm_jax.priors import Priors
from hmtm_jax.sampler.state import Candidate, Layers, Model, Prior, State, Target


def float_type() -> np.dtype:
    """float32, or float64 when the user has turned on JAX's x64 mode."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def make_layers(values: Float[np.ndarray, "time node node"], scale: float = 1.0) -> Layers:
    """Layers divided by `scale`, from symmetric ones in which NaN means unobserved."""
    dtype, off_diagonal = float_type(), ~np.eye(values.shape[1], dtype=bool)
    filled = np.empty(values.shape, dtype)
    sums = np.empty((3, len(values)), dtype)
    complete = True
    for t, layer in enumerate(values):
        seen = ~np.isnan(layer) & off_diagonal
        complete &= np.array_equal(seen, off_diagonal)
        filled[t] = np.where(seen, layer.astype(np.float64) / scale, 0)
        stored = filled[t].astype(np.float64)
        sums[:, t] = seen.sum() / 2, stored.sum() / 2, (stored**2).sum() / 2
    observed = None if complete else (~np.isnan(values) & off_diagonal).astype(dtype)
    partners = None if observed is None else observed.sum(2)
    arrays: list[Any] = [filled, observed, *sums, None if partners is None or partners.all() else partners]
    return Layers(*arrays)


def make_prior(priors: Priors, scale: float = 1.0) -> Prior:
    """Resolved priors for layers that were divided by `scale`."""
    units = {"v1": scale**2, "d0": scale**2, "B0": scale**2, "b0": scale}
    constants: list[Any] = [
        np.asarray(getattr(priors, name) / units.get(name, 1), float_type()) for name in Prior._fields
    ]
    return Prior(*constants)


def make_candidate(priors: Priors, n_layers: int, n_breaks: int) -> Candidate:
    """The candidate with this many breaks."""
    a, b = priors.stay(n_layers, n_breaks + 1)
    fields: list[Any] = [np.asarray(n_breaks, np.int32), *(np.asarray(x, float_type()) for x in (a, b))]
    return Candidate(*fields)


def make_target(
    layers: Float[np.ndarray, "time node node"],
    n_breaks: int,
    priors: Priors | None = None,
    model: Model | None = None,
) -> Target:
    """The posterior for corrected layers, which should be of order one, and a number of breaks."""
    model = model or Model()
    priors = (priors or Priors()).resolve(layers, model.intercept)
    candidate = make_candidate(priors, len(layers), n_breaks)
    return jax.device_put(Target(make_layers(layers), make_prior(priors), candidate, model))


def make_state(
    positions: Float[np.ndarray, "regime rank node"], breaks: Sequence[int], n_layers: int, **fields: Any
) -> State:
    """A state with these orthonormal positions and breaks. Regimes beyond the breaks are padding.

    Other fields of `State` may be given by name. They default to values that suit layers of order one.
    """
    regimes, rank, nodes = positions.shape
    defaults = {
        "positions": positions,
        "rules": np.zeros((rank, n_layers)),
        "rule_mean": np.zeros((regimes, rank)),
        "rule_variance": np.full((regimes, rank), math.sqrt(nodes)),
        "noise_variance": np.ones(regimes),
        "layer_weight": np.ones(n_layers),
        "intercept": 0.0,
        "stay": np.full(regimes, 0.9),
    }
    arrays: dict[str, Any] = {name: np.asarray(x, float_type()) for name, x in (defaults | fields).items()}
    arrays["ends"] = np.array([*breaks, *[n_layers] * (regimes - len(breaks))], np.int32)
    return State(**arrays)
