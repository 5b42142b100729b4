from itertools import combinations

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logsumexp

from experiments.reference import path_prior
from hmtm_jax import InputError
from hmtm_jax.numpyro_model import model
from hmtm_jax.priors import Priors

PRIORS = Priors(u0=7, u1=3, v0=6, v1=8, c0=6, d0=5, b0=0.2, B0=0.5, nu0=6, nu1=5, a=3, b=1.5)
OPTIONS = {"priors": PRIORS, "error": "student-t", "intercept": True}


def symmetric(values):
    upper = np.triu(values, 1)
    return upper + upper.mT


@pytest.fixture(scope="module")
def layers():
    values = np.random.default_rng(0).normal(size=(8, 5, 5))
    values[1, 0, 2] = values[4] = np.nan
    return symmetric(values)


@pytest.fixture(scope="module")
def point():
    rng = np.random.default_rng(1)
    free = {"X": (3, 5, 2), "mu_u": (3, 2), "mu_v": (3, 2), "V": (8, 2), "beta": ()}
    positive = {"psi_u": (3, 2), "psi_v": (3, 2), "sigma2": (3,), "gamma": (8,)}
    return {name: rng.normal(size=shape) for name, shape in free.items()} | {
        name: rng.uniform(0.5, 2, shape) for name, shape in positive.items()
    }


def naive_density(layers, at, breaks):
    state, p = np.repeat(range(3), np.diff([0, *breaks, 8])), PRIORS
    u = np.linalg.qr(at["X"])[0][state]
    fitted = at["beta"] + np.einsum("tir,tr,tjr->tij", u, at["V"], u)
    deviation = np.sqrt(at["sigma2"][state] / at["gamma"])[:, None, None]
    terms = [
        np.triu(stats.norm.logpdf(layers, fitted, deviation), 1),
        stats.norm.logpdf(at["X"], at["mu_u"][:, None], np.sqrt(at["psi_u"][:, None])),
        stats.norm.logpdf(at["V"], at["mu_v"][state], np.sqrt(at["psi_v"][state])),
        stats.norm.logpdf(at["mu_u"], 0, np.sqrt(at["psi_u"])),
        stats.norm.logpdf(at["mu_v"], 0, np.sqrt(at["psi_v"])),
        stats.invgamma.logpdf(at["psi_u"], p.u0 / 2, scale=p.u1 / 2),
        stats.invgamma.logpdf(at["psi_v"], p.v0 / 2, scale=p.v1 / 2),
        stats.invgamma.logpdf(at["sigma2"], p.c0 / 2, scale=p.d0 / 2),
        stats.gamma.logpdf(at["gamma"], p.nu0 / 2, scale=2 / p.nu1),
        stats.norm.logpdf(at["beta"], p.b0, np.sqrt(p.B0)),
    ]
    return sum(np.nansum(term) for term in terms)


def test_the_density_with_fixed_breaks(layers, point):
    found = jax.jit(lambda at: log_density(model, (layers, [2, 5]), OPTIONS, at)[0])(point)
    assert found == pytest.approx(naive_density(layers, point, [2, 5]), abs=1e-3)


def test_the_density_of_a_directed_network_with_a_covariate(point):
    rng, state = np.random.default_rng(2), np.repeat(range(3), [2, 3, 3])
    values, covariate = rng.normal(size=(2, 8, 5, 5))
    values[1, 0, 2] = values[3, 4, 1] = np.nan
    more = {"Z": rng.normal(size=(3, 5, 2)), "coefficient": rng.normal(size=(3, 1))}
    at = point | more | {"reciprocity": np.array([-0.5, 0.2, 0.9])}
    options = {"priors": PRIORS, "directed": True, "covariates": [covariate]}
    _, trace = log_density(model, (values, [2, 5]), options, at)

    u, w = (trace[name]["value"][state] for name in "UW")
    errors = values - np.einsum("tir,tr,tjr->tij", u, at["V"], w) - at["coefficient"][state, None] * covariate
    expected = 0
    for t, m in enumerate(state):
        covariance = at["sigma2"][m] * (np.eye(2) + at["reciprocity"][m] * (1 - np.eye(2)))
        for pair in (errors[t, [i, j], [j, i]] for i, j in combinations(range(5), 2)):
            seen = ~np.isnan(pair)
            expected += stats.multivariate_normal.logpdf(pair[seen], cov=covariance[seen][:, seen])
    assert trace["dyads"]["fn"].log_prob(trace["dyads"]["value"]).sum() == pytest.approx(expected, rel=1e-5)


