"""`Fit` and `Result`: the summaries of `results`, with the ways to show, save and export them."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from hmtm_jax.report import markup, text, write_report
from hmtm_jax.results.answer.cautions import Answer
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.files import storage


class Fit(Posterior):
    """The posterior for one number of breaks. Get one from `Result.best` or `result[n_breaks]`."""

    _result: "Result | None" = None

    @property
    def log_marginal(self) -> float:
        """The log marginal likelihood of the corrected layers, with every parameter integrated out.

        If churn chose the dates, it is the joint probability of the layers and `break_index`. It is then
        worked out when first asked for, for all of the result's fits, and takes longer than they did.
        """
        if self._result is not None:
            self._result.provide_evidence()
        return self.evidence.log_marginal

    def to_arviz(self, log_likelihood: str = "layer", *, predictive: bool = False) -> Any:
        """The draws as ArviZ's own type, with the log likelihood per "layer", "pair", or "dyad" and layer.

        `predictive` adds the groups posterior_predictive, prior, prior_predictive and log_prior.
        """
        from hmtm_jax.results.files.export import to_arviz  # loads xarray

        return to_arviz(self, log_likelihood, predictive)

    def __repr__(self) -> str:
        return text.describe_fit(self)

    def _repr_html_(self) -> str:
        return markup.fit_html(self)


class Result(Answer[Fit]):
    """Maps each number of breaks to its `Fit`. `command` is the shell line that made it, if one did."""

    def __init__(self, fits: dict[int, Fit], versions: dict[str, str], command: str | None = None) -> None:
        super().__init__(fits, versions, command)
        for fit in fits.values():
            fit._result = self

    def work_out_evidence(self) -> None:
        """For fits at given dates, by annealing."""
        from hmtm_jax.run.annealed import evidence_at_dates  # loads JAX

        best, given = self.best, [(fit.break_index, fit.draws) for fit in self.values()]
        found = evidence_at_dates(
            best.stack, best.covariates.values if best.covariates else (), self.settings, given
        )
        for fit, evidence in zip(self.values(), found, strict=True):
            fit.evidence = evidence

    def provide_evidence(self) -> None:
        """Work it out if it was left until it is asked for."""
        if self.awaits_evidence:
            self.work_out_evidence()

    def compare(self, *, chib: bool = False, evidence: bool = True) -> pd.DataFrame:
        """One row for each number of breaks. `probability` is that of the number, by the criterion.

        `evidence=False` does not wait for a `log_marginal` that has yet to be worked out. With `chib=True`,
        reduced runs add the paper's approximation as `chib_deviance`.
        """
        if evidence:
            self.provide_evidence()
        if not chib:
            return self.table()
        from hmtm_jax.paper.chib import chib_deviance  # loads JAX

        return self.table().assign(chib_deviance=chib_deviance(list(self.values())))

    def summary(self) -> str:
        """The answer, the comparison and the warnings, as text."""
        return text.describe_result(self)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `hmtm_jax.load` reads."""
        storage.save(self, path, overwrite=overwrite)

    def report(self, path: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the HTML report and return its path.

        A path that ends in .html gets the page alone. Any other is a folder, which also gets the saved
        result and the CSV tables.
        """
        return write_report(self, path, overwrite=overwrite)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return markup.result_html(self)


def load(path: str | os.PathLike) -> Result:
    """Read a result that `Result.save` or `hmtm fit --out` wrote. Give the file, or the folder of a run.

    Raises:
        InputError: if the file is missing, damaged, not a saved result, or of a newer format.
    """
    saved = storage.load(path)
    fits = {
        k: Fit(f.network, f.stack, f.settings, f.draws, f.evidence, f.covariates, f.scan, f.node_scales)
        for k, f in saved.items()
    }
    return Result(fits, saved.versions, saved.command)
