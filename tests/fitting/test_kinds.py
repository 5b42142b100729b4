"""Whole fits of directed and two-mode networks, and with covariates."""

import numpy as np
import pytest
from scipy import stats

import hmtm_jax as hmtm
from tests.fitting.shared import SHORT, fit

GROUPS = [np.arange(18) // 6, np.arange(18) % 3]
SHAPE = {"groups": GROUPS, "breaks": [6], "n_layers": 12, "within": 0.9, "noise": 0.3}
PLACE = np.random.default_rng(0).random(24)
DISTANCE = np.abs(PLACE[:, None] - PLACE)
OPTIONS = SHORT | {"breaks": [0, 1], "chains": 2}


def directed():
    covariates, effects = {"distance": DISTANCE[:18, :18]}, {"distance": [-0.2, -0.8]}
    values = hmtm.simulate(
        directed=True, reciprocity=0.5, covariates=covariates, coefficients=effects, **SHAPE
    ).network.values
    values = np.where(np.random.default_rng(1).random(values.shape) < 0.1, np.nan, values)
    values[:6, :3] = values[:6, :, :3] = np.nan
    return hmtm.Network(values, directed=True), covariates


@pytest.fixture(scope="module")
def flows():
    network, covariates = directed()
    return fit(network, covariates=covariates, criterion="churn", **OPTIONS)


def test_a_directed_network_with_a_covariate_and_gaps(flows):
    best = flows.best
    assert best.break_index == [6]
    np.testing.assert_allclose(best.draws.coefficients.mean((0, 1))[:, 0], [-0.2, -0.8], atol=0.12)
    np.testing.assert_allclose(best.draws.reciprocity.mean((0, 1)), 0.5, atol=0.1)
    np.testing.assert_allclose(best.draws.noise_variance.mean((0, 1)), 0.09, rtol=0.2)
    assert best.log_marginal > flows[0].log_marginal + 50 > -np.inf
    assert best.evidence.error < 1.5


def test_the_log_likelihood_counts_pairs_and_lone_ties(flows):
    best, t = flows.best, 8
    draw = {name: x[0, -1] for name, x in vars(best.draws).items() if x is not None}
    fitted = draw["positions"][1] * draw["rules"][t] @ draw["column_positions"][1].T
    errors = best.layers[t] - fitted - draw["coefficients"][1, 0] * best.covariates.values[0][0]
    pairs = np.stack([errors, errors.T], -1)[np.triu_indices(18, 1)]
    whole, variance, rho = ~np.isnan(pairs).any(1), draw["noise_variance"][1], draw["reciprocity"][1]
    expected = stats.multivariate_normal.logpdf(
        pairs[whole], cov=variance * np.array([[1, rho], [rho, 1]])
    ).sum()
    expected += np.nansum(stats.norm.logpdf(pairs[~whole], scale=np.sqrt(variance)))
    assert draw["log_likelihood"][t] == pytest.approx(expected, abs=0.01)


def test_a_checkpoint_resumes_exactly_and_knows_its_covariates(flows, tmp_path):
    network, covariates = directed()
    options = OPTIONS | {"criterion": "churn", "checkpoint": tmp_path / "run.npz"}
    fit(network, covariates=covariates, **options | {"draws": 20})
    resumed = fit(network, covariates=covariates, **options).best.draws
    np.testing.assert_array_equal(resumed.coefficients, flows.best.draws.coefficients)
    np.testing.assert_array_equal(resumed.reciprocity, flows.best.draws.reciprocity)
    with pytest.raises(hmtm.InputError, match="differs in data"):
        fit(network, covariates={"distance": covariates["distance"] ** 2}, **options)


@pytest.mark.slow
def test_the_model_finds_the_dates_and_ranks_of_a_two_mode_network():
    covariates, effects = {"distance": DISTANCE[:18]}, {"distance": -0.5}
    network = hmtm.simulate(n_columns=24, covariates=covariates, coefficients=effects, **SHAPE).network
    best = fit(network, rank="auto", error="student-t", **OPTIONS).best
    assert (best.break_index, best.U.shape[:2], best.W.shape[:2]) == ([6], (2, 18), (2, 24))
    assert best.U.shape[2] == best.W.shape[2] in (2, 3)  # the correction may leave a part of what it removes
    np.testing.assert_allclose(best.draws.coefficients.mean((0, 1)), -0.5, atol=0.08)
    assert best.draws.reciprocity is None
    assert best.evidence.jump_acceptance > 0


def test_the_papers_methods_refuse_them(flows):
    with pytest.raises(hmtm.InputError, match="published sampler is for undirected"):
        fit(directed()[0], sampler="published")
    with pytest.raises(hmtm.InputError, match="published sampler takes no covariates"):
        fit(hmtm.simulate(**SHAPE).network, covariates=directed()[1], sampler="published")
    with pytest.raises(hmtm.InputError, match="Chib's estimate"):
        flows.compare(chib=True)


@pytest.mark.slow
def test_one_number_of_breaks_is_dated_by_churn_if_there_are_covariates():
    network, covariates = directed()
    result = fit(network, covariates=covariates, criterion=None, **OPTIONS | {"breaks": 1, "draws": 8})
    assert (result.settings.criterion, result.best.break_index) == ("churn", [6])
