"""Summaries, files and figures of directed and two-mode networks, and of those with covariates."""

from dataclasses import replace
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmtm_jax as hmtm
from hmtm_jax import plot
from hmtm_jax.draws.align import align
from hmtm_jax.report.sheets import COVARIATE_SHEETS, SHEETS
from hmtm_jax.results.checks.criteria import dyad_log_likelihood, dyads
from hmtm_jax.results.checks.predictive import predictive_check
from tests.presentation.layout import layout_faults
from tests.presentation.synthetic import kind_draws, of_any_kind

THIRDS = np.arange(18) // 6
MOVED = np.where(np.arange(18) < 2, 2, THIRDS)
COMMON = {"n_layers": 16, "within": 0.8, "noise": 0.3}
HOSTILE = "=<b>$x$"


def distance(*shape, seed=1):
    place = np.random.default_rng(seed).random(shape)
    return np.abs(place[..., None] - place[..., None, :])


@cache
def example(name):
    size = np.random.default_rng(2).normal(size=(16, 18))
    options = {
        "reversal": {"scenario": "reversal", "n_nodes": 18, "reciprocity": 0.5},
        "receivers": {"groups": THIRDS, "column_groups": [THIRDS, MOVED], "directed": True},
        "rows": {"groups": [THIRDS, MOVED], "n_columns": 27},
        "effect": {
            "groups": THIRDS,
            "covariates": {HOSTILE: distance(18), "size": ("sum", size)},
            "coefficients": {HOSTILE: [-0.2, -0.8], "size": 0.1},
        },
    }[name]
    return of_any_kind(hmtm.simulate(**options, **COMMON).network, [8])


@pytest.fixture(params=["reversal", "rows", "effect"])
def result(request):
    return example(request.param)


def test_alignment_keeps_the_fitted_values_and_makes_the_draws_agree():
    network = example("rows").network
    draws = kind_draws(network, [8], 3, aligned=False)
    cells = np.nonzero(draws.modelled())
    before = draws.fitted_dyads(*cells)
    assert np.linalg.norm(draws.column_positions.mean((0, 1)), axis=1).max() < 0.7
    align(draws)
    np.testing.assert_allclose(draws.fitted_dyads(*cells), before, atol=1e-9)
    assert np.linalg.norm(draws.column_positions.mean((0, 1)), axis=1).min() > 0.7
    assert (draws.rules.mean((0, 1, 2)) > 0).all()
    np.testing.assert_allclose(draws.rule_mean[:, :, 0], draws.rules[:, :, :8].mean(2))


def test_residuals_are_the_planted_noise(result):
    fit = result.best
    assert fit.residuals()[:, fit.draws.modelled()].std() == pytest.approx(0.3, rel=0.08)
    assert fit.residual_structure()["leftover"].max() < 1.3
    assert fit.serial_dependence.p_value > 0.01
    cells = np.nonzero(fit.draws.modelled())
    by_draw = fit.draws.fitted_dyads(*cells, fit.covariates)
    np.testing.assert_allclose(fit.fitted()[:, *cells], by_draw.mean((0, 1)), atol=1e-5)
    check = predictive_check(fit.draws, fit.stack, fit.covariates)
    gaps = (check.observed - check.replicated.mean(0)) / check.replicated.std(0)
    assert np.abs(gaps[:, 1:].mean(1)).max() < 1.5


def test_a_directed_dyad_has_the_joint_density_of_its_observed_ties():
    fit = example("reversal").best
    layers = fit.layers.astype(float)
    layers[3, 0, 2] = layers[3, 3, 0] = layers[3, 0, 4] = layers[3, 4, 0] = np.nan
    terms = next(dyad_log_likelihood(fit.draws, layers))[0, 0, 3, :4]
    first, second = (end[:4] for end in dyads(fit.draws))
    forth, back = (
        layers[3, i, j] - fit.draws.fitted_dyads(i, j)[0, 0, 3] for i, j in ((first, second), (second, first))
    )
    variance, alike = fit.draws.noise_variance[0, 0, 0], fit.draws.reciprocity[0, 0, 0]
    both = stats.multivariate_normal(cov=variance * np.array([[1, alike], [alike, 1]]))
    alone = stats.norm(scale=np.sqrt(variance))
    expected = [both.logpdf([forth[0], back[0]]), alone.logpdf(back[1]), alone.logpdf(forth[2]), np.nan]
    np.testing.assert_allclose(terms, expected, rtol=1e-6)
    assert alike == pytest.approx(0.5, abs=0.1)


def test_a_reversal_is_named_and_moves_nobody():
    changes = example("reversal").best.changes()
    assert changes.breaks[["kind", "n_moved"]].to_numpy().tolist() == [["rules", 0]]
    assert "The flow of ties reversed" in changes.summary()


