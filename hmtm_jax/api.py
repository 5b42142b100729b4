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

    _draws = property(lambda self: self.draws)
    _layers = property(lambda self: self.layers)
    _evidence = property(lambda self: self.evidence)

    def to_arviz(self, log_likelihood: str = "layer") -> Any:
        """The draws as ArviZ's own type, with the log likelihood per "layer" or per "dyad" and layer."""
        from hmtm_jax.results.files.export import to_arviz  # loads xarray

        return to_arviz(self, log_likelihood)

    def __repr__(self) -> str:
        return text.describe_fit(self)

    def _repr_html_(self) -> str:
        return markup.fit_html(self)


class Result(Answer[Fit]):
    """Maps each number of breaks to its `Fit`. `command` is the shell line that made it, if one did."""

    def compare(self, *, chib: bool = False) -> pd.DataFrame:
        """One row for each number of breaks. `probability` is that of the number, by the criterion.

        With `chib=True`, reduced runs add the paper's approximation as `chib_deviance`.
        """
        if not chib:
            return super().compare()
        from hmtm_jax.paper.chib import chib_deviance  # loads JAX

        return super().compare().assign(chib_deviance=chib_deviance(list(self.values())))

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
