"""Fits whose dates come from outside the model."""

from dataclasses import asdict
from itertools import pairwise

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import hmtm_jax as hmtm
from experiments.reference import path_prior
from hmtm_jax.dates.distribution import Dates
from hmtm_jax.run.engine import Engine
from tests.fitting.shared import fit, fit_at, mentions, reference_problem

DATES = [(), (4,), (4, 8)]
BRIEF = {"correction": "none", "warmup": 100, "draws": 60}


@pytest.fixture(scope="module")
def layers():
    return reference_problem("rank-two")[0]


def test_sets_of_dates_have_their_exact_probabilities():
    with np.errstate(divide="ignore"):
        dates = Dates((1, 3), np.log([[0, 0.75, 0.25, 0, 0], [0, 0, 0, 0.6, 0.4]]))
    found, chances = zip(*dates.likeliest(), strict=True)
    assert found == ([1, 3], [1, 4], [2, 3], [2, 4]) and chances == pytest.approx((0.45, 0.3, 0.15, 0.1))


@pytest.mark.slow
def test_the_regimes_are_those_of_the_model_at_these_dates(layers):
    result = fit_at(layers, DATES, correction="none", thin=4)
    assert (result[2].draws.breaks == (4, 8)).all()
    free = fit(layers, breaks=range(3), correction="none", criterion="marginal")[2]
    assert free.break_index == [4, 8]
    assert np.abs(result[2].fitted() - free.fitted()).mean() < 0.1 * np.abs(free.fitted()).mean()


@pytest.mark.parametrize("name", ["rank-two", "student-t", "masked"])
@pytest.mark.slow
def test_the_evidence_is_that_of_the_best_dates(name):
    layers, problem = reference_problem(name)
    models, priors = problem["models"], hmtm.Priors()
    best = [tuple(max(model["segmentations"], key=lambda pair: pair[1])[0]) for model in models.values()]
    result = fit_at(layers, best, rank=problem["rank"], error=problem["error"], **BRIEF)
    known = {(start, end): value for start, end, value, _ in problem["segments"]}
    for k, dates in enumerate(best):
        expected = sum(known[segment] for segment in pairwise([0, *dates, len(layers)]))
        expected += path_prior(len(layers), k, 2, priors)[dates]
        assert abs(result[k].log_marginal - expected) < 3.5 * result[k].evidence.error < 2.5


@pytest.mark.slow
def test_an_intercept_is_integrated_out(layers):
    """The evidence must be the prior's average of the evidence with the intercept held."""
    grid, options = np.linspace(-0.6, 0.6, 9), BRIEF | {"intercept": True, "draws": 500}
    priors = {"v1": 10.0, "d0": 1.0, "B0": 4.0, "b0": 1.0}
    held = [fit_at(layers - value, [()], priors=priors, **BRIEF)[0].log_marginal for value in grid]
    expected = logsumexp(held + stats.norm.logpdf(grid, 1, 2)) + np.log(grid[1] - grid[0])
    assert fit_at(layers, [()], priors=priors, **options)[0].log_marginal == pytest.approx(expected, abs=0.6)


@pytest.mark.slow
def test_a_checkpoint_extends_and_knows_its_dates(layers, tmp_path):
    path, unbroken = tmp_path / "run.npz", fit_at(layers, DATES, **BRIEF)
    fit_at(layers, DATES, checkpoint=path, **BRIEF | {"draws": 23})
    for k, resumed in fit_at(layers, DATES, checkpoint=path, **BRIEF).items():
        np.testing.assert_equal(asdict(resumed.draws), asdict(unbroken[k].draws))
        assert resumed.log_marginal == unbroken[k].log_marginal
    with pytest.raises(hmtm.InputError, match="dates"):
        fit_at(layers, [(), (5,), (4, 8)], checkpoint=path, **BRIEF)


def test_ctrl_c_keeps_the_draws_and_finds_the_evidence(layers, monkeypatch):
    step = Engine.step

    def interrupted(self, progress):
        if self.store.count(progress.sweeps) >= 20:
            raise KeyboardInterrupt
        return step(self, progress, progress.sweeps + 30)

    monkeypatch.setattr(Engine, "step", interrupted)
    result = fit_at(layers, DATES, thin=1, **BRIEF)
    assert mentions(result, "interrupted after")
    assert np.isfinite(result[2].log_marginal)


@pytest.mark.parametrize("error", ["normal", "student-t"])
@pytest.mark.slow
def test_regimes_of_identical_empty_or_unobserved_layers_are_ordinary(error):
    groups = np.arange(8) // 4
    values = np.tile((groups[:, None] == groups) - np.eye(8), (12, 1, 1))
    values[4:8] = 0
    if error == "student-t":
        values[8:] = np.nan
    result = fit_at(values, DATES, error=error, **BRIEF)
    for fitted in result.values():
        assert all(np.isfinite(x).all() for x in asdict(fitted.draws).values() if x is not None)
        assert np.isfinite(fitted.evidence[:2]).all()
    assert np.abs(result[2].residuals()[:8]).max() < 0.1
