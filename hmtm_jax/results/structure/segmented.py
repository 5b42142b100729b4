"""A fit given one set of breaks, which is what the tables of regimes and changes describe."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from hmtm_jax.data import Network
from hmtm_jax.results.structure.geometry import GEOMETRY_DRAWS, Geometry, Layers, geometry
from hmtm_jax.samples.draws import Draws

TABLE_DRAWS = 1000  # behind the means and intervals of U and V
_BY_REGIME = ("positions", "rule_mean", "rule_variance", "noise_variance", "stay")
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
    def regimes(self) -> list[Geometry]:
        draws = self.sample(GEOMETRY_DRAWS)
        return [geometry(draws, self.layers, regime, span) for regime, span in enumerate(self.spans)]
