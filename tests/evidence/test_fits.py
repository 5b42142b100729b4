"""Point fits where some nodes are never observed."""

import numpy as np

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
