"""Habits of real networks: terms in the log of each pair's expected tie. None of them is a break."""

from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.errors import InputError
from hmtm_jax.simulation.pairs import Pairs

# What shares one term: all pairs, the pairs between two groups, a node's pairs, a node's pairs with one
# group, or one pair.
PARTS = ("volume", "groups", "nodes", "attachments", "pairs")
MOMENTUM = 0.95  # a trend keeps its direction for about twenty layers
UNREST_MEMORY = 0.8  # a restless period lasts about five layers

Sizes = Mapping[str, float]


def by_part(name: str, value: Any) -> Sizes:
    """The user's number for all parts, or dict of numbers for some."""
    sizes = value if isinstance(value, Mapping) else dict.fromkeys(PARTS, value)
    limit, words = (1, "from 0 to under 1") if name == "memory" else (np.inf, "of at least 0")
    if not set(sizes) <= set(PARTS) or not all(
        isinstance(x, Real) and 0 <= float(x) < limit for x in sizes.values()
    ):
        raise InputError(
            f"{name} is {value!r}. Give a number {words}, or a dict of them for some of {', '.join(PARTS)}."
        )
    return dict.fromkeys(PARTS, 0.0) | dict(sizes)


def loadings(cycle: Any, rhythm: Sizes) -> Float[np.ndarray, "phase pattern"]:
    """The user's `cycle`, with a column for each pattern that comes and goes."""
    if cycle is None and not any(rhythm.values()):
        return np.zeros((1, 1))
    try:
        table = np.array(cycle, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.ndim not in (1, 2) or len(table) < 2 or not np.isfinite(table).all():
        raise InputError(
            f"cycle is {cycle!r}. Give a number for each phase of the rhythm, such as [0, 0, 0, 0, 0, 1, 1]."
        )
    return table.reshape(len(table), -1)


def remembered(shocks: Float[np.ndarray, "time ..."], rate: float) -> Float[np.ndarray, "time ..."]:
    """A stationary series with the shocks' variance, which keeps `rate` of its last value."""
    series = shocks * np.sqrt(1 - rate**2)
    series[0] = shocks[0]
    for time in range(1, len(series)):
        series[time] += rate * series[time - 1]
    return series


class Habits(NamedTuple):
    """See `simulate`."""

    lasting: Sizes
    fluctuation: Sizes
    memory: Sizes
    creep: Sizes
    trend: Sizes
    rhythm: Sizes
    cycle: Float[np.ndarray, "phase pattern"]
    unrest: float

    def apply(
        self,
        layers: Iterable[Float[np.ndarray, " dyad"]],
        pairs: Pairs,
        groups: Int[np.ndarray, "time node"],
        column_groups: Int[np.ndarray, "time column"],
        seed: int,
    ) -> Iterator[Float[np.ndarray, " dyad"]]:
        """Each layer's expected ties with the habits."""
        (i, j), count = pairs.ends, max(groups.max(), column_groups.max()) + 1
        terms = self.terms(pairs, count, len(groups), seed)
        for time, expected in enumerate(layers):
            if terms:
                own, other = groups[time, pairs.rows], column_groups[time, pairs.columns]
                block = own * count + other
                if pairs.is_symmetric:
                    block = np.minimum(block, other * count + own)
                places: dict[str, list[Any]] = {
                    "volume": [0],
                    "groups": [block],
                    "nodes": [i, j],
                    "attachments": [i * count + other, j * count + own],
                    "pairs": [slice(None)],
                }
                expected = expected * np.exp(
                    sum(x[time, at] for part, x in terms.items() for at in places[part])
                )
            yield expected

    def touches(self, part: str) -> bool:
        return any(h[part] for h in (self.lasting, self.fluctuation, self.creep, self.trend, self.rhythm))

    def terms(
        self, pairs: Pairs, n_groups: int, times: int, seed: int
    ) -> dict[str, Float[np.ndarray, "time term"]]:
        """Those of each part that has any. They have their own random numbers."""
        rng = np.random.default_rng([seed, 2])
        slow, sudden = rng.normal(size=(2, times, 1))
        spread = np.exp(self.unrest * (remembered(slow, UNREST_MEMORY) + sudden))
        n_pairs = len(pairs.rows) if self.touches("pairs") else 0
        sizes = (1, n_groups**2, pairs.n_nodes, pairs.n_nodes * n_groups, n_pairs)
        return {
            part: self._series(part, size, spread, rng)
            for part, size in zip(PARTS, sizes, strict=True)
            if self.touches(part)
        }

    def _series(
        self, part: str, size: int, spread: Float[np.ndarray, "time 1"], rng: np.random.Generator
    ) -> Float[np.ndarray, "time term"]:
        times = len(spread)
        series = np.tile(self.lasting[part] * rng.normal(size=size), (times, 1))
        if self.fluctuation[part]:
            series += self.fluctuation[part] * remembered(
                spread * rng.normal(size=series.shape), self.memory[part]
            )
        if self.creep[part]:
            series += self.creep[part] * (spread * rng.normal(size=series.shape)).cumsum(0)
        if self.trend[part]:
            series += self.trend[part] * remembered(rng.normal(size=series.shape), MOMENTUM).cumsum(0)
        if self.rhythm[part]:
            patterns = rng.normal(size=(self.cycle.shape[1], size))
            series += self.rhythm[part] * self.cycle[np.arange(times) % len(self.cycle)] @ patterns
        return series
