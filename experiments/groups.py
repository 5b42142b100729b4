"""Whether a default fit's groups and movers are true, beside peers that are given the same regimes.

    python -m experiments.groups [real] [planted] [churn]

`real` needs HMTM_DATA_DIR. The index is the adjusted Rand index at each regime's middle layer, averaged over
the layers, on the level of the true groups that suits the method best. True movers are those outside the best
one-to-one match of the groups before and after, on the level where most move.
"""

import argparse
import json
import os
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2
from scipy.optimize import linear_sum_assignment

import hmtm_jax as hmtm
from experiments.churn.known import networks
from hmtm_jax.results.structure.membership import agreement
from hmtm_jax.results.structure.partitions import members
from hmtm_jax.results.structure.space import mean_layer, unit

# Their groups were not scored until the method was fixed.
HELD_OUT = "england_1946_1972", "football_1996_2017_null", "nhl_1981_2017", "stocks_2019_2021"
RUNS, CHURN_RUNS = 50, 20
SHORT = {"warmup": 100, "draws": 100, "chains": 2, "thin": 1, "progress": False}
CHURN = {
    "none": {},
    "persistence": {"persistence": 0.6},
    "pair effects": {"pair_effects": 1.0},
    "drift": {"drift": 0.5},
    "swell": {"swell": 0.4},
    "busy spells": {"busy": 0.15},
    "gatherings": {"gatherings": 0.15},
}

Row = dict[str, Any]


def louvain(ties: np.ndarray) -> np.ndarray:
    groups = nx.community.louvain_communities(nx.from_numpy_array(ties), seed=0)
    return np.array([[node in group for group in groups].index(True) for node in range(len(ties))])


def spectral(ties: np.ndarray) -> np.ndarray:
    """Regularised spectral clustering, with the number of groups at the widest gap between eigenvalues."""
    scale = (ties.sum(1) + ties.sum(1).mean()) ** -0.5
    values, vectors = np.linalg.eigh(-ties * np.outer(scale, scale))
    points = unit(vectors[:, : (k := 2 + np.diff(values)[1:12].argmax())])
    tries = [kmeans2(points, k, minit="++", rng=seed) for seed in range(10)]
    return min(tries, key=lambda found: ((points - found[0][found[1]]) ** 2).sum())[1]


def by_peer(peer: Callable[[np.ndarray], np.ndarray], fit: hmtm.Fit) -> np.ndarray:
    """On each regime's mean layer, among the nodes that have a tie. An unobserved pair gets the mean tie."""
    labels = np.full((fit.n_breaks + 1, fit.network.n_nodes), -1)
    for own, span in zip(labels, fit.segmented.spans, strict=True):
        mean = mean_layer(fit.network.values[span])
        tied = np.nan_to_num(mean).any(1)
        mean = mean[np.ix_(tied, tied)]
        own[tied] = peer(np.nan_to_num(mean + mean.T, nan=2 * np.nanmean(mean)).clip(0))
    return labels


