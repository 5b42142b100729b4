"""A fit given one set of breaks, which is what the tables of regimes and changes describe."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from hmtm_jax.data import Label, Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.errors import InputError
from hmtm_jax.results.structure.geometry import GEOMETRY_DRAWS, Geometry, Layers, Sides, geometry
from hmtm_jax.samples.draws import Draws

TABLE_DRAWS = 1000  # behind the means and intervals of U and V
FITTED_DRAWS = 100  # behind a posterior mean of the fitted layers
_BY_REGIME = (
    *("positions", "column_positions", "rule_mean", "rule_variance"),
    *("noise_variance", "reciprocity", "coefficients", "stay"),
)
_BY_LAYER = ("rules", "log_likelihood", "layer_weight")


@dataclass(frozen=True, eq=False)
class Segmented:
    """The data, cut at `break_index`, and draws given those breaks."""

    network: Network
    layers: Layers
    is_corrected: bool  # whether a null model was taken off the network to give the layers
    all_draws: Draws
    break_index: list[int]
    strengths: Float[np.ndarray, "break view"] | None = None  # z² above churn, if churn chose the breaks
    covariates: Covariates | None = None  # corrected like the layers

    @property
    def side_names(self) -> tuple[str, ...]:
        """What a node can be in this kind of network, in the order of `Sides`."""
        if self.network.two_mode:
            return "row", "column"
        return ("sender", "receiver") if self.network.directed else ("node",)

    def side_index(self, side: str | None) -> int:
        """The place of a side that a user named. By default it is the first."""
        if side is not None and not (isinstance(side, str) and side in self.side_names):
            raise InputError(
                f"This network has no side {side!r}. Use {' or '.join(map(repr, self.side_names))}, or leave "
                "it out."
            )
        return 0 if side is None else self.side_names.index(side)

    def nodes(self, side: int) -> list[Label]:
        return (side and self.network.column_nodes) or self.network.nodes

    @property
    def segments(self) -> list[tuple[int, int]]:
        """Each regime's first layer, and one past its last."""
        return list(pairwise([0, *self.break_index, self.network.n_layers]))

    @property
    def spans(self) -> list[slice]:
        return [slice(*segment) for segment in self.segments]

    def sample(self, most: int) -> Draws:
        """Up to `most` draws given the breaks, as one chain.

        With many uncertain breaks, hardly a draw has all of them. But given the breaks the regimes are
        independent, apart from the intercept, so each is taken from the draws that have its own two ends.
        """
        same = self.all_draws.breaks == self.break_index
        fitting = [same[..., max(m - 1, 0) : m + 1].all(-1) for m in range(len(self.spans))]
        size = min(most, *(int(wanted.sum()) for wanted in fitting))
        joined = self.all_draws.pick(fitting[0], size)
        joined.breaks[:] = self.break_index
        for m, span in list(enumerate(self.spans))[1:]:
            own = self.all_draws.pick(fitting[m], size)
            for names, at in ((_BY_REGIME, slice(m, m + 1)), (_BY_LAYER, span)):
                for name in names:
                    if (values := getattr(own, name)) is not None:
                        getattr(joined, name)[:, :, at] = values[:, :, at]
        return joined

    @cached_property
    def draws(self) -> Draws:
        return self.sample(TABLE_DRAWS)

    @cached_property
    def sides(self) -> list[Sides]:
        """Each regime's geometry."""
        draws = self.sample(GEOMETRY_DRAWS)
        return [geometry(draws, self.layers, regime, span) for regime, span in enumerate(self.spans)]

    def regimes(self, side: int = 0) -> list[Geometry]:
        return [sides[side] for sides in self.sides]

    def fitted(self) -> Layers:
        return self.sample(FITTED_DRAWS).mean_fitted(self.layers.dtype, self.covariates)

    def residuals(self) -> Layers:
        fitted = self.fitted()
        return np.subtract(self.layers, fitted, out=fitted)

    def less_covariates(self, regime: int) -> Layers:
        """A regime's uncorrected layers, less the effect of the covariates."""
        span, covariates = self.spans[regime], self.network.covariates
        if covariates is None or self.draws.coefficients is None:
            return self.network.values[span]
        coefficients = self.draws.coefficients[0, :, regime].mean(0)
        effects = [np.tensordot(coefficients, covariates.layer(t), 1) for t in range(span.start, span.stop)]
        return self.network.values[span] - effects
