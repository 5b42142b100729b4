"""NumPy and NetCDF files. Nothing is ever unpickled."""

import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.objects import xarray_stack
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.variables import Stored, find_network
from hmtm_jax.errors import InputError

_HDF5 = b"\x89HDF"


def read_npy(path: Path, options: Options, notes: Notes) -> Stack:
    with path.open("rb") as file:
        _check_numpy(*_numpy_header(file), options)
    return Stack(np.load(path, allow_pickle=False))


def read_npz(path: Path, options: Options, notes: Notes) -> Any:
    with zipfile.ZipFile(path) as archive:
        headers = {
            name.removesuffix(".npy"): _numpy_header(archive.open(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    if {"format", "shape", "data"} <= set(headers):
        import scipy.sparse

        return Stack(scipy.sparse.load_npz(path))
    with np.load(path, allow_pickle=False) as arrays:

        def load(name: str) -> Stack:
            _check_numpy(*headers[name], options)
            return Stack(arrays[name])

        variables = {name: Stored(partial(load, name), shape) for name, (shape, _) in headers.items()}
        return find_network(dict(variables), options, notes)


def _numpy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return shape, dtype


def _check_numpy(shape: tuple[int, ...], dtype: np.dtype, options: Options) -> None:
    if dtype.hasobject:
        raise InputError(
            "The file holds pickled Python objects, which can run code when loaded and so are never read. "
            "Save the layers as numbers and any labels as text, as with labels.astype(str)."
        )
    check_stored(shape, options.max_gb, 4 if dtype == np.float32 else 8)


def read_netcdf(path: Path, options: Options, notes: Notes) -> Stack:
    import xarray

    with path.open("rb") as file:
        engine = "h5netcdf" if file.read(4) == _HDF5 else "scipy"
    with xarray.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        stack = xarray_stack(dataset, options, notes)
        check_stored(stack.values.shape, options.max_gb, 4 if stack.values.dtype == np.float32 else 8)
        return replace(stack, values=np.array(stack.values))
