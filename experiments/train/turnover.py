"""Large sparse networks, whose nodes come and go with no record of it but their ties."""

import numpy as np

from experiments.train.dice import Dice
from experiments.train.history import Layout
from hmtm_jax.stacks import SparseStack


def recorded(dice: Dice, stack: SparseStack, layout: Layout) -> SparseStack:
    """At the layout's places and volume, with only the ties of nodes that have joined and not yet left."""
    (times, nodes, _), (time, row, column, weight) = stack.shape, stack.listed()
    holder = np.argsort(layout.place, 1)
    row, column = holder[time, row], holder[time, column]
    weight = 1.0 * dice.binomial(weight.astype(int), np.exp(layout.level - layout.level.max())[time])
    if dice.chance(0.8):
        stay = dice.scale(0.15, 3) * times * dice.lognormal(0, dice.uniform(0.5, 1.5), nodes)
        busy = np.bincount(np.append(row, column), minlength=nodes) + 1
        stay *= (busy / busy.mean()) ** dice.uniform(0.3, 1.2)
        # Nodes arrive at an even pace, or the network is new and grows, or its best days are over.
        start, pace = dice.pick({-1.0: 3, -0.1: 2}) * times, dice.pick({1.0: 2, dice.scale(0.5, 2.5): 2})
        first = start + (times - start) * dice.random(nodes) ** pace
        first -= stay * dice.random(nodes) * (first < 0)
        here = (first <= np.arange(times)[:, None]) & (np.arange(times)[:, None] < np.ceil(first) + stay)
        kept = here[time, row] & here[time, column]
        time, row, column, weight = time[kept], row[kept], column[kept], weight[kept]
    return SparseStack.of(stack.shape, time, row, column, weight, symmetric=stack.symmetric)
