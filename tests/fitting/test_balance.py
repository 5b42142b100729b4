"""A noise variance for each node."""

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from experiments.churn.scores import adjusted_rand
from hmtm_jax.correction.balance import is_uneven, node_scales, sides_of
from hmtm_jax.correction.pipeline import corrected
from tests.fitting.shared import SHORT, fit
from tests.sparse.networks import KINDS, both_forms, regrouped


def test_only_very_uneven_degrees_ask_for_it():
    assert is_uneven(both_forms(n_nodes=200)[0].stack)
    assert not any(is_uneven(hmtm.simulate(name).network.stack) for name in ("split", "merge-split"))


@pytest.mark.parametrize("kind", KINDS)
def test_the_scales_leave_every_likelihood_in_the_units_of_the_data(kind):
    stack = both_forms(kind, absent=True)[1].stack
    logs = np.log(np.outer(*sides_of(node_scales(stack), stack.shape)))
    seen = ~np.isnan(stack.dense()) & (stack.two_mode | (np.eye(*logs.shape) == 0))
    assert logs.std() > 0.1 and (seen * logs).sum() == pytest.approx(0, abs=1e-8)


def test_a_node_that_is_busy_in_one_layer_is_as_noisy_as_one_that_always_is():
    layers = np.zeros((10, 40, 40))
    layers[3, 0, 10:] = layers[:, 1, 10:] = layers[:, 2, 10:13] = 1
    once, always, quiet = node_scales(hmtm.read(layers + layers.mT).stack)[:3]
    assert once == pytest.approx(always) and once > 2 * quiet


def test_covariates_are_balanced_with_the_ties():
    stack = both_forms()[1].stack
    x = np.random.default_rng(0).normal(size=(1, 24, 24))
    given = {"x": (x + x.mT) * (1 - np.eye(24))}
    plain, balanced = (corrected(stack, given, "eigen", False, balance) for balance in (False, True))
    back = np.outer(balanced.scales, balanced.scales)
    np.testing.assert_allclose(balanced.layers.dense() * back, plain.layers.dense(), atol=1e-5)
    np.testing.assert_allclose(balanced.covariates[0] * back, plain.covariates[0], atol=1e-5)


@pytest.mark.slow
def test_two_camps_outweigh_a_burst_and_a_crowd_of_quiet_nodes():
    rng, camp, times = np.random.default_rng(0), np.arange(1200) % 2, 20
    time, source = (
        rng.integers(times, size=4200),
        np.r_[rng.integers(60, size=3000), 60 + np.arange(1200) % 1138],
    )
    target = 2 * rng.integers(30, size=len(source)) + camp[source]
    rows = pd.DataFrame({"time": time, "source": source, "target": target})
    burst = pd.DataFrame({"time": [3] * 12, "source": 1198, "target": 1199})
    network = hmtm.read(pd.concat([rows[source != target], burst]), sparse=True)
    groups = fit(network, criterion="churn", breaks=0, **SHORT).best.groups()
    busy = np.array(network.nodes) < 60
    assert np.sort(np.bincount(groups.labels[0]))[-2:].sum() > 0.99 * network.n_nodes
    assert adjusted_rand(groups.labels[0, busy], camp[network.nodes][busy]) == 1


@pytest.mark.slow
def test_the_bloc_that_the_correction_takes_off_joins_no_other():
    rng, bloc = np.random.default_rng(0), np.repeat([0, 1, 2, 3], [30, 10, 10, 20])
    chance = (bloc[:, None] == bloc) * np.where(bloc == 3, 0, 0.8)
    layers = np.triu(rng.random((12, 70, 70)) < chance, 1)
    result = fit(1.0 * (layers | layers.mT), criterion="churn", breaks=0, evidence=False, **SHORT)
    assert result.settings.balance and adjusted_rand(result.best.groups().labels[0, :50], bloc[:50]) == 1


@pytest.mark.slow
def test_hubs_split_no_group_and_fitted_values_keep_their_units(tmp_path):
    network = both_forms(n_nodes=150, n_layers=20, degree=8)[1]
    result = fit(network, criterion="churn", breaks=1, correction="none", rank=3, evidence=False, **SHORT)
    best = result.best
    assert result.settings.balance and any("balance=False" in note for note in result.notes)
    assert min(map(adjusted_rand, best.groups().labels, regrouped(150))) > 0.95
    np.testing.assert_allclose(best.fitted() + best.residuals(), network.values, atol=1e-5)
    assert best.fitted().sum() == pytest.approx(network.values.sum(), rel=0.1)
    result.save(tmp_path / "run.nc")
    np.testing.assert_array_equal(hmtm.load(tmp_path / "run.nc").best.fitted(), best.fitted())
