"""The evidence of directed and two-mode segments, and of ones with covariates, against plain Monte Carlo."""

import numpy as np
import pytest
from scipy.special import logsumexp

from hmtm_jax.devices.program import stack
from hmtm_jax.evidence import table as tables
from hmtm_jax.evidence.chart import fold, make_chart, unfold
from hmtm_jax.evidence.regime import Regime
from hmtm_jax.priors import MOST_RECIPROCITY, Priors
from hmtm_jax.starts.fits import Fits, orthonormal

PRIORS = Priors(v0=8, v1=16, c0=20, d0=20, B0=0.3)


def averaged_over_the_prior(layers, covariate, directed, two_mode, n=40_000):
    """With V, μ_v and the coefficient integrated out, the ties are jointly normal given the rest."""
    rng, (_, rows, columns) = np.random.default_rng(1), layers.shape
    cells = np.ones((rows, columns), bool) if two_mode else ~np.tri(rows, dtype=bool)
    t, i, j = np.nonzero(~np.isnan(layers) & (cells | cells.T if directed else cells))
    if directed or two_mode:
        u, w = (orthonormal(rng.normal(size=(n, 2, size))) for size in (rows, columns))
    else:
        u = w = orthonormal(rng.normal(size=(n, 2, rows)) + rng.normal(size=(n, 2, 1)))
    patterns = u[..., i] * w[..., j] * np.sqrt(PRIORS.v1 / rng.chisquare(PRIORS.v0, (n, 2, 1)))
    covariance = patterns.mT @ patterns * (1 + (t[:, None] == t))
    reverse = (t[:, None] == t) & (i[:, None] == j) & (j[:, None] == i) & directed
    correlation = np.eye(len(t)) + reverse * rng.uniform(-MOST_RECIPROCITY, MOST_RECIPROCITY, (n, 1, 1))
    covariance += correlation * PRIORS.d0 / rng.chisquare(PRIORS.c0, (n, 1, 1))
    covariance += PRIORS.B0 * np.outer(*[covariate[t, i, j] / covariate[t, i, j].std()] * 2)
    squares = np.linalg.solve(covariance, layers[t, i, j]) @ layers[t, i, j]
    terms = -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    return logsumexp(terms) - np.log(n), np.exp(terms - terms.max()).std() / np.exp(
        terms - terms.max()
    ).sum() * n**0.5


@pytest.mark.parametrize("kind", ["undirected", "directed", "two-mode"])
@pytest.mark.slow
def test_the_evidence_is_the_mean_likelihood_under_the_prior(problem_of, kind):
    rng, directed, two_mode = np.random.default_rng(0), kind == "directed", kind == "two-mode"
    layers, covariate = rng.normal(size=(2, 2, 3 if directed else 4, 4 if kind == "undirected" else 3))
    layers += rng.normal(size=layers.shape[1:]) + 0.4 * covariate
    layers[0, 0, 1] = np.nan
    if kind == "undirected":
        layers, covariate = (np.triu(x, 1) + np.triu(x, 1).mT for x in (layers, covariate))
    covariate[np.isnan(layers)] = np.nan
    form = {"directed": directed, "two_mode": two_mode, "covariates": [covariate]}
    fits = Fits(problem := problem_of(layers, form, priors=PRIORS), rng)
    table = tables.EvidenceTable(tables.Annealer(problem), rng)
    table.add(fits, [(0, 2)])
    table.refine(lambda: {(0, 2): 0.05})
    value, error = table.estimates()[0, 2]
    expected, spread = averaged_over_the_prior(layers, covariate, directed, two_mode)
    assert abs(value - expected) < 3.5 * np.hypot(error, spread) < (1 if directed else 0.5)


@pytest.mark.slow
def test_two_sides_fold_into_their_chart_and_back(problem_of):
    rng = np.random.default_rng(0)
    layers = rng.normal(size=(6, 12, 20)) / 2 + rng.normal(size=(12, 2)) @ rng.normal(size=(2, 20))
    layers[:, :5] = np.nan
    fits = Fits(problem := problem_of(layers, {"two_mode": True}, rank=3), rng)
    fits.settle([(0, 6)])
    chart, mean, scale = stack([make_chart(problem, fits.modes[0, 6])] * 10)
    regime = Regime(
        *map(np.asarray, unfold(problem.kind, chart, rng.normal(mean, scale).astype(np.float32))[0])
    )
    signs = np.where(np.arange(32) < 12, 1, -1)
    shuffled = Regime(signs * regime.positions[:, [2, 0, 1]], regime.scalars[:, [2, 0, 1, 3]])
    again = unfold(problem.kind, chart, fold(problem.kind, chart, shuffled, rng).astype(np.float32))[0]
    for side in problem.kind.sides:
        np.testing.assert_allclose(
            regime.positions[..., side] @ regime.positions[..., side].mT - np.eye(3), 0, atol=1e-5
        )
        before, after = (
            r.positions[..., side].mT * r.scalars[:, None, :3] @ r.positions[..., side]
            for r in (regime, again)
        )
        np.testing.assert_allclose(after, before, atol=1e-4)
