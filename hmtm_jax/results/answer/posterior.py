"""The posterior for one number of breaks."""

import math
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from hmtm_jax.churn.scanning import Scan
from hmtm_jax.churn.search import states_of
from hmtm_jax.churn.series import Series
from hmtm_jax.churn.states import by_layer, state_table
from hmtm_jax.correction.balance import Scales
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.data.network import check_dense
from hmtm_jax.dates.distribution import Dates, date_table
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.results.checks import criteria
from hmtm_jax.results.checks.convergence import convergence_table
from hmtm_jax.results.checks.residuals import SerialDependence, leftover_structure, serial_dependence
from hmtm_jax.results.structure import tables
from hmtm_jax.results.structure.changes import Changes, find_changes
from hmtm_jax.results.structure.effects import Effect, coefficient_table, find_effects
from hmtm_jax.results.structure.groups import GroupCounts, Groups, group_counts
from hmtm_jax.results.structure.membership import find_membership
from hmtm_jax.results.structure.segmented import Segmented
from hmtm_jax.settings import Settings, is_large
from hmtm_jax.stacks import DenseStack, LayerOperator

DYAD_WORK = 5e6  # cells times draws behind the comparison table's dyad-level criteria
FEWEST_DYAD_DRAWS = 40
MOST_DYAD_CELLS = 2e6  # beyond which those criteria take their penalty from a sample of the dyads


