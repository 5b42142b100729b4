"""A fit given one set of breaks, which is what the tables of regimes and changes describe."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.balance import Scales, sides_of
from hmtm_jax.data import Label, Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError
from hmtm_jax.results.structure.geometry import GEOMETRY_DRAWS, Geometry, Layers, Sides, geometry
from hmtm_jax.settings import is_crowded
from hmtm_jax.stacks import DenseStack, LayerOperator, LayerStack

TABLE_DRAWS = 1000  # behind the means and intervals of U and V
FITTED_DRAWS = 100  # behind a posterior mean of the fitted layers
NODE_DRAWS = 1_000_000  # nodes times draws behind a summary, which bounds its time and memory
FEWEST_DRAWS = 40  # with which a 90% interval still has two draws beyond each end
_BY_REGIME = (
    *("positions", "column_positions", "rule_mean", "rule_variance"),
    *("noise_variance", "reciprocity", "coefficients", "stay"),
)
_BY_LAYER = ("rules", "log_likelihood", "layer_weight")


@dataclass(frozen=True, eq=False)
class Segmented:
    """The data, cut at `break_index`, and draws given those breaks."""

    network: Network
    layers: LayerOperator
    is_corrected: bool  # whether a null model was taken off the network to give the layers
    all_draws: Draws
    break_index: list[int]
    strengths: Float[np.ndarray, "break view"] | None = None  # z² above churn, if churn chose the breaks
    covariates: Covariates | None = None  # corrected like the layers
    uneven: bool = False  # the degrees differ so much that nodes are compared by their directions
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

    def _activity(self, regime: int, layers: LayerOperator) -> list[Float[np.ndarray, " node"]]:
        """For each side, the mean size of each node's ties, over its scale."""
        scales = (1, 1) if self.node_scales is None else sides_of(self.node_scales, layers.shape)
        return [
            degree[regime] / np.maximum(partners.sum(0), 1) / scale
            for degree, partners, scale in zip(self.degrees, layers.partners(), scales, strict=False)
        ]

    @cached_property
    def sides(self) -> list[Sides]:
        """Each regime's geometry.

        In a crowd with uneven degrees, nodes without a tie can be the majority. Their directions are pure
        uncertainty, so they are left out.
        """
        only_tied = self.uneven and is_crowded(self.network)
        draws = self.sample(self._affordable(GEOMETRY_DRAWS))
        sides = []
        for regime, span in enumerate(self.spans):
            layers = self.layers.take(span)
            activity = self._activity(regime, layers) if self.uneven else None
            sides.append(geometry(draws, layers, regime, span, activity, only_tied))
        return sides

    def regimes(self, side: int = 0) -> list[Geometry]:
        return [sides[side] for sides in self.sides]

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

    def around(self, number: int) -> tuple[LayerStack, int]:
        """The uncorrected layers of the regimes on both sides of a break, less the effect of the covariates.

        Also returns how many of them come before the break.
        """
        before, after = self.spans[number - 1 : number + 1]
        stack, covariates = self.network.stack.take(slice(before.start, after.stop)), self.network.covariates
        if covariates is not None and self.draws.coefficients is not None:
            own = self.draws.by_layer(self.draws.coefficients)[0].mean(0)
            effects = [np.tensordot(own[t], covariates.layer(t), 1) for t in range(before.start, after.stop)]
            stack = DenseStack(stack.dense() - effects, stack.symmetric, stack.two_mode)
        return stack, after.start - before.start
