import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from experiments.reference import path_prior, reference, segment_evidence
from experiments.reference_problems import FIXTURE, PROBLEMS, second_mode
from hmtm_jax.priors import Priors

PRIORS = Priors(v0=6, v1=8, c0=6, d0=5, nu0=6, nu1=5)


def weak_layers(hidden=False):
    upper = np.triu(0.7 + np.random.default_rng(0).normal(size=(4, 4, 4)), 1)
    if hidden:
        upper[1, 0, 2] = upper[2, 0, 1:] = np.nan
    return upper + upper.transpose(0, 2, 1)


def plain_monte_carlo(layers, rank, error, n=400_000):
    """The mean likelihood over draws of the whole hierarchy, with nothing integrated out."""
    rng, p = np.random.default_rng(1), PRIORS
    times, nodes, _ = layers.shape

    def rows(count, degrees, scale):
        spread = np.sqrt(scale / rng.chisquare(degrees, (n, 1, rank)))
        return spread * (rng.normal(size=(n, 1, rank)) + rng.normal(size=(n, count, rank)))

    u, v = np.linalg.qr(rows(nodes, p.u0, p.u1))[0], rows(times, p.v0, p.v1)
    variance = p.d0 / rng.chisquare(p.c0, (n, 1, 1))
    if error == "student-t":
        variance = variance * p.nu1 / rng.chisquare(p.nu0, (n, times, 1))
    i, j = np.triu_indices(nodes, 1)
    residuals = layers[:, i, j] - v @ (u[:, i] * u[:, j]).mT
    log_likelihood = -np.nansum(residuals**2 / variance + np.log(2 * np.pi * variance), (1, 2)) / 2
    weights = np.exp(log_likelihood - log_likelihood.max())
    return logsumexp(log_likelihood) - np.log(n), weights.std() / weights.mean() / np.sqrt(n)


@pytest.mark.parametrize(("rank", "error", "hidden"), [(1, "normal", False), (2, "student-t", True)])
def test_annealing_matches_plain_monte_carlo(rank, error, hidden):
    layers, x64 = weak_layers(hidden), jax.config.jax_enable_x64
    expected, spread = plain_monte_carlo(layers[1:], rank, error)
    found = segment_evidence(layers, (1, 4), rank, PRIORS.resolve(layers), error, 500, 200, 0)
    assert np.hypot(spread, found.error) < 0.04
    assert found.value == pytest.approx(expected, abs=3.5 * np.hypot(spread, found.error))
    assert jax.config.jax_enable_x64 == x64


def test_the_path_prior_matches_simulated_chains():
    rng = np.random.default_rng(0)
    lengths = rng.geometric(1 - rng.beta(3, 1.5, (200_000, 2)))
    breaks = lengths[(lengths >= 2).all(1) & (lengths.sum(1) <= 6)].cumsum(1)
    prior = path_prior(8, 2, 2, Priors(a=3, b=1.5))
    assert len(prior) == 6
    for path, weight in prior.items():
        assert np.exp(weight) == pytest.approx((breaks == path).all(1).mean(), abs=0.01)


def test_segments_combine_into_the_posterior():
    priors = replace(PRIORS, a=3, b=1.5)
    answer = reference(
        weak_layers(), [0, 1], rank=1, priors=priors, min_length=1, particles=500, temperatures=50
    )
    evidence = {span: estimate.value for span, estimate in answer.segments.items()}
    joint = [weight + evidence[0, t] + evidence[t, 4] for (t,), weight in path_prior(4, 1, 1, priors).items()]
    assert answer.posteriors[0].log_marginal == pytest.approx(evidence[0, 4])
    assert answer.posteriors[0].log_marginal_error == pytest.approx(answer.segments[0, 4].error)
    assert answer.posteriors[1].log_marginal == pytest.approx(logsumexp(joint))
    np.testing.assert_allclose(answer.posteriors[1].break_probability, [0, *np.exp(joint - logsumexp(joint))])


@pytest.mark.parametrize("name", PROBLEMS)
def test_stored_problems_are_current_multimodal_and_precise(name):
    stored = json.loads(FIXTURE.read_text())["problems"][name]
    np.testing.assert_allclose(np.array(stored["layers"], float), PROBLEMS[name].layers())
    answer = stored["models"][str(stored["multimodal_n_breaks"])]
    assert second_mode({tuple(path): mass for path, mass in answer["segmentations"]}) > 0.2
    assert answer["log_marginal_error"] < 0.05
    assert max(answer["break_probability_error"]) < 0.02


def test_stated_errors_match_the_gaps_between_mirrored_segments():
    scores = []
    for name, stored in json.loads(FIXTURE.read_text())["problems"].items():
        found, end = {(start, stop): rest for start, stop, *rest in stored["segments"]}, len(stored["layers"])
        for (start, stop), (value, error) in found.items():
            twin, twin_error = found[end - stop, end - start]
            if PROBLEMS[name].mirror and start < end - stop and max(error, twin_error) < 0.2:
                scores.append((value - twin) / np.hypot(error, twin_error))
    assert len(scores) > 10
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5
