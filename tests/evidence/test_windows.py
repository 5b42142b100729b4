"""A segment gets the same fit and evidence from a window of the layers as from them all."""

from dataclasses import replace

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.evidence.table import Annealer, EvidenceTable
from hmtm_jax.starts import windows
from hmtm_jax.starts.fits import Fits

SEGMENTS = [(14, 20), (0, 20), (0, 3), (3, 6), (6, 14)]


def awkward():
    rng = np.random.default_rng(0)
    layers = hmtm.simulate(n_nodes=12, n_layers=20, directed=True).network.values.astype(float)
    layers[rng.random(layers.shape) < 0.1] = layers[:4, 0] = layers[:4, :, 0] = np.nan
    return layers, {"directed": True, "covariates": [rng.random((1, 12, 12)), rng.random(layers.shape)]}


def test_a_window_holds_every_array_of_its_layers(problem_of):
    layers, form = awkward()
    whole = problem_of(layers, form).layers
    cut = windows.window(whole, 3, 5)
    for name in ("values", "observed", "n_dyads", "total", "energy", "partners"):
        np.testing.assert_array_equal(getattr(cut, name), getattr(whole, name)[3:8])
    np.testing.assert_array_equal(cut.products, whole.products[..., 3:8])
    np.testing.assert_array_equal(cut.lone.covariates[1], whole.lone.covariates[1][3:8])
    fixed = problem_of(np.nan_to_num(layers), form).layers
    np.testing.assert_array_equal(windows.window(fixed, 3, 5).covariates[0], fixed.covariates[0])


def test_a_window_is_chosen_only_where_it_spares_much(problem_of, monkeypatch):
    layers = np.array(hmtm.simulate(n_nodes=200, n_layers=20).network.values)
    assert windows.choose_window(problem_of(layers), SEGMENTS) is None
    monkeypatch.setattr(windows, "WORTH", 1_000_000)
    assert windows.choose_window(problem_of(layers), SEGMENTS) == 8
    assert windows.choose_window(problem_of(layers, error="student-t"), SEGMENTS) is None


@pytest.mark.slow
def test_windows_change_no_fit_and_no_evidence(problem_of):
    problem = problem_of(hmtm.simulate(n_nodes=20, n_layers=20, noise=0.2).network.values)
    scores, estimates = [], []
    for own in (problem, replace(problem, window=6)):
        fits, table = (
            Fits(own, np.random.default_rng(0)),
            EvidenceTable(Annealer(own), np.random.default_rng(0)),
        )
        fits.settle(SEGMENTS)
        table.add(fits, SEGMENTS)
        scores.append(fits.scores())
        estimates.append(table.estimates())
    assert scores[1] == pytest.approx(scores[0], abs=0.05)
    for segment in SEGMENTS:
        (whole, error), (windowed, other) = (found[segment] for found in estimates)
        assert abs(whole - windowed) < 4 * np.hypot(error, other) < 4
