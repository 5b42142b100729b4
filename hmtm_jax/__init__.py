"""Bayesian change-point detection for networks observed over time.

Names are imported on first use, so that reading a file does not load JAX.
"""

from importlib import import_module
from typing import Any

from hmtm_jax._version import __version__
from hmtm_jax.errors import HMTMWarning, InputError

_HOMES = {
    "fit": "hmtm_jax.fitting",
    "compare_ranks": "hmtm_jax.fitting",
    "scan": "hmtm_jax.churn.scanning",
    "Scan": "hmtm_jax.churn.scanning",
    "Fit": "hmtm_jax.api",
    "Result": "hmtm_jax.api",
    "load": "hmtm_jax.api",
    "Priors": "hmtm_jax.priors",
    "use_all_cores": "hmtm_jax.devices.configure",
    "Network": "hmtm_jax.data",
    "read": "hmtm_jax.data",
    "simulate": "hmtm_jax.simulation",
    "fit_probit": "hmtm_jax.probit",
}
_MODULES = ("datasets", "plot", "numpyro_model")

__all__ = ["HMTMWarning", "InputError", "__version__", *_HOMES, *_MODULES]  # noqa: PLE0604, RUF100


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    if name in _MODULES:
        return import_module(f"hmtm_jax.{name}")
    raise AttributeError(f"module 'hmtm_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
