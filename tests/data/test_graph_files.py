"""The formats in which network tools exchange graphs with times."""

import networkx as nx
import numpy as np
import pytest

from hmtm_jax import InputError


def gexf(edges, nodes='<node id="a"/><node id="b"/><node id="c"/>'):
    weight = (
        '<attributes class="edge" mode="dynamic"><attribute id="0" title="Weight" type="float"/></attributes>'
    )
    body = f"<nodes>{nodes}</nodes><edges>{edges}</edges>"
    return f'<gexf xmlns="http://gexf.net/1.3"><graph mode="dynamic">{weight}{body}</graph></gexf>'


def edge(attributes="", inside=""):
    return f'<edge source="a" target="b" {attributes}>{inside}</edge>'


@pytest.mark.parametrize(
    ("edges", "totals"),
    [
        (edge('start="1.0" end="3.0" weight="2"') + edge('start="3"'), [2, 2, 3]),
        (edge('start="1" endopen="3"') + edge('startopen="2" end="4"'), [1, 1, 1, 1]),
        (edge("", '<spells><spell end="2020-01-02"/><spell start="2020-01-04"/></spells>'), [1, 0, 1]),
        (
            edge("", '<spells><spell timestamp="10"/><spell timestamp="20"/></spells>')
            + edge('timestamp="20"'),
            [1, 2],
        ),
        (
            edge(
                'start="2" end="4"',
                '<attvalues><attvalue for="0" value="5" end="2"/>'
                '<attvalue for="0" value="7" start="3"/></attvalues>',
            ),
            [5, 7, 7],
        ),
    ],
)
def test_gexf_times(read_text, edges, totals):
    network = read_text(gexf(edges), "a.gexf")
    assert (network.nodes, network.layer_weights.tolist()) == (["a", "b", "c"], totals)


def test_gexf_nodes_come_and_go(read_text):
    nodes = (
        '<node id="a" label="Ash" start="1" end="3"/><node id="b" label="Birch" start="2"/>'
        '<node id="c" label="Cedar"/>'
    )
    network = read_text(gexf(edge() + '<edge source="a" target="c"/>', nodes), "a.gexf")
    assert (network.nodes, network.warnings) == (["Ash", "Birch", "Cedar"], ())
    np.testing.assert_array_equal(network.values[:, 0, 1:], [[np.nan, 1], [1, 1], [1, 1]])


@pytest.mark.parametrize(("name", "lines"), [("a.graphml", nx.generate_graphml), ("a.gml", nx.generate_gml)])
def test_times_as_attributes_of_edges(read_text, name, lines):
    graph = nx.MultiGraph(
        [("a", "x", {"year": 1, "weight": 2}), ("a", "x", {"year": 2}), ("x", "b", {"year": 2})]
    )
    graph.add_node("alone")
    network = read_text("\n".join(lines(graph)), name, directed="keep")
    assert (network.nodes, network.layer_weights.tolist()) == (["a", "alone", "b", "x"], [4, 4])
    nx.set_node_attributes(graph, {node: int(node == "x") for node in graph}, "bipartite")
    network = read_text("\n".join(lines(graph)), name)
    assert (network.column_nodes, network.values[:, :, 0].tolist()) == (["x"], [[2, 0, 0], [1, 0, 1]])
    with pytest.raises(InputError, match="folder"):
        read_text("\n".join(lines(nx.path_graph(3))), name)


def test_pajek_times(read_text):
    text = (
        '*Vertices 3\n1 "Ash tree" [1-*]\n2 "Birch" 0.1 0.2 [1-4]\n3 "Cedar" [2-4]\n'
        "*Arcs\n1 2 5 [1,3-4]\n*Edges\n2 3 c Red [2-*]\n"
    )
    network = read_text(text, "a.net", directed="keep")
    assert (network.nodes[0], network.layer_weights.tolist()) == ("Ash tree", [5, 2, 7, 7])
    assert np.isnan(network.values[:, 0, 2]).tolist() == [True, False, False, False]
    with pytest.raises(InputError, match="line 6"):
        read_text(text.replace("1 2 5", "1 9 5"), "a.net")


def test_a_pajek_project_of_two_mode_networks(read_text):
    text = (
        "*Network y2001\n*Vertices 5 2\n*Matrix\n1 0 2\n0 3 0\n*Partition p\n*Vertices 5\n1\n"
        "*Network y2002\n*Vertices 5 2\n*Edgeslist\n1 3 4\n5 2\n"
    )
    network = read_text(text, "a.paj")
    assert (network.times, network.values.tolist()) == (
        [2001, 2002],
        [[[1, 0, 2], [0, 3, 0]], [[1, 1, 0], [0, 0, 1]]],
    )


def test_konect_headers(read_text):
    rows = "1\t2\t3\t1000000000\n2\t1\t3\t1000000000\n2 3 1 1100000000\n"
    assert read_text("% sym positive\n" + rows, "out.a").layer_weights.tolist() == [6, 1]
    assert read_text("% sym positive\n" + rows, "out.a", directed="keep").layer_weights.tolist() == [12, 2]
    assert read_text("% asym positive\n" + rows, "out.a", directed="keep").layer_weights.tolist() == [6, 1]
    assert read_text("% bip positive\n" + rows, "out.a").values.shape == (2, 2, 3)
    assert "add (1) and remove" in read_text("% sym dynamic\n" + rows, "out.a").warnings[0]
    with pytest.raises(InputError, match="holds the time"):
        read_text("% sym positive\n1 2 1\n2 3 2\n1 2 2\n", "out.a")
