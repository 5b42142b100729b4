"""Directed and two-mode networks."""

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import hmtm_jax as hmtm
from hmtm_jax import InputError, Network, read
from hmtm_jax.cli.inspect import describe
from tests.data.test_edges import said, table

ARCS = table((1, "a", "b", 5), (1, "b", "a", 1), (1, "c", "c", 4), (2, "b", "c", 2), (2, "c", "a", np.nan))
ARC_LAYERS = np.array([[[0, 5, 0], [1, 0, 0], [0, 0, 0]], [[0, 0, 0], [0, 0, 2], [np.nan, 0, 0]]])
VISITS = table((1, 1, 1, 2), (1, 1, 2, 3), (3, 2, 1, 4), (3, 2, 7, np.nan), (3, 2, 1, 1))
VISIT_LAYERS = np.array([[[2, 3, 0], [0, 0, 0]], [[0, 0, 0], [5, 0, np.nan]]])


def test_directions_are_kept():
    graphs = {
        time: nx.from_pandas_edgelist(rows, edge_attr=True, create_using=nx.DiGraph)
        for time, rows in ARCS.groupby("time")
    }
    for source in (ARCS, graphs, ARC_LAYERS, list(ARC_LAYERS)):
        network = read(source, directed="keep")
        assert (network.directed, network.two_mode, network.column_nodes) == (True, False, None)
        assert_array_equal(network.values, ARC_LAYERS)
    assert read([nx.path_graph(2)], directed="keep").values.tolist() == [[[0, 1], [1, 0]]]


def test_a_directed_network_stays_directed():
    network = read(ARCS, directed="keep")
    assert read(network) is network and "directed" in repr(network)
    assert (network.layer_weights.tolist(), network.missing_share) == ([6, 2], 1 / 12)
    assert network.select(nodes=["b", "a"], end=1).values.tolist() == [[[0, 1], [5, 0]]]
    assert np.isnan(network.mark_absent().values[1]).sum() == 4  # c only receives, and is present
    assert read(network, every=5, binary=True).directed
    assert_array_equal(read(network, directed="sum").values, read(ARCS).values)
    facts = describe(network)
    assert (facts["layer_ties"], facts["layer_active_nodes"], facts["layer_missing"]) == (
        [2, 1],
        [2, 2],
        [0, 1],
    )


def test_discarded_asymmetry_draws_a_note():
    assert said(read(ARCS), "directed='keep'") and said(read(ARC_LAYERS, directed="mean"), "directed='keep'")
    assert said(read(table((1, "a", "b"), (2, "b", "a"))), "directed='keep'")
    assert not said(read(table((1, "a", "b"), (2, "a", "b"))), "directed='keep'")
    assert not said(read(table((1, "a", "b", 10), (1, "b", "a", 11))), "directed='keep'")


def test_two_modes_are_kept_apart():
    network = read(VISITS, two_mode=True)
    assert (network.nodes, network.column_nodes, network.two_mode) == ([1, 2], [1, 2, 7], True)
    assert_array_equal(network.values, VISIT_LAYERS)
    assert_array_equal(read(VISIT_LAYERS, two_mode=True).values, VISIT_LAYERS)
    assert_array_equal(read(VISIT_LAYERS.T, two_mode=True, time_axis=2).values, VISIT_LAYERS.mT)
    assert (network.layer_weights.tolist(), network.missing_share) == ([5, 5], 1 / 12)
    assert "2 nodes (1, 2) by 3 (1, 2, 7), two-mode" in repr(network)
    assert describe(network)["layer_active_nodes"] == [3, 2]
    with pytest.raises(InputError, match="--two-mode"):
        read(np.ones((2, 3, 4)))


def test_options_reach_both_modes():
    network = Network(VISIT_LAYERS, ["ann", "bo"], column_nodes=["x", "y", "z"])
    assert network.select(nodes=["y", "x"]).values[0].tolist() == [[3, 2], [0, 0]]
    assert network.select(drop=["bo", "z"]).values.tolist() == [[[2, 3]], [[0, 0]]]
    assert np.isnan(network.mark_absent({"y": (1, 1), "bo": (0, 0)}).values).sum(axis=(1, 2)).tolist() == [
        3,
        3,
    ]
    assert read(network, min_active=1).column_nodes == ["x", "y"]
    assert read(VISITS, two_mode=True, min_active=1).column_nodes == [1, 2]
    assert np.isnan(read(VISITS, two_mode=True, every=1, empty="missing").values[1]).all()
    assert read(VISITS, two_mode=True, unlisted_pairs="missing").missing_share == 9 / 12
    assert np.isnan(read(VISITS, two_mode=True, absent="unlisted").values[0]).sum() == 4


def test_bipartite_graphs():
    network = read([nx.complete_bipartite_graph(2, 3)] * 2, two_mode=True)
    assert (network.nodes, network.column_nodes, network.values.min()) == ([0, 1], [2, 3, 4], 1)
    with pytest.raises(InputError, match="does not join two modes"):
        read([nx.cycle_graph(3)], two_mode=True)


def test_the_probit_model_refuses_them():
    for network in (read(ARCS, directed="keep"), read(VISITS, two_mode=True)):
        with pytest.raises(InputError, match=r"hmtm\.scan.*as undirected"):
            hmtm.fit_probit(network)
