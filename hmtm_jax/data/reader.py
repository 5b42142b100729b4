"""`read`: from a path or an in-memory object to a `Network`."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from hmtm_jax.data.network import Network
from hmtm_jax.errors import InputError


def read(
    data: Any, *, variable: str | None = None, time_axis: int | None = None, **selection: Any
) -> Network:
    """Read a network from an array, or from a NumPy or R file."""
    if isinstance(data, str | os.PathLike):
        data = _read_file(Path(data), variable, time_axis)
    network = data if isinstance(data, Network) else Network(data, time_axis=time_axis)
    return network.select(**selection) if selection else network


def _read_file(path: Path, variable: str | None, time_axis: int | None) -> Network:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return Network(np.load(path), time_axis=time_axis)
    if suffix == ".npz":
        return Network(_choose(np.load(path), variable), time_axis=time_axis)
    import rdata

    array = rdata.read_rds(path) if suffix == ".rds" else _choose(rdata.read_rda(path), variable)
    if isinstance(array, np.ndarray):
        return Network(array, time_axis=time_axis)
    nodes, _, times = (array[name].values.tolist() for name in array.dims)
    return Network(array.values, nodes, [int(t) if str(t).isdigit() else t for t in times], time_axis=2)


def _choose(arrays: Any, variable: str | None) -> Any:
    if variable is None and len(arrays) == 1:
        return arrays[next(iter(arrays))]
    if variable not in arrays:
        raise InputError(f"Choose one of {', '.join(arrays)} with variable= (--variable).")
    return arrays[variable]
