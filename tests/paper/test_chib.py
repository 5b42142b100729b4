"""Ordinates that are known: from data so sharp that they fix U, V and S, and from data that say nothing."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import hadamard
from scipy.special import betaln, logsumexp

import hmtm_jax as hmtm
from hmtm_jax.api import Fit
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.paper.chib import chib_deviance, chib_terms, sum_paths
from hmtm_jax.sampler.chib import Block
from hmtm_jax.settings import Settings

TIMES, NODES, RANK, BREAK = 12, 32, 2, 7
REGIME = (np.arange(TIMES) >= BREAK).astype(int)
UPPER = np.triu_indices(NODES, 1)
NOISE, INTERCEPT = np.array([0.02, 0.05]), 0.1
PRIORS = hmtm.Priors(u0=10, u1=1, v0=5, v1=90, c0=2, d0=0.1, b0=0.2, B0=0.5, nu0=6, nu1=5, a=2, b=0.5)


def stored_fit(layers, draws, priors=PRIORS, **options):
    defaults = {k: v for k, v in hmtm.fit.__kwdefaults__.items() if k in Settings.__dataclass_fields__}
    fixed = {"breaks": draws.breaks.shape[-1], "priors": priors, "intercept": True, "correction": "none"}
    settings = Settings.check(TIMES, NODES, **defaults | fixed | {"chains": 2, "rank": RANK} | options)
    return Fit(hmtm.read(layers), layers, settings, draws, Evidence(np.nan, np.nan, np.nan))


def sharp_example(student_t, unit=1.0):
    """Layers with little noise, and the truth as a single draw."""
    rng = np.random.default_rng(1)
    positions = hadamard(NODES)[1:5].reshape(2, RANK, NODES).mT / np.sqrt(NODES)
    rules = np.array([[40, 20], [50, -25]])[REGIME] + rng.normal(0, 5, (TIMES, RANK))
    weight = rng.uniform(0.5, 2, TIMES) if student_t else np.ones(TIMES)
    noise = np.triu(rng.normal(size=(TIMES, NODES, NODES)), 1)
    noise *= np.sqrt(NOISE[REGIME] / weight / (noise[:, *UPPER] ** 2).mean(1))[:, None, None]
    layers = INTERCEPT + positions[REGIME] * rules[:, None] @ positions[REGIME].mT + noise + noise.mT
    layers[:, np.arange(NODES), np.arange(NODES)] = 0
    fields = {
        "positions": positions,
        "rules": rules * unit,
        "rule_mean": np.array([[36.0, 18], [40, -20]]) * unit,
        "rule_variance": np.array([[150.0, 60], [300, 80]]) * unit**2,
        "noise_variance": NOISE * unit**2,
        "breaks": np.array([BREAK]),
        "stay": np.array([0.8]),
        "log_likelihood": np.zeros(TIMES),
        "acceptance": np.array(1.0),
        "intercept": np.array(INTERCEPT * unit),
    } | ({"layer_weight": weight} if student_t else {})
    return layers * unit, noise[:, *UPPER], Draws(**{name: x[None, None] for name, x in fields.items()})


def log_spread(mean, variance, values, degrees, scale):
    """log p(μ, ψ | values), factored the other way round from the product's."""
    n, total = len(values), values.sum(0)
    squares = (values**2).sum(0) - total**2 / (n + 1)
    of_variance = stats.invgamma.logpdf(variance, (degrees + n) / 2, scale=(scale + squares) / 2)
    return (of_variance + stats.norm.logpdf(mean, total / (n + 1), np.sqrt(variance / (n + 1)))).sum()


def log_noise_posterior(noise, weight):
    """log p(σ²) for both regimes, at the planted values."""
    total = 0
    for m, variance in enumerate(NOISE):
        own = noise[m == REGIME]
        if weight is None:
            shape, scale = (PRIORS.c0 + own.size) / 2, (PRIORS.d0 + (own**2).sum()) / 2
            total += stats.invgamma.logpdf(variance, shape, scale=scale)
        else:
            rate = PRIORS.nu1 * weight[m == REGIME].sum() / variance
            order, product = (PRIORS.nu0 * len(own) - PRIORS.c0) / 2, np.sqrt(rate * PRIORS.d0)
            total += stats.geninvgauss.logpdf(variance, order, product, scale=np.sqrt(PRIORS.d0 / rate))
    return total


