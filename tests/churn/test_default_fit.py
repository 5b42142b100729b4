"""The default fit takes its breaks from `scan`, and every part of its result agrees with them."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from experiments.churn.planted import faint, planted

THREE, PERIPHERY = np.arange(30) // 10, np.arange(30) >= 8


def fit(network, *breaks, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmtm.HMTMWarning)
        return hmtm.fit(
            network, *breaks, **{"warmup": 100, "draws": 100, "thin": 1, "progress": False} | options
        )


def blocks(*pairs):
    chances = [between + (within - between) * np.eye(3) for within, between in pairs]
    return hmtm.simulate(groups=[THREE, THREE], block_probabilities=chances).network


@pytest.fixture(scope="module")
def sticky():
    return fit(hmtm.simulate("split", persistence=0.6).network)


def test_persistent_ties_give_one_answer(sticky):
    best, scan, table = sticky.best, hmtm.scan(sticky.network), sticky.compare()
    assert list(sticky) == [0, 1, 2, 3] and best is sticky[1]
    assert best.break_index == scan.break_index == sticky.scan.break_index
    assert abs(best.break_index[0] - 20) <= 1
    pd.testing.assert_frame_equal(best.breaks(), scan.breaks())
    np.testing.assert_allclose(best.break_probability, scan.break_probability)
    assert best.regimes()["start"].tolist() == [0, *best.break_times]
    assert best.segmentations()["break_index"][0] == best.break_index
    assert (best.to_arviz().posterior["break_index"] == best.break_index).all()
    dates = best.segmentations()
    np.testing.assert_allclose(
        dates["probability"], scan.break_probability[np.ravel(dates["break_index"].tolist())]
    )
    assert table["churn_score"].idxmax() == table["probability"].idxmax() == 1
    assert table["weakest_z"][1] > scan.threshold > table["weakest_z"][2]
    assert np.isfinite(table[["log_marginal", "waic"]]).all(axis=None)
    assert not any("serial" in warning or "largest" in warning for warning in sticky.warnings)


def test_the_reasons_are_saved_and_reported(sticky, tmp_path):
    page = sticky.report(tmp_path).read_text()
    assert "Breaks against churn" in page and "% persistence" in page and "How alike each pair" in page
    again = hmtm.load(tmp_path)
    assert again.summary() == sticky.summary()
    pd.testing.assert_frame_equal(again.compare(), sticky.compare())
    lines = hmtm.plot.similarity(again)[0].lines
    assert sticky.best.break_index[0] - 0.5 in [line.get_xdata()[0] for line in lines]


def test_more_than_three_breaks_need_no_option():
    network, truth = planted("none", 5, 1)
    result = fit(network, chains=2)
    assert list(result) == [0, 1, 2, 3, 5] and result.best.break_index == truth
    assert result.best.U.shape[:2] == (6, 30) and len(result.best.changes().breaks) == 5


def test_given_numbers_limit_the_choice_and_say_so():
    result = fit(planted("none", 5, 1)[0], range(4))
    assert result.best.n_breaks == 3
    assert any("has 5 breaks, and that number was not fitted" in warning for warning in result.warnings)


def test_drift_is_a_finding():
    result = fit(hmtm.simulate("split", transition=40).network)
    assert result.best.n_breaks == 0 and "No break, but steady drift" in result.summary()


@pytest.mark.parametrize(
    ("network", "kind"),
    [
        (blocks((0.3, 0.04), (0.6, 0.08)), "scale"),
        (blocks((0.5, 0.05), (0.3, 0.14)), "rules"),
        (hmtm.simulate("split").network, "structure"),
    ],
)
def test_the_kind_of_break_is_named(network, kind):
    assert fit(network).best.changes().breaks["kind"].tolist() == [kind]


def test_the_correction_does_not_hide_a_new_core():
    core = [[0.6, 0.25], [0.25, 0.05]]
    simulation = hmtm.simulate(groups=[PERIPHERY, np.roll(PERIPHERY, 4)], block_probabilities=[core, core])
    best = fit(simulation.network).best
    changes = best.changes()
    assert best.break_index == [20] and changes.breaks["kind"].tolist() == ["structure"]
    assert sorted(changes.nodes.query("moved")["node"]) == [0, 1, 2, 3, 8, 9, 10, 11]


def test_a_return_is_named_in_the_tables_the_figure_and_the_report(tmp_path):
    result = fit(hmtm.simulate("split-merge").network)
    best = result.best
    assert best.regimes()["state"].tolist() == [0, 1, 0] and best.state_table()["visits"].tolist() == [2, 1]
    np.testing.assert_array_equal(best.states, result.scan.states)
    first, second = best.changes().breaks["description"]
    assert "returns" not in first and second.endswith("returns to the regime of 0 to 9.")
    tints = [band.get_facecolor() for band in hmtm.plot.timeline(best).patches[:3]]
    assert tints[0] == tints[2] != tints[1]
    assert "mean_stay" in result.report(tmp_path).read_text() and (tmp_path / "states.csv").exists()


def test_no_break_comes_with_the_sensitivity(tmp_path):
    result = fit(hmtm.simulate("constant").network)
    nodes = round(30 * result.scan.sensitivity())
    assert f"if {nodes} of the 30 nodes" in result.report(tmp_path / "page.html").read_text()


def test_the_confidence_is_an_option_and_gives_the_probability_of_the_count():
    network = next(n for n, _ in (faint("none", seed) for seed in range(40)) if 0.5 < sure(n) < 0.9)
    result = fit(network, confidence=0.95)
    assert result.best.n_breaks == 0 and result.settings.confidence == 0.95
    assert 0.6 * sure(network) < result.compare()["probability"][1] < 0.9
    with pytest.raises(hmtm.InputError, match="between 0 and 1"):
        fit(network, confidence=95)


def sure(network):
    return hmtm.scan(network).breaks()["confidence"].max()


@pytest.mark.parametrize("name", ["checkpoint-v2-dates.npz", "checkpoint-v3.npz"])
def test_a_checkpoint_goes_on_with_the_dates_that_it_began_with(name, tmp_path):
    """Both began when the heavy pair made a break at layer 8. The second is the first, saved again."""
    network = hmtm.read(Path(__file__).parent / "habits" / "one-heavy-pair.csv")
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / name, tmp_path)
    with np.load(path) as saved:
        earlier = saved["draws.1.ends"]
    result = fit(network, chains=2, warmup=20, draws=30, checkpoint=path)
    assert hmtm.scan(network).break_index == [12]
    assert result.best.break_index == result.scan.break_index == [8] and result[2].break_index == [2, 8]
    np.testing.assert_array_equal(result.best.draws.breaks[:, : earlier.shape[1]], earlier)
    assert "A new regime starts at:\n  1998" in result.summary()
