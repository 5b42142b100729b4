"""The fits for every number of breaks, and their comparison."""

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

from hmtm_jax.results.fit import Fit


class Result(Mapping[int, Fit]):
    """Maps each number of breaks to its `Fit`. `command` is the shell line that made it, if one did."""

    command: str | None = None

    def __init__(self, fits: dict[int, Fit], versions: dict[str, str], command: str | None = None) -> None:
        self._fits, self.versions, self.command = dict(sorted(fits.items())), versions, command
        first = next(iter(self._fits.values()))
        self.network, self.settings = first.network, first.settings

    def __getitem__(self, n_breaks: int) -> Fit:
        if n_breaks not in self._fits:
            raise KeyError(
                f"No model with {n_breaks!r} breaks was fitted. The fitted ones have {list(self)}."
            )
        return self._fits[n_breaks]

    def __iter__(self) -> Iterator[int]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @cached_property
    def best(self) -> Fit:
        """The fit with the highest marginal likelihood, or the lowest WAIC with `criterion="waic"`."""
        if self.settings.criterion == "waic":
            return min(self.values(), key=Fit.waic)
        return max(self.values(), key=lambda fit: np.nan_to_num(fit.log_marginal, nan=-np.inf))

    def _evidence(self) -> pd.DataFrame:
        rows = [(fit.log_marginal, fit._evidence.error) for fit in self.values()]
        table = pd.DataFrame(
            rows, index=pd.Index(list(self), name="n_breaks"), columns=["log_marginal", "log_marginal_error"]
        )
        known = table["log_marginal"].dropna()
        table["probability"] = pd.Series(softmax(known.to_numpy()), known.index) if len(known) else np.nan
        table["gain"] = table["log_marginal"].diff()
        return table

    def compare(self, *, chib: bool = False) -> pd.DataFrame:
        """One row for each number of breaks. `probability` gives the fitted numbers equal prior weight.

        With `chib=True`, reduced runs add the paper's approximation as `chib_deviance`.
        """
        table = self._evidence()
        table = table.join(pd.DataFrame([fit._criteria for fit in self.values()], index=table.index))
        return table.assign(chib_deviance=self._chib) if chib else table

    @cached_property
    def _chib(self) -> list[float]:
        from hmtm_jax.results.chib import chib_deviance

        return chib_deviance(list(self.values()))

    def recurring_breaks(self) -> pd.DataFrame:
        """Each date in some fit's `break_index`: in how many fits it is, and its probability in each."""
        fits = {k: fit for k, fit in self.items() if k > 0}
        dates = sorted({index for fit in fits.values() for index in fit.break_index})
        columns = {
            "break_index": dates,
            "fits": [sum(index in fit.break_index for fit in fits.values()) for index in dates],
            **{f"probability_{k}": fit.break_probability[dates] for k, fit in fits.items()},
        }
        return pd.DataFrame(columns, index=pd.Index([self.network.times[i] for i in dates], name="time"))

    @cached_property
    def warnings(self) -> list[str]:
        """What to know before trusting the answer, each with what to do next."""
        from hmtm_jax.results.cautions import cautions

        return cautions(self)

    def summary(self) -> str:
        """The answer, the comparison and the warnings, as text."""
        from hmtm_jax.results.text import describe_result

        return describe_result(self)

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write a NetCDF file that `hmtm_jax.load` reads."""
        from hmtm_jax.results.storage import save

        save(self, path, overwrite=overwrite)

    def report(self, path: str | os.PathLike, *, overwrite: bool = False) -> Path:
        """Write the HTML report and return its path.

        A path that ends in .html gets the page alone. Any other is a folder, which also gets the saved
        result and the CSV tables.
        """
        from hmtm_jax.report import write_report

        return write_report(self, path, overwrite=overwrite)

    def _repr_html_(self) -> str:
        from hmtm_jax.results.markup import result_html

        return result_html(self)

    def __repr__(self) -> str:
        return self.summary()
