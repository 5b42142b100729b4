import numpy as np
import pandas as pd
import pytest

from hmtm_jax import InputError, read

COLUMNS = {"time": 0, "source": 1, "target": 2}


def test_school(real_data):
    path = real_data / "primaryschool.csv.gz"
    network = read(path, every=1800)
    assert (network.n_nodes, network.layer_weights.sum()) == (242, 125_773)
    assert read(path, every=1800, end=86_399).times == list(range(30_600, 63_000, 1800))
    with pytest.raises(InputError, match="--every"):
        read(path)


def test_hospital(real_data):
    network = read(real_data / "hospital.dat.gz", every="4h", **COLUMNS)
    assert (network.n_nodes, network.layer_weights.sum()) == (75, 32_424)


def test_senate(real_data):
    network = read(real_data / "LegisEdgelist.txt", weight=3, absent="unlisted", **COLUMNS)
    assert network.values.shape == (12, 225, 225)
    sitting = (~np.isnan(network.values)).sum(axis=2) > 1
    assert sitting.all(axis=0).sum() == 19


def test_enron(real_data):
    network = read(real_data / "enron.txt.gz", every="month", **COLUMNS)
    assert network.n_nodes == 184
    assert network.times[:2] == [pd.Timestamp("1979-12-01"), pd.Timestamp("1998-11-01")]
    assert "174 rows at 1979" in network.warnings[0]
    arcs = read(real_data / "enron.txt.gz", every="month", directed="keep", **COLUMNS).values
    np.testing.assert_array_equal(arcs + arcs.mT, network.values)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("hospital.dat.gz", "--time 0 --source 1 --target 2."),
        ("enron.txt.gz", "--time 0 --source 1 --target 2."),
        ("LegisEdgelist.txt", "--time 0 --source 1 --target 2 --weight 3."),
    ],
)
def test_roles_are_guessed_without_a_header(real_data, name, flags):
    assert flags in read(real_data / name, every=10**7).warnings[0]
