"""Covariates reach the network's order of nodes and layers from every form, or are refused with the cause."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from hmtm_jax import InputError, Network, read
from hmtm_jax.cli import main
from hmtm_jax.data.covariates import align_covariates, read_with_covariates

NODES, TIMES = ["d", "a", "c", "b"], [2001, 2002, 2003]
OFF = 1 - np.eye(4)
TIES, VARYING = np.random.default_rng(0).random((2, 3, 4, 4)) * OFF
FIXED = VARYING[0]
DIRECTED = Network(TIES, NODES, TIMES, directed=True)
UNDIRECTED = Network(TIES + TIES.mT, NODES, TIMES)
TWO_MODE = Network(TIES[:, :, :2] + 1, NODES, TIMES, column_nodes=["y", "x"])
SIZE = pd.Series({"a": 1.0, "b": 2.0, "c": 4.0, "d": 8.0, "elsewhere": 0.0})


def aligned(given, network=DIRECTED):
    return align_covariates(network, {"x": given}).values[0]


def matrix(values):
    return pd.DataFrame(values, NODES, NODES).sort_index().sort_index(axis=1, ascending=False)


def cube():
    return xr.DataArray(VARYING, {"year": TIMES, "from": NODES, "to": NODES}, name="x")


def edge_list():
    table = cube().to_dataframe().assign(weight=TIES.ravel(), fixed=np.tile(FIXED.ravel(), 3)).reset_index()
    return table[table["from"] != table["to"]].sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "given",
    [
        FIXED,
        FIXED.tolist(),
        np.stack([FIXED] * 3),
        matrix(FIXED),
        matrix(FIXED).reset_index(),
        matrix(FIXED).stack(),
        cube().isel(year=0).sortby("to"),
        edge_list()[["fixed", "to", "from"]],
    ],
)
def test_a_fixed_covariate_in_any_form_is_one_layer(given):
    np.testing.assert_array_equal(aligned(given), FIXED[None])


@pytest.mark.parametrize(
    "given",
    [
        VARYING,
        np.moveaxis(VARYING, 0, 2),
        cube().sortby("from").sortby("year", ascending=False).transpose("from", "to", "year"),
        {str(time): matrix(layer) for time, layer in reversed(list(zip(TIMES, VARYING, strict=True)))},
        edge_list(),
        Network(VARYING, NODES, TIMES, directed=True).select(nodes=sorted(NODES)),
    ],
)
def test_a_varying_covariate_in_any_form_is_matched_by_label(given):
    np.testing.assert_array_equal(aligned(given), VARYING)


def test_a_pair_given_once_serves_both_directions():
    upper = matrix(np.where(np.triu(OFF), FIXED, np.nan))
    both = np.triu(FIXED) + np.triu(FIXED).T
    np.testing.assert_array_equal(aligned(upper, UNDIRECTED)[0], both)
    np.testing.assert_array_equal(aligned(upper.stack().dropna())[0], both)


def test_covariates_of_nodes():
    size = np.array([8.0, 1, 4, 2])
    expected = {
        "sender": size[:, None],
        "receiver": size[None],
        "sum": size[:, None] + size,
        "difference": np.abs(size[:, None] - size),
    }
    for role, values in expected.items():
        for given in (SIZE, SIZE.to_dict(), size, SIZE.reset_index()):
            np.testing.assert_array_equal(aligned((role, given))[0], values * OFF)
    same = aligned(("match", {"a": "left", "b": "right", "c": "left", "d": "green"}), UNDIRECTED)[0]
    assert np.argwhere(same).tolist() == [[1, 2], [2, 1]]
    growing = pd.DataFrame({time: SIZE * (time - 2000) for time in reversed(TIMES)})
    for given in (growing, growing.T, growing.rename_axis(columns="year").stack()):
        np.testing.assert_array_equal(aligned(("sender", given))[:, 0, 1], [8, 16, 24])


def test_each_mode_has_its_own_labels():
    table = pd.DataFrame(FIXED[:, :2], NODES, ["y", "x"]).sort_index()[["x", "y"]]
    for given in (table, table.T, table.stack()):
        np.testing.assert_array_equal(aligned(given, TWO_MODE)[0], FIXED[:, :2])
    assert aligned(("column", {"x": 1, "y": 5}), TWO_MODE)[0].tolist() == [[5, 1]] * 4
    assert aligned(("sum", {**SIZE, "x": 1, "y": 5}), TWO_MODE)[0, 0].tolist() == [13, 9]


def test_a_gap_is_allowed_only_where_the_tie_is_unobserved():
    gappy = VARYING.copy()
    gappy[1, 0] = np.nan
    with pytest.raises(InputError, match="3 observed cells, such as d with a at 2002"):
        aligned(gappy)
    assert np.isfinite(aligned(gappy, DIRECTED.mark_absent({"d": (2002, 2002)}))).all()


@pytest.mark.parametrize(
    ("network", "given", "message"),
    [
        (DIRECTED, {"x": np.ones((4, 4)) * 0.1}, "'x' is constant"),
        (DIRECTED, {"x": np.arange(3)[:, None, None] * OFF}, "'x' is constant"),
        (DIRECTED, {"x": FIXED, "z": VARYING, "y": 3 - 2e9 * FIXED}, "'y' is collinear with 'x':"),
        (DIRECTED, {role: (role, SIZE) for role in ("sender", "receiver", "sum")}, "'sender', 'receiver'"),
        (DIRECTED, {"x": FIXED[:3]}, r"shape \(3, 4\)"),
        (DIRECTED, {"x": matrix(FIXED).drop("c")}, "no label for 1 node of the network: c"),
        (DIRECTED, {"x": matrix(FIXED).rename(str.upper, axis=1)}, "Its columns are D, C"),
        (DIRECTED, {"x": cube().isel(year=[0, 1])}, "no label for 1 layer of the network: 2003"),
        (DIRECTED, {"x": edge_list().drop(columns="year")}, "different values for"),
        (DIRECTED, {"x": ("sum", pd.concat([SIZE, SIZE]))}, "more than once"),
        (DIRECTED, {"x": ("sum", list("abcd"))}, "not a table of numbers"),
        (DIRECTED, {"x": ("product", SIZE)}, "role 'product' is not known"),
        (DIRECTED, FIXED, "must be a dict"),
        (Network(TIES, directed=True), {"x": ("sum", SIZE)}, "no label for 4 nodes"),
        (UNDIRECTED, {"x": FIXED}, "Make it symmetric"),
        (UNDIRECTED, {"x": ("sender", SIZE)}, "has no sender"),
    ],
)
def test_refusals(network, given, message):
    with pytest.raises(InputError, match=message):
        align_covariates(network, given)


def test_columns_of_an_edge_list_follow_every_selection():
    network = read(edge_list(), directed="keep", covariates=["x", "fixed"], nodes=NODES)
    assert network.covariates.names == ("x", "fixed")
    np.testing.assert_array_equal(network.values, TIES)
    np.testing.assert_array_equal(network.covariates.values[0], VARYING)
    options = {"nodes": ["b", "d", "c"], "start": 2002}
    cells = np.ix_([1, 2], [3, 0, 2], [3, 0, 2])
    for part in (
        network.select(**options).mark_absent(),
        read(network, log=True, **options),
        read(edge_list(), directed="keep", covariates="x,fixed", **options),
    ):
        np.testing.assert_array_equal(part.covariates.values[0], VARYING[cells])
        np.testing.assert_array_equal(part.covariates.values[1], FIXED[cells[1:]])
    with pytest.raises(InputError, match="cannot be regrouped"):
        read(network, every=2)
    more = read_with_covariates(network, {"size": ("sender", SIZE)})
    assert (more.covariates.names, network.covariates.names) == (("x", "fixed", "size"), ("x", "fixed"))


def test_pairs_without_a_row_get_what_the_other_rows_prove():
    table = edge_list().assign(size=lambda table: table["from"].map(SIZE) * table["year"])
    sparse = table.query("not (year == 2002 and `from` == 'd' and to == 'a')")
    options = {"directed": "keep", "nodes": NODES}
    fixed, size = read(sparse, covariates=["fixed", "size"], **options).covariates.values
    assert (fixed[0, 0, 1], size[1, 0, 1]) == (FIXED[0, 1], 8 * 2002)
    with pytest.raises(InputError, match=r"d with a at 2002.*unlisted_pairs='missing'"):
        read(sparse, covariates="x", **options)
    assert read(sparse, covariates="x", unlisted_pairs="missing", **options).covariates.names == ("x",)


def test_combining_the_directions_averages_a_covariate_and_says_so():
    network = read(edge_list(), covariates="x", nodes=NODES)
    np.testing.assert_allclose(network.covariates.values[0], (VARYING + VARYING.mT) / 2)
    assert "was averaged" in network.warnings[0]


def test_the_flag(tmp_path, capsys):
    edge_list().to_csv(path := tmp_path / "ties.csv", index=False)
    main(["inspect", str(path), "--directed", "keep", "--covariates", "fixed", "x", "--json"])
    assert json.loads(capsys.readouterr().out)["covariates"] == ["fixed", "x"]
    with pytest.raises(InputError, match="no column 'distance' for covariates="):
        read(path, covariates=["distance"])
    with pytest.raises(InputError, match="does not apply to an array"):
        read(TIES, directed="keep", covariates=["x"])
