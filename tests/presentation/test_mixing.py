import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from hmtm_jax.results.checks.mixing import mixing_table


def chains(n_draws, persistence=0.0):
    return lfilter([1], [1, -persistence], np.random.default_rng(0).normal(size=(4, n_draws)))


def mixing(values):
    return mixing_table({"x": values}).loc["x"]


@pytest.mark.parametrize("n_draws", [4, 7, 12, 101, 1000])
@pytest.mark.parametrize("persistence", [-0.7, 0, 0.6, 0.99])
def test_r_hat_and_ess_are_arvizs(n_draws, persistence):
    plain, odd = chains(n_draws, persistence), np.array([0, 0, 0, 1])[:, None]
    for values in (plain, plain + 2 * odd, plain / (1 + 4 * odd), np.exp(3 * plain), plain.round()):
        expected = [float(arviz.rhat(values)), float(arviz.ess(values))]
        np.testing.assert_allclose(mixing(values), expected, rtol=1e-8)


def test_a_chain_with_too_little_spread_is_seen():
    assert mixing(chains(1000))["r_hat"] < 1.01
    assert mixing(chains(1000) * [[1], [1], [1], [0.2]])["r_hat"] > 1.15


@pytest.mark.filterwarnings("error")
def test_a_single_chain_is_judged_by_its_halves_and_a_constant_not_at_all():
    assert mixing(chains(200)[:1] + np.linspace(0, 5, 200))["r_hat"] > 1.2
    assert mixing(np.zeros((4, 100))).isna().all() and mixing(chains(3)).isna().all()
