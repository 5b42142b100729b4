"""Parquet, Feather and Stata files as tables."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from hmtm_jax.data.notes import Notes
from hmtm_jax.data.options import Options
from hmtm_jax.data.sources.table import Table, arrow_table, pandas_table


def parquet_table(path: Path, options: Options, notes: Notes) -> Table:
    import pyarrow.parquet

    names = pyarrow.parquet.read_schema(path).names
    return arrow_table(names, lambda chosen: pyarrow.parquet.read_table(path, columns=chosen).select(chosen))


def feather_table(path: Path, options: Options, notes: Notes) -> Table:
    import pyarrow.ipc

    with pyarrow.ipc.open_file(path) as reader:
        table = reader.read_all()
    return arrow_table(table.column_names, table.select)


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
