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
from tests.fitting.shared import mentions

OLD_ARVIZ = arviz.__version__.startswith("0.")
pytestmark = pytest.mark.filterwarnings("ignore")  # ArviZ warns that one layer is a large thing to leave out


def altered(result, n_breaks, **fields):
    """The result with some of one fit's draws replaced."""
    fits = {
        k: hmtm.Fit(
            f.network,
            f._layers,
            f.settings,
            replace(f._draws, **(fields if k == n_breaks else {})),
            f._evidence,
        )
        for k, f in result.items()
    }
    return hmtm.Result(fits, result.versions)


def test_arviz_accepts_the_output(planted):
    _, result = planted
    data = result.best.to_arviz()
    assert data.posterior["U"].dims == ("chain", "draw", "regime", "node", "rank")
    assert (data.posterior["state"].sel(time=39) == 1).all()
    assert arviz.summary(data, var_names=["sigma2", "mu_v"]).shape[0] == 6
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
@pytest.mark.parametrize("unit", ["layer", "dyad"])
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
    np.testing.assert_allclose(data.log_likelihood["layers"][1, 7], density[:, i, j].sum(1), atol=2e-3)


def test_alignment_undoes_relabelling_and_keeps_fitted_values(planted):
    draws = planted[1][0]._draws
    scrambled = copy.deepcopy(draws)
    scrambled.positions[1], scrambled.rules[1] = -draws.positions[1, ..., ::-1], draws.rules[1, ..., ::-1]
    align(scrambled)
    cells = np.arange(10), np.arange(10, 20)
    np.testing.assert_allclose(scrambled.fitted_dyads(*cells), draws.fitted_dyads(*cells), atol=1e-6)
    means = scrambled.positions.mean(1)
    assert np.abs(means - means[0]).max() < 0.05


def test_stuck_chains_are_reported_only_for_a_plausible_fit(planted):
    _, result = planted
    apart = np.array([20, 20, 20, 12])[:, None, None] + 0 * result[1]._draws.breaks
    assert mentions(altered(result, 1, breaks=apart), "chains disagree")
    shifted = result[1]._draws.noise_variance * np.array([1, 1, 1, 1.2])[:, None, None]
    assert mentions(altered(result, 1, noise_variance=shifted), "R-hat")
    assert altered(result, 2, breaks=np.concatenate([apart, apart + 10], -1)).warnings == []


def test_poor_mixing_names_a_dimension_that_fits_noise(planted, monkeypatch):
    _, result = planted
    shifted = result[1]._draws.noise_variance * np.array([1, 1, 1, 1.2])[:, None, None]
    assert mentions(altered(result, 1, noise_variance=shifted), "fewer than 2 dimensions")
    monkeypatch.setattr("hmtm_jax.results.answer.cautions.supported_rank", lambda *_, **__: 2)
    assert mentions(altered(result, 1, noise_variance=shifted), "try another rank")


def test_waic_can_choose(planted):
    _, result = planted
    settings = replace(result.settings, criterion="waic")
    fits = {
        k: hmtm.Fit(f.network, f._layers, settings, f._draws, f._evidence._replace(log_marginal=k))
        for k, f in result.items()
    }
    assert hmtm.Result(fits, {}).best.n_breaks == result.compare()["waic"].idxmin() != 3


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