@pytest.mark.parametrize(
    ("name", "side", "other"), [("receivers", "receiver", "sender"), ("rows", "row", "column")]
)
def test_movers_are_found_on_their_own_side(name, side, other):
    fit = example(name).best
    moved = fit.changes().nodes.query("moved")
    assert (sorted(moved["node"]), set(moved["side"])) == ([0, 1], {side})
    assert f"2 {side}s changed group" in fit.changes().summary()
    assert "reversed" not in fit.changes().summary()
    np.testing.assert_array_equal(fit.groups(side=side).labels, [THIRDS, MOVED])
    assert len(set(map(tuple, fit.groups(side=other).labels))) == 1
    assert set(fit.positions()["side"]) == {side, other}
    with pytest.raises(hmtm.InputError, match="no side 'node'"):
        fit.groups(side="node")


def test_a_change_of_reciprocity_is_named():
    halves = [
        hmtm.simulate(groups=THIRDS, directed=True, reciprocity=alike, seed=seed, **COMMON).network.values
        for seed, alike in enumerate([0.0, 0.7])
    ]
    changes = of_any_kind(hmtm.Network(np.concatenate(halves), directed=True), [16]).best.changes()
    assert changes.breaks["kind"].tolist() == ["reciprocity"]


def test_a_changed_effect_is_named_and_an_unchanged_one_is_not():
    fit = example("effect").best
    table, changes = fit.coefficients(0.99), fit.changes()
    assert list(table) == ["regime", "covariate", "mean", "lower", "upper"]
    assert (table["lower"] < [-0.2, 0.1, -0.8, 0.1]).all() and (table["upper"] > [-0.2, 0.1, -0.8, 0.1]).all()
    assert (changes.breaks["kind"].tolist(), changes.effects["changed"].tolist()) == (
        ["effect"],
        [True, False],
    )
    assert f"The effect of {HOSTILE} changed from -0." in changes.summary()
    assert example("rows").best.coefficients().empty


def widening(values, x):
    network = hmtm.Network(values)
    network.covariates = hmtm.data.covariates.align_covariates(network, {"x": x})
    fit = of_any_kind(network, []).best
    row = fit.coefficients().iloc[0]
    return (row["upper"] - row["lower"]) / (2 * stats.norm.ppf(0.95) * fit.draws.coefficients.std())


def test_intervals_widen_with_churn_and_only_with_churn():
    x, groups = distance(30), np.arange(30) // 10
    fresh = hmtm.simulate(
        groups=groups, covariates={"x": x}, coefficients={"x": 0.5}, **COMMON
    ).network.values
    wavering = np.random.default_rng(0).normal(0, 0.5, (16, 1, 1)) * x
    assert 1 <= widening(fresh, x) < 1.4
    assert widening(np.repeat(fresh[:1], 16, 0), x) == pytest.approx(4, rel=0.25)  # one layer, 16 times
    assert widening(fresh + wavering, x) > 4


def test_saving_keeps_everything(result, tmp_path):
    loaded = hmtm.load(result.report(tmp_path).parent)
    assert (loaded.summary(), repr(loaded.network)) == (result.summary(), repr(result.network))
    sheets = SHEETS | (COVARIATE_SHEETS if result.best.covariates else {})
    assert {path.name for path in tmp_path.iterdir()} == {"result.nc", "report.html", *sheets}
    for table in sheets.values():
        pd.testing.assert_frame_equal(table(loaded), table(result))
    assert "<b>" not in (tmp_path / "report.html").read_text()


def test_arviz_labels_both_sides_and_the_covariates():
    two_mode = example("rows").best.to_arviz("dyad")
    assert two_mode.posterior["W"].sel(other_node="c26").shape == (2, 15, 2, 3)
    assert two_mode.log_likelihood["layers"].shape == (2, 15, 16, 18 * 27)
    assert example("reversal").best.to_arviz("dyad").posterior["reciprocity"].shape == (2, 15, 2)
    coefficient = example("effect").best.to_arviz("dyad").posterior["coefficient"]
    assert float(coefficient.sel(covariate="size").mean()) == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("name", "figure", "options"),
    [
        ("effect", "coefficients", {}),
        ("receivers", "movement", {}),
        ("receivers", "layers", {"kind": "matrix", "times": 3}),
        ("rows", "matrices", {"values": "together", "side": "column"}),
        ("rows", "matrices", {"values": "residual"}),
        ("rows", "density", {"side": "column"}),
    ],
)
def test_no_label_collides(name, figure, options):
    axes = getattr(plot, figure)(example(name), **options)
    assert layout_faults(axes[0].figure) == []
    plt.close("all")


def test_a_node_can_be_absent_on_one_side_only():
    values = example("receivers").network.values.copy()
    values[8:, 5, :5] = values[8:, 5, 6:] = np.nan
    fit = example("receivers").best
    segmented = replace(
        fit.segmented, network=(network := hmtm.Network(values, directed=True)), layers=network.stack
    )
    assert [side.present[5] for side in segmented.sides[1]] == [False, True]
