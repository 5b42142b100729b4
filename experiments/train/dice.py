"""The random choices of the prior, in few words."""

from typing import TypeVar

import numpy as np

from experiments.train.emphases import EMPHASES

T = TypeVar("T")


class Dice(np.random.Generator):
    """One network's random numbers. An untidy network has many habits at once, and a tidy one hardly any."""

    def __init__(self, seed: list[int], emphasis: str | None = None) -> None:
        super().__init__(np.random.PCG64(seed))
        self.fixed = EMPHASES[emphasis] if emphasis else {}
        self.untidiness = self.unless("untidiness", self.pick({0.0: 25, 0.3: 12, 0.7: 20, 1.1: 25, 1.6: 18}))

    def unless(self, name: str, usual: T) -> T:
        """The usual choice, unless this network's emphasis has its own."""
        return self.fixed.get(name, usual)

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def habit(self, probability: float) -> bool:
        """Whether this network has a habit that an ordinary one has with this probability."""
        return self.chance(probability * self.untidiness)

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def pick(self, weights: dict[T, float]) -> T:
        ends = np.cumsum(list(weights.values()))
        return list(weights)[np.searchsorted(ends, self.random() * ends[-1])]

    def some(self, share: float, count: int, least: int = 0) -> np.ndarray:
        """About this share of the numbers below `count`."""
        return self.permutation(count)[: max(int(share * count + self.random()), least)]