@pytest.mark.parametrize(("sampler", "error"), [("published", "normal"), ("exact", "student-t")])
@pytest.mark.slow
def test_sharp_data_give_the_conjugate_ordinates(sampler, error):
    layers, noise, draws = sharp_example(error == "student-t")
    (terms,) = chib_terms([stored_fit(layers, draws, sampler=sampler, error=error)])
    scale, point, ordinates = np.sqrt((layers[:, *UPPER] ** 2).mean()), terms.point, terms.log_posterior
    weight = None if draws.layer_weight is None else draws.layer_weight[0, 0]
    rule_spread = draws.rule_mean[0, 0], draws.rule_variance[0, 0]

    def spreads(positions, rules):
        of_u = zip(point.position_mean, point.position_variance, positions, strict=True)
        of_v = zip(*rule_spread, rules, strict=True)
        return [
            sum(log_spread(*regime, PRIORS.u0, PRIORS.u1) for regime in of_u),
            sum(log_spread(*regime, PRIORS.v0, PRIORS.v1) for regime in of_v),
        ]

    precision = (1 if weight is None else weight) / NOISE[REGIME]
    information = 1 / PRIORS.B0 + precision.sum() * noise.shape[1]
    shift = ((PRIORS.b0 - INTERCEPT) / PRIORS.B0 + precision @ noise.sum(1)) / information
    posterior = [
        *spreads(draws.positions[0, 0], np.split(draws.rules[0, 0], [BREAK])),
        stats.norm.logpdf(0, shift, information**-0.5),
        log_noise_posterior(noise, weight),
        stats.beta.logpdf(0.8, PRIORS.a + BREAK - 1, PRIORS.b + 1),
    ]
    units = np.array([0, 12, 1, 4, 0]) * np.log(scale)
    found = np.add.reduceat(ordinates, [0, 2, 4, 5, 6]) - units
    np.testing.assert_allclose(found, posterior, atol=0.1)

    prior = [
        *spreads(*np.empty((2, 2, 0, RANK))),
        stats.norm.logpdf(INTERCEPT, PRIORS.b0, np.sqrt(PRIORS.B0)),
        stats.invgamma.logpdf(NOISE, PRIORS.c0 / 2, scale=PRIORS.d0 / 2).sum(),
        stats.beta.logpdf(0.8, PRIORS.a, PRIORS.b),
    ]
    if weight is None:
        likelihood = stats.norm.logpdf(noise, 0, np.sqrt(NOISE[REGIME, None])).sum()
    else:
        shapes = [np.eye(noise.shape[1]) * variance * PRIORS.nu1 / PRIORS.nu0 for variance in NOISE]
        likelihood = sum(
            stats.multivariate_t.logpdf(noise[m == REGIME], shape=shapes[m], df=PRIORS.nu0).sum()
            for m in (0, 1)
        )
    allowed = logsumexp(betaln(PRIORS.a + np.arange(1, TIMES - 2), PRIORS.b + 1)) - betaln(PRIORS.a, PRIORS.b)
    likelihood += (BREAK - 1) * np.log(0.8) + np.log(0.2) - allowed
    assert terms.log_likelihood == pytest.approx(likelihood, abs=0.01)
    assert terms.deviance == pytest.approx(-2 * (likelihood + sum(prior) - sum(posterior)), abs=0.5)


@pytest.mark.slow
def test_the_deviance_is_repeatable_and_in_the_units_of_the_data():
    def deviance(unit):
        layers, _, draws = sharp_example(False, unit)
        scaled = {name: getattr(PRIORS, name) * unit**2 for name in ("v1", "d0", "B0")}
        priors = replace(PRIORS, b0=PRIORS.b0 * unit, **scaled)
        return chib_deviance([stored_fit(layers, draws, priors, sampler="published")])[0]

    assert deviance(1) == deviance(1)
    assert deviance(1000) - deviance(1) == pytest.approx(2 * TIMES * len(UPPER[0]) * np.log(1000), abs=0.05)


@pytest.mark.slow
def test_data_that_say_nothing_give_the_prior_ordinates():
    """σ² is pinned far above the data, and free positions make the U step a draw from its prior."""
    rng, size = np.random.default_rng(2), 4000
    priors = replace(PRIORS, c0=1e4, d0=1e14)

    def from_prior(items, degrees, scale):
        variance = scale / rng.chisquare(degrees, (1, size, 1, RANK))
        mean = rng.normal(0, np.sqrt(variance))
        return mean, variance, rng.normal(mean, np.sqrt(variance), (1, size, items, RANK))

    rule_mean, rule_variance, rules = from_prior(TIMES, priors.v0, priors.v1)
    draws = Draws(
        positions=from_prior(NODES, priors.u0, priors.u1)[2][:, :, None],
        rules=rules,
        rule_mean=rule_mean,
        rule_variance=rule_variance,
        noise_variance=np.full((1, size, 1), 1e10),
        breaks=np.empty((1, size, 0), int),
        stay=np.empty((1, size, 0)),
        log_likelihood=np.zeros((1, size, TIMES)),
        acceptance=np.ones((1, size)),
        intercept=rng.normal(priors.b0, np.sqrt(priors.B0), (1, size)),
    )
    fit = stored_fit(
        sharp_example(False)[0], draws, priors, sampler="published", constraint="none", chains=24
    )
    (terms,) = chib_terms([fit])
    free = slice(Block.NOISE_VARIANCE)
    np.testing.assert_allclose(terms.log_posterior[free], terms.log_prior[free], atol=0.2)


@pytest.mark.parametrize("min_length", [1, 2])
def test_the_sum_over_paths_matches_enumeration(min_length):
    likelihood, stay = np.random.default_rng(3).normal(0, 2, (3, 8)), np.array([0.6, 0.9])
    terms = []
    for breaks in combinations(range(1, 8), 2):
        lengths = np.diff([0, *breaks, 8])
        if lengths.min() >= min_length:
            path = likelihood[np.repeat(range(3), lengths), range(8)].sum()
            terms.append(path + stats.geom.logpmf(lengths[:2], 1 - stay).sum())
    assert sum_paths(likelihood, stay, min_length) == pytest.approx(logsumexp(terms))


def test_compare_adds_the_column_for_every_candidate(planted):
    _, result = planted
    table = result.compare(chib=True)
    assert "chib_deviance" not in result.compare()
    assert np.isfinite(table["chib_deviance"]).all()
    assert table["chib_deviance"][0] > table["chib_deviance"][1:].max()
    # U and V are plugged in, so the approximation flatters every model.
    assert (table["chib_deviance"] < -2 * table["log_marginal"]).all()


def test_a_loaded_result_gives_the_same_deviance(planted, tmp_path):
    _, result = planted
    result.save(tmp_path / "run.nc")
    loaded = hmtm.load(tmp_path / "run.nc").compare(chib=True)
    assert loaded["chib_deviance"].tolist() == pytest.approx(
        result.compare(chib=True)["chib_deviance"].tolist(), rel=1e-12
    )
