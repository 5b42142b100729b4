"""Each piece of the sweep against a slow, plain version of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from hmtm_jax import sampler
from hmtm_jax.sampler.gaussian import condition
from hmtm_jax.sampler.hmm import draw_ends
from hmtm_jax.sampler.likelihood import baseline, noise_term
from hmtm_jax.sampler.noise import gamma, open_uniform
from hmtm_jax.sampler.padding import CHAIN_AXIS, Pool, make_pool
from hmtm_jax.sampler.state import membership
from tests.sampler.joint import allowed_paths, random_peaks

TIMES, NODES = 7, 6
FIRST, SECOND = np.triu_indices(NODES, 1)


def example(hidden=0.0, regimes=2, model=None):
    rng = np.random.default_rng(3)
    upper = np.where(
        rng.random((TIMES, NODES, NODES)) < hidden, np.nan, rng.normal(size=(TIMES, NODES, NODES))
    )
    layers = np.triu(upper, 1) + np.triu(upper, 1).mT
    model = model or sampler.Model(intercept=True)
    fields = {"rules": rng.normal(size=(2, TIMES)), "intercept": 0.3 * model.intercept}
    positions = np.linalg.qr(rng.normal(size=(regimes, NODES, 2)))[0].mT
    state = sampler.make_state(positions, [3], TIMES, noise_variance=np.arange(1, regimes + 1) / 2, **fields)
    return layers, jax.device_put(state), sampler.make_target(layers, 1, model=model)


@pytest.mark.parametrize(
    ("n_breaks", "min_length", "spread"), [(1, 1, 1), (2, 2, 1), (3, 1, 1), (2, 2, 3000)]
)
def test_paths_match_enumeration(n_breaks, min_length, spread):
    rng, times, regimes, draws = np.random.default_rng(n_breaks), 9, 4, 40_000
    log_likelihood = rng.normal(size=(regimes, times)) * 0.7 + spread * rng.normal(size=times)
    log_likelihood[1:, 0] -= 50 * spread  # a layer thousands of nats from the others' regimes
    stay = rng.uniform(0.4, 0.9, regimes)
    paths = list(allowed_paths(times, n_breaks, min_length))
    scores = []
    for path in paths:
        regime = np.searchsorted(path, np.arange(times), side="right")
        steps = np.where(np.diff(regime) == 0, stay[regime[:-1]], 1 - stay[regime[:-1]])
        scores.append(
            log_likelihood[regime, np.arange(times)].sum() + np.log(steps[regime[:-1] < n_breaks]).sum()
        )

    anchor = jnp.array([*paths[0], *[times] * (regimes - n_breaks)])
    arrays = jnp.asarray(log_likelihood), jnp.asarray(stay), jnp.array(n_breaks)
    uniform = open_uniform(jax.random.key(0), (draws, regimes), jnp.float32)
    ends = np.asarray(jax.jit(jax.vmap(lambda u: draw_ends(u, *arrays, min_length, anchor)))(uniform))
    counts = [(ends[:, :n_breaks] == path).all(1).sum() for path in paths]
    assert sum(counts) == draws
    assert (ends[:, n_breaks:] == times).all()
    assert np.abs(np.array(counts) / draws - softmax(scores)).sum() / 2 < 0.015


@pytest.mark.parametrize("hidden", [0, 0.3])
def test_residuals_match_the_full_tensor(hidden):
    layers, state, target = example(hidden)
    u = np.asarray(state.positions, float)[[0] * 3 + [1] * 4]
    fitted = 0.3 + np.einsum("tri,rt,trj->tij", u, np.asarray(state.rules, float), u)
    squares = sampler.residual_squares(state, target.layers, sampler.project(target.layers, state.positions))
    np.testing.assert_allclose(squares, np.nansum((layers - fitted)[:, FIRST, SECOND] ** 2, 1), rtol=1e-5)


@pytest.mark.parametrize("hidden", [0, 0.3])
def test_collapsed_evidence_matches_a_dense_gaussian(hidden):
    layers, state, target = example(hidden)
    collapsed = sampler.collapse_rules(state, target, sampler.project(target.layers, state.positions))
    by_layer, rest = collapsed.regime_evidence(membership(state))
    by_layer += noise_term(target.layers, state.intercept, 1 / state.noise_variance[:, None])
    ours = (by_layer * membership(state)).sum() + rest.sum()
    ours += baseline(np.asarray(target.layers.n_dyads), np.asarray(target.layers.energy)).sum()

    plain = 0.0
    for m, span in enumerate([layers[:3], layers[3:]]):
        u, values = np.asarray(state.positions[m], float), span[:, FIRST, SECOND].ravel()
        design, seen = (u[:, FIRST] * u[:, SECOND]).T, ~np.isnan(values)
        signal = np.kron(np.eye(len(span)) + 1, design * np.asarray(state.rule_variance[m]) @ design.T)
        covariance = signal + float(state.noise_variance[m]) * np.eye(len(values))
        plain += stats.multivariate_normal(cov=covariance[seen][:, seen]).logpdf(values[seen] - 0.3)
    assert ours == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_small_gaussians_match_numpy(rank):
    rng = np.random.default_rng(rank)
    factor, variance, linear = rng.normal(size=(rank, rank)), rng.uniform(0.5, 2, rank), rng.normal(size=rank)
    posterior = condition(jnp.asarray(factor @ factor.T)[..., None], jnp.asarray(variance))
    precision = factor @ factor.T + np.diag(1 / variance)
    np.testing.assert_allclose(
        posterior.solve(linear[:, None])[:, 0], np.linalg.solve(precision, linear), atol=1e-4
    )
    assert 2 * posterior.log_shrinkage[0] == pytest.approx(
        np.linalg.slogdet(precision * variance)[1], abs=1e-4
    )


@pytest.mark.parametrize("shape", [0.3, 2.5, 2e7])
def test_gamma_variates(shape):
    values, succeeded = gamma(open_uniform(jax.random.key(0), (3, 20_000), jnp.float32), jnp.float32(shape))
    assert succeeded.mean() > 0.94
    assert stats.kstest(np.asarray(values, float)[succeeded], stats.gamma(shape).cdf).pvalue > 0.001


@pytest.mark.slow
def test_padding_changes_nothing():
    def run(regimes):
        _, state, target = example(regimes=regimes, model=sampler.Model())
        tuning = sampler.Tuning(jnp.full(regimes, 0.6), jnp.array(False), jnp.array(False))
        keys = jax.random.split(jax.random.key(0), 8)
        with jax.numpy_rank_promotion("raise"):
            return jax.jit(lambda s: jax.lax.scan(lambda s, k: sampler.sweep(k, s, target, tuning), s, keys))(
                state
            )[1]

    alone, padded = run(2), run(4)
    assert len(np.unique(alone.state.ends[:, 0])) > 1
    for a, b in zip(jax.tree.leaves(alone), jax.tree.leaves(padded), strict=True):
        np.testing.assert_allclose(a, b[tuple(map(slice, a.shape))], rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_pooling_the_real_regimes_changes_nothing():
    _, state, target = example(regimes=3, model=sampler.Model())
    times, n_breaks = len(state.layer_weight), np.array([1, 0, 2], np.int32)
    ends = np.array([[3, times, times], [times] * 3, [2, 4, times]], np.int32)
    peaks = random_peaks(jax.tree.map(lambda x: x[None], state))

    def chain(key, n_breaks, ends, pool):
        own = target._replace(candidate=target.candidate._replace(n_breaks=n_breaks))
        tuning = sampler.Tuning(jnp.full(3, 0.6), jnp.array(False), jnp.array(False), peaks, pool)
        first = state._replace(ends=ends)
        return jax.lax.scan(lambda s, k: sampler.sweep(k, s, own, tuning), first, jax.random.split(key, 4))[0]

    def run(pool):
        batch = jax.vmap(chain, (0, 0, 0, pool and Pool(None, 0)), axis_name=CHAIN_AXIS)
        return jax.jit(batch)(jax.random.split(jax.random.key(0), 3), n_breaks, ends, pool)

    plain, pooled = run(None), run(make_pool(n_breaks, 3, 6))
    real = np.arange(3) <= n_breaks[:, None]
    np.testing.assert_array_equal(plain.ends, pooled.ends)
    np.testing.assert_allclose(plain.positions[real], pooled.positions[real], atol=2e-3)
    np.testing.assert_allclose(plain.rules, pooled.rules, atol=5e-3)