class Posterior:
    """The posterior for one number of breaks.

    `stack` holds the layers that the model describes, and `covariates` are treated like them, so that
    stack = low rank + intercept + Σ coefficient * covariate + error. They are corrected and, if there are
    `node_scales`, tie (i, j) is divided by those of i and j. With a `scan`, the regimes were drawn at
    one set of dates, and the dates' uncertainty is the scan's.
    """

    def __init__(
        self,
        network: Network,
        layers: Float[np.ndarray, "time node node"] | LayerOperator,
        settings: Settings,
        draws: Draws,
        evidence: Evidence,
        covariates: Covariates | None = None,
        scan: Scan | None = None,
        node_scales: Scales | None = None,
    ) -> None:
        self.network, self.settings, self.covariates, self.scan = network, settings, covariates, scan
        self.draws, self.evidence, self.node_scales = draws, evidence, node_scales
        kind = network.stack.symmetric, network.two_mode
        self.stack = layers if isinstance(layers, LayerOperator) else DenseStack(layers, *kind)

    def all_pairs(self, purpose: str) -> Float[np.ndarray, "time node node"]:
        """`stack` as an array, or an error if that would not fit in memory."""
        check_dense(self.network, purpose)
        return self.stack.dense()

    @property
    def layers(self) -> Float[np.ndarray, "time node node"]:
        """The corrected layers, in the units of the data."""
        return self.segmented.in_data_units(self.all_pairs("An array of the corrected layers"))

    @property
    def n_breaks(self) -> int:
        return self.draws.breaks.shape[-1]

    @cached_property
    def _given(self) -> Dates | None:
        """The dates, unless the chains drew them."""
        if self.scan is None:
            return None
        if self.settings.dates is None:
            return self.scan.findings.dates(self.n_breaks)
        return Dates.certain(tuple(self.draws.breaks[0, 0].tolist()), self.network.n_layers)

    @cached_property
    def _segmentations(self) -> list[tuple[list[int], float]]:
        if self._given is not None:
            return self._given.likeliest()
        found, counts = np.unique(self.draws.breaks.reshape(self.draws.size, -1), axis=0, return_counts=True)
        return [(found[k].tolist(), counts[k] / counts.sum()) for k in np.argsort(-counts, kind="stable")]

    @property
    def break_index(self) -> list[int]:
        """The 0-based first layer of each new regime, in the most probable segmentation."""
        return list(self._segmentations[0][0] if self._given is None else self._given.index)

    @property
    def break_times(self) -> list[Any]:
        """The labels of the layers in `break_index`."""
        return [self.network.times[index] for index in self.break_index]

    @cached_property
    def _date_probability(self) -> Float[np.ndarray, "break time"]:
        """Exact if the dates were given, and otherwise a count of the draws."""
        if self._given is not None:
            return np.exp(self._given.log_scores)
        times = self.network.n_layers
        counts = [
            np.bincount(drawn.ravel(), minlength=times) for drawn in np.moveaxis(self.draws.breaks, -1, 0)
        ]
        return np.reshape(counts, (-1, times)) / self.draws.size

    @property
    def break_probability(self) -> Float[np.ndarray, " time"]:
        """The probability that a new regime starts at each layer."""
        return self._date_probability.sum(0)

    @property
    def regime_probability(self) -> Float[np.ndarray, "time regime"]:
        """The probability that each layer is in each regime."""
        begun = self._date_probability.cumsum(1).T
        return (np.c_[np.ones(len(begun)), begun] - np.c_[begun, np.zeros(len(begun))]).clip(0, 1)

    def segmentations(self) -> pd.DataFrame:
        """The sets of breaks, most probable first: the likeliest by the scan, or all that the chains drew."""
        rows = [
            (index, [self.network.times[i] for i in index], share) for index, share in self._segmentations
        ]
        return pd.DataFrame(rows, columns=["break_index", "break_times", "probability"])

    def breaks(self, level: float = 0.9) -> pd.DataFrame:
        """Each break's date, that date's probability, its interval and, by default, z and confidence."""
        table = date_table(self.break_index, self._date_probability, self.network.times, level)
        return table if self.scan is None else table.assign(**self.scan.findings.columns(self.break_index))

    @cached_property
    def _regime_states(self) -> Int[np.ndarray, " regime"]:
        if self.scan is not None:
            return self.scan.regime_states(self.break_index)
        return states_of(Series.of(self.network, self.settings.common_scale), self.break_index)

    @property
    def states(self) -> Int[np.ndarray, " time"]:
        """A number for each layer. Regimes that return to an earlier one share its number."""
        return by_layer(self._regime_states, self.break_index, self.network.n_layers)

    def state_table(self) -> pd.DataFrame:
        """Each state's first layer, share of the time, number of visits, and mean stay in layers."""
        return state_table(self.states, self.network.times)

    @cached_property
    def segmented(self) -> Segmented:
        """The fit given its most probable breaks."""
        parts = self.network, self.stack, self.settings, self.draws, self.break_index
        return Segmented(*parts, self.covariates, self.node_scales)

    @property
    def U(self) -> Float[np.ndarray, "regime node rank"]:
        """The posterior mean of the aligned positions, given the most probable breaks."""
        return self.segmented.draws.positions.mean((0, 1))

    @property
    def W(self) -> Float[np.ndarray, "regime column rank"]:
        """As `U`, for the receivers or the columns. In an undirected network it is `U`."""
        return self.segmented.draws.partners.mean((0, 1))

    @property
    def V(self) -> Float[np.ndarray, "time rank"]:
        """The posterior mean of the aligned generation rules, given the most probable breaks."""
        return self.segmented.draws.rules.mean((0, 1))

    @cached_property
    def _found(self) -> dict[tuple, Any]:
        """Groups and changes by their options, since a report asks for them many times."""
        return {}

    def groups(self, n_groups: GroupCounts = None, side: str | None = None) -> Groups:
        """Each regime's groups, of nodes whose ties are alike up to their degrees.

        `n_groups` is one number, one per regime, or None to have it chosen. `side` is "sender" (the default)
        or "receiver" in a directed network, and "row" (the default) or "column" in a two-mode one.
        """
        at = self.segmented.side_index(side)
        nodes = self.segmented.nodes(at)
        counts = group_counts(n_groups, self.n_breaks + 1, len(nodes))
        if (at, counts) not in self._found:
            self._found[at, counts] = Groups(nodes, *find_membership(self.segmented.regimes(at), counts))
        return deepcopy(self._found[at, counts])

    def _groups_by_side(self, n_groups: GroupCounts) -> list[Groups]:
        return [self.groups(n_groups, side) for side in self.segmented.side_names]

    def changes(self, n_groups: GroupCounts = None, level: float = 0.9) -> Changes:
        """What changed at each of the most probable breaks. `n_groups` is as in `groups`."""
        key = ("changes", repr(n_groups), repr(level))
        if key not in self._found:
            self._found[key] = find_changes(
                self.segmented, self._groups_by_side(n_groups), self._effects, self._regime_states, level
            )
        return deepcopy(self._found[key])

    def regimes(self, level: float = 0.9) -> pd.DataFrame:
        """Each regime's span and size, its rules' strength, its noise's standard deviation, and its state."""
        counts = [groups.n_groups for groups in self._groups_by_side(None)]
        return tables.regimes(self.segmented, counts, level).assign(state=self._regime_states)

    def positions(self, level: float = 0.9) -> pd.DataFrame:
        """`U` and `W` with credible intervals: one row per regime, side, present node and dimension."""
        return tables.positions(self.segmented, level)

    @cached_property
    def _effects(self) -> list[Effect]:
        return find_effects(self.segmented)

    def coefficients(self, level: float = 0.9) -> pd.DataFrame:
        """Each covariate's coefficient in each regime, given the most probable breaks.

        The intervals are wider than the posterior's as far as ties persist or effects waver between layers.
        A covariate that cannot be told from the regime's positions has NaN.
        """
        return coefficient_table(self._effects, self.covariates.names if self.covariates else (), level)

    def rules(self, level: float = 0.9) -> pd.DataFrame:
        """`V` with credible intervals: one row per layer and dimension."""
        return tables.rules(self.segmented, level)

    @property
    def layer_weights(self) -> pd.Series:
        """The posterior mean of γ_t: low for an outlying layer, and one throughout with normal errors."""
        weights = self.draws.layer_weight
        mean = 1.0 if weights is None else weights.mean((0, 1), dtype=float)
        return pd.Series(mean, index=pd.Index(self.network.times, name="time"), name="weight")

    def fitted(self) -> Float[np.ndarray, "time node node"]:
        """The posterior mean of the corrected layers' expectation, given the most probable breaks."""
        check_dense(self.network, "fitted()")
        return self.segmented.in_data_units(self.segmented.fitted())

    def expected(self) -> Float[np.ndarray, "time node node"]:
        """The ties that the model expects, in the units of the data: `fitted()` plus what was taken off.

        It is NaN for a pair that the layer's regime never observes.
        """
        check_dense(self.network, "expected()")
        return self.segmented.expected()

    def residuals(self) -> Float[np.ndarray, "time node node"]:
        """The corrected layers less `fitted()`. NaN where unobserved."""
        check_dense(self.network, "residuals()")
        return self.segmented.in_data_units(self.stack.dense() - self.segmented.fitted())

    @cached_property
    def serial_dependence(self) -> SerialDependence:
        """The residuals' lag-one correlation within regimes, and its permutation p-value."""
        return serial_dependence(self.segmented.residuals(), self.segmented.segments)

    def residual_structure(self) -> pd.DataFrame:
        """Per regime: the share `explained`, and the `leftover` pattern, which is near 1 for pure noise."""
        return leftover_structure(self.stack, self.segmented.residuals(), self.segmented.segments)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return convergence_table(self.draws, self.stack, self.covariates)

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and bulk ESS of the log likelihood, the noise variances and a sample of fitted values."""
        return self._diagnostics.copy()

    def waic(self, unit: str = "layer") -> float:
        """WAIC on the deviance scale, with one term per "layer", per "pair", or per "dyad" and layer."""
        if criteria.checked_unit("unit", unit) == "layer":
            return criteria.layer_waic(self.draws)
        layers = self.all_pairs(f"WAIC by {unit}")
        return criteria.cell_waic(self.draws, layers, self.covariates, by_pair=unit == "pair")

    @cached_property
    def scores(self) -> dict[str, float]:
        """This fit's row of the comparison, less the evidence."""
        waic_dyad = dic = np.nan
        if not is_large(self.network):
            cells = math.prod(self.stack.shape)
            few = self.draws.sample(max(int(2 * DYAD_WORK / cells), FEWEST_DYAD_DRAWS))
            waic_dyad, dic = criteria.dyad_criteria(
                few, self.stack.dense(), self.covariates, MOST_DYAD_CELLS / cells
            )
        return {
            "waic": self.waic(),
            "waic_dyad": waic_dyad,
            "dic": dic,
            "log_likelihood": float(self.draws.log_likelihood.sum(-1).mean()),
            "average_loss": criteria.average_loss(self._date_probability),
        }
