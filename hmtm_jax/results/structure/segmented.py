"""A fit given one set of breaks, which is what the tables of regimes and changes describe."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from hmtm_jax.data import Network
from hmtm_jax.results.structure.geometry import GEOMETRY_DRAWS, Geometry, Layers, geometry
from hmtm_jax.samples.draws import Draws

TABLE_DRAWS = 1000  # behind the means and intervals of U and V


@dataclass(frozen=True, eq=False)
class Segmented:
    """The data, cut at `break_index`, and the draws that have those breaks."""

    network: Network
    layers: Layers
    is_corrected: bool  # whether a null model was taken off the network to give the layers
    all_draws: Draws
    break_index: list[int]

    @property
    def segments(self) -> list[tuple[int, int]]:
        """Each regime's first layer, and one past its last."""
        return list(pairwise([0, *self.break_index, self.network.n_layers]))

    @property
    def spans(self) -> list[slice]:
        return [slice(*segment) for segment in self.segments]

    @cached_property
    def draws(self) -> Draws:
        """As one chain."""
        return self.all_draws.sample(TABLE_DRAWS, self.break_index)

    @cached_property
    def regimes(self) -> list[Geometry]:
        draws = self.all_draws.sample(GEOMETRY_DRAWS, self.break_index)
        return [geometry(draws, self.layers, regime, span) for regime, span in enumerate(self.spans)]
