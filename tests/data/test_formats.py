"""Generated networks survive a trip through each format."""

import pickle
import warnings

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata
import scipy.io
import scipy.sparse
import xarray as xr
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hmtm_jax import InputError, Network, read

NAMES = [
    "NA",
    "007",
    "Côte d'Ivoire",
    "Korea, South",
    'the "Bloc"',
    "a;b",
    "null",
    "1e3",
    "北京",
    "#tag",
    "x",
]
WEIGHTS = st.sampled_from([0, 0, 1, np.nan]) | st.integers(-(10**6), 10**6).map(lambda number: number / 64)


@st.composite
def networks(draw):
    names = st.sampled_from(NAMES) if draw(st.booleans()) else st.integers(0, 12) | st.integers(0, 10**8)
    nodes = sorted(draw(st.sets(names, min_size=2, max_size=5)))
    times = sorted(draw(st.sets(st.integers(0, 3000), min_size=1, max_size=4)))
    if draw(st.booleans()):
        times = [pd.Timestamp("1965-01-01") + pd.Timedelta(hours=30 * time) for time in times]
    values = np.zeros((len(times), len(nodes), len(nodes)))
    for layer in values:
        for one, other in zip(*np.triu_indices(len(nodes), 1), strict=True):
            layer[one, other] = layer[other, one] = draw(WEIGHTS)
    if np.isnan(values[0, 0, 1]):  # a column with no weight at all is refused
        values[0, 0, 1] = values[0, 1, 0] = 1
    return Network(values, nodes, times, time_axis=0)


def edge_list(network, mirrored=False):
    rows = [
        (time, source, target, layer[one, other])
        for time, layer in zip(network.times, network.values, strict=True)
        for one, source in enumerate(network.nodes)
        for other, target in enumerate(network.nodes)
        if one < other or (mirrored and one > other)
    ]
    return pd.DataFrame(rows[::-1], columns=["time", "source", "target", "weight"])


def labelled(network, order=("time", "row", "column")):
    coordinates = {"time": network.times, "row": network.nodes, "column": network.nodes}
    return xr.DataArray(network.values, coordinates, tuple(coordinates)).transpose(*order)


def graphs(network):
    series = {time: nx.Graph() for time in reversed(network.times)}
    for time, source, target, weight in edge_list(network).itertuples(index=False):
        series[time].add_edge(source, target, weight=weight)
    return series


def write_npz(network, path):
    np.savez(path, ties=network.values, nodes=network.nodes, times=pd.Index(network.times).to_numpy())


WRITERS = {
    "a.csv": lambda network, path: edge_list(network).to_csv(path, index=False),
    "mirrored.csv": lambda network, path: edge_list(network, True).to_csv(path),
    "a.tsv.gz": lambda network, path: edge_list(network).to_csv(path, index=False, sep="\t"),
    "a.txt": lambda network, path: edge_list(network).to_csv(path, index=False, sep=" ", na_rep="NA"),
    "european.csv": lambda network, path: edge_list(network)[["source", "target", "weight", "time"]].to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16", lineterminator="\r\n"
    ),
    "a.xlsx": lambda network, path: edge_list(network).to_excel(path, index=False, startrow=2, startcol=1),
    "a.parquet": lambda network, path: edge_list(network).to_parquet(path),
    "a.feather": lambda network, path: edge_list(network).to_feather(path),
    "a.dta": lambda network, path: edge_list(network).to_stata(path, version=118, write_index=False),
    "a.npz": write_npz,
    "a.nc": lambda network, path: labelled(network).to_netcdf(path, engine="h5netcdf"),
}
OBJECTS = {
    "pandas": edge_list,
    "indexed": lambda network: (
        edge_list(network).astype({"source": "category"}).set_index(["time", "source"])
    ),
    "polars": lambda network: pl.from_pandas(edge_list(network)).lazy(),
    "xarray": lambda network: labelled(network, ("row", "column", "time")),
    "graphs": graphs,
    "frames": lambda network: {
        time: pd.DataFrame(layer, network.nodes, network.nodes).iloc[:, ::-1]
        for time, layer in zip(network.times, network.values, strict=True)
    },
}


def assert_same(found, network):
    assert (found.nodes, found.times) == (network.nodes, network.times)
    assert_allclose(found.values, network.values, rtol=1e-14)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(network=networks())
def test_files(tmp_path_factory, name, network):
    path = tmp_path_factory.mktemp("trip") / name
    WRITERS[name](network, path)
    assert_same(read(path), network)


