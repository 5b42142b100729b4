"""The result of `fit_probit`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.data import Network
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError
from hmtm_jax.results.checks.mixing import mixing_table

WORST_R_HAT = 1.05
FEWEST_EFFECTIVE_DRAWS = 100


@dataclass(frozen=True, eq=False, repr=False)
class ProbitFit:
    """The posterior of the static probit model.

    Attributes:
        network: the data.
        terms: "intercept", then the names of the covariates.
        coefficients: draws of β, in the covariates' own units.
        probabilities: the posterior mean probability of every tie, unobserved ones included. It is
            zero on the diagonal and NaN where a covariate is missing.
    """

    network: Network
    terms: tuple[str, ...]
    coefficients: Float[np.ndarray, "chain draw term"]
    probabilities: Float[np.ndarray, "time node node"]
    _draws: Draws

    @property
    def positions(self) -> Float[np.ndarray, "node rank"]:
        """The posterior mean of U after alignment, strongest dimension first."""
        return self._draws.positions.mean((0, 1, 2), dtype=float)

    @property
    def rules(self) -> Float[np.ndarray, "time rank"]:
        """The posterior mean of V after alignment."""
        return self._draws.rules.mean((0, 1), dtype=float)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Each coefficient's mean, standard deviation, central interval, R-hat and effective sample size."""
        if not 0 < level < 1:
            raise InputError(f"level={level!r} cannot be used. Give a probability such as 0.9.")
        pooled = self.coefficients.reshape(-1, len(self.terms))
        lower, upper = np.quantile(pooled, [(1 - level) / 2, (1 + level) / 2], axis=0)
        columns = {"mean": pooled.mean(0), "sd": pooled.std(0), "lower": lower, "upper": upper}
        columns |= {name: column.to_numpy()[:-1] for name, column in self._convergence.items()}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        """R-hat and effective sample size of each coefficient, then of the log likelihood."""
        quantities = {
            f"the coefficient {term!r}": self.coefficients[..., k] for k, term in enumerate(self.terms)
        }
        return mixing_table(
            quantities | {"the log likelihood": self._draws.log_likelihood.sum(-1, dtype=float)}
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to act on before trusting the result."""
        table = self._convergence
        if table["ess"].isna().any():
            return ("There are too few draws to judge convergence. Raise draws.",)
        poor = table[(table["r_hat"] > WORST_R_HAT) | (table["ess"] < FEWEST_EFFECTIVE_DRAWS)]
        if poor.empty:
            return ()
        return (
            f"The chains have not settled on {' and '.join(poor.index)}: R-hat reaches "
            f"{poor['r_hat'].max():.2f} and the effective sample size falls to {poor['ess'].min():.0f}. "
            "Raise warmup and draws, or try another rank.",
        )

    def to_arviz(self) -> Any:
        """The draws of beta, U, V, mu_v and psi_v, with the log likelihood of each layer."""
        from hmtm_jax.results.files.export import Variables, assemble

        draws, sample, network = self._draws, ("chain", "draw"), self.network
        groups: dict[str, Variables] = {
            "posterior": {
                "beta": ((*sample, "term"), self.coefficients),
                "U": ((*sample, "node", "rank"), draws.positions[:, :, 0]),
                "V": ((*sample, "time", "rank"), draws.rules),
                "mu_v": ((*sample, "rank"), draws.rule_mean[:, :, 0]),
                "psi_v": ((*sample, "rank"), draws.rule_variance[:, :, 0]),
            },
            "log_likelihood": {"layers": ((*sample, "time"), draws.log_likelihood)},
            "sample_stats": {"acceptance_rate": (sample, draws.acceptance)},
            "observed_data": {"layers": (("time", "node", "other_node"), network.values)},
        }
        labels = {
            "term": self.terms,
            "time": network.times,
            "node": network.nodes,
            "other_node": network.nodes,
        }
        return assemble(groups, labels)

    def __repr__(self) -> str:
        heading = (
            f"Static probit model of rank {self._draws.rules.shape[-1]} on {self.network.n_nodes} nodes and "
            f"{self.network.n_layers} layers, with 90% intervals"
        )
        table = self.summary().to_string(float_format="{:.3g}".format, formatters={"ess": "{:.0f}".format})
        return "\n".join([heading, table, *(f"Warning: {message}" for message in self.warnings)])
