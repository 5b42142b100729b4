import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from hmtm_jax import HMTMWarning, InputError, Network, Priors
from hmtm_jax.paper.probit import sweep as probit
from hmtm_jax.paper.probit.chains import make_probit_target
from hmtm_jax.paper.probit.design import make_design, read_covariates
from hmtm_jax.probit import fit_probit
from hmtm_jax.sampler.prepare import make_state

PRIORS = Priors(v0=8, v1=30, b0=-0.4, B0=0.4)
NODES, TIMES, REPLICATES = 5, 4, 6000


def symmetric(values):
    upper = np.triu(values, 1)
    return upper + upper.mT


def joint_test(hidden):
    """Parameters from the prior, with ties drawn from them, are an exact posterior draw given those ties.

    Returns a function that gives the largest z-score for a change in any statistic's mean after some
    sweeps, in which the coefficients' prior precision can be scaled to break their conditional.
    """
    rng, n = np.random.default_rng(0), REPLICATES
    i, j = np.triu_indices(NODES, 1)
    seen = rng.random((TIMES, len(i))) >= hidden
    covariate = rng.normal(3, 2, seen.shape)
    centre, spread = covariate[seen].mean(), covariate[seen].std()
    level, effect = rng.normal([[PRIORS.b0], [0]], np.sqrt(PRIORS.B0), (2, n))
    beta = np.stack([level - effect * centre / spread, effect / spread], 1)
    q, r = np.linalg.qr(rng.normal(size=(n, 1, 2)) + rng.normal(size=(n, NODES, 2)))
    u = (q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]).mT
    psi = PRIORS.v1 / rng.chisquare(PRIORS.v0, (n, 1, 2))
    mu = np.sqrt(psi) * rng.normal(size=psi.shape)
    v = (mu + np.sqrt(psi) * rng.normal(size=(n, TIMES, 2))).mT

    design = make_design([covariate], seen, PRIORS.b0, PRIORS.B0)
    factors = jax.tree.map(lambda x: np.broadcast_to(x, (n, *x.shape)), make_state(u[:1], [], TIMES))
    factors = factors._replace(positions=u[:, None], rules=v, rule_mean=mu, rule_variance=psi)
    before = probit.ProbitState(np.linalg.solve(design.to_coefficients, beta.T).T, factors)

    def parts(state):
        b, f = state.coefficients @ design.to_coefficients.T, state.factors
        structure = f.rules.mT @ (f.positions[:, 0][..., i] * f.positions[:, 0][..., j])
        return b, f, b[:, :1, None] + b[:, 1:, None] * covariate, structure

    signs = seen * np.sign(sum(parts(before)[2:]) + rng.normal(size=(n, *seen.shape)))
    values = np.zeros((TIMES, NODES, NODES))
    values[:, i, j] = np.where(seen, signs[0] > 0, np.nan)
    target = make_probit_target(symmetric(values), signs[0], design, PRIORS)

    def statistics(state):
        b, f, regression, structure = parts(state)
        found = [
            *(b, b**2, b[:, 0] * b[:, 1], f.positions.sum(-1) ** 2, (f.positions**4).sum(-1)),
            *(np.log1p(f.rules**2).mean(2), np.log(f.rule_variance), f.rule_mean**2 / f.rule_variance),
            stats.norm.logcdf(signs * (regression + structure)).sum(2),
            *(
                np.tanh((x * y).mean((1, 2)))
                for x, y in [(signs, regression), (signs, structure), (regression, structure)]
            ),
        ]
        return np.column_stack([x.reshape(n, -1) for x in found])

    @jax.jit
    @jax.vmap
    def run(key, state, signs, stiffness):
        own = target._replace(signs=signs, prior_precision=stiffness * target.prior_precision)

        def step(state, key):
            return probit.sweep(key, state, own, jnp.full(1, 0.7))[0], None

        return jax.lax.scan(step, state, jax.random.split(key, 6))[0]

    def largest_z(stiffness=1.0):
        after = jax.device_get(
            run(jax.random.split(jax.random.key(0), n), before, signs, np.full(n, stiffness))
        )
        change = statistics(after) - statistics(before)
        assert change.std(0).min() > 0.01
        return np.abs(change.mean(0) / change.std(0)).max() * np.sqrt(n)

    return largest_z


@pytest.mark.slow
def test_the_sweep_keeps_the_joint_distribution_and_a_broken_one_does_not():
    largest_z = joint_test(hidden=0.25)
    assert largest_z() < 4
    assert largest_z(stiffness=1.5) > 6


