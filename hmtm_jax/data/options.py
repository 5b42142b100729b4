"""Every reading option, declared once for `read` and for the command line."""

# ruff: noqa: RUF009  (_option returns a dataclass field)

import difflib
import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hmtm_jax.data.notes import option
from hmtm_jax.errors import InputError

# The kinds of input, as they are named in messages.
TEXT = "a text file"
SHEET = "a spreadsheet"
FRAME = "a table with typed columns"
GRAPHS = "a series of graphs"
ARRAY = "an array"

CELLS = (TEXT, SHEET)
TABLES = (TEXT, SHEET, FRAME)
EDGES = (*TABLES, GRAPHS)
ANY = (*EDGES, ARRAY)


def _option(
    help: str, applies: tuple[str, ...] = ANY, default: Any = None, form: Any = str, choices: Any = None
) -> Any:
    """`form` is how the command line takes the value: str, int, float, bool or list."""
    default = choices[0] if choices and default is None else default
    choices = choices and tuple(choice for choice in choices if choice is not None)
    return field(
        default=default, metadata={"help": help, "applies": applies, "form": form, "choices": choices}
    )


@dataclass(frozen=True)
class Options:
    """How to read. Where there are choices, the first is the default."""

    time: Any = _option("column of times, by name or 0-based position, or several such as year,month", TABLES)
    until: Any = _option("column with the last time of each tie, for ties that last", TABLES)
    until_exclusive: bool | None = _option("a tie is gone at the time of its end", TABLES, form=bool)
    source: str | int | None = _option("column with one end of each tie", TABLES)
    target: str | int | None = _option("column with the other end", TABLES)
    weight: Any = _option(
        "column of weights, several such as flow1,flow2, or 'none' to count each row as 1", TABLES
    )
    covariates: Any = _option("columns that are covariates of the ties, such as distance", TABLES, form=list)
    signals: str | None = _option(
        "each column is a node's signal and each row a moment, and the ties are this measure in each window",
        choices=(None, "correlation", "covariance", "partial"),
    )
    differences: str | None = _option(
        "for signals such as prices, use the changes from row to row", choices=(None, "plain", "log", "none")
    )
    missing: Any = _option("weights that mean unobserved, such as -9", form=list)
    header: bool | None = _option("whether the table has a header row (default: detect)", CELLS, form=bool)
    separator: str | None = _option("one character, 'tab' or 'space' (default: detect)", (TEXT,))
    decimal: str | None = _option("decimal mark (default: detect)", TABLES, choices=(None, ".", ","))
    encoding: str | None = _option("text encoding (default: detect)", (TEXT, FRAME))
    sheet: Any = _option("worksheet, by name or 0-based position, or several periods in order", (SHEET,))
    variable: Any = _option("which variable of a file to read, or several periods in order", (ARRAY, FRAME))
    time_axis: int | str | None = _option("the axis of an array that is time: 0, 1 or 2", (ARRAY,))
    date_format: str | None = _option("how dates are written, such as %d/%m/%Y (default: detect)")
    time_unit: str | None = _option(
        "read numeric times as dates counted in this unit from 1970, or as Excel day numbers",
        choices=(None, "s", "ms", "us", "ns", "excel"),
    )
    every: float | str | None = _option(
        "width of a layer: a number (of rows, for signals), or a period such as 30min, week or month"
    )
    start: Any = _option("first layer to keep, by label")
    end: Any = _option("last layer to keep, by label")
    empty: str | None = _option(
        "periods with no rows (default: drop; empty layers of arrays and graphs stay zero)",
        choices=(None, "drop", "missing", "zero", "error"),
    )
    repeats: str = _option(
        "how to combine rows of one pair in one layer (default: sum)",
        choices=("sum", "mean", "max", "min", "first", "last", "error"),
    )
    directed: str = _option(
        "keep the two directions of a pair, or how to combine them (default: auto, which counts a mirrored "
        "table once)",
        choices=("auto", "keep", "sum", "mean", "max", "min", "error"),
    )
    two_mode: bool | None = _option(
        "sources and targets are different sets, such as people and events (default: as the file declares)",
        form=bool,
    )
    self_loops: str = _option("ties of a node with itself (default: drop)", choices=("drop", "error"))
    blank_nodes: str = _option("rows with a blank node (default: error)", TABLES, choices=("error", "drop"))
    unlisted_pairs: str = _option("pairs with no row (default: zero)", EDGES, choices=("zero", "missing"))
    nodes: Any = _option("keep only these nodes", form=list)
    drop: Any = _option("leave out these nodes", form=list)
    min_active: int | None = _option("keep only nodes with a tie in at least this many layers", form=int)
    absent: Any = _option(
        "mark nodes as unobserved: 'isolated', 'outside', 'unlisted', or a table of absences"
    )
    present: Any = _option("a table of when each node is present: node and time, or node, start and end")
    binary: bool = _option("replace each nonzero weight with 1", default=False, form=bool)
    log: bool = _option("replace each weight w with log(1 + w)", default=False, form=bool)
    sparse: bool | None = _option(
        "store the layers as lists of ties, or as an array (default: decide from size and density)", form=bool
    )
    max_gb: float | None = _option(
        "largest array to build, in GB (default: 4, or less on a small machine)", form=float
    )

    def __post_init__(self) -> None:
        for declared in fields(self):
            value, choices = getattr(self, declared.name), declared.metadata["choices"]
            if value is declared.default:
                continue
            if choices and not (isinstance(value, str) and value in choices):
                raise InputError(f"{option(declared.name)} must be one of {choices}, not {value!r}.")
            if declared.metadata["form"] is bool and not isinstance(value, bool | np.bool_):
                raise InputError(f"{option(declared.name)} must be True or False, not {value!r}.")
            if declared.metadata["form"] in (int, float) and not is_positive(value):
                raise InputError(f"{option(declared.name)} must be a positive number, not {value!r}.")
        if self.two_mode and self.directed != "auto":
            raise InputError(
                f"The ties of a two-mode network have no direction. Leave out {option('directed')}."
            )
        if self.differences is not None and self.signals is None:
            raise InputError(f"{option('differences')} is for signals. Give {option('signals')} too.")
        if self.binary and self.log:
            raise InputError(
                "The logarithm of binary ties is only a change of scale. Give binary or log alone."
            )

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        """None stands for the default."""
        known = [declared.name for declared in fields(cls)]
        for name in keywords:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(known)}."
                raise InputError(f"There is no reading option named {name}. {hint}")
        return cls(**{name: value for name, value in keywords.items() if value is not None})

    def once_open(self, from_text: bool) -> "Options":
        """Without the options that were spent on opening the files."""
        spent = ("variable", "sheet", *(("header", "separator", "decimal", "encoding") if from_text else ()))
        return replace(self, **dict.fromkeys(spent))  # type: ignore[arg-type]

    def check_applies_to(self, kind: str) -> None:
        """Refuse an option that would otherwise be ignored."""
        for declared in fields(self):
            value = getattr(self, declared.name)
            is_default = value is declared.default or (isinstance(value, str) and value == declared.default)
            if not is_default and kind not in declared.metadata["applies"]:
                raise InputError(f"{option(declared.name)} does not apply to {kind}. Leave it out.")


def is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def listed(value: Any) -> list[Any]:
    """The items of an option that takes one value, a list, or text with commas."""
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    return [
        part
        for item in items
        for part in (map(str.strip, item.split(",")) if isinstance(item, str) else [item])
    ]
