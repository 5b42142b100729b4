"""MATLAB files: SciPy reads them up to version 7, and h5py reads version 7.3."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hmtm_jax.data.limits import check_stored
from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.stack import Stack
from hmtm_jax.data.sources.variables import LABEL_NAMES, Stored, Tree, find_network


def read_mat(path: Path, options: Options, notes: Notes) -> Any:
    import scipy.io

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 2:
            return _read_hdf5(path, options, notes)
    found = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path)}

    def load(name: str) -> Any:
        if found[name][1] != "sparse":
            check_stored(found[name][0], options.max_gb)
        return scipy.io.loadmat(path, variable_names=[name])[name]

    def stack(name: str) -> Stack:
        return Stack(load(name), usual_axis=2)

    options = _preferring_an_array({name: shape for name, (shape, _) in found.items()}, options, notes)
    settled = isinstance(options.variable, str) and options.variable in found
    needed = {str(options.variable).lower()}.union(*LABEL_NAMES.values())
    variables: dict[str, Tree] = {}
    for name, (shape, kind) in found.items():
        if kind in ("cell", "struct") and (not settled or name.lower() in needed):
            variables[name] = _tree(load(name))
        else:
            variables[name] = Stored(partial(stack, name), () if kind == "char" else shape)
    return find_network(variables, options, notes)


def _preferring_an_array(shapes: dict[str, tuple[int, ...]], options: Options, notes: Notes) -> Options:
    arrays = [name for name, shape in shapes.items() if len(shape) == 3]
    if options.variable is not None or options.signals or len(arrays) != 1 or len(shapes) == 1:
        return options
    notes.add(f"The variable {arrays[0]!r} was read, as the only one with three dimensions.")
    return replace(options, variable=arrays[0])


def _tree(value: Any) -> Tree:
    if value.dtype.names:
        records: list[Tree] = [
            {name: _tree(one[name]) for name in value.dtype.names} for one in value.ravel()
        ]
        return records[0] if len(records) == 1 else records
    if value.dtype == object:
        return _cells(value, lambda cell: _tree(cell if hasattr(cell, "dtype") else np.array(str(cell))))
    return Stored(lambda: Stack(value, usual_axis=2), value.shape)


def _cells(cells: Any, convert: Any) -> Tree:
    """The rows of a grid of cells stay apart, as they may be subjects and not times."""
    cells = np.atleast_1d(np.squeeze(cells))
    return [convert(cell) if cells.ndim == 1 else _cells(cell, convert) for cell in cells]


def _read_hdf5(path: Path, options: Options, notes: Notes) -> Any:
    """Version 7.3 has its axes reversed, text as UTF-16 codes, structs as groups and cells as references."""
    import h5py
    import scipy.sparse

    def dense(item: Any) -> Stack:
        check_stored(item.shape, options.max_gb)
        array = item[()].T
        if item.attrs.get("MATLAB_class") == b"char":
            array = np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
        return Stack(array, usual_axis=2)

    def sparse(item: Any, shape: tuple[int, int]) -> Stack:
        parts: Any = tuple(item[name][()] if name in item else [] for name in ("data", "ir", "jc"))
        return Stack(scipy.sparse.csc_array(parts, shape))

    def tree(item: Any) -> Tree:
        if "MATLAB_sparse" in item.attrs:
            shape = int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1
            return Stored(partial(sparse, item, shape), shape)
        if isinstance(item, h5py.Group):
            return {name: tree(part) for name, part in item.items() if not name.startswith("#")}
        if item.dtype == object:
            return _cells(item[()].T, lambda reference: tree(item.file[reference]))
        return Stored(
            partial(dense, item), () if item.attrs.get("MATLAB_class") == b"char" else item.shape[::-1]
        )

    with h5py.File(path, "r") as file:
        shapes = {name: getattr(item, "shape", ()) for name, item in file.items() if name[0] != "#"}
        return find_network(tree(file), _preferring_an_array(shapes, options, notes), notes)