def test_truncated_normals_are_right_far_into_the_tail():
    uniform, bound = np.meshgrid([1e-7, 1e-3, 0.3, 0.9, 0.999], [-40, -3, 0, 4, 9.9, 10, 15, 200])
    found = jax.jit(probit.normal_above)(uniform, bound)
    np.testing.assert_allclose(found, stats.truncnorm.isf(uniform, bound, np.inf), rtol=2e-5, atol=1e-5)


@pytest.fixture(scope="module")
def planted():
    rng = np.random.default_rng(0)
    side = np.repeat([1, -1], 10)
    covariates = {
        "distance": symmetric(rng.normal(5000, 1000, (20, 20))),
        "trade": symmetric(rng.normal(size=(8, 20, 20))),
    }
    mean = 1.5 - 4e-4 * covariates["distance"] + 0.6 * covariates["trade"]
    mean += np.tile([0.9, -0.6], 4)[:, None, None] * np.outer(side, side)
    ties = (mean + rng.normal(size=mean.shape) > 0).astype(float)
    ties[rng.random(ties.shape) < 0.1] = np.nan
    network = Network(symmetric(ties), nodes=list("abcdefghijklmnopqrst"), times=range(2000, 2008))
    fit = fit_probit(network, rank=1, covariates=covariates, chains=2, warmup=110, draws=500, progress=False)
    return fit, side, symmetric(stats.norm.cdf(mean))


def test_coefficients_positions_and_probabilities_are_recovered(planted):
    fit, side, probabilities = planted
    table = fit.summary()
    assert list(table.index) == ["intercept", "distance", "trade"]
    assert fit.coefficients.shape == (2, 500, 3)
    assert (np.abs(table["mean"] - [1.5, -4e-4, 0.6]) < 3 * table["sd"]).all()
    assert (table["sd"] < [0.3, 6e-5, 0.06]).all()
    assert abs(fit.positions[:, 0] @ side) / np.sqrt(20) > 0.95
    np.testing.assert_array_equal(np.sign(fit.rules[:, 0]), np.tile([1, -1], 4))
    assert np.abs(fit.probabilities - probabilities)[np.isnan(fit.network.values)].mean() < 0.06
    assert not fit.warnings and "distance" in repr(fit)


def test_arviz_reads_the_result(planted):
    import arviz

    fit = planted[0]
    data = fit.to_arviz()
    assert data.posterior["U"].sel(node="c").shape == (2, 500, 1)
    assert data.log_likelihood["layers"].sel(time=2003).shape == (2, 500)
    np.testing.assert_allclose(data.posterior["beta"].mean(("chain", "draw")), fit.summary()["mean"])
    assert arviz.rhat(data)["U"].max() < 1.05


def test_a_short_run_warns(planted):
    rng = np.random.default_rng(1)
    covariates = {name: symmetric(rng.normal(size=(20, 20))) for name in "xy"}
    with pytest.warns(HMTMWarning, match="not settled"):
        fit_probit(
            planted[0].network, rank=1, covariates=covariates, chains=2, warmup=0, draws=10, progress=False
        )


TIES = symmetric(np.random.default_rng(0).random((2, 4, 4)) < 0.5).astype(float)
DISTANCE = symmetric(np.arange(16.0).reshape(4, 4))


def test_labelled_covariates_are_matched_by_label():
    network, order = Network(TIES, nodes=list("abcd")), [2, 0, 3, 1]
    labels, shuffled = list("cadb"), DISTANCE[order][:, order]
    given = {
        "array": DISTANCE,
        "frame": pd.DataFrame(shuffled, labels, labels),
        "network": Network([shuffled] * 2, labels),
    }
    found = read_covariates(given, network, np.ones((2, 6), bool))
    np.testing.assert_array_equal(found["frame"], found["array"])
    np.testing.assert_array_equal(found["network"], found["array"])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"network": TIES / 2}, "binary=True"),
        ({"network": 0 * TIES}, "no variation"),
        ({"rank": 4}, "too large"),
        ({"draws": 0}, "draws"),
        ({"covariates": DISTANCE}, "no names"),
        ({"covariates": {"intercept": DISTANCE}}, "Rename"),
        ({"covariates": {"x": "far"}}, "not numeric"),
        ({"covariates": {"x": DISTANCE[:3]}}, "shape"),
        ({"covariates": {"x": np.triu(DISTANCE)}}, "not symmetric"),
        ({"covariates": {"x": DISTANCE * np.nan}}, "missing"),
        ({"covariates": {"x": np.ones((4, 4))}}, "constant"),
        ({"covariates": {"x": DISTANCE, "y": 2 * DISTANCE + 1}}, "linear combination"),
        ({"covariates": {"x": pd.DataFrame(DISTANCE, list("abcd"), list("abcd"))}}, "labels"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        fit_probit(**{"network": TIES, **options})
