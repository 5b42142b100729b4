"""Summaries, warnings and the ArviZ output."""

import copy
from dataclasses import replace

import arviz
import numpy as np
import pytest
from scipy import stats

import hmtm_jax as hmtm
from hmtm_jax.draws.align import align
from hmtm_jax.results.checks.residuals import leftover_structure, serial_dependence
from tests.fitting.shared import SHORT, fit, mentions

OLD_ARVIZ = arviz.__version__.startswith("0.")
pytestmark = pytest.mark.filterwarnings("ignore")  # ArviZ warns that one layer is a large thing to leave out


def altered(result, n_breaks, **fields):
    """The result with some of one fit's draws replaced."""
    fits = {
        k: hmtm.Fit(
            f.network,
            f.layers,
            f.settings,
            replace(f.draws, **(fields if k == n_breaks else {})),
            f.evidence,
        )
        for k, f in result.items()
    }
    return hmtm.Result(fits, result.versions)


def test_arviz_accepts_the_output(planted):
    _, result = planted
    data = result.best.to_arviz()
    assert data.posterior["U"].dims == ("chain", "draw", "regime", "node", "rank")
    assert (data.posterior["state"].sel(time=39) == 1).all()
    assert arviz.summary(data, var_names=["sigma2", "mu_v"]).shape[0] == 2 + 2 * result.best.draws.rank
    assert float(arviz.rhat(data)["sigma2"].max()) < 1.05
    assert float(arviz.ess(data)["sigma2"].min()) > 200
    loo = arviz.loo(data)
    assert -2 * (loo.elpd_loo if OLD_ARVIZ else loo.elpd) == pytest.approx(result.best.waic(), rel=0.01)
    assert arviz.compare({"none": result[0].to_arviz(), "one": data}).index[0] == "one"
    assert arviz.plot_trace(data, var_names=["sigma2"]) is not None


def test_our_diagnostics_are_arvizs(planted):
    best = planted[1].best
    data, ours = best.to_arviz(), best.diagnostics().loc["sigma2[0]"]
    assert ours["r_hat"] == pytest.approx(float(arviz.rhat(data, var_names=["sigma2"])["sigma2"][0]))
    assert ours["ess"] == pytest.approx(float(arviz.ess(data, var_names=["sigma2"])["sigma2"][0]))


@pytest.mark.skipif(not OLD_ARVIZ, reason="ArviZ 1 has no waic")
@pytest.mark.parametrize("unit", ["layer", "pair", "dyad"])
def test_our_waic_is_arvizs(planted, unit):
    best = planted[1].best
    assert best.waic(unit) == pytest.approx(
        arviz.waic(best.to_arviz(unit), scale="deviance").elpd_waic, rel=1e-8
    )


def test_the_stored_likelihood_is_that_of_the_stored_parameters(planted):
    data = planted[1][2].to_arviz()
    draw, (i, j) = data.posterior.isel(chain=1, draw=7), np.triu_indices(30, 1)
    u, state = draw["U"].values.astype(float)[draw["state"].values], draw["state"].values
    mean = np.einsum("tir,tr,tjr->tij", u, draw["V"].values, u)
    density = stats.norm.logpdf(
        data.observed_data["layers"], mean, np.sqrt(draw["sigma2"].values[state])[:, None, None]
    )
    np.testing.assert_allclose(planted[1][2].draws.log_likelihood[1, 7], density[:, i, j].sum(1), atol=2e-3)
    by_pair = planted[1][2].to_arviz("pair").log_likelihood["layers"][1, 7]
    np.testing.assert_allclose(by_pair, density[:, i, j].sum(0), atol=2e-3)
    # A layer's own term has its rules integrated out.
    design, (mean, variance) = u[0, i] * u[0, j], (draw[name].values[0] for name in ("mu_v", "psi_v"))
    first = stats.multivariate_normal(
        design @ mean, design * variance @ design.T + float(draw["sigma2"][0]) * np.eye(435)
    )
    assert float(data.log_likelihood["layers"][1, 7, 0]) == pytest.approx(
        first.logpdf(data.observed_data["layers"].values[0, i, j]), abs=0.01
    )


def test_pairs_can_be_left_out_and_choose_the_break(planted):
    data = {str(k): own.to_arviz("pair") for k, own in planted[1].items()}
    assert float((arviz.loo(data["1"], pointwise=True).pareto_k < 0.7).mean()) > 0.95
    assert arviz.compare(data).index[0] == "1"


