"""One table, saved in the ways that people save tables."""

import bz2
import gzip
import re

import pandas as pd
import pytest

from hmtm_jax import InputError

HEADER = "year,source,target,weight\n"
BODY = "1999,NA,007,1.5\n1999,Côte d'Ivoire,NA,2\n2000,007,Côte d'Ivoire,1250.25\n"
TABLE = HEADER + BODY
COLUMNS = {"time": 0, "source": 1, "target": 2, "weight": 3}
SPACED = TABLE.replace("Côte d'Ivoire", '"Côte d\'Ivoire"')

FORMS = {
    "plain": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "UTF-16": TABLE.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": TABLE.encode("utf-16-be"),
    "Windows-1252": TABLE.encode("cp1252"),
    "decomposed accent": TABLE.replace("ô", "o\u0302", 1),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "grouped digits": TABLE.replace(",", ";").replace(".", ",").replace("1250", "1.250"),
    "separator hint": "sep=|\n" + TABLE.replace(",", "|"),
    "CRLF": TABLE.replace("\n", "\r\n"),
    "CR": TABLE.replace("\n", "\r"),
    "no last newline": TABLE.rstrip(),
    "blank lines": "\n" + TABLE.replace("\n", "\n\n  \n"),
    "empty rows": TABLE + ",,,\n",
    "rows of spaces": TABLE + " , , , \n",
    "comments": '# a 5" disk, kept, by, us\n' + TABLE.replace("2000", '% "so\n#1998,a,b,1\n2000'),
    "commented header": "# " + TABLE,
    "title": "Trade ties, by year, in tons\nExported 2024-01-01\n\n" + TABLE,
    "padded title": "Trade ties,,,\nYear,2020,,\n,,,\n" + TABLE,
    "header case and spaces": " Year , SOURCE,Target ,WEIGHT\n" + BODY,
    "spaces around cells": SPACED.replace(",", " , "),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', TABLE),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "whitespace": "2020 trade in tons\n" + SPACED.replace(",", "  \t ").replace("year  \t ", "year "),
    "R row numbers": HEADER + "".join(f"{at},{line}\n" for at, line in enumerate(BODY.splitlines(), 1)),
    "gzip": gzip.compress(TABLE.encode()),
    "bzip2": bz2.compress(TABLE.encode()),
}


def assert_is_the_table(network):
    assert network.nodes == ["007", "Côte d'Ivoire", "NA"]
    assert network.times == [1999, 2000]
    assert network.values.tolist() == [
        [[0, 0, 1.5], [0, 0, 2], [1.5, 2, 0]],
        [[0, 1250.25, 0], [1250.25, 0, 0], [0, 0, 0]],
    ]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_network(read_text, form):
    assert_is_the_table(read_text(FORMS[form]))


@pytest.mark.parametrize(
    "top", ["", "Trade ties\n", "# note\n", "when,who,whom,tons\n", "Trade,,,\na,b,c,d\n"]
)
def test_a_header_is_detected_whatever_its_names(read_text, top):
    assert_is_the_table(read_text(top + BODY, **COLUMNS))


def test_aligned_columns(read_text):
    network = read_text("   1  10   2 \r\n\t2   2  300\r\n  10 300  10\r\n", time=0, source=1, target=2)
    assert (network.times, network.nodes) == ([1, 2, 10], [2, 10, 300])


def test_padded_ids_stay_distinct_from_plain_ones(read_text):
    assert read_text("t,i,j\n" + "1,1,2\n" * 20 + "1,01,2\n").nodes == ["01", "1", "2"]


def test_ids_saved_as_floats(read_text):
    assert read_text("t,i,j\n1,1,2.0\n1,2,10.0\n").nodes == [1, 2, 10]


def test_a_point_that_may_group_thousands_is_pointed_out(read_text):
    text = "t\ti\tj\tw\n1\ta\tb\t1.710\n2\ta\tb\t12\n"
    assert "'1.710'" in read_text(text).warnings[0]
    assert read_text(text, decimal=",").layer_weights.tolist() == [1710, 12]


def test_a_node_may_start_like_a_comment(read_text):
    network = read_text("from,to,day\n#rstats,#python,1\n# not, a, row\nann,#rstats,2\n#python,ann,2\n")
    assert network.layer_weights.tolist() == [1, 2]
    assert "Skipped 1 comment line." in network.notes