def test_summing_out_the_breaks_matches_enumeration(layers, point):
    def density(at):
        value, trace = log_density(model, (layers,), {**OPTIONS, "n_breaks": 2}, at)
        return value, trace["break_probability"]["value"]

    (found, probability), gradient = jax.jit(jax.value_and_grad(density, has_aux=True))(point)
    prior = path_prior(8, 2, 2, PRIORS)
    joint = np.array(
        [
            prior.get(path, -np.inf) + naive_density(layers, point, path)
            for path in combinations(range(1, 8), 2)
        ]
    )
    starts = np.array([np.isin(range(8), path) for path in combinations(range(1, 8), 2)])
    assert found == pytest.approx(logsumexp(joint), abs=1e-3)
    np.testing.assert_allclose(probability, np.exp(joint - logsumexp(joint)) @ starts, atol=1e-4)
    assert all(np.isfinite(part).all() for part in gradient.values())


@pytest.mark.slow
def test_nuts_recovers_planted_parameters():
    rng = np.random.default_rng(0)
    u = np.linalg.qr(rng.normal(size=(8, 2)))[0].T[np.repeat([0, 1], 4)]
    mean = symmetric(8 * u[:, :, None] * u[:, None])
    values = mean + symmetric(0.5 * rng.normal(size=mean.shape))
    start = init_to_value(values={"V": np.full((8, 1), 3.0), "X": u[[0, 4], :, None] + 0.2})

    @jax.jit
    def sample(key):
        mcmc = MCMC(NUTS(model, init_strategy=start), num_warmup=200, num_samples=200, progress_bar=False)
        mcmc.run(key, values, [4], rank=1)
        return mcmc.get_samples()

    draws = jax.device_get(sample(jax.random.key(0)))
    assert draws["U"].shape == (200, 2, 8, 1)
    assert draws["V"].mean() == pytest.approx(8, abs=1)
    np.testing.assert_allclose(draws["sigma2"].mean(0), 0.25, atol=0.1)
    assert np.abs((draws["U"][..., 0] * u[[0, 4]]).sum(-1)).mean() > 0.98


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either breaks"),
        ({"breaks": [2], "n_breaks": 1}, "either breaks"),
        ({"breaks": 1}, "as n_breaks"),
        ({"breaks": [5, 2]}, "increasing"),
        ({"n_breaks": 4}, "do not fit"),
        ({"breaks": [], "rank": 5}, "rank"),
        ({"breaks": [], "error": "cauchy"}, "Unknown error"),
    ],
)
def test_bad_input_is_refused(layers, options, cause):
    with pytest.raises(InputError, match=cause):
        handlers.seed(model, 0)(layers, **options)


def test_balance_is_the_plain_model_of_the_divided_layers(layers, point):
    scales = np.array([0.5, 0.8, 1, 1.5, 3])
    ties, seen = np.outer(scales, scales), np.triu(~np.isnan(layers), 1)
    balanced = log_density(model, (layers * ties, [3, 6]), OPTIONS | {"balance": scales}, point)[0]
    assert balanced == pytest.approx(
        naive_density(layers, point, [3, 6]) - (seen * np.log(ties)).sum(), rel=1e-4
    )
    with pytest.raises(InputError, match="5 scales"):
        log_density(model, (layers, [3, 6]), {"balance": scales[:3]}, point)
