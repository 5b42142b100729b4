"""Opening a file, a folder or a pattern of files with the reader that suits it."""

import contextlib
import glob
import mmap
import os
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from hmtm_jax.data.notes import Notes, option, some
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.formats import array_files, gexf, graphs, matlab, pajek, r, table_files, workbooks
from hmtm_jax.data.sources.formats.records import records_table
from hmtm_jax.data.sources.formats.ucinet import dl_matrices
from hmtm_jax.data.sources.series import Series, lazy_series, numbered_groups, times_in_names
from hmtm_jax.data.sources.table import Table
from hmtm_jax.data.sources.text.decoding import file_bytes, to_utf8
from hmtm_jax.data.sources.text.delimited import text_table
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit

_READERS: dict[str, Callable[[Path, Options, Notes], Any]] = {
    **dict.fromkeys((".parquet", ".pq"), table_files.parquet_table),
    **dict.fromkeys((".feather", ".arrow"), table_files.feather_table),
    ".dta": table_files.stata_table,
    ".npy": array_files.read_npy,
    ".npz": array_files.read_npz,
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".netcdf"), array_files.read_netcdf),
    ".mat": matlab.read_mat,
    **dict.fromkeys((".rda", ".rdata", ".rds"), r.read_r),
}
_GRAPH_READERS: dict[str, Callable[[bytes, Options, Notes], Any]] = {
    ".graphml": graphs.graphml_table,
    ".gexf": gexf.gexf_table,
    ".gml": graphs.gml_table,
    **dict.fromkeys((".net", ".paj"), pajek.pajek_table),
}
# Reading a graph file took 15 to 80 times its size in memory, so one that needs this much cannot fit.
LEAST_GRAPH_GROWTH = 12
RESERVE_BYTES = 1 << 23  # set aside while reading, as saying that memory ran out takes memory too
_WORKBOOKS = {".xlsx", ".xlsm", ".xls", ".ods"}
_PICKLES = {".pkl", ".pickle", ".gpickle", ".joblib", ".pt"}
_UNSUPPORTED = {".json", ".xml", ".sav", ".sas7bdat"}
_PACKED = {".gz", ".bz2", ".xz", ".zip"}
# Hidden files, those of an open workbook, and those that come with a KONECT network.
_NOT_DATA = (".", "_", "~$", "readme", "license", "meta.", "ent.", "rel.")


@contextlib.contextmanager
def reading(path: Any) -> Iterator[None]:
    """Turn a failure to read into an InputError. Each library has errors of its own."""
    try:
        with mmap.mmap(-1, RESERVE_BYTES):
            yield
    except (InputError, Warning):
        raise
    except Exception as error:
        traceback.clear_frames(error.__traceback__)  # they hold what was read
        is_file = isinstance(path, str | os.PathLike)
        if isinstance(error, MemoryError) or re.search("can't start new thread|out of memory", str(error)):
            raise InputError(
                f"Memory ran out while {path if is_file else 'the data'} was read. Allow the process more, "
                f"or read less with {option('every')}, {option('start')}, {option('end')} or "
                f"{option('nodes')}."
            ) from None
        if isinstance(error, FileNotFoundError) and is_file:
            raise InputError(f"There is no file {path}. Check the path.") from None
        remedy = "Check that it is complete, readable and in the format that its extension names."
        if isinstance(error, ImportError):
            remedy = "Install that package, or save the data as CSV or .xlsx."
        elif not is_file:
            path, remedy = f"The {type(path).__name__}", "Check its contents and the options given."
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(f"{path} could not be read: {reason}. {remedy}") from error


