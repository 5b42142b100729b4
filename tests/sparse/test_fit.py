"""Whole fits of sparse networks."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import hmtm_jax as hmtm
from experiments.churn.scores import adjusted_rand
from tests.fitting.shared import fit
from tests.sparse.networks import both_forms, regrouped

FIXTURES = Path(__file__).parents[1] / "fixtures"
TINY = {"criterion": "churn", "breaks": 1, "chains": 2, "warmup": 10, "thin": 1, "evidence": False}


@pytest.mark.slow
def test_the_posterior_is_the_same_in_both_forms():
    options = {"criterion": "churn", "breaks": 1, "draws": 500, "thin": 1, "balance": True}
    networks = both_forms(n_nodes=45, n_layers=16, degree=8)
    sparse, dense = (fit(network, seed=seed, **options).best for seed, network in enumerate(networks))
    assert sparse.network.sparse and sparse.break_index == dense.break_index == [8]
    assert sparse.log_marginal == pytest.approx(dense.log_marginal, abs=2)
    np.testing.assert_allclose(sparse.draws.noise_variance.mean(1), dense.draws.noise_variance.mean(1), 0.01)
    assert np.linalg.norm(sparse.fitted() - dense.fitted()) < 0.12 * np.linalg.norm(dense.fitted())
    np.testing.assert_array_equal(sparse.groups().labels, dense.groups().labels)


@pytest.mark.slow
def test_a_large_fit_does_what_its_answer_needs_and_says_so(tmp_path):
    groups, options = regrouped(3000, 0.1), {"n_layers": 16, "degree": 8, "hubs": 2.5}
    network = hmtm.read(hmtm.simulate(groups=groups, sparse=True, **options).network, max_gb=0.5)
    options = {"criterion": "churn", "rank": "auto", "checkpoint": tmp_path / "run.npz", "warmup": 20}
    fit(network, draws=10, **options)
    best = (result := fit(network, draws=40, **options)).best
    assert list(result) == [1] and best.break_index == [8] and np.isnan(best.log_marginal)
    assert all(
        words in result.summary() for words in ("balanced", "only the fit with 1 break", "evidence=True")
    )
    assert "waic" not in result.summary()
    assert min(map(adjusted_rand, best.groups().labels, groups)) > 0.9
    movers = best.changes().nodes["node"][:100]
    assert (groups[0] != groups[1])[movers].all()
    assert best.to_arviz().observed_data["tie_weight"].size == network.layer_weights.sum()
    for needs_all_pairs in (best.fitted, best.residuals, lambda: best.waic("dyad")):
        with pytest.raises(hmtm.InputError, match="all pairs"):
            needs_all_pairs()
    with pytest.raises(hmtm.InputError, match="all pairs"):
        fit(network, sampler="published")
    result.save(tmp_path / "run.nc")
    assert hmtm.load(tmp_path / "run.nc").summary() == result.summary()


def test_a_saved_result_of_version_four_stays_readable():
    """The fixture is a short balanced fit of `both_forms(absent=True)`, stored sparse."""
    best = hmtm.load(FIXTURES / "result-v4.nc").best
    assert best.network.sparse and best.settings.balance and best.break_index == [6]
    assert best.network.missing_share > 0.2 and best.node_scales.shape == (24,)
    np.testing.assert_allclose(best.fitted() + best.residuals(), best.layers, atol=1e-5)
    np.testing.assert_array_equal(np.isnan(best.layers), np.isnan(best.network.values))


@pytest.mark.slow
@pytest.mark.parametrize("version", [4, 5])
def test_a_balanced_checkpoint_goes_on_with_its_own_scales(tmp_path, version):
    """The first is that of the saved result, and holds its draws. The second is the first, taken further."""
    saved = hmtm.load(FIXTURES / "result-v4.nc")
    path = shutil.copy(FIXTURES / f"checkpoint-v{version}.npz", tmp_path)
    best = fit(saved.network, draws=12, checkpoint=path, **TINY).best
    assert best.settings.balance
    np.testing.assert_allclose(best.node_scales, saved.best.node_scales)
    np.testing.assert_allclose(best.draws.noise_variance[:, :6], saved.best.draws.noise_variance, 1e-5)
