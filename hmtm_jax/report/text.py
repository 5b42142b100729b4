"""Results as plain text."""

import textwrap

import pandas as pd

from hmtm_jax.churn.scanning import describe_dates
from hmtm_jax.data.labels import label_text
from hmtm_jax.results.answer.cautions import Answer
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.answer.words import count_breaks, count_nodes
from hmtm_jax.results.checks.convergence import has_converged, worst

DATES_PER_LINE = 4
_CHOOSING = {
    "churn": ["churn_score", "weakest_z", "probability"],
    "marginal": ["log_marginal", "log_marginal_error", "probability", "gain"],
    "waic": ["waic"],
}
_FORMATS = {
    "log_marginal_error": "{:.2f}",
    "probability": "{:.3f}",
    "gain": "{:+.1f}",
    "average_loss": "{:.2f}",
}


def describe_fit(fit: Posterior) -> str:
    """The break dates with their probabilities and intervals."""
    if fit.n_breaks == 0:
        return no_break(fit)
    dates = describe_dates(fit.breaks(), given=fit.settings.dates is not None)
    return "\n".join([f"{count_breaks(fit.n_breaks)}. A new regime starts at:", *dates])


def no_break(fit: Posterior) -> str:
    """The finding of a fit without breaks, which may be drift."""
    found = fit.scan is not None and fit.scan.n_breaks == 0 and fit.scan.finding()
    return found or "No break: one regime throughout."


def was_found(result: Comparison) -> bool:
    """Whether the best fit has the dates that the scan found."""
    return bool(result.best.scan and result.settings.dates is None and result.scan.n_breaks in result)


def criterion_words(result: Comparison) -> str:
    """What chose the number of breaks."""
    if result.settings.criterion == "waic":
        return "WAIC"
    name = "confidence against churn" if result.settings.criterion == "churn" else "marginal likelihood"
    return f"{name}, with probability {result.evidence_table()['probability'][result.best.n_breaks]:.3f}"


def format_comparison(table: pd.DataFrame) -> pd.DataFrame:
    """The comparison table as rounded text, without the columns that hold nothing."""
    table = table.dropna(axis=1, how="all")
    return pd.DataFrame(
        {
            name: [_FORMATS.get(name, "{:.1f}").format(x) if x == x else "" for x in table[name]]
            for name in map(str, table.columns)
        },
        index=table.index,
    )


def comparison_tables(result: Comparison) -> dict[str, pd.DataFrame]:
    """What chose the number of breaks, and apart from it the criteria that did not, by their headings."""
    table, criterion = format_comparison(result.table()), result.settings.criterion
    chose = [name for name in _CHOOSING[criterion] if name in table]
    others = table.drop(columns=chose)
    if criterion == "churn":
        others["chains"] = [
            "" if has_converged(*worst(f.diagnostics())) else "not converged" for f in result.values()
        ]
        others = others if others["chains"].any() else others.drop(columns="chains")
    if len(result) == 1 and not was_found(result):
        return {"The criteria of the only fit": table[chose].join(others)}
    tables = {"What chose the number of breaks": table[chose]}
    if len(result) > 1 or "log_marginal" in others:  # the other criteria say nothing without a rival
        tables["The model's criteria, which did not choose"] = others
    return tables


def describe_result(result: Answer) -> str:
    """The answer first, then the comparison, each fit's dates, and the warnings."""
    network, settings, best = result.network, result.settings, result.best
    rank = f"{best.draws.rank} (auto)" if settings.rank == "auto" else settings.rank
    lines = [
        f"{count_nodes(network)}, {network.n_layers} layers ({label_text(network.times[0])} to "
        f"{label_text(network.times[-1])}); rank {rank}, {settings.sampler} sampler, "
        f"{settings.chains} chains of {best.draws.acceptance.shape[1]} draws",
        "",
        describe_fit(best),
    ]
    if len(result) > 1:
        lines.append(f"Chosen by {criterion_words(result)}.")
    if best.scan is not None:
        lines += [textwrap.fill(reason, 100) for reason in best.scan.reasons()]
    lines += [textwrap.fill(note, 100) for note in result.notes]
    if best.covariates is not None:
        coefficients = best.coefficients().to_string(index=False, float_format="{:.3g}".format)
        lines += ["", "Coefficients, with 90% intervals that allow for churn:", coefficients]
    for heading, table in comparison_tables(result).items():
        shown = table.rename(columns={"log_marginal_error": "error"}).reset_index()
        lines += ["", f"{heading}:", shown.to_string(index=False)]
    if len(result) > 1:
        lines += ["", "Most probable dates for each number of breaks, with their probabilities:"]
        for k, fit in result.items():
            dates = [f"{label_text(row.time)} ({row.probability:.2f})" for row in fit.breaks().itertuples()]
            rows = [", ".join(dates[start : start + DATES_PER_LINE]) for start in range(0, k, DATES_PER_LINE)]
            lines += [f"{k:3}: " + ",\n     ".join(rows)] if dates else []
    if settings.error == "student-t":
        lowest = best.layer_weights.nsmallest(5)
        lines += [
            "",
            f"Lowest layer weights: {', '.join(f'{label_text(t)} ({w:.2f})' for t, w in lowest.items())}",
        ]
    for warning in result.warnings:
        lines += [
            "",
            textwrap.fill(f"Warning: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False),
        ]
    return "\n".join(lines)
