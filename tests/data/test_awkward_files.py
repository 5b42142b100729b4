"""Small invented files, each of which copies a habit of real ones."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hmtm_jax import InputError, read

FOLDER = Path(__file__).parent / "awkward"
TREES = ["Ash", "Birch", "Cedar"]
NUMBERED = ["n00", "n01", "n02", "n03"]
SPELLS = {"time": "onset", "until": "terminus"}
CLICKS = {"time": "timestamp", "source": "user_id", "target": "item_id"}
SPRING = list(pd.to_datetime(["2021-03-01", "2021-04-01", "2021-05-01"]))


def months(*texts):
    return list(pd.to_datetime(list(texts)))


@pytest.mark.parametrize(
    ("name", "options", "nodes", "times", "totals"),
    [
        ("missing-codes/trade.csv", {"weight": "flow1", "missing": [-9]}, [1, 2, 3], [2001, 2002], [5.5, 9]),
        ("missing-codes/trade.csv", {"weight": "flow1,flow2", "missing": -9}, [1, 2, 3], None, [8.5, 18]),
        ("missing-codes/waves.rds", {"missing": ["10"]}, TREES, ["w1", "w2", "w3"], [2, 1, 2]),
        ("spells/ties.csv", {"time": "start", "until": "end"}, TREES, [2001, 2002, 2003, 2004], [1, 2, 2, 2]),
        ("two-mode/out.visits", {"source": 0, "target": 1, "weight": 2, "time": 3}, [1, 2], [1, 2], [2, 2]),
        ("two-mode", {}, [1, 2], [1, 2], [2, 2]),
        ("r-posixct-zone/ties.rds", {"every": "year"}, TREES, months("2020", "2021"), [2, 2]),
        ("r-integer64/weights.rds", {}, TREES, [2001, 2002], [7e9, 18e9]),
        ("r-haven-labelled/ties.rds", {}, TREES, [2001, 2002], [3, 12]),
        ("stata-one-end-labelled/ties.dta", {}, TREES, [2001, 2002], [3, 12]),
        ("nan-triangle/upper.npy", {"directed": "sum"}, [0, 1, 2], None, [6, 15]),
        ("nan-triangle/upper.npy", {"directed": "mean"}, [0, 1, 2], None, [6, 15]),
        ("year-and-month/ties.csv", {}, TREES, months("2019-12", "2020-01", "2020-12"), [1, 1, 1]),
        ("na-node/ties.csv", {"drop": "NA"}, [*TREES, "Dale"], [1, 2], [1, 1]),
        ("id-spellings/r-scientific.csv", {}, [5, 99999, 100000], [1, 2], [2, 1]),
        ("mtx-size-line/ties.mtx", {"source": 0, "target": 1, "time": 2}, [1, 2, 3], [1, 2], [2, 2]),
        ("wide-years/ties.csv", {}, TREES, [2001, 2002, 2003], [12, 15, 18]),
        (
            "numeric-dates/minutes.csv",
            {"every": "month"},
            TREES,
            months("2020-01", "2020-02", "2020-03"),
            [1, 1, 1],
        ),
        ("numeric-dates/year-dot-month.csv", {}, TREES, months("2020-01", "2020-02", "2020-10"), [1, 1, 1]),
        ("summer-time/ties.csv", {"every": "month"}, TREES, SPRING, [1, 1, 1]),
        ("season-labels/early.csv", {}, TREES, ["2009-10", "2010-11", "2011-12"], [1, 1, 1]),
        ("season-labels/late.csv", {}, TREES, ["2011-12", "2012-13", "2013-14"], [1, 1, 1]),
        ("one-table-per-period/folder", {}, TREES, [2001, 2002], [6, 15]),
        ("one-table-per-period/folder/*.csv", {}, TREES, [2001, 2002], [6, 15]),
        ("one-table-per-period/matrix-sheets.xlsx", {}, TREES, [2001, 2002], [6, 15]),
        ("one-table-per-period/waves.rda", {}, TREES, [1, 2], [6, 15]),
        ("one-table-per-period/waves.rda", {"variable": "w1,w2"}, TREES, ["w1", "w2"], [6, 15]),
        ("r-graph-lists/networks.rda", {"variable": "nets"}, TREES, [2001, 2002], [2, 3]),
        ("r-graph-lists/igraphs.rds", {}, TREES, [2001, 2002], [2, 3]),
        ("r-graph-lists/sparse.rds", {"variable": "nets"}, TREES, [2001, 2002], [2, 3]),
        ("r-nested-array/study.rda", {"variable": "Y"}, TREES, [2001, 2002], [6, 15]),
        ("r-nested-array/study.rda", {"variable": "study$Y"}, TREES, [2001, 2002], [6, 15]),
        ("mat-struct/study.mat", {}, [0, 1, 2], [0, 1], [6, 15]),
        ("r-dimnames/same-axis-name.rds", {}, TREES, [2001, 2002], [6, 15]),
        ("r-edge-matrix/ties.rds", {}, [1, 2, 3], [1, 2], [2, 2]),
        ("changing-node-sets/grow.rds", {}, TREES, [2001, 2002], [1, 15]),
        ("half-open-spells/spells.csv", SPELLS | {"until_exclusive": True}, [1, 2, 3], None, [1, 2, 1, 2]),
        (
            "half-open-spells/spells.csv",
            SPELLS | {"until_exclusive": False},
            [1, 2, 3],
            None,
            [1, 2, 3, 2, 2],
        ),
        ("user-item/clicks.csv", CLICKS | {"two_mode": True}, [0, 1, 2], [1, 2, 3], [3, 2, 2]),
        ("short-header/events.csv", CLICKS | {"every": 10, "two_mode": True}, [0, 1, 2], None, [3, 2, 2]),
        ("networkx-edgelist/snap", {"source": 0, "target": 1}, [0, 1, 2, 3], [1, 2, 3], [7, 11, 11]),
        ("networkx-edgelist/snap", {}, [0, 1, 2, 3], [1, 2, 3], [7, 11, 11]),
        ("gephi-timeset/edges.csv", {}, [1, 2, 3, 4], [2010, 2011, 2012], [2, 3, 3]),
        ("parquet-dataset/ties", {}, NUMBERED, months("2021-01", "2021-02", "2021-03"), [7, 11, 11]),
        ("ucinet-dl/waves", {}, ["oak", "elm", "fir", "ash"], [1, 2, 3], [7, 11, 11]),
        ("slow-refusal/waves.dl", {"directed": "keep"}, list(range(32)), [0, 1, 2], [2013, 1958, 1928]),
        ("records/ties.ndjson", {}, NUMBERED, [2001, 2002, 2003], [7, 11, 11]),
        ("coo-list/layers", {}, [0, 1, 2, 3], [1, 2, 3], [7, 11, 11]),
    ],
)
def test_the_right_values_and_no_warning(name, options, nodes, times, totals):
    network = read(FOLDER / name, **options)
    assert (network.nodes, network.layer_weights.tolist(), network.warnings) == (nodes, totals, ())
    assert times is None or network.times == times


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("missing-codes/trade.csv", {"weight": "flow1"}, "--missing=-9"),
        ("missing-codes/waves.rds", {}, "--missing=10"),
        ("spells/ties.csv", {"time": "start"}, "--until end"),
        ("year-and-month/ties.csv", {"time": "month"}, "--time year,month"),
        ("na-node/ties.csv", {}, "--drop NA"),
        ("id-spellings/padded.csv", {}, "'002' and '2'"),
        ("example-order/ties.txt", {}, "--time 2 --source 0 --target 1"),
        ("half-open-spells/spells.csv", SPELLS, "--until-exclusive"),
        ("add-remove-events/stream.txt", {"source": 0, "target": 1, "time": 3}, "additions and removals"),
        ("user-item/clicks.csv", CLICKS, "--two-mode"),
        ("node-time-series/signals.csv", {"source": "oak", "target": "elm", "every": "month"}, "--signals"),
    ],
)
def test_a_doubt_draws_a_warning_with_its_remedy(name, options, words):
    (warning,) = read(FOLDER / name, **options).warnings
    assert words in warning


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("half-open-spells/spells.csv", "example --time onset --until terminus .* --until-exclusive"),
        ("user-item/clicks.csv", "^(?!.*example).*--two-mode"),
        ("short-header/events.csv", "^(?!.*example).*'user_id'.*--two-mode"),
        ("node-time-series/signals.csv", "^(?!.*example).*--signals"),
    ],
)
def test_a_refusal_leads_to_the_right_reading(name, words):
    with pytest.raises(InputError, match=words):
        read(FOLDER / name)


def test_signals_and_the_matrices_that_pandas_made_of_them():
    stacked = read(FOLDER / "stacked-matrices/corr.csv")
    np.testing.assert_allclose(stacked.layer_weights, [-0.09, -0.53, -0.74])
    signals = read(FOLDER / "node-time-series/signals.csv", signals="correlation", every="month")
    np.testing.assert_allclose(signals.select(stacked.nodes).values, stacked.values, atol=0.005)
    assert (signals.times, signals.warnings, stacked.warnings) == (stacked.times, (), ())


def test_what_the_totals_do_not_show():
    trade = read(FOLDER / "missing-codes/trade.csv", weight="flow1", missing=[-9])
    assert np.isnan(trade.values).sum(axis=(1, 2)).tolist() == [2, 0]
    flows = read(FOLDER / "missing-codes/trade.csv", weight=["flow1", "flow2"], missing=-9, directed="keep")
    np.testing.assert_array_equal(flows.values[1], [[0, 6, 2], [4, 0, 1], [np.nan, 7, 0]])
    assert read(FOLDER / "two-mode/out.visits").column_nodes == [1, 2, 3]
    assert np.isnan(read(FOLDER / "changing-node-sets/grow.rds").values[:, 2, :2]).tolist() == [
        [True] * 2,
        [False] * 2,
    ]
    guessed = read(FOLDER / "example-order/ties.txt")
    assert (guessed.nodes, guessed.times) == ([1, 2, 3], [10, 20])
    assert "--date-format %Y-%m" in " ".join(read(FOLDER / "season-labels/early.csv").notes)
    assert read(FOLDER / "season-labels/early.csv", date_format="%Y-%m").times[0] == pd.Timestamp("2009-10")
