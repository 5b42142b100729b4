"""NumPy, MATLAB, NetCDF and R files. Nothing is ever unpickled."""

import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.objects import choose_variable, is_xarray, xarray_stack
from hmtm_jax.data.sources.stack import Stack, stack_of_matrices
from hmtm_jax.errors import InputError

# Variables beside the array that label it.
_LABEL_NAMES = {
    "nodes": ("nodes", "node", "node_names", "names", "labels"),
    "times": ("times", "time", "years", "dates"),
}
_HDF5 = b"\x89HDF"


def read_npy(path: Path, options: Options, notes: Notes) -> Stack:
    with path.open("rb") as file:
        _check_numpy(*_numpy_header(file), options)
    return Stack(np.load(path, allow_pickle=False))


def read_npz(path: Path, options: Options, notes: Notes) -> Stack:
    with zipfile.ZipFile(path) as archive:
        headers = {
            name.removesuffix(".npy"): _numpy_header(archive.open(name))
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    name = choose_variable({name: len(shape) == 3 for name, (shape, _) in headers.items()}, options, notes)
    with np.load(path, allow_pickle=False) as arrays:

        def load(name: str) -> Any:
            _check_numpy(*headers[name], options)
            return arrays[name]

        return _with_labels(Stack(load(name)), headers, load, notes)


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


def _with_labels(stack: Stack, names: Iterable[str], load: Callable[[str], Any], notes: Notes) -> Stack:
    """Attach the variables named like labels whose length fits an axis."""
    labels: dict[str, Any] = {}
    for role, usual in _LABEL_NAMES.items():
        for name in (name for wanted in usual for name in names if name.lower() == wanted):
            values = [_label(item) for item in np.ravel(load(name))]
            if len(values) in np.shape(stack.values):
                labels[role] = values
                notes.add(f"The {role} are labelled by the variable {name!r}.")
                break
            notes.add(f"The variable {name!r} was not used as labels: no axis has length {len(values)}.")
    return replace(stack, **labels)


def _label(item: Any) -> Any:
    """MATLAB wraps the items of a cell array, and pads the rows of a character array."""
    item = item.flat[0] if isinstance(item, np.ndarray) and item.size == 1 else item
    return item.rstrip() if isinstance(item, str) else item


def read_mat(path: Path, options: Options, notes: Notes) -> Stack:
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_mat_hdf5(path, options, notes)
    found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}
    label_names = {name for usual in _LABEL_NAMES.values() for name in usual}
    usable = {
        name: len(shape) == 3 or (kind == "cell" and name.lower() not in label_names)
        for name, (shape, kind) in found.items()
    }
    if sum(len(shape) == 3 for shape, _ in found.values()) == 1:
        usable = {name: len(shape) == 3 for name, (shape, _) in found.items()}

    def load(name: str) -> Any:
        check_stored(found[name][0], options.max_gb)
        return scipy.io.loadmat(path, variable_names=[name])[name]

    name = choose_variable(usable, options, notes)
    if found[name][1] == "cell":
        return _with_labels(stack_of_matrices(list(load(name).ravel()), None, options), found, load, notes)
    return _with_labels(Stack(load(name), usual_axis=2), found, load, notes)


def _read_mat_hdf5(path: Path, options: Options, notes: Notes) -> Stack:
    """Version 7.3 is HDF5 with the axes reversed, text as UTF-16 codes and cells as references."""
    import h5py

    with h5py.File(path, "r") as file:
        found = {name: item for name, item in file.items() if isinstance(item, h5py.Dataset)}

        def value(item: Any) -> Any:
            check_stored(item.shape, options.max_gb)
            array = item[()].T
            if item.attrs.get("MATLAB_class") == b"char":
                return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
            return np.array([value(file[cell]) for cell in array.ravel()]) if array.dtype == object else array

        name = choose_variable({name: item.ndim == 3 for name, item in found.items()}, options, notes)
        stack = Stack(value(found[name]), usual_axis=0 if found[name].dtype == object else 2)
        return _with_labels(stack, found, lambda name: value(found[name]), notes)


def read_netcdf(path: Path, options: Options, notes: Notes) -> Stack:
    import xarray

    with path.open("rb") as file:
        engine = "h5netcdf" if file.read(4) == _HDF5 else "scipy"
    with xarray.open_dataset(path, engine=engine, decode_timedelta=False) as dataset:
        stack = xarray_stack(dataset, options, notes)
        check_stored(stack.values.shape, options.max_gb, 4 if stack.values.dtype == np.float32 else 8)
        return replace(stack, values=np.array(stack.values))


def read_r(path: Path, options: Options, notes: Notes) -> Stack | pd.DataFrame:
    """An array, a list of matrices, or a data frame that is an edge list."""
    import rdata

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(days.astype(float), np.nan), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(np.ma.filled(seconds.astype(float), np.nan), unit="s"),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_file(path)
        found = rdata.conversion.convert(parsed, constructors, default_encoding="utf-8")
    if path.suffix.lower() != ".rds":
        found = found[
            choose_variable({name: _is_r_network(item) for name, item in found.items()}, options, notes)
        ]
    if isinstance(found, pd.DataFrame):
        return found
    if isinstance(found, Mapping) and found:
        return stack_of_matrices(list(found.values()), list(found), options)
    if isinstance(found, list) and found:
        return stack_of_matrices(found, None, options)
    return (
        xarray_stack(found, options, notes, usual_axis=2) if is_xarray(found) else Stack(found, usual_axis=2)
    )


def _is_r_network(item: Any) -> bool:
    if isinstance(item, Mapping | list):
        return all(
            getattr(part, "ndim", 0) == 2 for part in (item.values() if isinstance(item, Mapping) else item)
        )
    return isinstance(item, pd.DataFrame) or getattr(item, "ndim", 0) == 3


READERS: dict[str, Callable[[Path, Options, Notes], Stack | pd.DataFrame]] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), read_netcdf),
    **dict.fromkeys((".rda", ".rdata", ".rds"), read_r),
}
