import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hmtm_jax import InputError, Network, read
from hmtm_jax.data import json_label


def layers(n_layers=5, n_nodes=4):
    upper = np.triu(np.random.default_rng(0).integers(1, 50, (n_layers, n_nodes, n_nodes)), 1)
    return (upper + upper.transpose(0, 2, 1)).astype(float)


def changed(at, value):
    values = layers()
    values[at] = value
    return values


def test_a_usable_array_is_shared_and_stays_writeable():
    values = layers().astype(np.float32)
    network = read(values)
    assert network.values.dtype == np.float32
    assert np.shares_memory(network.values, values)
    assert values.flags.writeable and not network.values.flags.writeable
    assert read(network) is network


@pytest.mark.parametrize("options", [{}, {"binary": True}, {"log": True}, {"absent": "isolated"}])
@pytest.mark.parametrize("diagonal", [0, 3, np.nan, np.inf])
def test_the_users_array_is_never_changed(diagonal, options):
    values = layers()
    values[0, 1, :] = values[0, :, 1] = 0
    values[:, 2, 2] = diagonal
    values[1, 0, 1] += 1e-9
    before = values.copy()
    network = read(values, **options)
    assert_array_equal(values, before)
    assert_array_equal(network.values, network.values.transpose(0, 2, 1))
    assert not np.diagonal(network.values, axis1=1, axis2=2).any()


@pytest.mark.parametrize("n_layers", [4, 5])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_time_axis_is_found(axis, n_layers):
    assert_array_equal(Network(np.moveaxis(layers(n_layers), 0, axis)).values, layers(n_layers))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.ones((3, 4, 5)), "not square"),
        (np.ones((4, 4)), "three dimensions"),
        (np.ones((0, 4, 4)), "at least one layer"),
        (np.full((2, 3, 3), "x"), "real numbers"),
        (layers() * 1j, "real numbers"),
        (changed((2, 0, 1), 99), "Layer 2 is not symmetric.*directed"),
        (changed((2, 0, 1), np.nan), "not symmetric"),
        (changed((3, 0, 1), np.inf), "layer 3 is infinite"),
        (np.arange(27).reshape(3, 3, 3) ** 2, "ambiguous.*time_axis"),
    ],
)
def test_bad_arrays_are_refused(values, message):
    with pytest.raises(InputError, match=message):
        read(values)


def test_directed_arrays_are_combined_on_request():
    assert_array_equal(read(np.triu(layers()), directed="sum").values, layers())
    assert_array_equal(read(np.triu(layers()), directed="mean").values, layers() / 2)


def test_masked_entries_are_unobserved():
    network = Network(np.ma.masked_greater(layers(), 25))
    assert_array_equal(np.isnan(network.values), layers() > 25)


def test_labels_are_plain_distinct_and_chronological():
    network = Network(layers(), np.array(["a", "b", "a", "c"]), np.array([9, 10, 8, 11, 12]))
    assert network.nodes == ["a", "b", "a (2)", "c"]
    assert json.dumps(network.times) == "[8, 9, 10, 11, 12]"
    assert_array_equal(network.values[0], layers()[2])
    assert repr(network) == "<Network: 5 layers (8 to 12), 4 nodes (a, b, a (2) and 1 more)>"
    assert json_label(np.datetime64("2020-03-01")) == "2020-03-01T00:00:00"
    with pytest.raises(InputError, match="repeat: 1"):
        Network(layers(), times=[1, 1, 2, 3, 4])
    with pytest.raises(InputError, match="3 labels for 4 nodes"):
        Network(layers(), nodes=["a", "b", "c"])


def test_select_by_label():
    network = Network(layers(), [10, 20, 30, 40], pd.date_range("2019-11-15", periods=5, freq="30D"))
    part = network.select(nodes=["40", 10, 20], drop=20, start="2019-12", end="2020-02")
    assert part.nodes == [40, 10]
    assert_array_equal(part.values[:, 0, 1], layers()[1:4, 3, 0])
    assert network.select(end=2019).n_layers == 2
    assert network.select(nodes="10,20").nodes == [10, 20]
    with pytest.raises(InputError, match="no node named '50'"):
        network.select(drop=[50])
    with pytest.raises(InputError, match="No layer"):
        network.select(start="2030")
    with pytest.raises(InputError, match="cannot be compared"):
        network.select(start="03/04/2020")


def test_layers_of_an_array_can_be_merged_or_dropped():
    network = Network(changed(1, 0), times=range(1999, 2004))
    merged = read(network, every=2)
    assert merged.times == [1998, 2000, 2002]
    assert_array_equal(merged.values[2], layers()[3] + layers()[4])
    assert read(network, empty="drop").times == [1999, 2001, 2002, 2003]
    assert read(network, empty="missing").missing_share == pytest.approx(1 / 5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"evry": 2}, "Did you mean every"),
        ({"repeats": "median"}, "must be one of"),
        ({"min_active": -1}, "positive"),
        ({"separator": ","}, "does not apply to an array"),
        ({"every": "5m"}, "period such as"),
        ({"every": 0}, "positive number"),
        ({"binary": "no"}, "True or False"),
        ({"time_axis": 1}, "not square"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        read(layers(), **options)


def test_times_with_and_without_a_zone_are_refused():
    with pytest.raises(InputError, match="have a zone"):
        Network(layers(2), times=[pd.Timestamp("2020-01-01"), pd.Timestamp("2020-01-02", tz="UTC")])