@pytest.mark.parametrize("name", OBJECTS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(network=networks())
def test_objects(name, network):
    assert_same(read(OBJECTS[name](network)), network)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(network=networks())
def test_unlabelled_arrays(tmp_path_factory, network):
    folder = tmp_path_factory.mktemp("trip")
    np.save(folder / "a.npy", network.values)
    scipy.io.savemat(folder / "a.mat", {"ties": np.moveaxis(network.values, 0, 2)})
    for source in (folder / "a.npy", folder / "a.mat", map(scipy.sparse.csr_array, network.values)):
        assert_array_equal(read(source).values, network.values)


@pytest.fixture
def small():
    upper = np.triu(np.arange(18.0).reshape(2, 3, 3), 1)
    return Network(upper + upper.transpose(0, 2, 1), ["a", "bb", "c"], [1946, 1948])


def test_matlab_cells_and_labels(tmp_path, small):
    cells = np.empty(2, dtype=object)
    cells[:] = [scipy.sparse.csc_matrix(layer) for layer in small.values]
    scipy.io.savemat(
        tmp_path / "a.mat", {"A": cells, "nodes": np.array(small.nodes, object), "years": small.times}
    )
    assert_same(read(tmp_path / "a.mat"), small)


def test_matlab_hdf5(tmp_path, small):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["A"], file["times"] = small.values, np.array([small.times], float)
        file["nodes"] = np.array([[ord(letter) for letter in name.ljust(2)] for name in small.nodes], "u2").T
        file["nodes"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_same(read(path), small)


def test_r_files(tmp_path, small):
    rdata.write_rds(tmp_path / "a.rds", np.moveaxis(small.values, 0, 2))
    assert_array_equal(read(tmp_path / "a.rds").values, small.values)
    rdata.write_rds(tmp_path / "list.rds", {"10": small.values[1], "9": small.values[0]})
    assert read(tmp_path / "list.rds").times == [9, 10]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = edge_list(small).astype({"time": float, "source": "category", "target": "category"})
        rdata.write_rda(tmp_path / "a.rda", {"ties": rows, "array": small.values})
    assert_same(read(tmp_path / "a.rda", variable="ties"), small)
    with pytest.raises(InputError, match=r"ties, array.*--variable"):
        read(tmp_path / "a.rda")


def test_stata_value_labels_name_the_nodes(tmp_path, small):
    edge_list(small).astype({"source": "category", "target": "category"}).to_stata(tmp_path / "a.dta")
    assert_same(read(tmp_path / "a.dta"), small)


def test_one_of_several_arrays_or_sheets_is_chosen(tmp_path, small):
    np.savez(tmp_path / "a.npz", one=small.values, two=2 * small.values)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        edge_list(small).to_excel(book, sheet_name="one")
        edge_list(small).eval("weight = 2 * weight").to_excel(book, sheet_name="two")
    for name, option in (("a.npz", "variable"), ("a.xlsx", "sheet")):
        with pytest.raises(InputError, match=f"one, two.*--{option}"):
            read(tmp_path / name)
        assert_array_equal(read(tmp_path / name, **{option: "two"}).values, 2 * small.values)


def test_graphs_of_every_kind():
    series = [nx.MultiGraph([(1, 2), (2, 1)]), nx.DiGraph([(1, 2), (3, 2)]), nx.empty_graph([1, 2])]
    assert read(series).layer_weights.tolist() == [2, 2, 0]
    assert read(series, directed="mean").layer_weights.tolist() == [2, 1, 0]
    assert np.isnan(read(series, absent="unlisted").values[:, 0, 2]).tolist() == [True, False, True]
    assert read(dict(zip(["pre", "mid", "post"], series, strict=True))).times == ["pre", "mid", "post"]
    assert read([nx.Graph([(1, 2, {"tons": 5})])], weight="tons").layer_weights == [5]
    with pytest.raises(InputError, match="No edge has"):
        read(series, weight="tons")


def test_rows_in_lists_and_arrays():
    rows = [(1, 5, 6), (2, 6, 7)]
    for source in (rows, np.array(rows)):
        assert read(source, time=0, source=1, target=2).nodes == [5, 6, 7]


def test_nothing_is_unpickled(tmp_path, small):
    (tmp_path / "a.pkl").write_bytes(pickle.dumps(small.values))
    np.save(tmp_path / "a.npy", small.values.astype(object))
    np.savez(tmp_path / "a.npz", ties=small.values.astype(object))
    for name in ("a.pkl", "a.npy", "a.npz"):
        with pytest.raises(InputError, match="pickle"):
            read(tmp_path / name)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".nc", ".rda", ".xlsx", ".parquet", ".dta"])
def test_a_damaged_or_missing_file_is_named(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    with pytest.raises(InputError, match="There is no file"):
        read(path)
    path.write_bytes(b"not what it says" * 20)
    with pytest.raises(InputError, match=f"a\\{suffix} could not be read"):
        read(path)


def test_large_arrays_are_refused_from_their_shape(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10, 10**5, 10**5)}
        )
    for source in (tmp_path / "a.npy", [scipy.sparse.eye_array(10**5)] * 10):
        with pytest.raises(InputError, match=r"800\.0 GB"):
            read(source, sparse=False)


@pytest.mark.parametrize("data", [None, 3, [], nx.path_graph(3), [np.eye(2), np.eye(3)], {"a": 1}, {1, 2}])
def test_other_objects_are_refused(data):
    with pytest.raises(InputError):
        read(data)


def test_an_old_excel_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("ties")
    rows = [["Trade"], ["year", "from", "to", "weight"], [1999, "NA", "007", 1.5], [2000, "007", "Côte", 2]]
    for line, cells in enumerate(rows):
        for at, cell in enumerate(cells):
            sheet.write(line, at, cell)
    book.save(tmp_path / "old.xls")
    network = read(tmp_path / "old.xls")
    assert (network.nodes, network.times) == (["007", "Côte", "NA"], [1999, 2000])
    assert network.layer_weights.tolist() == [1.5, 2]