def test_predictive_groups_serve_arviz(planted):
    best = planted[1].best
    data = best.to_arviz(predictive=True)
    observed, replicated = data.observed_data["layers"].values, data.posterior_predictive["layers"].values
    assert replicated.shape == data.prior_predictive["layers"].shape == (4, 200, *observed.shape)
    assert (replicated[0] == replicated[0].mT).all() and replicated.std() == pytest.approx(
        observed.std(), rel=0.03
    )
    assert np.abs(replicated.mean((0, 1)) - best.fitted()).mean() < 0.02
    priors, prior = best.settings.priors.resolve(best.stack), data.prior
    assert stats.kstest(priors.d0 / prior["sigma2"].values.ravel(), stats.chi2(priors.c0).cdf).pvalue > 0.001
    np.testing.assert_allclose((prior["U"].values[:, :, 1] ** 2).sum(2), 1, atol=1e-6)
    density = stats.invgamma.logpdf(data.posterior["sigma2"], priors.c0 / 2, scale=priors.d0 / 2).sum(-1)
    np.testing.assert_allclose(data.log_prior["sigma2"], density)
    if OLD_ARVIZ:
        assert arviz.plot_ppc(data, num_pp_samples=5) is not None
        assert float(arviz.psens(data, var_names=["sigma2"]).max()) < 0.05
    else:
        assert arviz.plot_ppc_dist(data, num_samples=5) is not None
        assert float(arviz.psense(data, var_names=["sigma2"])["sigma2"].max()) < 0.05


def test_alignment_undoes_relabelling_and_keeps_fitted_values(planted):
    draws = planted[1][0].draws
    scrambled = copy.deepcopy(draws)
    scrambled.positions[1], scrambled.rules[1] = -draws.positions[1, ..., ::-1], draws.rules[1, ..., ::-1]
    align(scrambled)
    cells = np.arange(10), np.arange(10, 20)
    np.testing.assert_allclose(scrambled.fitted_dyads(*cells), draws.fitted_dyads(*cells), atol=1e-6)
    means = scrambled.positions.mean(1)
    assert np.abs(means - means[0]).max() < 0.05


def test_stuck_chains_are_reported_only_for_a_plausible_fit(planted):
    _, result = planted
    apart = np.array([20, 20, 20, 12])[:, None, None] + 0 * result[1].draws.breaks
    assert mentions(altered(result, 1, breaks=apart), "chains disagree")
    shifted = result[1].draws.noise_variance * np.array([1, 1, 1, 1.2])[:, None, None]
    assert mentions(altered(result, 1, noise_variance=shifted), "R-hat")
    assert altered(result, 2, breaks=np.concatenate([apart, apart + 10], -1)).warnings == []


def test_poor_mixing_names_a_dimension_that_fits_noise(planted, monkeypatch):
    result = fit(planted[0].network, criterion="churn", rank=2, **SHORT)
    shifted = result[1].draws.noise_variance * np.array([1, 1, 1, 1.2])[:, None, None]
    assert mentions(altered(result, 1, noise_variance=shifted), "fewer than 2 dimensions")
    monkeypatch.setattr("hmtm_jax.results.answer.cautions._supported_ranks", lambda *_: {0: 2})
    assert mentions(altered(result, 1, noise_variance=shifted), "try another rank")


def test_waic_can_choose(planted):
    _, result = planted
    settings = replace(result.settings, criterion="waic")
    fits = {
        k: hmtm.Fit(f.network, f.layers, settings, f.draws, f.evidence._replace(log_marginal=k))
        for k, f in result.items()
    }
    assert hmtm.Result(fits, {}).best.n_breaks == result.compare(evidence=False)["waic"].idxmin() != 3


def test_lasting_structure_is_left_over_but_is_not_serial_dependence():
    rng = np.random.default_rng(0)
    noise = np.triu(rng.normal(size=(30, 20, 20)), 1)
    noise += noise.mT
    pattern = np.outer(*[rng.choice([-1, 1], 20)] * 2) * (1 - np.eye(20))
    whole = ((0, 30),)
    plain, lasting, faint, sticky = (
        hmtm.Network(noise + more).stack for more in (0, pattern, pattern / 2, np.roll(noise, 1, 0))
    )
    assert serial_dependence(lasting, whole).p_value > 0.02
    assert serial_dependence(sticky, whole).correlation == pytest.approx(0.5, abs=0.07)
    assert leftover_structure(plain, plain, whole)["leftover"][0] < 1.15
    assert leftover_structure(plain, faint, whole)["leftover"][0] > 3
