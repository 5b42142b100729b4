"""Point fits where some nodes are never observed, or one has most of the ties."""

from dataclasses import replace

import numpy as np
import pytest

from hmtm_jax.starts.absent import complete
from hmtm_jax.starts.fits import Fits


def test_observed_rows_need_not_be_orthogonal(problem_of):
    rng, present = np.random.default_rng(0), np.arange(30) < 16
    first, second = np.linalg.qr(rng.normal(size=(16, 2)))[0].T
    truth = np.pad([first, 0.5 * first + np.sqrt(0.75) * second], ((0, 0), (0, 14)))
    signal = np.einsum("tr,ri,rj->tij", rng.normal(size=(8, 2)) * 20, truth, truth)
    noise = np.triu(rng.normal(size=signal.shape), 1) * 0.1
    layers = np.where(present[:, None] & present, signal + noise + noise.mT, np.nan)
    layers[:, np.arange(30), np.arange(30)] = 0
    fits = Fits(problem_of(layers), rng)

    fits.settle([(0, 8)])
    fit = fits.modes[0, 8][0].fit
    assert np.abs(fit.positions @ truth.T).max(0).min() > 0.999
    assert fit.noise_variance < 0.013

    whole = complete(fits.problem.kind, fit, present)
    np.testing.assert_allclose(whole.positions @ whole.positions.T, np.eye(2), atol=1e-5)
    before, after = (f.positions[:, present].T * f.rule_mean @ f.positions[:, present] for f in (fit, whole))
    np.testing.assert_allclose(after, before, atol=1e-4)


@pytest.mark.parametrize("directed", [False, True])
def test_a_column_on_a_hub_gets_the_better_of_its_two_optima(problem_of, directed):
    """The hub's own ties cannot tell the sign of the faint pattern among the other nodes."""
    rng, nodes = np.random.default_rng(0), 500
    sent, received = np.append(np.full((2, 1), 0.98), rng.normal(size=(2, nodes - 1)) / 110, 1)
    pattern = np.outer(sent, received if directed else sent) * (1 - np.eye(nodes))
    noise = rng.normal(size=(4, nodes, nodes)) * (1 - np.eye(nodes))
    layers = -600 * pattern + (noise if directed else (noise + noise.mT) / np.sqrt(2))
    problem = replace(problem_of(layers, {"directed": directed}, rank=1), own_rank=lambda _: 1)
    assert problem.is_peaked
    for seed in range(8):
        fits = Fits(problem, np.random.default_rng(seed))
        fits.settle([(0, 4)])
        best = fits.modes[0, 4][0]
        fitted = best.fit.rule_mean[0] * np.outer(*best.kind.ends(best.positions[0]))
        assert np.corrcoef(fitted[1:, 1:].ravel(), -pattern[1:, 1:].ravel())[0, 1] > 0.9
