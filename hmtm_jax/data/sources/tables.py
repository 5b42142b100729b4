"""Opening any file or object that holds a table."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources import table_files
from hmtm_jax.data.sources.table import Table, arrow_table, pandas_table
from hmtm_jax.data.sources.text.delimited import text_table
from hmtm_jax.errors import InputError

_READERS = {
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), table_files.workbook_table),
    **dict.fromkeys((".parquet", ".pq"), table_files.parquet_table),
    **dict.fromkeys((".feather", ".arrow"), table_files.feather_table),
    ".dta": table_files.stata_table,
}
_PICKLES = {".pkl", ".pickle", ".gpickle", ".joblib", ".pt"}
_UNSUPPORTED = {".json", ".jsonl", ".graphml", ".gexf", ".gml", ".xml", ".sav", ".sas7bdat"}


@contextlib.contextmanager
def reading(path: Any) -> Iterator[None]:
    """Turn a failure to parse a file into an InputError. Each library has errors of its own."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if not isinstance(path, str | os.PathLike):
            raise
        if isinstance(error, FileNotFoundError):
            raise InputError(f"There is no file {path}. Check the path.") from None
        if isinstance(error, IsADirectoryError):
            raise InputError(f"{path} is a folder. Give the file that holds the network.") from None
        remedy = "Check that it is complete, readable and in the format that its extension names."
        if isinstance(error, ImportError):
            remedy = "Install that package, or save the data as CSV or .xlsx."
        reason = str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(f"{path} could not be read: {reason}. {remedy}") from error


def open_table(path: Path, options: Options, notes: Notes, least: int = 3) -> Table:
    """A file whose extension names no other format is delimited text."""
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if suffixes & _PICKLES:
        raise InputError(
            f"{path.name} is a pickle, which can run code when loaded and so is never read. If you trust it, "
            "load it yourself and pass the object to read(), or save it as Parquet, CSV or .npz."
        )
    if path.suffix.lower() in _UNSUPPORTED:
        raise InputError(
            f"{path.suffix} files are not read. Load it with pandas or NetworkX and pass the result to "
            "read(), or save it as CSV."
        )
    return _READERS.get(path.suffix.lower(), text_table)(path, options, notes, least)


def frame_table(data: Any) -> Table | None:
    """A pandas, Polars or Arrow table, or None for anything else."""
    if isinstance(data, pd.DataFrame):
        return pandas_table(data)
    if isinstance(data, pa.Table):
        return arrow_table(data.column_names, data.select)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy()
        return arrow_table(
            frame.collect_schema().names(), lambda names: frame.select(names).collect().to_arrow()
        )
    return None
