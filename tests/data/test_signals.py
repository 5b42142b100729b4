"""Layers from a signal for each node."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import rdata
import scipy.io
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

from hmtm_jax import InputError, read
from hmtm_jax.cli import main

NAMES = ["oak", "elm", "fir", "ash", "yew"]
RANDOM = np.random.default_rng(0)
SIGNALS = (RANDOM.normal(size=(120, 5)) @ RANDOM.normal(size=(5, 5))).round(4)
DAYS = pd.date_range("2021-01-01", periods=120)
FRAME = pd.DataFrame(SIGNALS, DAYS, NAMES)
DATED = FRAME.rename_axis("date").reset_index()
PRICES = 100 * np.exp(FRAME.cumsum() / 100)
OPTIONS = {"signals": "correlation", "every": 30}


def hollow(layers):
    return np.array([np.where(np.eye(len(layer)), 0, layer) for layer in layers])


def by_numpy(signals=SIGNALS, rows=30, measure=np.corrcoef):
    return hollow([measure(signals[at : at + rows].T) for at in range(0, len(signals) - rows + 1, rows)])


def by_pandas(frame, measure="corr"):
    return hollow([getattr(month, measure)() for _, month in frame.groupby(frame.index.month)])


def said(network):
    return " ".join(network.notes)


@pytest.mark.parametrize(("name", "measure"), [("correlation", np.corrcoef), ("covariance", np.cov)])
def test_layers_equal_numpy(name, measure):
    network = read(SIGNALS + 1e6, signals=name, every=30)
    assert_allclose(network.values, by_numpy(measure=measure), atol=1e-8)
    assert (network.nodes, network.times, network.warnings) == ([0, 1, 2, 3, 4], [0, 30, 60, 90], ())


@pytest.mark.parametrize("rows", [4, 30, 120])
def test_partial_correlations_equal_those_of_scikit_learn(rows):
    covariance = pytest.importorskip("sklearn.covariance")

    def partial(window):
        precision = covariance.LedoitWolf().fit(scipy.stats.zscore(window.T)).precision_
        return -precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal()))

    network = read(SIGNALS * [1, 1e-6, 1e6, 1, 1], signals="partial", every=rows)
    assert_allclose(network.values, by_numpy(rows=rows, measure=partial), atol=1e-9)


def test_partial_correlations_leave_out_what_passes_through_another_node():
    chain = np.random.default_rng(0).normal(size=(20_000, 3)).cumsum(axis=1)
    (layer,) = read(chain, signals="partial", every=20_000).values
    assert_allclose(layer[np.triu_indices(3, 1)], [1 / 2, 0, 1 / np.sqrt(2)], atol=0.02)


@pytest.mark.parametrize(
    "data",
    [
        *(FRAME, DATED, FRAME.to_period("D"), FRAME[::-1], FRAME.set_axis(DAYS.astype(str))),
        *(pl.from_pandas(DATED), DATED.to_dict("list"), DATED.to_records(index=False)),
        pd.concat({"Close": FRAME}, axis=1),
        DATED.assign(year=2021, month=DAYS.month, sample=range(120)),
        FRAME.reset_index(drop=True).assign(year=2021, month=DAYS.month, day=DAYS.day),
        xr.DataArray(SIGNALS.T, {"channel": NAMES, "time": DAYS}),
    ],
)
def test_objects_with_dates(data):
    network = read(data, signals="correlation", every="month")
    assert_allclose(network.values, by_pandas(FRAME))
    assert (network.nodes, network.times, network.warnings) == (NAMES, list(DAYS[DAYS.day == 1]), ())
    assert read(data, **OPTIONS).times == list(DAYS[::30])


FILES = {
    "dated.csv": (NAMES, lambda path: FRAME.to_csv(path)),
    "plain.tsv": (NAMES, lambda path: FRAME.to_csv(path, sep="\t", index=False)),
    "commas.csv": (NAMES, lambda path: FRAME.to_csv(path, sep=";", decimal=",")),
    "counted.csv": (NAMES, lambda path: FRAME.reset_index(drop=True).to_csv(path)),
    "levels.csv": (NAMES, lambda path: pd.concat({"Close": FRAME.rename_axis("Date")}, axis=1).to_csv(path)),
    "bare.txt": (range(5), lambda path: np.savetxt(path, SIGNALS)),
    "clock.txt": (range(5), lambda path: np.savetxt(path, np.c_[np.arange(120) * 0.72, SIGNALS])),
    "bare-dates.csv": (range(5), lambda path: FRAME.to_csv(path, header=False)),
    "numbered.csv": (range(5), lambda path: pd.DataFrame(SIGNALS).to_csv(path, index=False)),
    "both-numbered.csv": (range(5), lambda path: pd.DataFrame(SIGNALS).to_csv(path)),
    "ids.csv": ([7, 3, 11, 9, 40], lambda path: FRAME.to_csv(path, header=[7, 3, 11, 9, 40], index=False)),
    "terms.csv": (
        ["1M", "3M", "6M", "1Y", "T"],
        lambda path: DATED.to_csv(path, header=["Date", "1M", "3M", "6M", "1Y", "T"], index=False),
    ),
    "a.xlsx": (NAMES, lambda path: FRAME.to_excel(path)),
    "margins.xlsx": (NAMES, lambda path: FRAME.to_excel(path, startrow=2, startcol=1)),
    "trailing.csv": (NAMES, lambda path: path.write_text(FRAME.to_csv().replace("\n", ",\n"))),
    "a.parquet": (NAMES, lambda path: FRAME.to_parquet(path)),
    "a.npy": (range(5), lambda path: np.save(path, SIGNALS)),
    "a.npz": (NAMES, lambda path: np.savez(path, x=SIGNALS.T, nodes=NAMES, layers=by_numpy(), rate=2)),
    "a.mat": (NAMES, lambda path: scipy.io.savemat(path, {"ts": SIGNALS, "labels": NAMES, "TR": 2.0})),
    "struct.mat": (range(5), lambda path: scipy.io.savemat(path, {"EEG": {"data": SIGNALS, "srate": 5}})),
    "a.nc": (NAMES, lambda path: xr.DataArray(SIGNALS, {"time": DAYS, "node": NAMES}).to_netcdf(path)),
    "matrix.rds": (range(5), lambda path: rdata.write_rds(path, SIGNALS)),
    "frame.rda": (
        NAMES,
        lambda path: rdata.write_rda(
            path, {"x": pd.DataFrame(SIGNALS, columns=pd.Index(NAMES, dtype=object)), "n": 3}
        ),
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    nodes, write = FILES[name]
    write(tmp_path / name)
    network = read(tmp_path / name, **OPTIONS)
    assert_allclose(network.values, by_numpy())
    assert (network.nodes, network.warnings) == (list(nodes), ())
    if name not in ("a.npz", "a.nc"):  # the first holds layers too
        with pytest.raises(InputError, match="--signals"):
            read(tmp_path / name)


def test_the_command(tmp_path, capsys):
    PRICES.to_csv(path := tmp_path / "prices.csv")
    flags = ["--signals", "covariance", "--every", "30", "--differences", "log", "--json"]
    assert main(["inspect", str(path), *flags]) == 0
    totals = json.loads(capsys.readouterr().out)["layer_weights"]
    assert_allclose(totals[1:], by_numpy(SIGNALS / 100, measure=np.cov).sum(axis=(1, 2))[1:] / 2)


def test_seconds_are_binned_by_a_period():
    timed = pd.DataFrame(SIGNALS).assign(time=np.arange(120) / 100)
    network = read(timed, signals="correlation", every="0.3 s")
    assert_allclose(network.values, by_numpy())
    assert network.times == [0, 0.3, 0.6, 0.9]


@pytest.mark.parametrize(("name", "measure"), [("correlation", "corr"), ("covariance", "cov")])
def test_each_pair_uses_the_samples_that_it_shares(name, measure):
    gappy = FRAME.mask(np.random.default_rng(1).random(FRAME.shape) < 0.1)
    gappy.iloc[:28, 0] = np.nan
    expected = by_pandas(gappy, measure)
    expected[0, 0, 1:] = expected[0, 1:, 0] = np.nan  # three days do not stand for a month
    network = read(gappy.fillna(-999), signals=name, every="month", missing=-999)
    assert_allclose(network.values, expected)
    assert "Missing samples" in said(network)
    assert "--missing=-999" in read(gappy.fillna(-999), **OPTIONS).warnings[0]


def test_partial_correlations_with_missing_samples():
    def partial(signals):
        return read(signals, signals="partial", every=len(signals)).values[0]

    few, many, late = SIGNALS.copy(), SIGNALS.copy(), SIGNALS.copy()
    few[:10, 0] = many[:40, 0] = many[40:80, 1] = late[:110, 0] = np.nan
    assert_allclose(partial(few), partial(SIGNALS[10:]))
    assert_allclose(partial(many), partial(np.where(np.isnan(many), np.nanmean(many, axis=0), many)))
    assert_allclose(partial(late)[1:, 1:], partial(SIGNALS[:, 1:]))
    assert np.isnan(partial(late)[0, 1:]).all()


@pytest.mark.parametrize("name", ["correlation", "covariance", "partial"])
def test_constant_channels(name):
    frame = FRAME.assign(dead=0.1, blank=np.nan)
    frame.iloc[:30, 0] = 0.1
    network = read(frame, signals=name, every=30)
    assert network.nodes == NAMES and "'dead', 'blank'" in network.warnings[0]
    assert_allclose(network.values[0, 0, 1:], 0 if name == "covariance" else np.nan, atol=1e-12)
    assert np.isfinite(network.values[:, 1:, 1:]).all() and "oak in 2021-01-01" in said(network)


def test_short_windows():
    network = read(SIGNALS, signals="correlation", every=50)
    assert_allclose(network.values, by_numpy(rows=50))
    assert "last 20 rows" in said(network)
    ragged = read(FRAME[25:95], signals="correlation", every="month")
    assert_allclose(ragged.values, by_pandas(FRAME)[1:3])
    assert "(2021-01-01, 2021-04-01), and were left out" in said(ragged)
    assert "2021-02-01" in read(FRAME.drop(DAYS[35:59]), signals="correlation", every="month").warnings[0]


def test_a_period_with_no_rows():
    gap = FRAME[DAYS.month != 2]
    assert_allclose(read(gap, signals="correlation", every="month").values, by_pandas(gap))
    kept = read(gap, signals="correlation", every="month", empty="missing")
    assert_allclose(kept.values[[0, 2, 3]], by_pandas(gap))
    assert kept.missing_share == 0.25


def test_swapped_axes(tmp_path):
    np.savetxt(tmp_path / "bare.txt", SIGNALS.T)
    FRAME.T.to_csv(tmp_path / "named.csv")
    for data in (SIGNALS.T, FRAME.T, tmp_path / "bare.txt", tmp_path / "named.csv"):
        with pytest.raises(InputError, match="--time-axis 1"):
            read(data, **OPTIONS)
        assert_allclose(read(data, time_axis=1, **OPTIONS).values, by_numpy())
    turned = read(tmp_path / "named.csv", time_axis=1, signals="correlation", every="month")
    assert (turned.nodes, turned.n_layers) == (NAMES, 4)
    wide = np.random.default_rng(0).normal(size=(60, 70))
    assert "--time-axis 1" in read(wide, **OPTIONS).warnings[0]
    assert not read(wide, time_axis=0, **OPTIONS).warnings


def test_levels():
    options = {"signals": "correlation", "every": "month"}
    assert "--differences log" in read(PRICES, **options).warnings[0]
    for rule, changes in (("log", np.log(PRICES).diff()), ("plain", PRICES.diff()), ("none", PRICES)):
        network = read(PRICES[::-1], differences=rule, **options)
        assert_allclose(network.values, by_pandas(changes))
        assert not network.warnings


def test_a_rhythm_is_no_level():
    waves = np.sin(np.arange(3000)[:, None] * 0.4 + np.arange(5))
    assert not read(waves, signals="correlation", every=300).warnings


def test_nodes_are_chosen_before_they_are_conditioned_on():
    labelled = FRAME.assign(activity="rest")
    assert "'activity'" in read(labelled, **OPTIONS).warnings[0]
    chosen = read(labelled, signals="partial", every=30, drop=["activity", "oak"], start="2021-01-31")
    assert_allclose(chosen.values, read(FRAME[NAMES[1:]], signals="partial", every=30).values[1:])
    assert not chosen.warnings


def test_a_row_for_each_node_and_time_is_not_taken_for_signals():
    long = DATED.melt("date")
    with pytest.raises(InputError, match="pivot"):
        read(long, **OPTIONS)
    assert "time repeats" in " ".join(read(long.assign(other=long["value"] ** 2), **OPTIONS).warnings)


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (SIGNALS, {"every": None}, "--every"),
        (SIGNALS, {"every": 2}, "from 3 to 120"),
        (SIGNALS, {"every": 121}, "from 3 to 120"),
        (SIGNALS, {"every": "month"}, "no times"),
        (FRAME, {"every": "day"}, "longer period"),
        (FRAME, {"source": "oak"}, "does not apply to signals"),
        (FRAME, {"log": True}, "--differences log"),
        (FRAME, {"differences": "log"}, "--differences plain"),
        (FRAME, {"signals": None, "differences": "log"}, "is for signals"),
        (FRAME, {"max_gb": 1e-7}, "over the limit"),
        (FRAME.replace(SIGNALS[3, 1], np.inf), {}, "row 3 .* 'elm'.* infinite"),
        (by_numpy(), {}, r"has shape \(4, 5, 5\)"),
        (SIGNALS * 0, {}, "Fewer than two"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(InputError, match=words):
        read(data, **OPTIONS | options)


def test_a_bad_cell_is_reported_with_its_line_and_column(read_text):
    with pytest.raises(InputError, match="line 5, column 'elm': 'oops'"):
        read_text(FRAME.to_csv().replace(str(SIGNALS[3, 1]), "oops"), **OPTIONS)


@pytest.mark.parametrize("header", [True, False, [f"ch{at}" for at in range(1, 6)]])
def test_counts_are_pointed_to_signals_too(read_text, header):
    with pytest.raises(InputError, match="--signals") as refusal:
        read_text((FRAME * 10).astype(int).rename_axis("date").to_csv(header=header))
    assert "example" not in str(refusal.value)


@pytest.mark.parametrize("name", ["activities_recurring", "eeg_eyes", "fmri_rest_null"])
def test_real_recordings_equal_numpy(real_data, name):
    if not (path := real_data / "more-changes" / f"{name}.npz").exists():
        pytest.skip(f"HMTM_DATA_DIR does not hold {path.name}")
    with np.load(path) as stored:
        signals, rows, nodes = stored["signals"].astype(float), int(stored["window"]), stored["nodes"]
    for rule, measure in (("correlation", np.corrcoef), ("covariance", np.cov)):
        network = read(path, signals=rule, every=rows)
        assert_allclose(network.values, by_numpy(signals, rows, measure), rtol=1e-7, atol=1e-9)
        assert (list(map(str, network.nodes)), network.warnings) == (nodes.tolist(), ())
