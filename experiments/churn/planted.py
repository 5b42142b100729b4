"""Simulated networks under each kind of churn."""

from typing import Any

import numpy as np

import hmtm_jax as hmtm

KINDS: dict[str, dict[str, Any]] = {
    "none": {},
    "ties kept at 0.6": {"persistence": 0.6},
    "ties kept at 0.9": {"persistence": 0.9},
    "pair effects": {"pair_effects": 1.0},
    "drift": {"drift": 0.5},
    "swelling volume": {"swell": 0.5},
    "busy spells": {"busy": 0.1},
    "gatherings": {"gatherings": 0.25},
    "correlations": {"samples": 40},
    "six groups": {},
}

Case = tuple[hmtm.Network, list[int]]


def _moved(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A quarter of the nodes join another group."""
    count, movers = groups.max() + 1, rng.permutation(len(groups)) < len(groups) / 4
    return (groups + movers * rng.integers(1, count, len(groups))) % count


def planted(kind: str, n_breaks: int, seed: int, n_nodes: int = 30, n_layers: int = 40) -> Case:
    """With an even seed a group splits and merges in turn. With an odd one a quarter of the nodes move."""
    rng = np.random.default_rng([seed, n_breaks])
    groups = [np.arange(n_nodes) * (6 if kind == "six groups" else 3) // n_nodes]
    for _ in range(n_breaks):
        groups.append(_moved(groups[-1], rng))
    if seed % 2 == 0:
        groups = [groups[0] if m % 2 else np.maximum(groups[0] - 1, 0) for m in range(n_breaks + 1)]
    breaks = np.arange(1, n_breaks + 1) * n_layers // (n_breaks + 1) + rng.integers(-3, 4, n_breaks)
    network = hmtm.simulate(groups=groups, n_layers=n_layers, breaks=breaks, seed=seed, **KINDS[kind]).network
    return network, breaks.tolist()


def faint(kind: str, seed: int) -> Case:
    """A group splits, and ties within groups are only 1.5 to 3 times as likely as others."""
    rng = np.random.default_rng([seed, 3])
    date, options = int(rng.integers(10, 31)), {"within": rng.uniform(0.22, 0.45), "between": 0.15}
    return hmtm.simulate("split", breaks=date, seed=seed, **options, **KINDS[kind]).network, [date]


def weekly(rhythm: str, seed: int) -> Case:
    """Eight weeks in which a quarter of the nodes move once. Weekends are quiet, or have other groups."""
    rng = np.random.default_rng([seed, 4])
    before, date, weekend = np.arange(30) // 10, int(rng.integers(14, 43)), np.arange(56) % 7 >= 5
    groups = np.where(weekend[:, None] & (rhythm == "groups"), rng.permutation(before), before)
    groups[date:] = (groups[date:] + _moved(before, rng) - before) % 3  # at weekends too
    blocks = [(0.05 + 0.45 * np.eye(3)) * (0.4 if off and rhythm == "volume" else 1) for off in weekend]
    options = {"groups": groups, "block_probabilities": blocks, "breaks": range(1, 56)}
    return hmtm.simulate(n_layers=56, seed=seed, **options).network, [date]


def returning(path: list[int], seed: int) -> Case:
    """Regimes of 8 to 14 layers in these states. From each state to the next, a quarter of the nodes move."""
    rng, states = np.random.default_rng([seed, 5]), [np.arange(30) // 10]
    while len(states) <= max(path):
        states.append(_moved(states[-1], rng))
    *breaks, n_layers = rng.integers(8, 15, len(path)).cumsum().tolist()
    groups = [states[state] for state in path]
    return hmtm.simulate(groups=groups, breaks=breaks, n_layers=n_layers, seed=seed).network, breaks


def alternating(persistence: float, seed: int) -> Case:
    """The block model of Kei, Li, Chen and Madrid Padilla, with its two directions summed."""

    def layers(regime: int, direction: int) -> np.ndarray:
        within, between = (0.45, 0.2) if regime % 2 else (0.5, 0.3)
        options = {"within": within, "between": between, "persistence": persistence, "n_layers": 25}
        groups = [np.arange(50) * 3 // 50]
        return hmtm.simulate(groups=groups, seed=8 * seed + 2 * regime + direction, **options).network.values

    return hmtm.Network(np.concatenate([layers(m, 0) + layers(m, 1) for m in range(4)])), [25, 50, 75]


def swapped(network: hmtm.Network, nodes: np.ndarray, date: int) -> hmtm.Network:
    """From this date on, each of these nodes has the ties of the one before it."""
    rows, columns = map(np.arange, network.stack.shape[1:])
    rows[nodes] = np.roll(nodes, 1)
    values = network.stack.moved(date, rows, columns if network.two_mode else rows).dense()
    return hmtm.Network(values, time_axis=0, directed=network.directed, two_mode=network.two_mode)


def is_right(found: list[int], truth: list[int]) -> bool:
    """The right number of breaks, each within one layer."""
    return len(found) == len(truth) and all(abs(a - b) <= 1 for a, b in zip(found, truth, strict=True))
