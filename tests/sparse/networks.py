"""Small networks of every kind, in both forms."""

import numpy as np

import hmtm_jax as hmtm

KINDS = {
    "undirected": {},
    "directed": {"directed": True},
    "two-mode": {"n_columns": 33},
    "counts": {"counts": 3.0},
}


def regrouped(n_nodes, share=0.3):
    rng, before = np.random.default_rng(0), np.arange(n_nodes) % 3
    return [before, (before + (rng.random(n_nodes) < share)) % 3]


def both_forms(kind="undirected", absent=False, n_nodes=24, n_layers=12, degree=5):
    """Sparse and dense, with hubs and a break half way. Any two nodes are present together at some time."""
    options = {"n_layers": n_layers, "degree": degree, "hubs": 2.5, **KINDS[kind]}
    network = hmtm.simulate(groups=regrouped(n_nodes), sparse=True, **options).network
    if absent:
        away = np.random.default_rng(1).random((n_layers, n_nodes + len(network.column_nodes or ()))) < 0.15
        away[0] = False
        network = network.mark_absent(away)
    return network, hmtm.read(network, sparse=False)
