"""A segment's evidence, and the pieces that estimate it."""

from itertools import permutations

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import hmtm_jax as hmtm
from hmtm_jax.correction import correct
from hmtm_jax.devices.program import stack
from hmtm_jax.evidence import table as tables
from hmtm_jax.evidence.bridge import bridge
from hmtm_jax.evidence.chart import fold, make_chart, unfold
from hmtm_jax.evidence.gaussian import Gaussian
from hmtm_jax.evidence.regime import Regime, log_unordered_prior
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.starts.fits import Fits


def estimate(problem, segment, seed=0):
    fits = Fits(problem, np.random.default_rng(seed))
    table = tables.EvidenceTable(tables.Annealer(problem), fits.rng)
    table.add(fits, [segment])
    return table.estimates()[segment]


def planted(nodes, times, share, seed=0):
    """Layers of unit mean square and rank two, with this share of their variance in the signal."""
    rng = np.random.default_rng(seed)
    positions = np.linalg.qr(rng.normal(size=(nodes, 2)))[0]
    signal = positions * rng.normal([1, 0.6], 0.05, (times, 1, 2)) @ positions.T
    upper = np.triu(
        signal / signal.std() * np.sqrt(share) + rng.normal(size=signal.shape) * np.sqrt(1 - share), 1
    )
    return upper + upper.mT


@pytest.mark.parametrize("deviation", [1, 2, 6, 8, 12])
def test_the_bridge_is_unbiased_however_little_the_weights_overlap(deviation):
    rng, truth = np.random.default_rng(0), -1000.0
    forward, reverse = truth + rng.normal(
        np.reshape([-0.5, 0.5], (2, 1, 1)) * deviation**2, deviation, (2, 400, 16)
    )
    found, error = bridge(forward, reverse)
    assert abs(found.mean() - truth) < 3 * found.std() / 20
    assert (0.85 if deviation <= 2 else 0) < np.sqrt(np.mean(((found - truth) / error) ** 2)) < 1.15


@pytest.mark.parametrize(("nodes", "rank"), [(4, 1), (8, 3), (2000, 5)])
def test_the_unordered_prior_is_the_mean_over_orders(nodes, rank):
    rng = np.random.default_rng(0)
    positions = np.linalg.qr(rng.normal(size=(20, nodes, rank)) + rng.normal(size=(20, 1, rank)) ** 5)[0].mT
    each = [log_position_prior(positions.sum(-1)[:, order], nodes, np) for order in permutations(range(rank))]
    np.testing.assert_allclose(
        log_unordered_prior(positions, np.ones((20, rank), bool), np),
        logsumexp(each, 0) - np.log(len(each)),
        atol=2e-3,
    )


def test_a_gaussian_is_found_from_fewer_draws_than_dimensions():
    rng, size = np.random.default_rng(0), 300
    directions = np.linalg.qr(rng.normal(size=(size, 2)))[0].T
    truth = Gaussian(
        rng.normal(size=(1, size)), rng.uniform(0.5, 2, (1, size)), directions[None], np.array([[9, -0.9]])
    )
    root = truth.colour(np.eye(size)[None])[0] - truth.mean
    fitted = Gaussian.diagonal(np.zeros((1, size)), np.ones((1, size)))
    for _ in range(3):
        z = fitted.whiten(theta := truth.colour(rng.normal(size=(1, 64, size))))
        gradient = -np.linalg.solve(root.T @ root, (theta[0] - truth.mean).T).T
        fitted = fitted.refit(z, gradient[None] @ (fitted.colour(np.eye(size)[None])[0] - fitted.mean).T)
    z = rng.normal(size=(1, 2000, size))
    log_weight = (
        (z**2 - truth.whiten(fitted.colour(z)) ** 2).sum(-1) / 2 + fitted.log_volume() - truth.log_volume()
    )
    assert 0 < -log_weight.mean() < size / 20  # the divergence, which starts in the thousands


@pytest.mark.parametrize("absent", [0, 8])
@pytest.mark.slow
def test_a_regime_folds_into_its_chart_and_back(problem_of, absent):
    layers, rng = planted(20, 6, 0.8), np.random.default_rng(0)
    layers[:, :absent] = layers[:, :, :absent] = np.nan
    fits = Fits(problem := problem_of(layers, rank=3), rng)
    fits.settle([(0, 6)])
    chart, mean, scale = stack([make_chart(problem, fits.modes[0, 6])] * 10)
    regime = Regime(
        *map(np.asarray, unfold(problem.kind, chart, rng.normal(mean, scale).astype(np.float32))[0])
    )
    np.testing.assert_allclose(regime.positions @ regime.positions.mT - np.eye(3), 0, atol=1e-5)
    shuffled = Regime(-regime.positions[:, [2, 0, 1]], regime.scalars[:, [2, 0, 1, 3]])
    again = unfold(problem.kind, chart, fold(problem.kind, chart, shuffled, rng).astype(np.float32))[0]
    before, after = (r.positions.mT * r.scalars[:, None, :3] @ r.positions for r in (regime, again))
    np.testing.assert_allclose(after, before, atol=1e-4)


@pytest.mark.slow
def test_float32_gives_float64s_evidence_when_the_signal_is_strong(problem_of, monkeypatch):
    layers = planted(300, 6, 0.999)
    value, error = estimate(problem_of(layers), (0, 6))
    with jax.enable_x64(True):
        expected, spread = estimate(problem_of(layers), (0, 6), seed=1)
    assert abs(value - expected) < 3 * np.hypot(error, spread) < 1.5
    monkeypatch.setattr(tables, "ROUNDING", np.inf)
    assert abs(estimate(problem_of(layers), (0, 6))[0] - expected) > 3


@pytest.mark.slow
def test_the_evidence_is_sharp_when_half_the_nodes_are_absent(problem_of):
    """With strong signal and turnover, as in a legislature. Other seeds must agree within the errors."""
    layers = planted(80, 4, 0.9)
    for t, layer in enumerate(layers):
        away = (np.arange(80) < 5 * t) | (np.arange(80) >= 30 + 5 * t)
        layer[away] = layer[:, away] = np.nan
    values, errors = np.array([estimate(problem_of(layers), (0, 4), seed) for seed in range(4)]).T
    assert errors.mean() < 0.75 and errors.max() < 1.5
    assert values.std(ddof=1) < 2.5 * errors.mean()


@pytest.mark.slow
def test_the_senate_has_sharp_evidence(data_dir, problem_of):
    network = hmtm.read(
        data_dir / "LegisEdgelist.txt", time=0, source=1, target=2, weight=3, absent="unlisted"
    )
    layers = correct(network.values, "eigen")
    assert estimate(problem_of(layers / np.nanstd(layers)), (0, 3))[1] < 1
