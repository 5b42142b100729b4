"""A run's CSV tables, safe to open in a spreadsheet."""

import csv
from collections.abc import Callable, Iterable
from itertools import accumulate
from pathlib import Path
from typing import Any

import pandas as pd

from hmtm_jax.data.labels import label_text
from hmtm_jax.data.notes import some
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.structure.tables import by_side
from hmtm_jax.writing import whole_file

LONGEST_CELL = 32_767  # UTF-16 units, the most that a spreadsheet's cell holds
LONGEST_LIST = 15_000  # characters, each of which may take two units
ROWS_AT_ONCE = 100_000  # turned into Python objects, which take several times the room of the table


def _timeline(result: Comparison) -> pd.DataFrame:
    fit = result.best
    columns = {"break_probability": fit.break_probability, "layer_weight": fit.layer_weights.to_numpy()}
    columns |= {f"regime_{m}": probability for m, probability in enumerate(fit.regime_probability.T)}
    return pd.DataFrame(columns, index=pd.Index(fit.network.times, name="time"))


def _groups(result: Comparison) -> pd.DataFrame:
    fit = result.best
    return by_side(fit.segmented, [fit.groups(side=side).table() for side in fit.segmented.side_names])


def all_breaks(result: Comparison) -> pd.DataFrame:
    """The break dates of every fit."""
    tables = {k: fit.breaks() for k, fit in result.items() if k} or {0: result[0].breaks()}
    return pd.concat(tables, names=["n_breaks"]).reset_index()


SHEETS: dict[str, Callable[[Comparison], pd.DataFrame]] = {
    "breaks.csv": lambda result: result.best.breaks(),
    "comparison.csv": lambda result: result.table(),
    "all_breaks.csv": all_breaks,
    "timeline.csv": _timeline,
    "regimes.csv": lambda result: result.best.regimes(),
    "states.csv": lambda result: result.best.state_table(),
    "groups.csv": _groups,
    "positions.csv": lambda result: result.best.positions(),
    "rules.csv": lambda result: result.best.rules(),
    "changes.csv": lambda result: result.best.changes().breaks,
    "rule_changes.csv": lambda result: result.best.changes().rules,
    "group_changes.csv": lambda result: result.best.changes().groups,
    "node_changes.csv": lambda result: result.best.changes().nodes,
    "diagnostics.csv": lambda result: result.best.diagnostics(),
}
COVARIATE_SHEETS: dict[str, Callable[[Comparison], pd.DataFrame]] = {
    "coefficients.csv": lambda result: result.best.coefficients(),
    "effect_changes.csv": lambda result: result.best.changes().effects,
}


def _joined(value: Any, room: int = LONGEST_LIST) -> str:
    """A list that does not fit ends with how many are left out. Lists within a list share the room."""
    if not isinstance(value, list):
        return label_text(value)
    if value and isinstance(value[0], list):
        return " | ".join(_joined(part, room // len(value)) for part in value)
    texts = list(map(label_text, value))
    fitting = sum(length <= room for length in accumulate(len(text) + 2 for text in texts))
    return some(texts, max(fitting, 1)) + " (see groups.csv)" * (max(fitting, 1) < len(texts))


def _cell(value: Any) -> Any:
    """Numbers as they are. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if not isinstance(value, str | bool | list | pd.Timestamp):
        return "" if pd.isna(value) else value
    text = _joined(value)
    formula = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠"))
    text = "'" * formula + text
    if len(text) > LONGEST_CELL // 2 and len(text.encode("utf-16-le", "backslashreplace")) > 2 * LONGEST_CELL:
        return text[:LONGEST_LIST] + "…"
    return text


def _cells(column: pd.Series) -> Iterable[Any]:
    """Plain numbers need no look at each."""
    plain = column.dtype.kind in "iu" or (column.dtype == float and not column.hasnans)
    return column.tolist() if plain else map(_cell, column)


def write_csv(table: pd.DataFrame, path: Path, overwrite: bool) -> None:
    """UTF-8 with a byte-order mark, which Excel needs, and with all text quoted."""
    table = table.reset_index(drop=table.index.name is None)
    with (
        whole_file(path, overwrite) as partial,
        partial.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file,
    ):
        file.write(",".join(table.columns) + "\n")
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
        for first in range(0, len(table), ROWS_AT_ONCE):
            rows = table.iloc[first : first + ROWS_AT_ONCE]
            writer.writerows(zip(*(_cells(column) for _, column in rows.items()), strict=True))