def true_labels(spells: list[Row], fit: hmtm.Fit) -> np.ndarray:
    """At each regime's middle layer, with -1 for a node that has no label or is never observed."""
    rows = []
    for (first, end), space in zip(fit.segmented.segments, fit.segmented.regimes(), strict=True):
        spell = [spell for spell in spells if spell["from"] <= (first + end - 1) // 2][-1]
        rows.append(np.where(space.observed, pd.factorize(pd.Series(spell["labels"], dtype=object))[0], -1))
    return np.array(rows)


def movers(labels: np.ndarray) -> np.ndarray:
    moved = np.zeros(labels[1:].shape, bool)
    for own, (before, after) in zip(moved, pairwise(labels), strict=True):
        both = (before >= 0) & (after >= 0)
        first, second = members(before[both]), members(after[both])
        old, new = linear_sum_assignment(first.T @ second, maximize=True)
        own[both] = ~(first[:, old] * second[:, new]).any(1)
    return moved


def named_movers(fit: hmtm.Fit, least: float = 0.5) -> np.ndarray:
    moved, table = np.zeros((fit.n_breaks, fit.network.n_nodes), bool), fit.changes().nodes
    for number, node in table.loc[table["probability"] > least, ["break", "node"]].to_numpy():
        moved[number - 1, fit.network.nodes.index(node)] = True
    return moved


def score(labels: np.ndarray, moved: np.ndarray, truths: list[np.ndarray], fit: hmtm.Fit) -> Row:
    """Nodes that a method leaves out count as one group. Movers count at the breaks that have true ones."""
    lengths = np.diff(fit.segmented.segments)[:, 0]
    index = max(np.average(list(map(agreement, truth, labels + 1)), weights=lengths) for truth in truths)
    real = movers(truth := max(truths, key=lambda truth: movers(truth).sum()))
    named = moved & (truth[:-1] >= 0) & (truth[1:] >= 0) & real.any(1, keepdims=True)
    return {"index": index, "right": (named & real).sum(), "named": named.sum(), "true": real.sum()}


def real() -> pd.DataFrame:
    folder, rows = Path(os.environ["HMTM_DATA_DIR"]), []
    known = json.loads((folder / "groups.json").read_text())
    for name, network, *_ in (
        x for part in ("known-changes", "more-changes") for x in networks(folder / part)
    ):
        if name not in known:
            continue
        fit = hmtm.fit(network, hmtm.scan(network).n_breaks, progress=False).best
        truths = [true_labels(spells, fit) for spells in known[name]["levels"].values()]
        found = {"hmtm": (fit.groups().labels, named_movers(fit))}
        found |= {peer.__name__: (own := by_peer(peer, fit), movers(own)) for peer in (louvain, spectral)}
        part = "held out" if name in HELD_OUT else "in view"
        rows += [
            {"part": part, "network": name, "method": m} | score(*x, truths, fit) for m, x in found.items()
        ]
    table = pd.DataFrame(rows)
    print(
        table.pivot_table(["index", "right", "named", "true"], ["part", "network"], "method")
        .round(2)
        .to_string()
    )
    sums = pd.concat([table, table.assign(part="all")]).groupby(["part", "method"])
    total = sums[["right", "named", "true"]].sum()
    shares = {"precision": total["right"] / total["named"], "recall": total["right"] / total["true"]}
    return sums[["index"]].mean().assign(**shares)


def _planted_runs(blocks: list[list[float]], sizes: list[int], **options: Any) -> Iterator[bool]:
    groups = np.repeat(np.arange(len(sizes)), sizes)
    for seed in range(RUNS):
        made = hmtm.simulate(groups=[groups], block_probabilities=[blocks], n_layers=20, seed=seed, **options)
        yield agreement(hmtm.fit(made.network, 0, **SHORT).best.groups().labels[0], groups) > 0.95


def planted() -> pd.DataFrame:
    """The runs in which the index passes 0.95, with no break."""
    designs: dict[str, tuple] = {
        "no groups": ([[0.2]], [48], {}),
        "no groups, uneven degrees": ([[0.2]], [48], {"lasting": {"nodes": 0.5}}),
        "no groups, sticky ties": ([[0.2]], [48], {"persistence": 0.6, "pair_effects": 1.0}),
        "two that tie across": ([[0.05, 0.4], [0.4, 0.05]], [24, 24], {}),
        "three that tie across": ((0.4 - 0.3 * np.eye(3)).tolist(), [16] * 3, {}),
        "core and periphery": ([[0.7, 0.35], [0.35, 0.05]], [12, 36], {}),
        "two levels of degree": ([[0.64, 0.32], [0.32, 0.16]], [12, 36], {}),
        "three of unequal size": ((0.1 + 0.4 * np.eye(3)).tolist(), [28, 12, 8], {}),
        "sixteen": ((0.05 + 0.45 * np.eye(16)).tolist(), [8] * 16, {}),
    }
    right = {
        name: sum(_planted_runs(blocks, sizes, **more)) for name, (blocks, sizes, more) in designs.items()
    }
    return pd.DataFrame({f"right of {RUNS}": right})


def churn() -> pd.DataFrame:
    """Six of 48 nodes in four groups move at one date, which the fit is given. No group splits or merges."""
    rows = []
    for kind, options in CHURN.items():
        for seed in range(CHURN_RUNS):
            rng, before = np.random.default_rng(seed), np.arange(48) % 4
            moved = rng.permutation(48) < 6
            after = (before + moved * rng.integers(1, 4, 48)) % 4
            made = hmtm.simulate(groups=[before, after], n_layers=30, between=0.1, seed=seed, **options)
            fit = hmtm.fit(made.network, dates=made.break_index, **SHORT).best
            sure = named_movers(fit, 0.9)[0]
            counts = len(fit.changes().groups) > 0, sure.sum(), (sure & moved).sum(), moved.sum()
            rows.append((kind, *counts))
    columns = ["churn", f"false event, of {CHURN_RUNS}", "named over 0.9", "of those, right", "true movers"]
    return pd.DataFrame(rows, columns=columns).groupby("churn", sort=False).sum()


if __name__ == "__main__":
    studies = {study.__name__: study for study in (real, planted, churn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(studies), help=", ".join(studies))
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    for name in parser.parse_args().studies:
        print(studies[name]().round(2).to_string(), flush=True)
