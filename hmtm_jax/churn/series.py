"""The layers that count as fresh observations, and how far apart they are in time."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from hmtm_jax.churn.cells import THIN
from hmtm_jax.churn.effects import take_off
from hmtm_jax.churn.views import Views, view_layers
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.data.labels import is_ordered
from hmtm_jax.stacks import DenseStack, LayerStack

FEWEST_REPEATS = 4  # of a pattern in time, before it is taken for a habit and not for so many events
UPDATED = 0.25  # of the ties, which a new figure changes. Where steps are events, most change far fewer.
WINDOW = 80  # layers. The yardstick's work grows with the cube of a window, and churn far away says little.
AT_ONCE = 1200  # steps in which a cycle or a return is sought, at a cost that grows with their square


@dataclass(frozen=True, eq=False)
class Series:
    """A network less its unobserved layers and its copies. Running totals give way to their increments."""

    network: Network
    common_scale: bool
    layers: LayerStack
    covariates: Covariates | None  # by the network's layers
    index: Int[np.ndarray, " layer"]  # of each among the network's layers
    times: Int[np.ndarray, " layer"]  # in usual steps from the first
    carried: Bool[np.ndarray, " time"]  # the layer is a copy that was left out
    cumulative: bool
    _viewed: dict[bytes, Views] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, network: Network, common_scale: bool = False) -> "Series":
        stack = network.stack
        index = np.flatnonzero(stack.observed_cells)
        carried = np.zeros(len(stack), bool)
        carried[index] = _carried(stack.take(index))
        index = index[~carried[index]]
        layers = stack.take(index)
        if cumulative := network.covariates is None and _is_cumulative(layers):
            layers, index = layers.steps(), index[1:]
        times = _times(network, index)
        return cls(network, common_scale, layers, network.covariates, index, times, carried, cumulative)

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
            layers, effects = self.layers.take(chosen), None
            if self.covariates is not None:
                covariates = [[x[t % len(x)] for t in self.index[chosen]] for x in self.covariates.values]
                left, effects = take_off(layers.dense(), covariates, not layers.two_mode)
                layers = DenseStack(left, layers.symmetric, layers.two_mode)
            self._viewed.clear()
            self._viewed[key] = view_layers(layers, self.times[chosen], self.common_scale, effects)
        return self._viewed[key]


def repeats(layers: LayerStack) -> Bool[np.ndarray, " layer"]:
    """Which layers equal the one before. Only those with the same counts need comparing."""
    seen, same = layers.observed_cells, np.zeros(len(layers), bool)
    for t in np.flatnonzero((np.diff(layers.tied_cells) == 0) & (np.diff(seen) == 0)):
        step = layers.take(slice(t, t + 2)).steps()
        same[t + 1] = step.observed_cells[0] == seen[t] and not step.tied_cells[0]
    return same


def _carried(layers: LayerStack) -> Bool[np.ndarray, " layer"]:
    """Layers that repeat the one before, if the figures are simply not new at every layer."""
    if not (same := repeats(layers)).any():
        return same
    ties = layers.tied_cells
    same &= ties > THIN * np.quantile(ties, 0.75)  # two quiet nights are alike by chance
    updates = np.flatnonzero(~same)[1:]
    if len(updates) < FEWEST_REPEATS:
        return np.zeros_like(same)
    many = max(UPDATED * np.median(ties), 2 * layers.shape[1])  # and a tie for each node, at both its ends
    by_the_calendar = np.ptp(np.diff(updates)) == 0
    return same & (by_the_calendar or np.median(layers.steps().tied_cells[updates - 1]) >= many)


def _is_cumulative(layers: LayerStack) -> bool:
    """Whether no tie ever falls, and some rise in nearly every step. The first step settles most cases."""
    if (
        len(layers) <= FEWEST_REPEATS
        or layers.extremes[0] < 0
        or layers.take(slice(2)).steps().extremes[0] < 0
    ):
        return False
    steps = layers.steps()
    return steps.extremes[0] == 0 and bool(np.quantile(steps.tied_cells, 0.25, method="higher") > 0)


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
