"""One matrix, table or graph for each period."""

import h5py
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from hmtm_jax import InputError, read

NAMES = ["Ash", "Birch", "Cedar", "Dale", "Elm"]
UPPER = np.triu(np.random.default_rng(0).integers(20, 60, (3, 5, 5)), 1).astype(float)
LAYERS = UPPER + UPPER.mT
YEARS = [2009, 2010, 2011]


def frame(layer, names=NAMES):
    return pd.DataFrame(layer, names, names)


def graph(layer):
    return nx.from_pandas_adjacency(frame(layer))


def ties(layer):
    return nx.to_pandas_edgelist(graph(layer))


def as_r_writes(layer, path):
    rows = [f'"{at + 1}" ' + " ".join(map(str, row)) for at, row in enumerate(layer)]
    path.write_text("\n".join([" ".join(f'"X{at + 1}"' for at in range(5)), *rows]))


def as_igraph_writes(layer, path):
    nx.write_graphml(
        nx.convert_node_labels_to_integers(graph(layer), int(layer.sum()), label_attribute="name"), path
    )


WRITERS = {
    "labelled.csv": lambda layer, path: frame(layer).iloc[:, ::-1].to_csv(path),
    "corner.csv": lambda layer, path: frame(layer).to_csv(path, index_label="country", sep=";", decimal=","),
    "ids.csv": lambda layer, path: frame(layer, [2, 20, 40, 200, 220]).to_csv(path),
    "top.csv": lambda layer, path: frame(layer).to_csv(path, index=False),
    "left.csv": lambda layer, path: frame(layer).to_csv(path, header=False),
    "counted.csv": lambda layer, path: pd.DataFrame(layer).to_csv(path, index=False),
    "triangle.csv": lambda layer, path: frame(layer).where(np.tri(5, k=-1) > 0).to_csv(path),
    "bare.dat": lambda layer, path: np.savetxt(path, layer),
    "r.txt": as_r_writes,
    "a.xlsx": lambda layer, path: frame(layer).to_excel(path, startrow=2, startcol=1),
    "a.npy": lambda layer, path: np.save(path, layer),
    "a.npz": lambda layer, path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(layer)),
    "a.mat": lambda layer, path: scipy.io.savemat(path, {"A": layer, "n": 5}),
    "a.mtx": lambda layer, path: scipy.io.mmwrite(path, scipy.sparse.coo_array(layer)),
    "a.rds": lambda layer, path: rdata.write_rds(path, layer),
    "matrix.parquet": lambda layer, path: frame(layer).to_parquet(path),
    "ties.csv": lambda layer, path: ties(layer).to_csv(path),
    "headless.txt": lambda layer, path: ties(layer).to_csv(path, header=False, index=False, sep=" "),
    "ties.parquet": lambda layer, path: ties(layer).to_parquet(path),
    "a.graphml": as_igraph_writes,
    "a.gexf.gz": lambda layer, path: nx.write_gexf(graph(layer), path),
    "a.gml": lambda layer, path: nx.write_gml(graph(layer), path),
    "a.net": lambda layer, path: nx.write_pajek(graph(layer), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_folder_of_any_format(tmp_path, name):
    for time, layer in zip((9, 10, 11), LAYERS, strict=True):
        WRITERS[name](layer, tmp_path / f"s50_wave{time}_{name}")
    (tmp_path / "README.txt").write_text("About the data")
    network = read(tmp_path)
    assert network.times == [9, 10, 11]
    assert_array_equal(network.values, LAYERS)


@pytest.mark.parametrize(
    "names",
    [
        ("12_2019", "01_2020", "02_2020"),
        ("ties-Dec2019", "ties-Jan2020", "ties-Feb2020"),
        ("2019_12", "2020_1", "2020_10"),
        ("2011-12", "2012-13", "2013-14"),
        ("fall_2019", "spring_2020", "fall_2020"),
        ("2019Q4", "2020Q1", "2020Q2"),
    ],
)
@pytest.mark.parametrize("write", [WRITERS["labelled.csv"], WRITERS["ties.csv"]])
def test_names_give_the_order(tmp_path, names, write):
    for name, layer in zip(names, LAYERS, strict=True):
        write(layer, tmp_path / f"{name}.csv")
    assert_array_equal(read(tmp_path / "*.csv").values, LAYERS)


def test_names_that_give_no_order_are_refused(tmp_path):
    paths = [tmp_path / "before.csv", tmp_path / "after.csv"]
    for path, layer in zip(paths, LAYERS, strict=False):
        frame(layer).to_csv(path)
    with pytest.raises(InputError, match="do not give a time"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"one layer.*folder"):
        read(paths[0])
    assert_array_equal(read(paths).values, LAYERS[:2])
    for name in ("in_1", "in_2", "out_1", "out_2"):
        frame(LAYERS[0]).to_csv(tmp_path / f"{name}.csv")
    with pytest.raises(InputError, match=r"in_\*\.csv"):
        read(tmp_path)


def test_short_tables_lose_no_row_to_a_header(tmp_path):
    for year, text in zip(YEARS, ("a,b\nc,d\n", "", "e,f\na,c\n"), strict=True):
        (tmp_path / f"{year}.csv").write_text(text)
    assert read(tmp_path).layer_weights.tolist() == [2, 0, 2]


def test_tables_with_times_of_their_own(tmp_path):
    for year, layer in zip(YEARS, LAYERS, strict=True):
        ties(layer).assign(year=year, month=5).to_csv(tmp_path / f"part-{2020 - year}.csv")
    assert_array_equal(read(tmp_path).values, LAYERS)
    by_month = {year: ties(layer).assign(month=5) for year, layer in zip(YEARS, LAYERS, strict=True)}
    with pytest.raises(InputError, match="--time none"):
        read(by_month)
    assert_array_equal(read(by_month, time="none").values, LAYERS)


def test_a_bad_cell_is_reported_with_its_file(tmp_path):
    for year in YEARS:
        (tmp_path / f"{year}.csv").write_text(f"from,to,weight\na,b,1\na,c,{'x' if year == 2010 else 2}\n")
    with pytest.raises(InputError, match=r"line 3 of 2010\.csv"):
        read(tmp_path)


def test_layers_on_different_nodes_are_joined_by_label(tmp_path):
    parts = {2001: frame(LAYERS[0]).iloc[:4, :4], 2002: frame(LAYERS[1]).iloc[:0:-1, 1:]}
    expected = LAYERS[:2].copy()
    expected[0, 4, :4] = expected[0, :4, 4] = expected[1, 0, 1:] = expected[1, 1:, 0] = np.nan
    for year, part in parts.items():
        nx.write_graphml(nx.from_pandas_adjacency(part), tmp_path / f"{year}.graphml")
    for source in (parts, tmp_path):
        assert_array_equal(read(source).values, expected)
    with pytest.raises(InputError, match="no labels"):
        read([part[:size, :size] for part, size in zip(LAYERS, (3, 4, 5), strict=True)])


def test_rectangular_layers(tmp_path):
    for year, layer in zip(YEARS, LAYERS, strict=True):
        pd.DataFrame(layer[:, :3], NAMES, ["x", "y", "z"]).to_csv(tmp_path / f"{year}.csv")
    network = read(tmp_path, two_mode=True)
    assert network.column_nodes == ["x", "y", "z"]
    assert_array_equal(network.values, LAYERS[:, :, :3])
    with pytest.raises(InputError, match="--two-mode"):
        read(tmp_path)


def test_sheets_are_periods(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["Sources and notes"]).to_excel(book, sheet_name="About")
        for year, layer in reversed(list(zip(YEARS, LAYERS, strict=True))):
            ties(layer).to_excel(book, sheet_name=f"Trade {year}", index=False)
    assert_array_equal(read(tmp_path / "a.xlsx").values, LAYERS)
    assert_array_equal(read(tmp_path / "a.xlsx", sheet="Trade 2009,Trade 2010").values, LAYERS[:2])


def test_matlab_structs(tmp_path):
    records = np.array(list(zip(LAYERS, YEARS, strict=True)), dtype=[("adj", object), ("year", object)])
    for variables in (
        {"waves": records},
        {"study": {"data": {"conn": LAYERS.T, "years": YEARS}, "step": 2}},
        {f"A{year}": scipy.sparse.csc_matrix(layer) for year, layer in zip(YEARS, LAYERS, strict=True)},
    ):
        scipy.io.savemat(tmp_path / "a.mat", variables)
        assert read(tmp_path / "a.mat").times == YEARS
        assert_array_equal(read(tmp_path / "a.mat").values, LAYERS)


def test_sparse_cells_in_a_struct_of_matlab_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        cells = file.create_dataset("study/nets", (3, 1), h5py.ref_dtype)
        for at, layer in enumerate(map(scipy.sparse.csc_array, LAYERS)):
            group = file.create_group(f"#refs#/{at}")
            group.update({"data": layer.data, "ir": layer.indices, "jc": layer.indptr})
            group.attrs["MATLAB_sparse"], cells[at, 0] = 5, group.ref
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    assert_array_equal(read(tmp_path / "a.mat").values, LAYERS)


def test_lists_in_r(tmp_path):
    tables = [ties(layer).astype({"source": "category", "target": "category"}) for layer in LAYERS]
    rows = [
        np.array([(*pair, layer[pair]) for pair in zip(*np.triu_indices(5, 1), strict=True)])
        for layer in LAYERS
    ]
    for item in (
        tables,
        rows,
        {f"t{at}": {"net": layer, "n": np.array([5.0])} for at, layer in enumerate(LAYERS)},
    ):
        rdata.write_rda(tmp_path / "a.rda", {"study": {"waves": item, "step": np.array([2.0])}})
        assert_array_equal(read(tmp_path / "a.rda").values, LAYERS)


def test_slips_in_labelled_matrices():
    with_sums = frame(LAYERS[0], [*NAMES[:4], "Total"])
    assert "--drop Total" in read([with_sums] * 2).warnings[0]
    assert "'Ash' and 'ASH'" in read([frame(LAYERS[0]), frame(LAYERS[1], ["ASH", *NAMES[1:]])]).warnings[0]
    with pytest.raises(InputError, match="remove any totals"):
        read([with_sums.iloc[:, :4]] * 2)


def test_a_graph_without_edges_is_a_layer(tmp_path):
    for year, one in zip(YEARS, (nx.empty_graph(NAMES), graph(LAYERS[1]), nx.path_graph(NAMES)), strict=True):
        nx.write_graphml(one, tmp_path / f"{year}.graphml")
    assert read(tmp_path).layer_weights.tolist() == [0, UPPER[1].sum(), 4]
