"""A fit given one set of breaks, which is what the tables of regimes and changes describe."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.balance import Scales, sides_of
from hmtm_jax.correction.layers import dyads
from hmtm_jax.correction.pipeline import corrected
from hmtm_jax.data import Label, Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError
from hmtm_jax.results.structure.space import Layers, Sides, Space, find_spaces, mean_layer
from hmtm_jax.settings import Settings, is_crowded
from hmtm_jax.stacks import DenseStack, LayerOperator, LayerStack

TABLE_DRAWS = 1000  # behind the means and intervals of U and V
SPACE_DRAWS = 200  # behind the groups and the changes
FITTED_DRAWS = 100  # behind a posterior mean of the fitted layers
NODE_DRAWS = 1_000_000  # nodes times draws behind a summary, which bounds its time and memory
FEWEST_DRAWS = 40  # with which a 90% interval still has two draws beyond each end
_BY_REGIME = (
    *("positions", "column_positions", "rule_mean", "rule_variance"),
    *("noise_variance", "reciprocity", "coefficients", "stay"),
)
_BY_LAYER = ("rules", "log_likelihood", "layer_weight", "rule_term")


@dataclass(frozen=True, eq=False)
class Segmented:
    """The data, cut at `break_index`, and draws given those breaks."""

    network: Network
    layers: LayerOperator
    settings: Settings
    all_draws: Draws
    break_index: list[int]
    covariates: Covariates | None = None  # corrected like the layers
    node_scales: Scales | None = None  # by which the layers were balanced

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

        Where the chains drew the breaks, hardly a draw has all of them. But given the breaks the regimes are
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

    def _affordable(self, draws: int) -> int:
        return int(np.clip(NODE_DRAWS // max(self.layers.shape[1:]), FEWEST_DRAWS, draws))

    @cached_property
    def draws(self) -> Draws:
        return self.sample(self._affordable(TABLE_DRAWS))

    @cached_property
    def degrees(self) -> list[Float[np.ndarray, "regime node"]]:
        """For each side, the sizes of each node's ties, summed over each regime."""
        margins = self.network.stack.margins(abs)[: len(self.side_names)]
        return [np.array([side[span].sum(0) for span in self.spans]) for side in margins]

    @cached_property
    def layer_units(self) -> Float[np.ndarray, " time"]:
        """By which `common_scale` divided each layer."""
        if not self.settings.common_scale:
            return np.ones(len(self.layers))
        given, scales = self.network.covariates, False if self.node_scales is None else self.node_scales
        named = dict(zip(given.names, given.values, strict=True)) if given else {}
        plain = corrected(self.network.stack, named, self.settings.correction, False, scales).layers
        before, after = (layers.squares()[0].sum(1) for layers in (plain, self.layers))
        return np.sqrt(np.divide(before, after, out=np.ones(len(after)), where=after > 0))

    def _net_of_covariates(self, regime: int) -> tuple[LayerStack, LayerOperator]:
        """A regime's layers in the model's units, before and after the correction."""
        span, kind = self.spans[regime], (self.layers.symmetric, self.layers.two_mode)
        ties, layers = self.network.stack.take(span), self.layers.take(span)
        scales = sides_of(
            np.ones(sum(layers.shape[1:])) if self.node_scales is None else 1 / self.node_scales, layers.shape
        )
        if self.node_scales is not None or self.settings.common_scale:
            ties = ties.scaled(*scales, 1 / self.layer_units[span])
        if self.covariates and self.network.covariates and self.draws.coefficients is not None:
            slopes = self.draws.coefficients[0, :, regime].mean(0)
            given, fitted = (
                np.nan_to_num([np.tensordot(slopes, x.layer(t), 1) for t in range(span.start, span.stop)])
                for x in (self.network.covariates, self.covariates)
            )
            # The same constant goes back to every regime, so that no covariate's origin swamps the ties.
            usual = self.draws.coefficients[0].mean((0, 1)) @ [
                np.nanmean(x) for x in self.network.covariates.values
            ]
            given = (given - usual) * np.outer(*scales)
            return DenseStack(ties.dense() - given, *kind), DenseStack(layers.dense() - fitted, *kind)
        if self.network.sparse and not is_crowded(self.network):
            return DenseStack(ties.dense(), *kind), DenseStack(layers.dense(), *kind)
        return ties, layers

    @cached_property
    def sides(self) -> list[Sides]:
        """Each regime's latent spaces."""
        draws, crowded = self.sample(self._affordable(SPACE_DRAWS)), is_crowded(self.network)
        return [
            find_spaces(draws, m, span, *self._net_of_covariates(m), crowded)
            for m, span in enumerate(self.spans)
        ]

    def regimes(self, side: int = 0) -> list[Space]:
        return [sides[side] for sides in self.sides]

    def in_data_units(self, layers: Layers) -> Layers:
        """Undo the balance."""
        if self.node_scales is None:
            return layers
        return layers * np.outer(*sides_of(self.node_scales, layers.shape)).astype(layers.dtype)

    def expected(self) -> Layers:
        """See `Fit.expected`."""
        units = self.layer_units[:, None, None].astype(self.layers.dtype)
        taken = self.network.stack.dense() - self.in_data_units(self.layers.dense()) * units
        found, values = self.in_data_units(self.fitted()) * units, self.network.stack.dense()
        for m, span in enumerate(self.spans):
            found[span] += np.where(np.isnan(taken[span]), mean_layer(taken[span]), taken[span])
            # The correction leaves a little of the volume behind, too faint to earn a dimension.
            volume = np.outer(self.degrees[0][m], self.degrees[-1][m]) * dyads(values, self.network.two_mode)
            rest = mean_layer(values[span] - found[span])
            found[span] += volume * np.nansum(rest * volume) / (np.sum(volume**2 * ~np.isnan(rest)) or 1)
        return found

    def fitted(self) -> Layers:
        return self.sample(FITTED_DRAWS).mean_fitted(self.layers.dtype, self.covariates)

    def residuals(self) -> LayerOperator:
        """Sparse layers lose the product of the mean factors, as the mean product has no low rank."""
        layers, draws = self.layers, self.draws
        if isinstance(layers, DenseStack):
            fitted = self.fitted()
            return DenseStack(
                np.subtract(layers.dense(), fitted, out=fitted), layers.symmetric, layers.two_mode
            )
        regime = draws.regimes()[0, 0]
        left, right = (side[0].mean(0).mT[regime] for side in (draws.positions, draws.partners))
        layers = layers.less(left * draws.rules[0].mean(0, np.float32)[..., None], right)
        if draws.intercept is None:
            return layers
        return layers.less(np.full_like(left[:, :1], draws.intercept.mean()), np.ones_like(right[:, :1]))
