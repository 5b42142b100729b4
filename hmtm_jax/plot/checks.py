"""Figures that judge the models: their comparison, and a posterior predictive check."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from hmtm_jax.data.network import every_node
from hmtm_jax.errors import InputError
from hmtm_jax.plot.canvas import COLOURS, INK, as_fit, legend_above, notice, one_of, panels
from hmtm_jax.plot.series import mark_breaks
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.answer.words import count_breaks
from hmtm_jax.results.checks.predictive import predictive_check, residual_check
from hmtm_jax.results.structure.tables import interval
from hmtm_jax.settings import is_crowded

# Column of the comparison table: (title, whether higher is better)
_CRITERIA = {
    "churn_score": ("Height above churn", True),
    "log_marginal": ("Log marginal likelihood", True),
    "waic": ("WAIC per layer", False),
    "log_likelihood": ("Log likelihood", True),
    "average_loss": ("Average loss", False),
    "probability": ("Posterior probability", True),
    "waic_dyad": ("WAIC per dyad", False),
    "dic": ("DIC", False),
    "chib_deviance": ("Chib's approximation", False),
}


def comparison(
    result: Comparison, *, criteria: str | Sequence[str] | None = None, ax: Any = None
) -> np.ndarray:
    """One panel per criterion against the number of breaks, with a ring around the model that it prefers.

    `criteria` are columns of `Result.compare`. By default the first four that it has of churn_score,
    log_marginal (with twice its Monte Carlo error), waic, log_likelihood and average_loss. A single fit's
    values are written out.
    """
    if not isinstance(result, Comparison):
        raise InputError("A comparison needs all of the fits. Give the result of fit, not one of its fits.")
    asked = criteria is not None and "log_marginal" in criteria
    table = result.compare() if asked and hasattr(result, "compare") else result.table()
    known = tuple(name for name in _CRITERIA if name != "churn_score" or name in table)
    names = [criteria] if isinstance(criteria, str) else list(criteria or known[:5])
    for name in names:
        one_of("criteria", name, known)
    if criteria and "chib_deviance" in names:
        from hmtm_jax.paper.chib import chib_deviance  # loads JAX

        table["chib_deviance"] = chib_deviance(list(result.values()))
    if not criteria:
        names = [name for name in names if name in table and table[name].notna().any()][:4]
    axes = panels(ax, len(names), (2.5, 2.5 if len(result) > 1 else 1.2), columns=4)
    for panel, name in zip(axes, names, strict=True):
        (title, higher), values = _CRITERIA[name], table[name].dropna()
        if values.empty or len(result) == 1:  # there is nothing to compare
            panel.set_title(title, fontsize=9)
            texts = [
                f"{x:,.{2 * (abs(x) < 1000)}f}\nwith {count_breaks(k)}"
                for k, x in zip(values.index, values, strict=True)
            ]
            notice(np.array([panel]), "".join(texts) or "Not worked out")
            continue
        error = 2 * table["log_marginal_error"][values.index] if name == "log_marginal" else None
        panel.errorbar(values.index, values, error, color=COLOURS[0], marker="o", ms=4, lw=1.2)
        best = values[values == (values.max() if higher else values.min())]
        panel.plot(best.index, best, "o", ms=11, mfc="none", mec=COLOURS[5], mew=1.4, clip_on=False)
        panel.set_title(f"{title}\n({'higher' if higher else 'lower'} is better)", fontsize=9)
        panel.set_xlabel("Number of breaks", fontsize=9)
        panel.set_xlim(min(result) - 0.5, max(result) + 0.5)
        panel.margins(y=0.12)
        panel.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
        panel.ticklabel_format(axis="y", style="plain", useOffset=False)
    return axes


def predictive(fit: Posterior | Comparison, *, level: float = 0.9, ax: Any = None) -> np.ndarray:
    """Statistics of each corrected layer, against their range in layers drawn from the fitted model.

    Points that stay outside a band show what the model misses: changing volume, structure beyond its rank,
    or ties that persist. A network of over 60 nodes is checked on one random set of 60. From 1,000
    nodes on, the residuals of all pairs are set against the model's errors.
    """
    fit = as_fit(fit)
    if crowded := is_crowded(fit.network):
        check = residual_check(
            fit.segmented.draws, fit.segmented.residuals(), fit.network.stack.tied_cells > 0
        )
    else:
        check = predictive_check(fit.draws, fit.stack, fit.covariates)
    bands = interval(check.replicated, level).swapaxes(0, 1)
    axes, x = panels(ax, len(check.names), (8, 1.8), columns=1), np.arange(fit.network.n_layers)
    n_nodes = len(every_node(fit.network))
    subset = f" ({check.n_nodes} of {n_nodes} nodes)" * (check.n_nodes < n_nodes)
    for panel, name, observed, (_, lower, upper) in zip(
        axes, check.names, check.observed, bands, strict=True
    ):
        edge = (
            {"ec": COLOURS[0], "lw": 1.0, "snap": False} if crowded else {"lw": 0}
        )  # so many pairs leave only a line
        panel.bar(
            x, upper - lower, 1, lower, color=COLOURS[4], alpha=0.5, label=f"Model, {level:.0%} range", **edge
        )
        panel.plot(x, observed, "o", color=INK, ms=3, label=f"Observed{subset}")
        panel.use_sticky_edges = False
        panel.set_ylabel(name, fontsize=9)
        mark_breaks(panel, fit)
    legend_above(axes[0])
    return axes
