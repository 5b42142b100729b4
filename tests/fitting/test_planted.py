"""Planted breaks at the paper's size."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from tests.fitting.shared import SHORT, fit, mentions


def test_the_planted_break_is_found_without_alarm(planted):
    simulation, result = planted
    assert result.best.break_index == list(simulation.break_index)
    assert result.compare()["probability"][1] > 0.95
    assert result.best.break_probability[20] > 0.95
    np.testing.assert_allclose(result[3].regime_probability.sum(1), 1)
    assert result[3].break_probability.sum() == pytest.approx(3)
    assert result.warnings == []


@pytest.mark.parametrize("case", ["constant", "split", "merge", "merge-split", "split-merge"])
@pytest.mark.slow
def test_the_shared_arrays_at_the_defaults(case, data_dir):
    import arviz

    folder = data_dir.parent / "reference"
    if not folder.exists():
        pytest.skip("there is no reference folder beside HMTM_DATA_DIR")
    peer = pd.read_csv(folder / "networkchange-waic.csv", dtype={"true_break_index": str}).fillna("")
    peer = peer[peer["case"] == case].set_index("breaks")
    truth = [int(index) for index in peer["true_break_index"][0].split()]
    best = fit(np.load(folder / "planted.npz")[case], breaks=len(truth)).best
    assert best.break_index == truth
    assert best.waic("dyad") == pytest.approx(peer["waic"][len(truth)], rel=0.01)
    assert best.diagnostics()["r_hat"].max() <= 1.02
    assert best.diagnostics()["ess"].min() >= 400
    r_hat = arviz.rhat(best.to_arviz(), var_names=["U", "V", "mu_v", "psi_v"])
    assert max(float(r_hat[name].max()) for name in ("U", "V", "mu_v", "psi_v")) <= 1.05


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_units_and_node_order_change_nothing(planted, factor):
    simulation, result = planted
    order = np.random.default_rng(0).permutation(30) if factor > 1 else np.arange(30)
    other = fit(
        factor * simulation.network.values[:, order][:, :, order].astype(float), criterion="churn", **SHORT
    )
    assert other.best.break_index == result.best.break_index
    np.testing.assert_allclose(other.best.break_probability, result.best.break_probability, atol=0.03)
    jacobian = 40 * 435 * np.log(factor)
    assert other.best.log_marginal + jacobian == pytest.approx(result.best.log_marginal, abs=2)
    assert other[0].log_marginal + jacobian == pytest.approx(result[0].log_marginal, abs=1)


def test_rough_evidence_is_pointed_out(planted):
    best = planted[1].best
    settings = replace(best.settings, criterion="marginal")
    rough = hmtm.Fit(best.network, best.layers, settings, best.draws, best.evidence._replace(error=80))
    assert mentions(hmtm.Result({1: rough}, planted[1].versions), "rough (error 80)")


def test_the_model_mistakes_persistent_ties_for_breaks_and_says_so():
    result = fit(hmtm.simulate("constant", persistence=0.8).network, **SHORT)
    assert result.best.n_breaks > 0
    assert mentions(result, "serial dependence")
    assert result[0].serial_dependence.correlation > 0.4


def test_empty_and_repeated_layers_and_isolated_nodes_are_ordinary():
    values = hmtm.simulate("split").network.values.copy()
    values[:4], values[30:] = 0, values[29]
    values[:, 5], values[:, :, 5] = 0, 0
    result = fit(values, **SHORT)
    assert np.isfinite(result.compare().drop(columns=["gain", "average_loss"])).all(axis=None)
    assert {4, 20} <= set(result.best.break_index)
    assert mentions(result, "largest one tried")


def test_a_common_scale_ignores_volume():
    values = hmtm.simulate("constant").network.values * np.repeat([1, 2], 20)[:, None, None]
    assert 20 in fit(values, **SHORT).best.break_index
    assert fit(values, common_scale=True, **SHORT).best.n_breaks == 0


@pytest.mark.slow
def test_missing_dyads_and_absent_nodes():
    values = hmtm.simulate("merge-split").network.values.astype(float)
    hidden = np.triu(np.random.default_rng(0).random(values.shape) < 0.2, 1)
    values[hidden | hidden.mT] = np.nan
    result = fit(values, **SHORT)
    assert result.best.break_index == [10, 30]
    assert result.best.to_arviz().observed_data["layers"].isnull().sum() == 2 * hidden.sum()

    values = hmtm.simulate("constant").network.values.astype(float)
    for layers, nodes in [(slice(0, 15), [0, 1, 2, 25]), (slice(25, 40), [10, 11, 28, 29])]:
        values[layers, nodes] = values[layers, :, nodes] = np.nan
    assert fit(values, **SHORT).best.n_breaks == 0
    assert fit(np.nan_to_num(values), **SHORT).best.n_breaks > 0


@pytest.mark.slow
def test_a_split_is_found_while_nodes_join_and_leave():
    values = hmtm.simulate("split").network.values.astype(float)
    for layers, nodes in [(slice(0, 20), slice(0, 30, 6)), (slice(20, 40), slice(1, 30, 6))]:
        values[layers, nodes] = values[layers, :, nodes] = np.nan
    result = fit(values, **SHORT)
    assert result.best.break_index == [20]
    assert result.compare()["log_marginal_error"][1] < 2


@pytest.mark.slow
def test_an_intercept_takes_up_a_large_offset():
    values = hmtm.simulate("split").network.values + 10
    result = fit(values, breaks=[0, 1], intercept=True, correction="none", **SHORT)
    assert result.best.break_index == [20]
    assert 10 < result.best.to_arviz().posterior["beta"].mean() < 10.5


@pytest.mark.slow
def test_student_t_errors_discount_corrupted_layers():
    values, rng, corrupted = (
        hmtm.simulate("split").network.values.astype(float),
        np.random.default_rng(0),
        [6, 7, 31],
    )
    noise = np.triu(rng.normal(size=(3, 30, 30)) * 2, 1)
    values[corrupted] = noise + noise.mT
    best = fit(values, error="student-t", **SHORT).best
    assert best.break_index == [20]
    assert sorted(best.layer_weights.nsmallest(3).index) == corrupted
    normal = fit(values, **SHORT)
    assert normal.best.n_breaks > 1
    assert mentions(normal, "as short as allowed")
