"""Codes for missing, ties that last, and roles that take several columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hmtm_jax import InputError, Network, read
from tests.data.test_edges import said, table

RANDOM = np.random.default_rng(0)
FLOWS = RANDOM.lognormal(5, 2, 400).round(2).tolist()


def weighted(weights):
    return table(*[(at, "a", "b", weight) for at, weight in enumerate(weights)])


def as_array(weights):
    return np.array([[[0, weight], [weight, 0]] for weight in weights], dtype=np.float32)


@pytest.mark.parametrize("form", [weighted, as_array])
@pytest.mark.parametrize(
    ("real", "codes"),
    [
        (FLOWS, [-9]),
        (FLOWS, [-99, -88]),
        (FLOWS, [-1]),
        (FLOWS, [999]),
        ([0, 1, 1, 0], [9, 10, 11]),
        ([0, 1, 2, 3, 4], [9]),
        ([-1, 0, 1, 0.5], [-9]),
        ([1, 5, 12, 30, 7], [9999]),
    ],
)
def test_codes_are_pointed_out_and_hidden_only_on_request(form, real, codes):
    data = form(real + codes * 10)
    kept = read(data)
    assert kept.missing_share == 0 and f"missing={codes}" in kept.warnings[0]
    hidden = read(data, missing=codes)
    assert_array_equal(np.isnan(hidden.values[:, 0, 1]), [False] * len(real) + [True] * 10 * len(codes))
    assert not hidden.warnings and not read(data, missing="none").warnings


@pytest.mark.parametrize(
    "weights",
    [list(range(-10, 11)) * 3, [-1, 0, 1] * 9, list(range(1200)), RANDOM.poisson(3, 500), [0, 10] * 9, FLOWS],
)
def test_real_weights_draw_no_warning(weights):
    assert not read(weighted(weights)).warnings


def test_codes_in_words_and_in_a_network(read_text):
    assert read_text("t,i,j,w\n1,a,b,?\n2,a,b,-9\n3,a,b,1\n", missing=["?", "-9"]).missing_share == 2 / 3
    assert read(Network(as_array([1, -9, 2])), missing=-9).missing_share == 1 / 3


@pytest.mark.parametrize("every", [None, 1, 5, "decade"])
def test_spells_agree_with_a_loop(every):
    start = RANDOM.integers(1950, 1990, 60)
    end = np.where(RANDOM.random(60) < 0.2, np.nan, start + RANDOM.integers(0, 15, 60))
    rows = pd.DataFrame(
        {"i": RANDOM.integers(4, size=60), "j": RANDOM.integers(4, 8, 60), "begin": start, "end": end}
    )
    network = read(rows, time="begin", until="end", every=every, start=1960, end=2019)
    width = {None: 1, "decade": 10}.get(every, every)
    assert network.times == list(range(1960, 2020, width))
    assert network.layer_weights.tolist() == [
        ((start < time + width) & ~(end < time)).sum() for time in network.times
    ]


@pytest.mark.parametrize(
    ("rows", "options", "totals"),
    [
        ("1,2\n5,5", {}, [1, 1, 0, 0, 1]),
        ("1,2\n5,5", {"empty": "drop"}, [1, 1, 1]),
        (",2001\n2002,9999\n2003,present\n2000,NA", {}, [2, 2, 2, 3]),
        ("2000,-9\n2001,2002", {"missing": -9}, [1, 2, 2]),
        ("2020-01-31,2020-03-01\n2020-02-10,9999-12-31", {"every": "month"}, [1, 2, 2]),
        ("01/02/2020,25/03/2020\n05/03/2020,", {"every": "month"}, [1, 2]),
        ("2020-01-01,2020-01-01", {"every": "12h"}, [1, 1]),
        ("2020-11,2021-01\n2020-12,2020-12", {}, [1, 2, 1]),
        ("202011,202101\n202012,202012", {}, [1, 2, 1]),
        ("2020-02,2020-02", {"every": "day"}, [1] * 29),
        ("wave 1,wave 3\nwave 2,", {}, [1, 2, 2]),
        ("2009-10,2012-13\n2010-11,2011-12", {}, [1, 2, 2, 1]),
    ],
)
def test_ends_of_every_form(read_text, rows, options, totals):
    text = "i,j,start,end\n" + "".join(f"a,b,{row}\n" for row in rows.split("\n"))
    assert read_text(text, time="start", until="end", **options).layer_weights.tolist() == totals


def test_bad_spells_are_refused(read_text):
    with pytest.raises(InputError, match=r"line 3.*before its start.*--missing"):
        read_text("i,j,start,end\na,b,1,2\na,b,5,-9\n", time="start", until="end")
    with pytest.raises(InputError, match="--every month"):
        read_text("i,j,start,end\na,b,2001-01-05,2012-03-09\n", time="start", until="end")


def test_spells_with_a_column_for_each_part_of_the_date(read_text):
    text = (
        "ccode1,ccode2,st_day,st_month,st_year,end_day,end_month,end_year\n"
        "2,20,5,11,1949,1,1,1951\n2,40,9,3,1950,,,\n"
    )
    assert "--until end_year)" in read_text(text, time="st_year").warnings[0]
    parts = {"time": "st_day,st_month,st_year", "until": ["end_year", "end_month", "end_day"]}
    assert read_text(text, every="year", **parts).layer_weights.tolist() == [1, 2, 2]
    assert read_text(text, every="year", **parts | {"time": "st_year"}).layer_weights.tolist() == [1, 2, 2]
    assert not read_text("i,j,year,st_year,end_year\na,b,1950,1949,1951\n").warnings
    assert not read_text("sender,receiver,time,gender,weekend\na,b,1,f,0\n").warnings


@pytest.mark.parametrize(
    ("names", "cells", "time"),
    [
        ("day,month,year", "31,1,2020", "2020-01-31"),
        ("Year,Month", "2020,March", "2020-03-01"),
        ("year,month", "2020,2020-03", "2020-03-01"),
        ("year,quarter", "2020,Q3", "2020-07-01"),
        ("year,quarter,month", "2020,3,8", "2020-08-01"),
        ("year,week", "2021,1", "2021-01-04"),
        ("year,week", "2020,1", "2019-12-30"),
        ("year,month,day,hour", "2020,2,29,13", "2020-02-29 13:00"),
        ("date,time", "31/01/2020,13:05", "2020-01-31 13:05"),
    ],
)
def test_a_time_in_several_columns(read_text, names, cells, time):
    assert read_text(f"from,to,{names}\na,b,{cells}\n").times == [pd.Timestamp(time)]


@pytest.mark.parametrize("cells", ["2021,13,1", "2021,2,29", ",1,1"])
def test_parts_that_make_no_date_are_refused(read_text, cells):
    with pytest.raises(InputError, match="line 3"):
        read_text(f"from,to,year,month,day\na,b,2020,1,1\na,b,{cells}\n")


def test_two_flows_are_added_or_are_the_two_directions():
    rows = pd.DataFrame(
        {"year": 1, "i": ["a", "b"], "j": ["b", "c"], "out": [100, 1], "in": [120, 5]}
    ).astype({"out": "i1", "in": "i1"})
    for directed, expected in (("auto", [220, 6]), ("mean", [110, 3]), ("min", [100, 1]), ("keep", [120, 1])):
        assert read(rows, weight="out,in", directed=directed).values[0, 1, [0, 2]].tolist() == expected
    both = pd.concat([rows, rows.rename(columns={"i": "j", "j": "i", "out": "in", "in": "out"})])
    assert read(both, weight="out,in").layer_weights == [226]
    assert "counted twice" in read(both, weight="out,in", directed="keep").warnings[0]


@pytest.mark.parametrize(
    ("header", "options", "times"),
    [
        ("ccode1,ccode2,2001,2002", {}, [2001, 2002]),
        ("reporter,partner,2001,2002", {"source": 0, "target": 1}, [2001, 2002]),
        ("from,to,X2001,X2002", {}, [2001, 2002]),
        ("from,to,wave1,wave2", {}, [1, 2]),
        ("from,to,1,2", {}, [1, 2]),
        ("from,to,Dec,Jan", {}, ["Dec", "Jan"]),
        ("from,to,2001,2002", {"weight": [2001, 2002]}, [2001, 2002]),
        ("from,to,2020-01,2020-02", {}, list(pd.to_datetime(["2020-01", "2020-02"]))),
        ("from,to,2011-12,2012-13", {}, ["2011-12", "2012-13"]),
    ],
)
@pytest.mark.parametrize("ids", ["123", "abc"])
def test_a_column_for_each_period(read_text, header, options, times, ids):
    network = read_text("Trade\n" + header + "\n{0},{1},4,\n{0},{2},5,6\n".format(*ids), **options)
    assert (network.times, network.layer_weights.tolist(), network.missing_share) == (times, [9, 6], 1 / 6)
    assert said(network, "holds a period's weights")


def test_numbered_columns_are_not_always_periods(read_text):
    text = "from,to,in_2001,in_2002,out_2001,out_2002\na,b,1,2,3,4\n"
    with pytest.raises(InputError, match=r"in, out.*--weight"):
        read_text(text)
    assert read_text(text, weight="out").layer_weights.tolist() == [3, 4]
    with pytest.raises(InputError, match="holds the time"):
        read_text("from,to,flow1,flow2\na,b,1,2\n")
