"""What is done about time, repeats, directions and absent nodes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hmtm_jax import InputError, read


def table(*rows):
    return pd.DataFrame(rows, columns=["time", "source", "target", "weight"][: len(rows[0])])


def at_times(times):
    return table(*[(time, "a", "b") for time in times])


def said(network, words):
    return any(words in note for note in network.notes)


@pytest.mark.parametrize(
    ("times", "options", "labels"),
    [
        ([10, 9, 100], {}, [9, 10, 100]),
        ([1799, 1800, -1], {"every": 1800}, [-1800, 0, 1800]),
        ([0.3, 0.25, 0.7], {"every": 0.1}, [0.2, 0.3, 0.7]),
        ([1946, 1951], {"every": "5 years"}, [1945, 1950]),
        ([31220, 36000], {"every": "30min"}, [30600, 36000]),
        ([1e9, 1.1e9], {"every": "month"}, ["2001-09-01", "2004-11-01"]),
        ([1e12, 1.1e12], {"every": "quarter"}, ["2001-07-01", "2004-10-01"]),
        ([43831.5, 43833], {"every": "D", "time_unit": "excel"}, ["2020-01-01", "2020-01-03"]),
        (["2020-01-05", "2020-01-06"], {"every": "week"}, ["2019-12-30", "2020-01-06"]),
        (["1959-12-31", "1966-01-01"], {"every": "decade"}, ["1950-01-01", "1960-01-01"]),
        ([202001, 202012], {"date_format": "%Y%m"}, ["2020-01-01", "2020-12-01"]),
        (pd.to_datetime(["2020-01-01 01:00+09:00"]), {"every": "day"}, ["2020-01-01"]),
        (pd.period_range("2020-01", periods=2, freq="M"), {}, ["2020-01-01", "2020-02-01"]),
        ([1e9, 1.1e9], {"every": 10**7, "start": "2003-01-01"}, [1_100_000_000]),
    ],
)
def test_layers_are_labelled_by_their_start(times, options, labels):
    expected = [pd.Timestamp(label) if isinstance(label, str) else label for label in labels]
    assert read(at_times(times), **options).times == expected


@pytest.mark.parametrize(
    ("times", "every"), [(["2020-01-01"], 7), ([1, 2], "month"), ([43831, 43900], "week")]
)
def test_a_width_that_does_not_suit_the_times_is_refused(times, every):
    with pytest.raises(InputError, match="--every"):
        read(at_times(times), every=every)


def test_periods_with_no_rows():
    rows = at_times([1990, 1992, 1996])
    assert read(rows).times == [1990, 1992, 1996]
    assert said(read(rows), "No rows fall in 1 period")
    assert read(rows, empty="zero").values[:, 0, 1].tolist() == [1, 1, 0, 1]
    assert_array_equal(read(rows, empty="missing").values[:, 0, 1], [1, 1, np.nan, 1])
    assert read(at_times(["2020-01", "2020-02", "2020-04"]), empty="zero").times[2] == pd.Timestamp("2020-03")
    with pytest.raises(InputError, match="1994"):
        read(rows, empty="error")


def test_stray_times_are_pointed_out_and_kept():
    network = read(at_times([1900, *range(2000, 2040), 2999]))
    assert network.n_layers == 42
    assert "--start 2000" in network.warnings[0] and "--end 2039" in network.warnings[1]
    assert not read(at_times([*range(20), *range(500, 520)])).warnings


@pytest.mark.parametrize("repeats", ["sum", "mean", "max", "min", "first", "last"])
@pytest.mark.parametrize("directed", ["auto", "sum", "mean", "max", "min"])
def test_rules_agree_with_pandas(repeats, directed):
    random = np.random.default_rng(1)
    rows = table(
        *zip(*(random.integers(top, size=150) for top in (30, 6, 6)), random.normal(size=150), strict=True)
    )
    network = read(rows, every=10, repeats=repeats, directed=directed)
    rows = rows[rows.source != rows.target].sort_values("time", kind="stable")
    if directed == "auto":
        rows[["source", "target"]] = np.sort(rows[["source", "target"]], axis=1)
    arcs = np.zeros((3, 6, 6))
    for cell, weight in rows.groupby([rows.time // 10, "source", "target"]).weight.agg(repeats).items():
        arcs[cell] = weight
    combine = getattr(np, "sum" if directed == "auto" else directed)
    assert_allclose(network.values, combine([arcs, arcs.transpose(0, 2, 1)], axis=0))
    assert said(network, "self-loops") and said(network, "repeated rows") and said(network, "both directions")


def dyad_years(weight=lambda one, other: one + other):
    pairs = list(itertools.permutations(range(6), 2))
    return table(*[(year, *pair, weight(*pair)) for year in (2000, 2001) for pair in pairs])


@pytest.mark.parametrize("options", [{}, {"every": 5, "repeats": "mean"}, {"directed": "error"}])
def test_a_mirrored_table_is_not_doubled(options):
    network = read(dyad_years(), **options)
    assert network.values[0, 2, 3] == 5
    assert said(network, "counted once") and not network.warnings


def test_mirroring_is_told_from_direction():
    assert read(dyad_years(), weight="none").values.max() == 1
    assert read(dyad_years(), directed="sum").values[0, 2, 3] == 10
    assert read(dyad_years(lambda one, other: one + 1)).values[0, 2, 3] == 7
    assert read(dyad_years(lambda one, other: int((one, other) == (2, 3)))).values[0, 2, 3] == 1
    assert read(table((1, "a", "b"), (2, "b", "a")), every=10).values[0, 0, 1] == 2


def test_a_mirrored_table_with_slips_is_not_doubled_either():
    rows = dyad_years().drop(index=0)
    rows.loc[1, "weight"] = 4
    network = read(rows)
    assert network.values[0, 0, 1:4].tolist() == [1, 3, 3]
    assert "exceptions" in network.warnings[0]


@pytest.mark.parametrize(
    ("option", "message"),
    [("repeats", "row 0.*row 3"), ("self_loops", "row 2"), ("directed", "row 0.*row 1")],
)
def test_rules_can_refuse(option, message):
    rows = table((1, "a", "b", 1), (1, "b", "a", 5), (1, "c", "c", 1), (1, "a", "b", 1))
    with pytest.raises(InputError, match=message):
        read(rows, **{option: "error"})


def test_unobserved_is_not_zero(read_text):
    text = "t,i,j,w\n1,a,b,NA\n1,a,c,0\n2,a,b,\n2,b,c,3\n"
    assert_array_equal(read_text(text).values[:, 0, 1:], [[np.nan, 0], [np.nan, 0]])
    assert_array_equal(read_text(text, unlisted_pairs="missing").values[:, 0, 2], [0, np.nan])
    assert_array_equal(read_text(text, binary=True).values[1, 1], [np.nan, 0, 1])
    assert_allclose(read_text(text, log=True).values[1, 1], [np.nan, 0, np.log(4)])
    with pytest.raises(InputError, match="negative"):
        read(table((1, "a", "b", -1)), log=True)


# c has ties in 1 and 3 and a zero row in 2; d has a tie only in 3.
COMING_AND_GOING = table(
    *[(time, "a", "b", 1) for time in range(5)], (1, "a", "c", 1), (2, "a", "c", 0), (3, "c", "d", 1)
)


def presence(network, node):
    at = network.nodes.index(node)
    return "".join("-" if np.isnan(weight) else "x" for weight in network.values[:, 0, at])


@pytest.mark.parametrize(
    ("rule", "expected"), [("isolated", "-x-x-"), ("outside", "-xxx-"), ("unlisted", "-xxx-")]
)
def test_absence_is_inferred(rule, expected):
    network = read(COMING_AND_GOING, absent=rule)
    assert (presence(network, "c"), presence(network, "d"), presence(network, "b")) == (
        expected,
        "---x-",
        "xxxxx",
    )


@pytest.mark.parametrize(
    ("option", "text"),
    [
        ("present", "node,start,end\nc,1,3\nd,3,\n"),
        ("present", "c 1\nc 2\nc 3\nd 3\nd 4\n"),
        ("absent", "Year;Senator\n0;c\n4;c\n0;d\n1;d\n2;d\n"),
        ("absent", "id,from,to\nc,,0\nc,4,9\nd,NA,2\n"),
    ],
)
def test_absence_from_a_file(tmp_path, option, text):
    (path := tmp_path / "roster.txt").write_text(text)
    network = read(COMING_AND_GOING, **{option: path})
    assert (presence(network, "c"), presence(network, "d")) == ("-xxx-", "---xx")


def test_absence_on_a_network():
    network = read(COMING_AND_GOING)
    assert presence(network.mark_absent(), "c") == "-x-x-"
    hidden = network.mark_absent({"c": (3, None)})
    assert presence(hidden, "c") == "xxx--" and "c in 3" in hidden.warnings[0]
    assert (
        presence(network.mark_absent(present=~np.eye(5, 4, dtype=bool) | [True, False, False, False]), "c")
        == "xx-xx"
    )
    assert network.missing_share == 0
    with pytest.raises(InputError, match="none of the nodes"):
        network.mark_absent({"z": (1, 2)})
    with pytest.raises(InputError, match="before its start"):
        network.mark_absent({"c": (4, 1)})
    with pytest.raises(InputError, match="neither a file"):
        network.mark_absent("isolate")


def test_a_node_is_present_in_the_bin_in_which_it_joins():
    rows = table(*[(f"2020-0{month}-20", "a", "b") for month in (1, 2, 3, 4)], ("2020-02-20", "a", "c"))
    network = read(rows, every="month", present={"c": ("2020-02-15", "2020-03-02")})
    assert presence(network, "c") == "-xx-"


def test_nodes_and_times_are_selected():
    assert read(COMING_AND_GOING, min_active=2).nodes == ["a", "b", "c"]
    assert read(read(COMING_AND_GOING), min_active=2).nodes == ["a", "b", "c"]
    assert read(COMING_AND_GOING, nodes=["c", "a"]).values[:, 0, 1].tolist() == [0, 1, 0, 0, 0]
    early = read(COMING_AND_GOING, end=2)
    assert early.nodes == ["a", "b", "c"] and said(early, "Left out 3 rows")


def test_what_would_not_fit_is_refused_and_the_remedy_works():
    with pytest.raises(InputError, match=r"3,000 layers.*B of memory.*--every"):
        read(at_times(range(3000)))
    with pytest.raises(InputError, match=r"TB of memory"):
        read(at_times([0, 10**12]), every=1, empty="zero")
    ids = np.arange(2, 50_002)
    crowd = pd.concat([table((0, 0, 1), (1, 0, 1)), pd.DataFrame({"time": 0, "source": ids, "target": 0})])
    with pytest.raises(InputError, match=r"50,00. nodes would need 40.0 GB.*--min-active"):
        read(crowd, sparse=False)
    assert read(crowd).sparse
    assert read(crowd, min_active=2).nodes == [0, 1]
