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
from hmtm_jax.starts.fits import Fits
from tests.fitting.shared import SHORT, fit, fit_at, mentions, reference_problem

with np.errstate(divide="ignore"):  # the path (5, 6) is too short, which leaves the odds 6 : 2 : 3
    UNSURE = Dates(
        (4, 8), np.log([np.eye(12)[4] * 2 + np.eye(12)[5], np.eye(12)[6] + np.eye(12)[8] * 3]) + 1e4
    )
DATES = [(), (4,), UNSURE]
BRIEF = {"correction": "none", "warmup": 100, "draws": 60}


@pytest.fixture(scope="module")
def layers():
    return reference_problem("rank-two")[0]


@pytest.mark.slow
def test_dates_follow_their_scores_and_regimes_their_dates(layers):
    result = fit_at(layers, DATES, correction="none", thin=4)
    found = {tuple(row.break_index): row.probability for row in result[2].segmentations().itertuples()}
    assert found == pytest.approx({(4, 8): 6 / 11, (4, 6): 2 / 11, (5, 8): 3 / 11}, abs=0.025)
    assert (result[2].draws.breaks[:, 0] == UNSURE.index).all()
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
        fit_at(layers, [(), (5,), UNSURE], checkpoint=path, **BRIEF)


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


@pytest.mark.slow
def test_a_miss_by_one_search_shows_in_r_hat(monkeypatch):
    """Of two patterns, rank one can hold either. One search is made to end at the weaker."""
    rng, settle, searches = np.random.default_rng(0), Fits.settle, []
    patterns = np.linalg.qr(rng.normal(size=(12, 2)))[0].T
    noise = np.triu(rng.normal(size=(10, 12, 12)), 1)
    layers = (patterns.T * [14, -12]) @ patterns * (1 - np.eye(12)) + noise + noise.mT

    def missing(self, segments):
        searches.append(self)
        return self.fit([((0, 10), patterns[1:])], 60) if self is searches[0] else settle(self, segments)

    sound = fit_at(layers, [()], rank=1, correction="none", **SHORT)[0]
    monkeypatch.setattr(Fits, "settle", missing)
    missed = fit_at(layers, [()], rank=1, correction="none", **SHORT)[0]
    assert sound.diagnostics()["r_hat"].max() < 1.05 < 1.3 < missed.diagnostics()["r_hat"].max()
    assert missed.log_marginal == pytest.approx(sound.log_marginal, abs=1)

    def missing_once(self, segments):
        searches.append(self)
        return settle(self, segments) if len(searches) > 1 else self.fit([((0, 10), patterns[1:])], 60)

    searches.clear()
    monkeypatch.setattr(Fits, "settle", missing_once)
    assert fit_at(layers, [()], rank=1, correction="none", **SHORT)[0].diagnostics()["r_hat"].max() < 1.05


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