def test_a_quoted_cell_may_hold_lines(read_text):
    text = 'day,from,to,body\n1,a,b,"one\n# two\n"\n2,a,b,x\n'
    assert read_text(text).layer_weights.tolist() == [1, 1]
    with pytest.raises(InputError, match="line 6"):
        read_text(text + "x,a,b,x\n")


def test_names_that_look_alike_are_pointed_out(read_text):
    network = read_text("t,i,j\n1,Peru,Chad\n2,PERU,Chad\n")
    assert network.n_nodes == 3
    assert "'PERU' and 'Peru'" in network.warnings[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("19x9,a,b,1", "'19x9' is not a number"),
        (",a,b,1", "gives no time"),
        ("#N/A,a,b,1", "gives no time"),
        ("1999,,b,1", "names no node"),
        ("1999,a,b,many", "'many' is not a number"),
        ("1999,a,b,inf", "infinite"),
        ("1999,a", "2 cells where 4"),
        ("1999,a,b,0,5", "5 cells where 4"),
        ('1999,"a,b,1', "quotation mark"),
        ('1999,a,b,"1,5"', "is not a number"),
    ],
)
@pytest.mark.parametrize("above", [0, 300])
def test_a_bad_cell_is_reported_with_its_line(read_text, row, message, above):
    text = "Title\n" + HEADER + "\n# note\n" + "1999,a,b,1\n" * above + row + "\n" + BODY
    with pytest.raises(InputError, match=f"line {5 + above}\\b.*{message}"):
        read_text(text)


def test_a_bad_first_row_is_not_taken_for_a_header(read_text):
    with pytest.raises(InputError, match="line 1,"):
        read_text("19x9,NA,007,?\n" + BODY, **COLUMNS)


def test_an_open_quote_in_an_unused_column_swallows_no_rows(read_text):
    with pytest.raises(InputError, match=r"line 2.*quotation"):
        read_text('t,i,j,remark\n1,a,b,"oops\n2,a,b,fine\n3,a,b,fine\n')


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2,3\n2,3,1\n3,1,2\n2,1,3\n", {}, "no header.*--time"),
        ("when,who,whom\n1,a,b\n", {}, "0: 'when'.*--source"),
        ("year,month,wave,i,j\n1,1,1,a,b\n", {}, "'wave' or 'year,month'"),
        (TABLE, {"time": "date"}, "no column 'date'"),
        (TABLE, {"time": 4}, "from 0 to 3"),
        (TABLE, {"source": 1, "target": 1}, "One column"),
        (HEADER, {}, "no rows"),
        (HEADER + "1,a,b,\n2,a,b,NA\n", {}, "gives no weight"),
        ("", {}, "empty"),
        ("a,b\nb,c\n", {}, "at least 3 columns"),
        (b"\x00\x01\x02\x03\xff" * 20, {}, "not text"),
        (TABLE.encode() + TABLE.encode("cp1252"), {}, "line 7.*encoding"),
        (gzip.compress(TABLE.encode(), mtime=0)[:-12], {}, "could not be read"),
        ('t,i,j,w\n1,a,b,"1,234"\n2,a,b,5\n', {}, "ambiguous.*--decimal"),
        ("t;i;j;w\n1;a;b;1.234\n2;a;b;5\n", {}, "ambiguous.*--decimal"),
    ],
)
def test_unclear_tables_are_refused(read_text, text, options, message):
    with pytest.raises(InputError, match=message):
        read_text(text, **options)


def test_options_settle_what_is_unclear(read_text):
    text = 't,i,j,w\n1,a,b,"1,234"\n'
    assert read_text(text, decimal=".").layer_weights == [1234]
    assert read_text(text, decimal=",").layer_weights == [1.234]
    assert read_text(text, weight="none").layer_weights == [1]
    assert read_text("t,i,j\n1,Киев,b\n".encode("cp1251"), encoding="cp1251").nodes == ["b", "Киев"]
    assert read_text("0,1,2\n5,6,7\n", header=True, time=0, source=1, target=2).times == [5]


MOMENTS = pd.to_datetime(["2020-12-31 23:05", "2020-02-03 00:00", "2021-01-02 12:30"])


