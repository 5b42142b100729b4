"""What a scan says beside its dates: confidences, states and sensitivity."""

import itertools
import json
import math

import numpy as np
import pytest
from scipy.stats import poisson

import hmtm_jax as hmtm
from experiments.churn.planted import faint, returning, swapped
from experiments.churn.scores import stated
from hmtm_jax.churn.picking import Chances, count_probabilities, peaks
from hmtm_jax.cli import main


@pytest.fixture(scope="module")
def faint_cases():
    return [(hmtm.scan(network), truth) for network, truth in (faint("none", seed) for seed in range(40))]


def test_confident_dates_are_right_and_doubtful_ones_often_are_not(faint_cases):
    cases = np.array(
        [(c, abs(t - truth[0]) <= 1) for found, truth in faint_cases for t, c in stated(found).items()]
    )
    sure, doubtful = cases[cases[:, 0] > 0.8], cases[cases[:, 0] < 0.4]
    assert len(sure) >= 10 and sure[:, 1].mean() > 0.9
    assert len(doubtful) >= 5 and doubtful[:, 1].mean() < 0.6


def test_the_confidence_needed_parts_breaks_from_near_misses(faint_cases):
    found = next(
        found for found, _ in faint_cases if found.n_breaks == 1 and max(stated(found).values()) < 0.9
    )
    (date,), (sure,) = found.break_index, found.breaks()["confidence"]
    assert hmtm.scan(found.network, confidence=sure - 0.01).break_index == [date]
    strict = hmtm.scan(found.network, confidence=sure + 0.01)
    assert strict.break_index == [] and strict.near_misses().iloc[0][
        ["break_index", "confidence"]
    ].tolist() == [date, sure]


def test_a_break_between_two_dates_is_counted_once():
    here = np.array([0, 0.01, 0.5, 0.4, 0.01, 0.01, 0.9, 0.01]) + 1e-9
    found, odds = peaks(Chances(here, np.convolve(here, np.ones(3), "same"), 0 * here), np.ones(8, bool))
    assert {date: round(sure, 2) for date, sure in found.items() if sure > 0.1} == {2: 0.91, 6: 0.92}
    np.testing.assert_allclose(odds[2] / odds[3], 0.5 / 0.4)


def test_the_count_follows_from_the_confidences():
    confidence, expected = np.array([0.9, 0.6, 0.2]), np.zeros(5)
    for chosen in itertools.product([0, 1], repeat=3):
        expected += np.where(chosen, confidence, 1 - confidence).prod() * poisson.pmf(
            np.arange(5) - sum(chosen), 0.3
        )
    np.testing.assert_allclose(count_probabilities(confidence, 0.3, 4), expected)


@pytest.mark.parametrize(
    "path", [[0, 1, 0], [0, 1, 2, 0, 1], [0, 1, 2], [0, 1] * 2 + [2, 1, 3, 0, 2, 3, 1, 0]]
)
def test_regimes_that_return_share_a_state(path):
    network, truth = returning(path, 0)
    found = hmtm.scan(network)
    assert found.break_index == truth
    lengths = np.diff([0, *truth, network.n_layers])
    np.testing.assert_array_equal(found.states, np.repeat(path, lengths))
    table = found.state_table()
    assert table["visits"].tolist() == np.bincount(path).tolist()
    np.testing.assert_allclose(table["share"], np.bincount(path, lengths) / network.n_layers)
    np.testing.assert_allclose(table["mean_stay"], np.bincount(path, lengths) / np.bincount(path))
    assert (f"returns to the regime of 0 to {truth[0] - 1}" in " ".join(found.reasons())) == (
        path.count(0) > 1
    )


def test_the_sensitivity_is_that_of_the_network_itself():
    def unchanged(**options):
        return hmtm.scan(hmtm.simulate(groups=[np.arange(30) % 3], n_layers=24, **options).network)

    clear, noisy, formless = unchanged(within=0.8), unchanged(within=0.2), unchanged(within=0.2, between=0.2)
    assert 0 < clear.sensitivity() < noisy.sensitivity() <= 1 and formless.sensitivity() == math.inf
    movers = np.random.default_rng(1).permutation(30)[: round(30 * noisy.sensitivity()) + 4]
    assert any(abs(t - 12) <= 1 for t in hmtm.scan(swapped(noisy.network, movers, 12)).break_index)


def test_the_command_has_the_options_and_the_keys(tmp_path, capsys):
    network, truth = returning([0, 1, 0], 0)
    np.save(tmp_path / "net.npy", network.values)
    assert main(["scan", str(tmp_path / "net.npy"), "--json", "--confidence", "0.9", "--sensitivity"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["period"] is None and answer["states"] == hmtm.scan(network).states.tolist()
    assert [row["confidence"] > 0.9 for row in answer["breaks"]] == [True, True]
    assert answer["break_index"] == truth and 0 < answer["sensitivity"] <= 1


def test_only_a_strange_network_is_called_so():
    def is_strange(values):
        return any("unlike the simulated" in note for note in hmtm.scan(values).notes)

    rng = np.random.default_rng(0)
    first, second = (x + x.T for x in rng.normal(size=(2, 30, 30)))
    turn = np.cumsum(np.linspace(0.1, 3, 40))[:, None, None]  # a noiseless rotation that keeps speeding up
    assert is_strange(np.cos(turn) * first + np.sin(turn) * second)
    assert not is_strange(hmtm.simulate().network.values)
