"""Parquet, Feather and Stata files as tables."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow.ipc

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.names import TIME_NAMES, date_part, plain_name
from hmtm_jax.data.sources.table import SAMPLE_ROWS, Declared, Table, arrow_table, frame_table, pandas_table


def parquet_table(path: Path, options: Options, notes: Notes) -> Table:
    """A file, or a dataset: a folder of parts, whose subfolders such as year=2021 give columns."""
    from pyarrow.dataset import dataset

    parts = dataset(path, partitioning="hive")
    names, own = parts.schema.names, next(parts.get_fragments()).physical_schema.names
    head = partial(parts.head, batch_size=SAMPLE_ROWS, batch_readahead=0, fragment_readahead=0)
    table = arrow_table(names, lambda some, size: head(size, some) if size else parts.to_table(some))
    # A whole time in the files is finer than the folders. Without any, a lone key is the time.
    times = [name for name in names if plain_name(name) in TIME_NAMES]
    time = [name for name in times if name in own and not date_part(name)] if times else names[len(own) :]
    is_plain = len(own) < len(names) and len(time) == 1
    return replace(table, declared=Declared({"time": names.index(time[0])})) if is_plain else table


def feather_table(path: Path, options: Options, notes: Notes) -> Table | None:
    with pyarrow.ipc.open_file(path) as reader:
        return frame_table(reader.read_all())


def stata_table(path: Path, options: Options, notes: Notes) -> Table:
    with pd.read_stata(path, convert_categoricals=False, iterator=True) as reader:
        stored, codings = reader.read(), reader.value_labels()
    try:
        shown = pd.read_stata(path) if codings else stored
    except ValueError:
        notes.warn(
            "Some value labels repeat, so stored codes were used. Both ends of a tie must share one coding."
        )
        shown = stored
    labels = {}
    for at, (name, column) in enumerate(shown.items()):
        if isinstance(column.dtype, pd.CategoricalDtype):
            # pandas does not say which coding a column has, and the other end may use more of it.
            first = ~stored[name].duplicated()
            used = {
                code: text
                for code, text in zip(stored[name][first], column[first], strict=True)
                if isinstance(text, str)
            }
            fitting = [coding for coding in codings.values() if used and used.items() <= coding.items()]
            labels[at] = codings[name] if codings.get(name) in fitting else next(iter(fitting), used)
    return replace(pandas_table(stored), value_labels=labels)
