"""Results as HTML fragments, for notebooks and the report. Every label is escaped."""

from html import escape
from typing import Any

import pandas as pd

from hmtm_jax.data.labels import label_text
from hmtm_jax.data.notes import count
from hmtm_jax.report.text import comparison_tables, criterion_words, no_break, was_found
from hmtm_jax.results.answer.cautions import Answer
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.answer.words import list_times

MOST_DATES = 5  # in a headline
LABEL_COLUMNS = ("time", "start", "end", "node", "lower", "upper")
# Jupyter typesets text between dollar signs, except inside these classes.
_NO_MATH = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return label_text(value)
    return "" if value != value else f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}"


def table_html(table: pd.DataFrame) -> str:
    """A table with rounded numbers and unrounded labels. A named index becomes its first column."""
    table = table.reset_index(drop=table.index.name is None)
    labels = () if "mean" in table else LABEL_COLUMNS  # beside a mean, lower and upper are no dates
    columns = [map(label_text if name in labels else _cell, table[name]) for name in table]
    head = "".join(f"<th>{escape(str(name))}</th>" for name in table)
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in zip(*columns, strict=True))
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def headline(fit: Posterior) -> str:
    """The answer in one sentence of plain text."""
    if fit.n_breaks == 0:
        return no_break(fit)
    if fit.n_breaks > MOST_DATES:
        first, *_, last = map(label_text, fit.break_times)
        return f"{fit.n_breaks} breaks: the first at {first}, and the last at {last}."
    starts = "a new regime starts" if fit.n_breaks == 1 else "new regimes start"
    return f"{count(fit.n_breaks, 'break')}: {starts} at {list_times(fit.break_times)}."


def choice(result: Comparison) -> str:
    """How the number of breaks was chosen, as plain text."""
    if result.settings.dates is not None:
        return "These dates were given, and no others were fitted."
    if len(result) == 1 and was_found(result):
        return "The scan against churn found this number of breaks, and no other was fitted."
    if len(result) == 1:
        return "This is the only number of breaks that was fitted."
    return f"Chosen among {', '.join(map(str, result))} breaks by {criterion_words(result)}."


def _answer(fit: Posterior) -> str:
    dates = table_html(fit.breaks()) if fit.n_breaks else ""
    coefficients = table_html(fit.coefficients()) if fit.covariates else ""
    return f"<p><strong>{escape(headline(fit))}</strong></p>{dates}{coefficients}"


def fit_html(fit: Posterior) -> str:
    return _NO_MATH.format(_answer(fit))


def result_html(result: Answer) -> str:
    warnings = "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in result.warnings)
    tables = comparison_tables(result).items()
    comparison = "".join(f"<p>{escape(heading)}:</p>{table_html(table)}" for heading, table in tables)
    found = result.best.scan.reasons() if result.best.scan else []
    reasons = escape(" ".join([choice(result), *found, *result.notes]))
    return _NO_MATH.format(f"{_answer(result.best)}{warnings}<p>{reasons}</p>{comparison}")
