"""Other files of the kinds that the awkward ones stand for."""

import gzip
import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from hmtm_jax import InputError, read
from hmtm_jax.data.columns import guess
from hmtm_jax.data.sources import files

NAMES = ["ash", "elm", "fir", "oak", "yew"]
UPPER = np.triu(np.random.default_rng(0).integers(1, 8, (4, 5, 5)), 1)
LAYERS = UPPER + UPPER.mT
TIES = pd.DataFrame(
    [(2001 + t, NAMES[i], NAMES[j], UPPER[t, i, j]) for t, i, j in np.argwhere(UPPER)],
    columns=["year", "source", "target", "weight"],
)


def check(network, nodes=NAMES):
    assert_array_equal(network.values, LAYERS)
    assert (network.nodes, network.warnings) == (nodes, ())


@pytest.mark.parametrize(
    ("rows", "options", "totals"),
    [
        ("0,2\n2,2\n1,", {}, [1, 2, 2]),
        ("0,10\n5,21", {"every": 10}, [2, 1, 1]),
        ("0,1.5\n0.5,1", {}, [1, 2, 1]),
        ("2020-01-01,2020-03-01\n2020-01-15,2020-02-02", {"every": "month"}, [2, 2]),
        ("2020-01,2020-03\n2020-02,2020-03", {}, [1, 2]),
    ],
)
def test_exclusive_ends(read_text, rows, options, totals):
    text = "start,end,i,j\n" + "".join(f"{row},a,{at}\n" for at, row in enumerate(rows.split("\n")))
    network = read_text(text, time="start", until="end", until_exclusive=True, **options)
    assert network.layer_weights.tolist() == totals


def test_spells_that_meet_suggest_exclusive_ends(read_text):
    text = "start,end,i,j\n1,3,a,b\n3,5,a,b\n2,4,a,c\n"
    assert "--until-exclusive" in read_text(text, time="start", until="end").warnings[0]
    assert not read_text(text.replace("3,5", "4,5"), time="start", until="end").warnings


@pytest.mark.parametrize("marks", ["+ -", "add remove", "UP DOWN", "1 -1", "created deleted"])
@pytest.mark.parametrize("column", ["action", "weight"])
def test_additions_and_removals(marks, column):
    add, remove = marks.split()
    events = pd.DataFrame(
        {"t": range(4), "i": list("abbc"), "j": list("bcab"), column: [add, add, remove, remove]}
    )
    if column == "weight" and add != "1":
        with pytest.raises(InputError, match="not a number"):
            read(events)
    else:
        assert "additions and removals" in read(events).warnings[0]


def test_signed_ties_are_no_removals():
    assert not read(TIES.assign(weight=np.where(TIES["weight"] > 4, -1, 1))).warnings


@pytest.mark.parametrize(
    ("ends", "first", "doubted"),
    [
        (("userId", "movieId"), (3, 7), True),
        (("student", "tutor"), (0, 0), True),
        (("lender", "borrower"), (3, 7), False),
        (("item_a", "item_b"), (0, 0), False),
        (("source", "target"), (1, 1), False),
    ],
)
def test_two_kinds_of_numbered_node(ends, first, doubted):
    rows = pd.DataFrame([(1, *first), (1, 2, 3), (2, 3, 1)], columns=["time", *ends])
    assert ("--two-mode" in " ".join(read(rows, source=ends[0], target=ends[1]).warnings)) == doubted
    assert not read(rows, source=ends[0], target=ends[1], two_mode=False).warnings


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_edge_lists_of_networkx(tmp_path, delimiter):
    graph = nx.MultiGraph()
    for year, one, other, weight in TIES.itertuples(index=False):
        fields = {"weight": np.float64(weight)} if weight > 1 else {}
        graph.add_edge("#" + one, "#" + other, year=year, note="a, b", **fields)
    nx.write_edgelist(graph, tmp_path / "ties.gz", delimiter=delimiter)
    check(read(tmp_path / "ties.gz"), ["#" + name for name in NAMES])


