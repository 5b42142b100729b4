"""The posterior for one number of breaks."""

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from hmtm_jax.data import Network
from hmtm_jax.errors import InputError
from hmtm_jax.results import criteria, tables
from hmtm_jax.results.convergence import convergence_table
from hmtm_jax.results.draws import Draws
from hmtm_jax.results.geometry import GEOMETRY_DRAWS, Geometry, geometry
from hmtm_jax.results.residuals import SerialDependence, leftover_structure, serial_dependence
from hmtm_jax.search.segmentations import segments_of
from hmtm_jax.settings import Settings

if TYPE_CHECKING:
    from hmtm_jax.results.changes import Changes
    from hmtm_jax.results.groups import GroupCounts, Groups

FITTED_DRAWS = 100  # behind a posterior mean of the fitted layers
DYAD_WORK = 5e6  # cells times draws behind the comparison table's dyad-level criteria
FEWEST_DYAD_DRAWS = 40


class Evidence(NamedTuple):
    """What the jumps found. All NaN for the published sampler, which makes none."""

    log_marginal: float
    error: float
    jump_acceptance: float


class Fit:
    """The posterior for one number of breaks. Get one from `Result.best` or `result[n_breaks]`."""

    def __init__(
        self,
        network: Network,
        layers: Float[np.ndarray, "time node node"],
        settings: Settings,
        draws: Draws,
        evidence: Evidence,
    ) -> None:
        self.network, self.settings = network, settings
        self._layers, self._draws, self._evidence = layers, draws, evidence

    @property
    def n_breaks(self) -> int:
        return self._draws.breaks.shape[-1]

    @property
    def log_marginal(self) -> float:
        """The log marginal likelihood of the corrected layers, with every parameter integrated out."""
        return self._evidence.log_marginal

    @cached_property
    def _segmentations(self) -> list[tuple[list[int], float]]:
        found, counts = np.unique(
            self._draws.breaks.reshape(self._draws.size, -1), axis=0, return_counts=True
        )
        return [(found[k].tolist(), counts[k] / counts.sum()) for k in np.argsort(-counts, kind="stable")]

    @property
    def break_index(self) -> list[int]:
        """The 0-based first layer of each new regime, in the most probable segmentation."""
        return list(self._segmentations[0][0])

    @property
    def break_times(self) -> list[Any]:
        """The labels of the layers in `break_index`."""
        return [self.network.times[index] for index in self.break_index]

    @property
    def break_probability(self) -> Float[np.ndarray, " time"]:
        """The probability that a new regime starts at each layer."""
        return np.bincount(self._draws.breaks.ravel(), minlength=self.network.n_layers) / self._draws.size

    @property
    def regime_probability(self) -> Float[np.ndarray, "time regime"]:
        """The probability that each layer is in each regime."""
        return (self._draws.regimes()[..., None] == np.arange(self.n_breaks + 1)).mean((0, 1))

    def segmentations(self) -> pd.DataFrame:
        """Every set of breaks that the chains visited, most probable first."""
        rows = [
            (index, [self.network.times[i] for i in index], share) for index, share in self._segmentations
        ]
        return pd.DataFrame(rows, columns=["break_index", "break_times", "probability"])

    def breaks(self, level: float = 0.9) -> pd.DataFrame:
        """Each break's date, that date's probability, and an equal-tailed credible interval."""
        if not 0 < level < 1:
            raise InputError(f"level={level!r} is not a probability. Give one between 0 and 1, such as 0.9.")
        times, rows = self.network.times, []
        for index, drawn in zip(self.break_index, np.moveaxis(self._draws.breaks, -1, 0), strict=True):
            lower, upper = np.quantile(
                drawn, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf"
            ).astype(int)
            rows.append((index, times[index], (drawn == index).mean(), times[lower], times[upper]))
        columns = ["break_index", "time", "probability", "lower", "upper"]
        return pd.DataFrame(rows, columns=columns, index=pd.RangeIndex(1, self.n_breaks + 1, name="break"))

    @cached_property
    def _modal_draws(self) -> Draws:
        return self._draws.sample(1000, self.break_index)

    @property
    def U(self) -> Float[np.ndarray, "regime node rank"]:
        """The posterior mean of the aligned positions, given the most probable breaks."""
        return self._modal_draws.positions.mean((0, 1))

    @property
    def V(self) -> Float[np.ndarray, "time rank"]:
        """The posterior mean of the aligned generation rules, given the most probable breaks."""
        return self._modal_draws.rules.mean((0, 1))

    @property
    def _spans(self) -> list[slice]:
        return [slice(*segment) for segment in segments_of(self.break_index, self.network.n_layers)]

    @cached_property
    def _geometry(self) -> list[Geometry]:
        draws = self._draws.sample(GEOMETRY_DRAWS, self.break_index)
        return [geometry(draws, self._layers, regime, span) for regime, span in enumerate(self._spans)]

    @cached_property
    def _found(self) -> dict[tuple, Any]:
        """Groups and changes by their options, since a report asks for them many times."""
        return {}

    def groups(self, n_groups: "GroupCounts" = None) -> "Groups":
        """Each regime's groups, by k-means on the positions, given the most probable breaks.

        `n_groups` is one number, one per regime, or None to have it chosen.
        """
        from hmtm_jax.results.groups import find_groups, group_counts

        counts = group_counts(n_groups, self.n_breaks + 1, self.network.n_nodes)
        if counts not in self._found:
            self._found[counts] = find_groups(self._geometry, self.network.nodes, counts)
        return deepcopy(self._found[counts])

    def changes(self, n_groups: "GroupCounts" = None, level: float = 0.9) -> "Changes":
        """What changed at each of the most probable breaks. `n_groups` is as in `groups`."""
        from hmtm_jax.results.changes import find_changes

        key = ("changes", repr(n_groups), repr(level))
        if key not in self._found:
            self._found[key] = find_changes(self, n_groups, level)
        return deepcopy(self._found[key])

    def regimes(self, level: float = 0.9) -> pd.DataFrame:
        """Each regime's span and size, its rules' strength, and its noise's standard deviation."""
        return tables.regimes(self, level)

    def positions(self, level: float = 0.9) -> pd.DataFrame:
        """`U` with credible intervals: one row per regime, present node and dimension."""
        return tables.positions(self, level)

    def rules(self, level: float = 0.9) -> pd.DataFrame:
        """`V` with credible intervals: one row per layer and dimension."""
        return tables.rules(self, level)

    @property
    def layer_weights(self) -> pd.Series:
        """The posterior mean of γ_t: low for an outlying layer, and one throughout with normal errors."""
        weights = self._draws.layer_weight
        mean = 1.0 if weights is None else weights.mean((0, 1), dtype=float)
        return pd.Series(mean, index=pd.Index(self.network.times, name="time"), name="weight")

    def fitted(self) -> Float[np.ndarray, "time node node"]:
        """The posterior mean of the corrected layers' expectation, given the most probable breaks."""
        return self._draws.sample(FITTED_DRAWS, self.break_index).mean_fitted(self._layers.dtype)

    def residuals(self) -> Float[np.ndarray, "time node node"]:
        """The corrected layers less `fitted()`. NaN where unobserved."""
        fitted = self.fitted()
        return np.subtract(self._layers, fitted, out=fitted)

    @cached_property
    def serial_dependence(self) -> SerialDependence:
        """The residuals' lag-one correlation within regimes, and its permutation p-value."""
        return serial_dependence(self.residuals(), segments_of(self.break_index, self.network.n_layers))

    def residual_structure(self) -> pd.DataFrame:
        """Per regime: the share `explained`, and the `leftover` pattern, which is near 1 for pure noise."""
        segments = segments_of(self.break_index, self.network.n_layers)
        return leftover_structure(self._layers, self.residuals(), segments)

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and bulk ESS of the log likelihood, the noise variances and a sample of fitted values."""
        return convergence_table(self._draws, self._layers)

    def waic(self, unit: str = "layer") -> float:
        """WAIC on the deviance scale, from every draw, with one term per "layer" or per "dyad" and layer."""
        if unit not in ("layer", "dyad"):
            raise InputError(f"unit={unit!r} is not known. Use 'layer' or 'dyad'.")
        if unit == "layer":
            return criteria.layer_waic(self._draws)
        return criteria.dyad_criteria(self._draws, self._layers)[0]

    @cached_property
    def _criteria(self) -> dict[str, float]:
        few = self._draws.sample(max(int(2 * DYAD_WORK / self._layers.size), FEWEST_DYAD_DRAWS))
        waic_dyad, dic = criteria.dyad_criteria(few, self._layers)
        return {
            "waic": self.waic(),
            "waic_dyad": waic_dyad,
            "dic": dic,
            "log_likelihood": float(self._draws.log_likelihood.sum(-1).mean()),
            "average_loss": criteria.average_loss(self._draws),
        }

    def to_arviz(self, log_likelihood: str = "layer") -> Any:
        """The draws as ArviZ's own type, with the log likelihood per "layer" or per "dyad" and layer."""
        from hmtm_jax.results.export import to_arviz

        return to_arviz(self, log_likelihood)

    def __repr__(self) -> str:
        from hmtm_jax.results.text import describe_fit

        return describe_fit(self)

    def _repr_html_(self) -> str:
        from hmtm_jax.results.markup import fit_html

        return fit_html(self)
