"""The default fit keeps to what lasts, and describes it in the units of the data."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.correction.lasting import Lasting
from hmtm_jax.results.checks.convergence import has_converged, worst
from hmtm_jax.results.checks.criteria import dyad_log_likelihood
from hmtm_jax.results.structure.membership import agreement
from tests.fitting import shared
from tests.fitting.shared import mentions

fit = partial(shared.fit, criterion=None, warmup=200, draws=200)
FIXTURES = Path(__file__).parents[1] / "fixtures"
HALVES = np.arange(30) // 15


def noisy(mean, seed=0):
    noise = np.triu(np.random.default_rng(seed).normal(0, 0.1, mean.shape), 1)
    return (mean + noise + noise.mT) * (1 - np.eye(mean.shape[1]))


def test_a_burst_is_no_lasting_pattern_and_is_counted_as_passing():
    mean = np.tile(1.0 * (HALVES[:, None] == HALVES), (12, 1, 1))
    burst = np.random.default_rng(1).choice([-1, 1], 30)
    mean[5] += 20 * np.outer(burst, burst)
    found = Lasting.of(hmtm.Network(noisy(mean)).stack, (), 12, False, True)
    assert found.rank == 2 and np.abs(burst @ found.rows).max() < 0.15 * np.linalg.norm(burst)
    assert found.passing()[5] > 100 * np.delete(found.passing(), 5).max()


def test_stand_ins_are_the_ties_that_were_hidden():
    mean = (HALVES[:, None] == HALVES) * np.linspace(1, 2, 8)[:, None, None]
    values = noisy(mean)
    values[3, 4] = values[3, :, 4] = values[:, 0, 1] = values[:, 1, 0] = np.nan
    hidden = np.isnan(values) | np.eye(30, dtype=bool)
    found = Lasting.of(hmtm.Network(values).stack, (), 12, False, True).stand_ins()
    assert np.abs(found - mean)[hidden].max() < 0.25 and not found[~hidden].any()


@pytest.mark.slow
def test_an_absent_node_takes_no_dimension():
    """Each layer has a strong pattern of its own, as votes have. One node misses one layer."""
    own = np.random.default_rng(2).normal(size=(20, 30, 1))
    values = noisy(1 + (HALVES[:, None] == HALVES) + 0.3 * own * own.mT)
    values[7, 3] = values[7, :, 3] = np.nan
    best = fit(values, breaks=0).best
    assert best.U.max() < 0.7 and has_converged(*worst(best.diagnostics()))
    assert agreement(best.groups().labels[0], HALVES) == 1
    by_layer = sum(np.nansum(x, -1) for x in dyad_log_likelihood(best.draws, best.layers))
    np.testing.assert_allclose(best.draws.log_likelihood, by_layer, atol=0.05)  # without the stand-ins


@pytest.mark.parametrize("options", [{}, {"balance": True, "common_scale": True}], ids=["default", "scaled"])
def test_expected_ties_are_in_the_units_of_the_data(options):
    made = hmtm.simulate("split")
    expected = fit(7 * made.network.values, **options).best.expected()
    chances = [np.where(own[:, None] == own, 0.5, 0.05) * (1 - np.eye(30)) for own in made.groups]
    for layers, truth in zip(np.split(expected, 2), chances, strict=True):
        assert np.abs(layers.mean(0) / 7 - truth).mean() < 0.045 and layers.mean() == pytest.approx(
            7 * truth.mean(), 0.05
        )


def test_named_dates_are_fitted_and_judged(tmp_path):
    network = hmtm.Network(hmtm.simulate("split").network.values, times=range(1950, 2030, 2))
    result = fit(network, dates=["1990", 1960])
    table = result.best.breaks()
    assert list(result) == [2] and result.best.break_times == [1960, 1990]
    assert table["confidence"][1] < 0.1 < 0.9 < table["confidence"][2] and table["z"][1] < 3 < table["z"][2]
    assert result.scan.break_times == [1990] and "as given" in result.summary() and not result.warnings
    assert "These dates were given" in result.report(tmp_path).read_text()
    again = hmtm.load(tmp_path)
    assert again.summary() == result.summary()
    assert fit(network, **again.settings.to_dict()).best.break_times == [1960, 1990]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dates": [20.5]}, "nearest: 20, 21"),
        ({"dates": "May"}, "No layer has the label"),
        ({"dates": [0]}, "first layer"),
        ({"dates": [20, 21]}, "min_length"),
        ({"dates": [20], "breaks": 2}, "Leave out breaks"),
        ({"dates": [20], "criterion": "marginal"}, "nothing to choose"),
        ({"anchored": True, "intercept": True}, "no intercept"),
    ],
)
def test_impossible_requests_are_named(options, cause):
    with pytest.raises(hmtm.InputError, match=cause):
        fit(hmtm.simulate("split").network, **options)


def test_one_number_of_breaks_keeps_the_criterion_and_idle_options_say_so(planted):
    result = fit(planted[0].network, breaks=1, priors={"b": 5}, start_breaks=[10])
    assert result.settings.criterion == "churn" and result.best.break_index == [20]
    assert mentions(result, "start_breaks and the prior on stays")


def test_the_evidence_waits_until_it_is_asked_for(planted, tmp_path):
    with mock.patch("hmtm_jax.run.annealed.evidence_at_dates", side_effect=AssertionError):
        result = fit(planted[0].network)
        assert "log_marginal" not in result.summary()
        result.report(tmp_path)
        assert result.compare(evidence=False)["log_marginal"].isna().all()
    again = hmtm.load(tmp_path)
    assert again.best.log_marginal == result.compare()["log_marginal"][1] > result[0].log_marginal + 100
    assert "log_marginal" in result.summary()


def test_a_chain_that_is_not_finite_is_named(planted):
    best = planted[1].best
    broken = replace(best.draws, log_likelihood=best.draws.log_likelihood * [[[1]], [[np.nan]], [[1]], [[1]]])
    alone = hmtm.Fit(best.network, best.layers, best.settings, broken, best.evidence, scan=best.scan)
    (warning,) = hmtm.Result({1: alone}, {}).warnings
    assert "1 chain are not finite" in warning and "Raise" not in warning


@pytest.mark.slow
def test_a_covariate_that_the_positions_could_mimic_keeps_its_slope():
    """Ties follow two blocs, and the covariate marks the second against everybody else."""
    blocs = np.repeat([0, 1, 2], [16, 8, 6])
    values = noisy(np.tile((blocs[:, None] == blocs) * (blocs < 2) * 1.0, (12, 1, 1)))
    place = np.random.default_rng(0).normal(size=(30, 30))
    covariates = {"side": 1.0 * ((blocs[:, None] == 1) == (blocs == 1)), "other": place + place.T}
    result = fit(values + 0.2 * covariates["other"], breaks=0, covariates=covariates)
    side, other = result.best.coefficients()["mean"]
    pairs = ~np.eye(30, dtype=bool)
    slope = np.polyfit(covariates["side"][pairs], values.mean(0)[pairs], 1)[0]
    assert side == pytest.approx(slope, abs=0.1) and other == pytest.approx(0.2, abs=0.02)


@pytest.mark.slow
def test_a_covariate_whose_slope_the_positions_take_is_named(data_dir):
    """Being on the same side of the Warsaw Pact, while it stood."""
    saved = np.load(next(Path(data_dir).glob("*/atop_europe_1956_2018.npz")))
    east = np.isin(saved["nodes"], ["POL", "HUN", "CZE", "ALB", "BUL", "ROM", "RUS"])
    network = hmtm.Network(saved["values"][:13], time_axis=0)
    result = fit(network, breaks=0, covariates={"side": ("match", east)})
    assert result.best.coefficients()["mean"].isna().all() and mentions(result, "'side' cannot be told")


def test_a_saved_result_of_version_five_stays_readable():
    """The fixture is a short default fit of a split of 15 nodes, at a named date."""
    result = hmtm.load(FIXTURES / "result-v5.nc")
    best = result.best
    assert result.settings.anchored and result.settings.dates == (6,) and result.awaits_evidence
    assert best.draws.rule_term.shape == (2, 6, 12) and best.breaks()["confidence"][1] > 0.9
    assert best.groups().n_groups == [2, 3]


@pytest.mark.slow
def test_an_anchored_checkpoint_goes_on(tmp_path):
    """It is that of the saved result."""
    saved, path = hmtm.load(FIXTURES / "result-v5.nc"), shutil.copy(FIXTURES / "checkpoint-v6.npz", tmp_path)
    draws = fit(saved.network, dates=[6], chains=2, warmup=20, draws=12, thin=1, checkpoint=path).best.draws
    np.testing.assert_allclose(draws.layer_terms()[:, :6], saved.best.draws.layer_terms(), 1e-5)
    assert draws.rule_term.shape[1] == 12 and np.isfinite(draws.layer_terms()).all()


@pytest.mark.slow
def test_three_cliques_among_seven_nodes_are_three_groups():
    cliques = np.array([0, 0, 0, 1, 1, 2, 2])
    values = noisy(np.tile(2.0 * (cliques[:, None] == cliques), (6, 1, 1)))
    assert agreement(fit(values, breaks=0).best.groups().labels[0], cliques) == 1


@pytest.mark.slow
def test_the_postwar_blocs_stay_apart_and_keep_their_hubs(data_dir):
    best = fit(hmtm.datasets.postwar_alliances(), breaks=2).best
    group = dict(zip(best.network.nodes, best.groups().labels.T, strict=True))
    assert (group["Russia"] != group["United States"]).all() and (group["Poland"] != group["France"]).all()
    assert group["Russia"][1] == group["Poland"][1] != group["Senegal"][1] != group["North Korea"][1]