@pytest.mark.parametrize(
    ("sets", "totals"),
    [
        (["<[1.0, 3.0]>", "<[2.0, 3.0]>"], [1, 2, 2]),
        (["<[1, 1]; [3, 4)>", "<(1, Infinity]>"], [1, 1, 2]),
        (["<[1.0, 3.0]>", "<[2.0]>", ""], [2, 2, 2]),
        (["<[2020-01-01, 2020-03-01]>", "<[2020-02-01, 2020-02-01]>"], [1, 2, 1]),
    ],
)
def test_time_sets_of_gephi(read_text, sets, totals):
    text = "Source,Target,Id,Interval\n" + "".join(f'a,b{at},{at},"{one}"\n' for at, one in enumerate(sets))
    assert read_text(text).layer_weights.tolist() == totals


@pytest.mark.parametrize("column", [range(4), [5, 2, 5, 3]])
def test_no_example_makes_times_of_ids_or_amounts(column):
    with pytest.raises(InputError, match=r"^(?!.*example).*The columns are"):
        read(pd.DataFrame({"from": list("aaba"), "to": list("bbcc"), "x": column}))


def test_text_is_not_offered_as_weights():
    notes = " ".join(read(TIES.rename(columns={"weight": "goals"}).assign(city="Lima")).notes)
    assert "weights ('goals')" in notes and "city" not in notes


@pytest.mark.parametrize(
    "ends", ["home_team away_team", "Team1 Team2", "HomeTeam AwayTeam", "bank_a bank_b", "winner loser"]
)
def test_ends_with_paired_names(ends):
    games = TIES.set_axis(["year", *ends.split(), "weight"], axis=1)
    check(read(games.assign(home_score=games.index % 3, away_score=games.index % 4)))


def test_paired_names_that_are_not_the_ends():
    games = TIES.set_axis(["year", "host", "guest", "score1"], axis=1).assign(
        score2=TIES["weight"][::-1].values
    )
    with pytest.raises(InputError, match="--source host --target guest"):
        read(games)


def test_a_guess_compares_each_two_columns_at_most_once(monkeypatch):
    calls, follows = [], guess._Profile.follows_from
    monkeypatch.setattr(guess._Profile, "follows_from", lambda *pair: calls.append(1) or follows(*pair))
    with pytest.raises(InputError, match="It is not plain"):
        read(pd.DataFrame(np.random.default_rng(0).integers(5, size=(96, 40))))
    assert 0 < len(calls) <= guess.MOST_COLUMNS**2