def open_path(name: str | os.PathLike[str], options: Options, notes: Notes) -> Any:
    """A file, or the files of a folder or a pattern, each of which is a period."""
    if "://" in str(name):
        raise InputError(f"{name} is an address. Download the file, and give its path.")
    path = Path(name).expanduser()
    if path.is_dir() and not _is_dataset(path):
        paths = _data_files(path.iterdir()) or _data_files(path.glob("*/*"))
    elif not path.exists() and glob.has_magic(str(path)):
        paths = _data_files(map(Path, glob.glob(str(path), recursive=True)))
    else:
        return open_file(path, options, notes)
    if not paths:
        raise InputError(
            f"There is no file {'in' if path.is_dir() else 'that matches'} {path}. Check the path."
        )
    if len(paths) == 1:
        return open_file(paths[0], options, notes)
    folder = Path(os.path.commonpath(paths))
    names = [one.relative_to(folder).as_posix() for one in paths]
    if (times := times_in_names(names, "files", notes)) is not None:
        return file_series([folder / name for name in times], list(times.values()), ordered=False)
    if patterns := [repr(str(folder / pattern)) for pattern in numbered_groups(names)]:
        raise InputError(
            f"{path} holds several series of files. Give one pattern, in quotes: {some(patterns)}."
        )
    raise InputError(
        f"The names of the files in {path} ({some(names)}) do not give a time for each. Give one of the "
        "files, or name them alike, as in ties_2001.csv and ties_2002.csv."
    )


def _is_dataset(folder: Path) -> bool:
    """Whether it holds the Parquet parts of one table, as pyarrow, Spark and R's arrow write them."""
    files = _data_files(folder.iterdir()) or _data_files(folder.rglob("*"))
    names = [str(one.relative_to(folder)) for one in files]
    is_parquet = {one.suffix for one in files} in ({".parquet"}, {".pq"})
    return is_parquet and bool(re.search(r"=.*[/\\]|^part-0+-", names[0]) or not numbered_groups(names))


def _data_files(paths: Any) -> list[Path]:
    return sorted(path for path in paths if path.is_file() and not path.name.lower().startswith(_NOT_DATA))


def file_series(paths: Sequence[Any], times: list[Any] | None, ordered: bool) -> Series:
    files = [Path(path).expanduser() for path in paths]
    names = [file.name for file in files]
    return lazy_series(names, times, lambda at, given, notes: open_file(files[at], given, notes, 2), ordered)


def open_file(path: Path, options: Options, notes: Notes, least: int = 3) -> Any:
    """A `Table` of at least `least` columns, a data frame, a `Stack` or a `Series`."""
    with reading(path):
        path.stat()
        found = _open_file(path, options, notes, least)
    if not isinstance(found, Table):
        return found

    def fetch(positions: list[int]) -> Any:
        with reading(path):
            return found.fetch(positions)

    return replace(found, fetch=fetch)


def _open_file(path: Path, options: Options, notes: Notes, least: int) -> Any:
    """A file whose extension names no other format is delimited text."""
    suffix = ".parquet" if path.is_dir() else path.suffix.lower()
    inner = Path(path.stem).suffix.lower() if suffix in _PACKED else suffix
    if inner in _PICKLES:
        raise InputError(
            f"{path.name} is a pickle, which can run code when loaded and so is never read. If you trust it, "
            "load it yourself and pass the object to read(), or save it as Parquet, CSV or .npz."
        )
    if inner in _UNSUPPORTED:
        raise InputError(
            f"{inner} files are not read. Load it with pandas or NetworkX and pass the result to read(), or "
            "save it as CSV."
        )
    if suffix in _WORKBOOKS:
        return workbooks.workbook_table(path, options, notes, least)
    if suffix in _READERS:
        notes.add(f"Read {path.name}.")
        return _READERS[suffix](path, options, notes)
    data = file_bytes(path, options.max_gb)
    if inner not in (".graphml", ".gexf"):  # XML names its own encoding
        data = to_utf8(data, options.encoding, notes)
    # Some edge lists are named .net too.
    if inner in _GRAPH_READERS and (inner != ".net" or b"*vertices" in data[: 1 << 16].lower()):
        if LEAST_GRAPH_GROWTH * len(data) > memory_limit():
            raise InputError(f"There is too little memory for the graph {path.name}. Save its edges as CSV.")
        notes.add(f"Read {path.name}.")
        return _GRAPH_READERS[inner](data[:], options, notes)
    found = dl_matrices(data) or records_table(data, inner)
    return found or text_table(path.name, data, options, notes, least)
