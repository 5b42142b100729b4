"""What the studies share: the samplers' settings, the comparison table and the output folder."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

import hmtm_jax as hmtm
from hmtm_jax.api import Result
from hmtm_jax.data import Network

SAMPLERS = ("published", "exact")


@dataclass(frozen=True)
class Study:
    """How long the chains are, and where the tables and figures go."""

    folder: Path
    warmup: int = 500
    draws: int = 1000
    seed: int = 0

    def fit(self, network: Any, sampler: str, breaks: Any = range(4), **options: Any) -> Result:
        """The exact sampler on the paper's model, or the published one as the paper ran it.

        That is one chain, regimes of any length, and NetworkChange's prior on the rules' variance.
        """
        network = hmtm.read(network)
        defaults: dict[str, Any] = {"warmup": self.warmup, "draws": self.draws, "seed": self.seed}
        defaults["criterion"] = "waic" if sampler == "published" else "marginal"
        if sampler == "published":
            defaults |= {"chains": 1, "min_length": 1, "priors": {"v0": 10, "v1": network.n_layers}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hmtm.HMTMWarning)  # `compare` writes them to a file
            return hmtm.fit(network, breaks, sampler=sampler, progress=False, **defaults | options)

    def compare(self, name: str, results: dict[str, Result]) -> pd.DataFrame:
        """Every criterion and the most probable dates, by sampler and number of breaks."""
        tables = {}
        for sampler, result in results.items():
            table = result.compare(chib=True)
            columns = ["log_marginal", "waic", "waic_dyad", "chib_deviance", "log_likelihood", "average_loss"]
            tables[sampler] = table[columns].assign(
                dates=[dates(fit.network, fit.break_index) for fit in result.values()]
            )
            text = "".join(f"{message}\n" for message in result.warnings)
            (self.folder / f"{name}-{sampler}-warnings.txt").write_text(text, encoding="utf-8")
        return pd.concat(tables, names=["sampler"])

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        table.to_csv(self.folder / f"{name}.csv")
        print(f"\n{name}\n{table.to_string(float_format='{:.2f}'.format, na_rep='')}", flush=True)

    def write_figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=90)
        pyplot.close(figure)


def dates(network: Network, breaks: Iterable[int]) -> str:
    return " ".join(str(network.times[index]) for index in breaks)


def choices(comparison: pd.DataFrame) -> pd.DataFrame:
    """The number of breaks that each criterion prefers, by sampler, from the table of `Study.compare`."""
    losses = comparison.drop(columns=["dates", "log_likelihood"]).assign(
        log_marginal=-comparison["log_marginal"]
    )
    ties = losses.groupby("sampler", sort=False).transform("min") == losses
    return pd.DataFrame(
        {
            sampler: {
                name: " or ".join(map(str, column.index[column]))
                for name, column in ties.loc[sampler].items()
            }
            for sampler in ties.index.unique("sampler")
        }
    ).T.rename_axis("sampler")


def share_recovered(found: Int[np.ndarray, " node"], planted: Int[np.ndarray, " node"]) -> float:
    """The share of nodes in their planted group, under the best one-to-one matching of groups."""
    counts = pd.crosstab(found, planted).to_numpy()
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(planted))


def grid(rows: int, columns: int, size: tuple[float, float] = (3.3, 2.9)) -> tuple[Figure, np.ndarray]:
    """A figure and its panels, each of this size in inches."""
    figsize = columns * size[0], rows * size[1]
    return pyplot.subplots(rows, columns, figsize=figsize, layout="constrained", squeeze=False)


def name_row(axes: np.ndarray, name: str) -> None:
    """Put a name before the vertical label of a row's first panel."""
    axes[0].set_ylabel(f"{name}\n{axes[0].get_ylabel()}")