@pytest.mark.parametrize("form", ["coo", "csc", "dok", "lil", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["matrix", "array"])
def test_sparse_matrices_of_every_form(form, kind):
    check(read(list(map(getattr(scipy.sparse, f"{form}_{kind}"), LAYERS))), list(range(5)))
    check(read(list(map(scipy.sparse.triu, LAYERS)), directed="sum"), list(range(5)))


@pytest.mark.parametrize("keys", [["year"], ["year", "source"], ["source"]])
def test_parquet_datasets(tmp_path, keys):
    for part in (TIES[::2], TIES[1::2]):
        part.to_parquet(tmp_path, partition_cols=keys, index=False)
    (tmp_path / "_SUCCESS").touch()
    check(read(tmp_path))
    check(read(tmp_path, time="year"))


def test_the_times_of_a_parquet_dataset(tmp_path):
    TIES.rename(columns={"year": "dt"}).to_parquet(tmp_path / "lone", partition_cols=["dt"])
    check(read(tmp_path / "lone"))
    dates = pd.to_datetime(TIES["year"].astype(str) + "-06-01")
    TIES.assign(date=dates).to_parquet(tmp_path / "dated", partition_cols=["year"])
    assert read(tmp_path / "dated").times == list(dates.unique())
    (tmp_path / "spark").mkdir()
    for at in range(2):
        TIES[at::2].to_parquet(tmp_path / "spark" / f"part-0000{at}-8f3a-c000.snappy.parquet", index=False)
    check(read(tmp_path / "spark"))


@pytest.mark.parametrize("nodes", [NAMES, [10, 20, 30, 40, 50]])
@pytest.mark.parametrize("levels", [["date", None], [None, None], ["year", "ticker"]])
def test_stacked_matrices(read_text, nodes, levels):
    layers = {2001 + at: pd.DataFrame(layer + 9 * np.eye(5), nodes, nodes) for at, layer in enumerate(LAYERS)}
    stacked = pd.concat(layers, names=levels)
    check(read_text(stacked.to_csv()), nodes)
    for frame in (stacked, stacked.reset_index(), stacked.swaplevel().sort_index()):
        assert_allclose(read(frame).values, LAYERS)


def matrix_text(cells, labels=None):
    rows = [" ".join(map(str, [*([labels[at]] if labels else []), *row])) for at, row in enumerate(cells)]
    return "\n".join([" ".join(labels or []), *rows]) + "\n"


@pytest.mark.parametrize(
    ("header", "write"),
    [
        (
            "DL\nN=5 NM=4\nFORMAT = FULLMATRIX DIAGONAL PRESENT\nROW LABELS:\n{0}\nCOLUMN LABELS:\n{0}",
            matrix_text,
        ),
        ("dl n = 5, nm = 4 labels embedded", lambda layer: matrix_text(layer, NAMES)),
        (
            "dl n=5 nm=4 format=lowerhalf diagonal=absent\nlabels:\n{0}",
            lambda layer: matrix_text([row[:at] for at, row in enumerate(layer)]),
        ),
        (
            "dl n 5 nm 4 format upperhalf\nlabels:\n{0}",
            lambda layer: matrix_text([row[at:] for at, row in enumerate(layer)]),
        ),
    ],
)
def test_matrices_of_ucinet(read_text, header, write):
    header = header.format("\n".join(f'"{name}"' for name in NAMES)) + "\nLEVEL LABELS:\n1,2,3,4\nDATA:\n"
    text = header + "".join(map(write, LAYERS))
    check(network := read_text(text, "waves.dat"))
    assert network.times == [1, 2, 3, 4]
    for damaged in (text + "1\n", text.replace("DATA:", "format=nodelist1 DATA:")):
        with pytest.raises(InputError, match="UCINET DL"):
            read_text(damaged, "waves.dat")


def test_a_short_header_does_not_hide_decimal_commas(read_text):
    check(
        read_text(
            "year,source,target,weight,features\n" + TIES.assign(a=0.5, b=1).to_csv(header=False, index=False)
        )
    )
    with pytest.raises(InputError, match="5 cells where 4"):
        read_text("year,source,target,weight\n2001,a,b,1,5\n2001,a,c,2,5\n")


@pytest.mark.parametrize("name", ["a.jsonl", "a.ndjson.gz", "a.txt"])
def test_json_lines(read_text, name):
    text = TIES.to_json(orient="records", lines=True).encode()
    check(read_text(gzip.compress(text) if name.endswith("gz") else text, name))


@pytest.mark.parametrize("title", [["Trade"], ["Year", 2001], ["Table 1", "Exports", "USD"]])
@pytest.mark.parametrize(
    "totals", [("Total", "Total"), ("Total exports", "Sum"), ("Gesamt", "Gesamt"), ("", "")]
)
def test_sheets_with_titles_totals_and_footnotes(tmp_path, title, totals):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for at, layer in enumerate(LAYERS):
            rows = [
                [name, *row, row.sum()]
                for name, row in zip([*NAMES, totals[1]], [*layer, layer.sum(0)], strict=True)
            ]
            cells = pd.DataFrame(
                map(dict, map(enumerate, [title, ["", *NAMES, totals[0]], *rows, [], ["Source: customs"]]))
            )
            cells.to_excel(book, sheet_name=str(2001 + at), header=False, index=False)
    check(read(tmp_path / "a.xlsx"))
    if totals[0] == "Total":
        assert_array_equal(read(tmp_path / "a.xlsx", drop="Total").values, LAYERS)


@pytest.mark.parametrize("first", ["?,1,2", "-,NA,NA"])
def test_a_row_with_words_is_not_taken_for_the_header_of_a_matrix(tmp_path, first):
    for year in (2001, 2002):
        (tmp_path / f"{year}.csv").write_text(f",a,b,c\na,{first}\nb,1,0,3\nc,2,3,0\n")
    assert read(tmp_path, directed="keep").nodes == ["a", "b", "c"]


def test_rows_with_a_blank_node(tmp_path, read_text):
    rows = pd.concat([TIES, TIES[:2].assign(source=None), TIES[:1].assign(target=" ", year=1990)])
    with pytest.raises(InputError, match="--blank-nodes drop"):
        read(rows)
    check(network := read(rows, blank_nodes="drop"))
    assert "Left out 3 rows with a blank node." in network.notes
    check(read_text(rows.to_csv(index=False), blank_nodes="drop"))
    for year, part in rows[rows["year"] > 2000].groupby("year"):
        part.drop(columns="year").to_csv(tmp_path / f"wave_{year}.csv", index=False)
    check(read(tmp_path / "wave_*.csv", blank_nodes="drop"))


def test_a_crowd_is_counted_at_both_ends():
    ids = np.arange(100_000)
    with pytest.raises(InputError, match="200,000 nodes"):
        read(pd.DataFrame({"time": 1, "source": 2 * ids, "target": 2 * ids + 1}), sparse=False)


@pytest.mark.parametrize("group", ["", ' yfiles.foldertype="group"'])
def test_nested_graphml(read_text, group):
    def edge(one, other):
        return f'<edge source="{one}" target="{other}"><data key="t">1</data></edge>'

    inner = f'<node id="c"><graph><node id="d"/><node id="lone"/>{edge("c", "d")}</graph></node>'
    text = (
        '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
        '<key id="t" for="edge" attr.name="time" attr.type="int"/><graph edgedefault="undirected">'
        f'<node id="a"/><node id="b"{group}><graph>{inner}</graph></node>{edge("a", "d")}</graph></graphml>'
    )
    network = read_text(text, "a.graphml")
    assert (network.nodes, network.layer_weights.tolist()) == (["a", "b", "c", "d", "lone"], [2])
    assert (
        "first of the file's graphs"
        in read_text(text.replace("</graphml>", "<graph/></graphml>"), "a.graphml").warnings[0]
    )


def test_a_graph_file_too_large_to_parse_is_refused_unparsed(read_text, monkeypatch):
    monkeypatch.setattr(files, "memory_limit", lambda: 10_000)
    for suffix in (".graphml", ".gexf", ".gml", ".paj"):
        with pytest.raises(InputError, match="too little memory"):
            read_text("x" * 1000, "a" + suffix)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
def test_a_reader_that_fills_the_memory_is_refused_in_one_line(tmp_path):
    (tmp_path / "a.gml").touch()
    script = """if True:
        import resource, sys
        from hmtm_jax.cli import main
        from hmtm_jax.data.sources import files
        def fill(*_):
            size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (size + 10**7,) * 2)
            held = None
            while True:
                held = (held, str(id(held)) * 9)
        files._GRAPH_READERS[".gml"] = fill
        sys.exit(main())"""
    done = subprocess.run(
        [sys.executable, "-c", script, "inspect", tmp_path / "a.gml"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.count("\n")) == (2, 1) and "Memory ran out" in done.stderr, (
        done.stderr
    )
