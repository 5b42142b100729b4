"""Sharing chains among the devices, so that each gets about as many real regimes."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Int


class Seating(NamedTuple):
    chains: Int[np.ndarray, "lane place"]  # who sits where; spare places come last and repeat chain 0
    places: tuple[Int[np.ndarray, " chain"], Int[np.ndarray, " chain"]]  # each chain's lane and place


@dataclass(frozen=True)
class Lane:
    """How many chains, and real regimes among them, one device advances at a time."""

    chains: int
    regimes: int

    @classmethod
    def to_hold(cls, sizes: tuple[int, ...], chains: int, lanes: int) -> "Lane":
        """The smallest lane of which this many seat chains with these numbers of regimes."""
        regimes = max(*sizes, -(-sum(sizes) // lanes))
        while len(cls(chains, regimes).seat(sizes).chains) > lanes:
            regimes += 1
        return cls(chains, regimes)

    @functools.lru_cache(maxsize=16)  # noqa: B019
    def seat(self, sizes: tuple[int, ...]) -> Seating:
        """Deal the chains out, largest first and each to the emptiest lane, in as few lanes as that takes."""
        count = max(-(-len(sizes) // self.chains), -(-sum(sizes) // self.regimes))
        while True:
            load, seated = np.zeros((2, count), int)
            chains, places = np.zeros((count, self.chains), int), np.zeros((2, len(sizes)), int)
            for chain in np.argsort(sizes, kind="stable")[::-1]:
                lane = np.where(seated < self.chains, load, np.inf).argmin()
                chains[lane, seated[lane]], places[:, chain] = chain, (lane, seated[lane])
                load[lane] += sizes[chain]
                seated[lane] += 1
            if load.max() <= self.regimes:
                return Seating(chains, (places[0], places[1]))
            count += 1