def dated(cells):
    return "time,from,to\n" + "".join(f'"{cell}",a,b\n' for cell in cells)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S+09:00", "%Y-%m-%d %H:%M:%S,000"),
        *("%Y/%m/%d %H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y, %H:%M", "%d/%m/%y %H:%M"),
        *("%b %d, %Y %H:%M", "%d %B %Y %H:%M", "%a, %d %b %Y %H:%M:%S GMT", "%Y%m%dT%H%M%S"),
    ],
)
def test_spellings_of_timestamps(read_text, spelling):
    assert read_text(dated(MOMENTS.strftime(spelling))).times == sorted(MOMENTS)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d.%m.%Y", "%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%Y%m%d"])
def test_spellings_of_dates(read_text, spelling):
    assert read_text(dated(MOMENTS.strftime(spelling)), every="day").times == sorted(MOMENTS.normalize())


@pytest.mark.parametrize(
    "cells", [("2020Q4", "2020-Q2"), ("Oct 2020", "Apr 2020"), ("10/2020", "4/2020"), ("2020-10", "2020m4")]
)
def test_spellings_of_periods(read_text, cells):
    assert read_text(dated(cells)).times == [pd.Timestamp("2020-04-01"), pd.Timestamp("2020-10-01")]


def test_several_zones_are_put_in_utc(read_text):
    network = read_text(dated(["2020-01-01T12:00+05:30", "2020-01-01T02:00-0800"]))
    assert network.times == [pd.Timestamp("2020-01-01 06:30"), pd.Timestamp("2020-01-01 10:00")]


def test_ambiguous_dates_name_the_option(read_text):
    text = dated(["03/04/2020", "05/04/2020"])
    with pytest.raises(InputError, match=r"03/04/2020.*ambiguous.*--date-format %d/%m/%Y"):
        read_text(text)
    assert read_text(text, date_format="%d/%m/%Y").times[1] == pd.Timestamp("2020-04-05")
    with pytest.raises(InputError, match=r"line 4.*another order"):
        read_text(dated(["13/04/2020", "14/04/2020", "04/15/2020"]))


@pytest.mark.parametrize("cell", ["2020-02-30", "2020-13-01", "now", "March", "12", "2020-01-01 25:00", ""])
def test_a_bad_date_is_not_mended(read_text, cell):
    with pytest.raises(InputError, match="line 4"):
        read_text(dated(["2020-01-01", "2020-01-02", cell]))


def test_other_times_are_in_order_too(read_text):
    assert read_text(dated(["wave 10", "wave 9"])).times == ["wave 9", "wave 10"]
    assert read_text(dated(["10:00", "9:30"])).times == [34200, 36000]


@pytest.mark.parametrize(
    "cells",
    [
        ("1999/00", "2000/01", "2012/13"),
        ("1990-1994", "1995-1999", "2000-2009"),
        ("1990\u201394", "1995\u201399"),
        ("2001-2002", "2002-2003"),
        ("Fall 2019", "Winter 2019-20", "Spring 2020", "2020 Summer"),
        ("FY9", "FY10"),
    ],
)
def test_seasons_and_ranges_are_labelled_as_typed(read_text, cells):
    assert read_text(dated(cells[::-1])).times == list(cells)


def test_months_are_not_taken_for_seasons(read_text):
    for cells in (("2009-10", "2009-11"), ("2009-06", "2010-06"), ("2009-10",)):
        assert read_text(dated(cells)).times == list(pd.to_datetime(cells))
    assert read_text(dated(["2020.25", "2020.5"])).times == [2020.25, 2020.5]
    assert "one number" in read_text(dated(["2020.1", "2020.10", "2020.52"])).warnings[0]


@pytest.mark.parametrize(
    "spelling", ["%Y%m", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%Y%m%d_%H%M", "%Y%m%d %H%M%S", "%Y.%m"]
)
def test_compact_stamps(read_text, spelling):
    months = read_text(dated(MOMENTS.strftime(spelling)), every="month").times
    assert months == sorted(MOMENTS.to_period("M").start_time)


@pytest.mark.parametrize("zone", ["Europe/London", "America/New_York", "Australia/Sydney"])
def test_one_place_keeps_its_clock_across_summer_time(read_text, zone):
    days = pd.date_range("2020-01-01", "2021-12-31", freq="5D")
    assert read_text(dated(days.tz_localize(zone))).times == list(days)


def test_two_places_an_hour_apart_are_put_in_utc(read_text):
    cells = [f"2020-01-0{day}T12:00+0{day % 2}:00" for day in range(1, 5)]
    assert [time.hour for time in read_text(dated(cells)).times] == [11, 12, 11, 12]
