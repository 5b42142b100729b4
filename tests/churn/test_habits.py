"""Habits of real series that are no breaks, or that hide one."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from experiments.churn.planted import is_right, weekly
from hmtm_jax.cli import main

FILES = Path(__file__).parent / "habits"
THREE = np.arange(30) // 10
MOVED = np.where(np.arange(30) % 3 == 0, (THREE + 1) % 3, THREE)


def command(capsys, name, *options):
    assert main(["scan", str(FILES / f"{name}.csv"), "--json", *options]) == 0
    return json.loads(capsys.readouterr().out)


def says(found, words):
    return any(words in note for note in found.notes)


@pytest.mark.parametrize(
    ("name", "options", "breaks", "period", "words"),
    [
        ("cycle", [], [], 7, ""),
        ("carried-forward", [], [18], None, "change only every third layer"),
        ("one-heavy-pair", [], [12], None, ""),
        ("time-gap", [], [], None, "gap in time between 1944 and 2000"),
        ("time-gap", ["--every", "1"], [], None, "gap in time between 1944 and 2000"),
        ("running-totals", [], [], None, "cumulative"),
        ("last-layer", [], [], None, "too soon to tell"),
        ("last-layer", ["--min-length", "1"], [], None, "too soon to tell"),
    ],
)
def test_the_example_files(capsys, name, options, breaks, period, words):
    answer = command(capsys, name, *options)
    assert (answer["break_index"], answer["period"]) == (breaks, period)
    said = answer["assumptions"] + answer["warnings"]
    assert any(words in sentence for sentence in said) if words else not answer["warnings"]


@pytest.mark.parametrize("rhythm", ["volume", "groups"])
def test_a_break_is_judged_net_of_a_cycle(rhythm):
    network, truth = weekly(rhythm, 0)
    found = hmtm.scan(network)
    assert found.period == 7 and is_right(found.break_index, truth)
    assert "repeats every 7 layers" in " ".join(found.reasons())


def test_a_lockdown_that_ends_the_weekly_rhythm_is_one_break():
    options = {"groups": [THREE], "counts": 8, "n_layers": 70, "lasting": {"nodes": 0.5}}
    week = {"cycle": [0, 0, 0, 0, 0, 1, 1], "rhythm": {"nodes": 0.8, "groups": 0.5}}
    usual, closed = (hmtm.simulate(**options | own).network.values for own in (week, {"counts": 1.5}))
    found = hmtm.scan(np.concatenate([usual[:45], closed[45:]]))
    assert (found.period, found.break_index) == (7, [45])


def test_a_cycle_longer_than_a_window():
    wave = np.sin(2 * np.pi * np.arange(48) / 48)
    options = {"cycle": wave, "rhythm": {"nodes": 0.6}, "counts": 6, "n_layers": 250, "breaks": 140}
    found = hmtm.scan(hmtm.simulate(groups=[THREE, MOVED], **options).network)
    assert (found.period, found.break_index) == (48, [140])


def test_three_visits_are_no_cycle():
    groups = [THREE, MOVED] * 3
    found = hmtm.scan(hmtm.simulate(groups=groups, n_layers=48).network)
    assert found.period is None and found.break_index == [8, 16, 24, 32, 40]


@pytest.mark.parametrize("holds", [[4] * 20, [1, 1, 1, 1, 3] * 4, [2, 5, 1, 3, 4] * 4])
def test_values_carried_forward_are_judged_on_the_updates(holds):
    values = hmtm.simulate(groups=[THREE, MOVED], n_layers=20).network.values
    found = hmtm.scan(values.repeat(holds, 0))
    assert found.break_index == [sum(holds[:10])] and found.period is None and says(found, "carried forward")


@pytest.mark.parametrize("heavy", ["pair", "node", "layer", "all"])
def test_heavy_weights_neither_hide_nor_make_a_break(heavy):
    rng = np.random.default_rng(0)
    values = hmtm.simulate(
        groups=[THREE, MOVED], counts=5, lasting={"pairs": 2.5 * (heavy == "all")}
    ).network.values.copy()
    wandering = 1e4 * np.exp(0.1 * rng.normal(size=(40, 30)).cumsum(0))
    if heavy == "layer":
        values[9] *= 1e6
    elif heavy != "all":
        others = slice(1, 2 if heavy == "pair" else None)
        values[:, 0, others] = values[:, others, 0] = wandering[:, others]
    assert hmtm.scan(values).break_index == [20]


@pytest.mark.parametrize("given_as", ["years", "dates", "unobserved layers"])
def test_drift_goes_on_in_a_gap_and_a_break_beside_it_shows(given_as):
    kept = np.r_[:16, 70:86]
    for groups, breaks in (([THREE], None), ([THREE, MOVED], 8)):
        options = {"counts": 30, "creep": {"pairs": 0.08}, "n_layers": 86, "breaks": breaks}
        values = hmtm.simulate(groups=groups, **options).network.values.copy()
        values[16:70] = np.nan
        times = {"years": 1900 + kept, "dates": pd.date_range("2000", periods=86, freq="MS")[kept]}.get(
            given_as
        )
        found = hmtm.scan(values if times is None else hmtm.Network(values[kept], times=times))
        assert found.break_index == [8] * bool(breaks) and says(found, "gap in time")


def test_months_and_working_days_are_no_gaps():
    values = hmtm.simulate().network.values
    for frequency in ("MS", "B"):
        found = hmtm.scan(hmtm.Network(values, times=pd.date_range("2020", periods=40, freq=frequency)))
        assert found.break_index == [20] and not found.notes


def test_running_totals_are_judged_by_their_increments():
    with pytest.warns(hmtm.HMTMWarning, match="cumulative.*numpy.diff"):
        found = hmtm.scan(hmtm.simulate().network.values.cumsum(0))
    assert found.break_index == [20]


def test_a_few_nearly_empty_layers_are_no_regime():
    values = hmtm.simulate("constant").network.values.copy()
    values[17:20] = 0
    values[17:20, 0, 1] = values[17:20, 1, 0] = 1
    assert hmtm.scan(values).break_index == []


def test_only_a_changed_last_layer_gets_the_note():
    values = hmtm.simulate(groups=[THREE, np.arange(30) % 3], breaks=39).network.values
    found = hmtm.scan(values)
    assert (
        found.break_index == [] and says(found, "too soon") and not says(hmtm.scan(values[:-1]), "too soon")
    )


def test_a_covariate_shifts_at_one_date_and_its_effect_at_another():
    rng, time = np.random.default_rng(0), np.arange(40)[:, None, None]
    x, other, noise = (np.triu(rng.normal(size=(n, 30, 30)), 1) for n in (1, 1, 40))
    shifted = x + x.mT + (time >= 12) * (1 + other + other.mT)
    values = noise + noise.mT + 2 * (THREE[:, None] == THREE) + (0.5 + 0.5 * (time >= 28)) * shifted
    assert hmtm.scan(values, covariates={"x": shifted}).break_index == [28]
