"""Many breaks, and regimes whose own ranks are padded with zeros."""

import copy
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from hmtm_jax import plot
from hmtm_jax.draws.align import align
from hmtm_jax.report.sheets import SHEETS
from tests.presentation.layout import layout_faults
from tests.presentation.synthetic import regrouping

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def with_draws(fit, draws):
    return hmtm.Fit(fit.network, fit.layers, fit.settings, draws, fit.evidence)


def test_padding_changes_no_summary():
    fit = regrouping([2, 3, 2])[1].best
    wide = {
        name: np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 3)])
        for name in ("positions", "rules", "rule_mean", "rule_variance")
        for values in [getattr(fit.draws, name)]
    }
    padded = with_draws(fit, replace(fit.draws, **wide))
    pd.testing.assert_frame_equal(padded.regimes(), fit.regimes())
    for name in ("breaks", "rules", "groups", "nodes"):
        pd.testing.assert_frame_equal(getattr(padded.changes(), name), getattr(fit.changes(), name))


def test_alignment_leaves_the_zeros_last():
    draws = regrouping([4, 1, 3])[1].best.draws
    mixed = copy.deepcopy(draws)
    mixed.positions[1], mixed.rules[1] = -draws.positions[1, ..., ::-1], draws.rules[1, ..., ::-1]
    align(mixed)
    assert mixed.positions.any((0, 1, 3)).tolist() == [[1, 1, 1], [0, 0, 0], [1, 1, 0]]
    cells = np.arange(10), np.arange(10, 20)
    np.testing.assert_allclose(mixed.fitted_dyads(*cells), draws.fitted_dyads(*cells), atol=1e-6)


def test_structure_that_vanishes_and_appears_is_named():
    changes = regrouping([2, 1, 1, 10])[1].best.changes()
    assert changes.breaks["kind"].tolist() == ["structure", "unclear", "structure"]
    merged, _, split = changes.breaks["description"]
    assert "merged" in merged and "split" in split and "nan" not in changes.summary().split()
    assert (changes.breaks["angle"] > 1.5 * changes.breaks["angle_by_chance"]).tolist() == [True, False, True]
    assert [len(parts) for parts in changes.groups["parts"]] == [2, 10]


def test_a_fit_without_any_structure_can_be_reported(tmp_path):
    result = regrouping([1, 1], n_nodes=12)[1]
    assert result.best.groups().n_groups == [1, 1]
    assert not any("too few draws" in warning for warning in result.warnings)
    assert {path.name for path in result.report(tmp_path).parent.iterdir()} > set(SHEETS)


def test_a_regime_of_low_rank_stays_in_the_picture():
    """Turned freely to face six groups, two could end up on axes that are not shown."""
    for seed in range(4):
        panel = plot.positions(regrouping([6, 2], seed=seed)[1], labels=False)[1]
        first, second = (marks.get_offsets().mean(0) for marks in panel.collections[1:])
        assert np.linalg.norm(first - second) > 1  # their directions are about a right angle apart
        plt.close(panel.figure)


@pytest.fixture(scope="module")
def many():
    return regrouping([3, 2, 1, 4] * 4, n_nodes=16, length=6)[1]


@pytest.mark.parametrize("name", ["timeline", "rules", "positions", "matrices", "movement"])
def test_fifteen_breaks_are_legible(many, name):
    figure = np.ravel(getattr(plot, name)(many))[0].figure
    assert layout_faults(figure) == []
    plt.close(figure)


def test_regimes_use_every_draw_that_has_their_own_ends(many):
    """Each draw but two has one break a layer late, and nonsense in the two regimes beside it."""
    draws = copy.deepcopy(many.best.draws)
    for chain, draw in np.ndindex(2, 14):
        draws.breaks[chain, draw, draw] += 1
        draws.positions[chain, draw, draw : draw + 2] = np.nan
        draws.noise_variance[chain, draw, draw : draw + 2] = np.nan
        draws.rules[chain, draw, 6 * draw : 6 * draw + 12] = np.nan
    draws.breaks[1, :14, -1] = draws.breaks[1, :14, -1] + 1
    fit = with_draws(many.best, draws)
    assert fit.break_index == many.best.break_index and fit.segmentations()["probability"][0] == 2 / 30
    assert fit.segmented.draws.size >= 15
    np.testing.assert_allclose(fit.fitted(), many.best.fitted(), atol=0.15)
    np.testing.assert_allclose(fit.regimes()["noise"], many.best.regimes()["noise"], rtol=0.05)
