"""The layers that count as fresh observations, and how far apart they are in time."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from hmtm_jax.churn.cells import THIN, Layers
from hmtm_jax.churn.effects import take_off
from hmtm_jax.churn.views import Views, view_layers
from hmtm_jax.data import Network
from hmtm_jax.data.labels import is_ordered

FEWEST_REPEATS = 4  # of a pattern in time, before it is taken for a habit and not for so many events
UPDATED = 0.25  # of the ties, which a new figure changes. Where steps are events, most change far fewer.
WINDOW = 80  # layers. The yardstick's work grows with the cube of a window, and churn far away says little.
AT_ONCE = 1200  # steps in which a cycle or a return is sought, at a cost that grows with their square


@dataclass(frozen=True, eq=False)
class Series:
    """A network less its unobserved layers and its copies. Running totals give way to their increments."""

    network: Network
    common_scale: bool
    layers: Layers
    index: Int[np.ndarray, " layer"]  # of each among the network's layers
    times: Int[np.ndarray, " layer"]  # in usual steps from the first
    carried: Bool[np.ndarray, " time"]  # the layer is a copy that was left out
    cumulative: bool
    _viewed: dict[bytes, Views] = field(default_factory=dict)

    @classmethod
    def of(cls, network: Network, common_scale: bool = False) -> "Series":
        values, own = network.values, 0 if network.two_mode else network.n_nodes
        index = np.flatnonzero([np.count_nonzero(~np.isnan(layer)) > own for layer in values])
        carried = np.zeros(len(values), bool)
        carried[index] = _carried([values[t] for t in index])
        index = index[~carried[index]]
        layers = [values[t] for t in index]
        if cumulative := _is_cumulative(layers) and network.covariates is None:
            layers, index = [after - before for before, after in pairwise(layers)], index[1:]
        return cls(network, common_scale, layers, index, _times(network, index), carried, cumulative)

    def __len__(self) -> int:
        return len(self.layers)

    def in_layers(self, steps: int) -> int:
        """How many of the network's layers usually go by in this many steps."""
        ends = np.searchsorted(self.times, self.times + steps)
        whole = ends < len(self)
        return int(np.median(self.index[ends[whole]] - self.index[whole])) if steps else 0

    def views(self, chosen: Int[np.ndarray, " chosen"]) -> Views:
        """Those of some layers. The last are kept, since a short series is viewed whole several times."""
        if (key := chosen.tobytes()) not in self._viewed:
            network, effects = self.network, None
            layers: Layers = [self.layers[t] for t in chosen]
            one_mode = not network.two_mode
            if network.covariates is not None:
                at = self.index[chosen]
                covariates = [[x[t % len(x)] for t in at] for x in network.covariates.values]
                layers, effects = take_off(layers, covariates, one_mode)
            self._viewed.clear()
            self._viewed[key] = view_layers(
                layers,
                self.times[chosen],
                one_mode and not network.directed,
                one_mode,
                self.common_scale,
                effects,
            )
        return self._viewed[key]


def _carried(layers: Layers) -> Bool[np.ndarray, " layer"]:
    """Layers that repeat the one before, if the figures are simply not new at every layer."""
    same = np.zeros(len(layers), bool)
    same[1:] = [np.array_equal(a, b, equal_nan=True) for a, b in pairwise(layers)]
    if not same.any():
        return same
    ties = np.array([np.count_nonzero(np.abs(layer) > 0) for layer in layers])
    same &= ties > THIN * np.quantile(ties, 0.75)  # two quiet nights are alike by chance
    updates = np.flatnonzero(~same)[1:].tolist()
    if len(updates) < FEWEST_REPEATS:
        return np.zeros_like(same)
    changed = [np.count_nonzero(np.abs(layers[t] - layers[t - 1]) > 0) for t in updates]
    many = max(UPDATED * np.median(ties), 2 * len(layers[0]))  # and a tie for each node, at both its ends
    by_the_calendar = np.ptp(np.diff(updates)) == 0
    return same & (by_the_calendar or np.median(changed) >= many)


def _is_cumulative(layers: Layers) -> bool:
    """Whether no tie ever falls, and some rise in nearly every step."""
    if len(layers) <= FEWEST_REPEATS or any((b < a).any() or (a < 0).any() for a, b in pairwise(layers)):
        return False
    return bool(np.quantile([float((b > a).any()) for a, b in pairwise(layers)], 0.25) > 0)


def _times(network: Network, index: Int[np.ndarray, " layer"]) -> Int[np.ndarray, " layer"]:
    """Whole steps, so that months of unequal length are no gaps. Names, having no distance, are counted."""
    steps = np.diff(index)
    if is_ordered(network.times):
        labels = (network.times[t] for t in index)
        moments = np.array([x.timestamp() if isinstance(x, pd.Timestamp) else x for x in labels], float)
        steps = np.diff(moments) if np.isfinite(moments).all() and (np.diff(moments) > 0).all() else steps
    if len(steps):
        steps = np.round(steps / np.median(steps)).clip(1, AT_ONCE)  # a longer gap changes nothing more
    return np.append(0, steps.cumsum()).astype(int)[: len(index)]
