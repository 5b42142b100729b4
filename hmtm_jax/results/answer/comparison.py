"""The fits for every number of breaks, and their comparison."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.special import softmax

from hmtm_jax.churn.scanning import Scan
from hmtm_jax.churn.search import find
from hmtm_jax.results.answer.posterior import Posterior

F = TypeVar("F", bound=Posterior)


class Comparison(Mapping[int, F]):
    """Maps each number of breaks to its fit. `command` is the shell line that made it, if one did."""

    command: str | None = None

    def __init__(self, fits: dict[int, F], versions: dict[str, str], command: str | None = None) -> None:
        self._fits, self.versions, self.command = dict(sorted(fits.items())), versions, command
        first = next(iter(self._fits.values()))
        self.network, self.settings = first.network, first.settings

    def __getitem__(self, n_breaks: int) -> F:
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
    def scan(self) -> Scan:
        """The breaks against the network's churn. With another criterion they may differ from `best`."""
        settings = self.settings
        used = next(iter(self.values())).scan
        return used or Scan(
            self.network, find(self.network, settings.min_length, settings.common_scale, settings.confidence)
        )

    @cached_property
    def best(self) -> F:
        """The fit that the criterion chose."""
        if self.settings.criterion == "churn":
            return self[self.scan.findings.choose(list(self))]
        if self.settings.criterion == "waic":
            return min(self.values(), key=Posterior.waic)
        return max(self.values(), key=lambda fit: np.nan_to_num(fit.evidence.log_marginal, nan=-np.inf))

    @property
    def awaits_evidence(self) -> bool:
        """Whether the marginal likelihood is left until it is asked for, and has not been."""
        return self.settings.evidence is None and bool(np.isnan(self.best.evidence.log_marginal))

    def evidence_table(self) -> pd.DataFrame:
        """The first columns of `compare`, which cost nothing."""
        rows = [(fit.evidence.log_marginal, fit.evidence.error) for fit in self.values()]
        table = pd.DataFrame(
            rows, index=pd.Index(list(self), name="n_breaks"), columns=["log_marginal", "log_marginal_error"]
        )
        if self.settings.dates is not None:
            table["probability"] = np.nan
        elif self.settings.criterion == "churn":
            findings = self.scan.findings
            weakest = [findings.z(fit.break_index).min() if k else np.nan for k, fit in self.items()]
            table.insert(0, "churn_score", [findings.score(k) for k in self])
            table.insert(1, "weakest_z", weakest)
            table["probability"] = findings.probabilities(list(self))
        else:
            known = table["log_marginal"].dropna()
            table["probability"] = pd.Series(softmax(known.to_numpy()), known.index) if len(known) else np.nan
        table["gain"] = table["log_marginal"].diff()
        return table

    def table(self) -> pd.DataFrame:
        """`Result.compare`, as far as it is known."""
        table = self.evidence_table()
        return table.join(pd.DataFrame([fit.scores for fit in self.values()], index=table.index))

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
