from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hmtm_jax as hmtm
from hmtm_jax.devices.program import _known_cpu_options
from hmtm_jax.sampler import Model, Tuning, draw_noise, make_state, make_target, project, published

TIMES, NODES, RANK, BREAK = 8, 6, 2, 5
REGIME = (np.arange(TIMES) >= BREAK).astype(int)
MODEL = Model(student_t=True, intercept=True, min_length=1)
# These programs run once, so only their compile time matters.
jit = partial(jax.jit, compiler_options=_known_cpu_options() | {"xla_backend_optimization_level": 0})


def example(missing, regimes=2):
    """Layers, their target, and an arbitrary state whose first two regimes do not depend on the padding."""
    rng = np.random.default_rng(0)
    layers = rng.normal(size=(TIMES, NODES, NODES))
    if missing:
        layers[rng.random(layers.shape) < 0.15] = np.nan
        layers[2], layers[BREAK:, 0] = np.nan, np.nan
    layers = layers + layers.mT
    layers[:, np.arange(NODES), np.arange(NODES)] = np.nan
    state = make_state(
        rng.normal(size=(4, RANK, NODES))[:regimes] / 2,
        [BREAK],
        TIMES,
        rules=rng.normal(size=(RANK, TIMES)) * 2,
        noise_variance=[0.7, 1.6, 1, 1][:regimes],
        layer_weight=rng.uniform(0.5, 2, TIMES),
        intercept=0.3,
    )
    return layers, make_target(layers, 1, model=MODEL), state


def fitted(state, regime, t):
    return state.positions[regime].T * state.rules[:, t] @ state.positions[regime]


def row_regression(layers, state, spread, regime, node):
    """The mean and covariance of one row of U, cell by cell."""
    precision = np.diag(1 / spread.variance[regime])
    linear = precision @ spread.mean[regime]
    for t in np.flatnonzero(regime == REGIME):
        row = layers[t, node] - state.intercept
        weight = (~np.isnan(row)).astype(float)
        weight[node] = weight.sum() / (NODES - 1)
        design = state.positions[regime] * state.rules[:, t, None]
        weighted = design * weight * state.layer_weight[t] / state.noise_variance[regime]
        precision, linear = precision + weighted @ design.T, linear + weighted @ np.nan_to_num(row)
    return np.linalg.solve(precision, linear), np.linalg.inv(precision)


@pytest.mark.parametrize("missing", [False, True])
def test_each_row_of_the_positions_is_a_normal_regression(missing):
    layers, target, state = example(missing)
    spread = published.Spread(np.array([[0.1, -0.2], [0.3, 0.0]]), np.array([[0.5, 0.2], [0.1, 0.9]]))
    noise = jax.eval_shape(draw_noise, jax.random.key(0), state)

    def draw(uniform):
        given = noise._replace(momentum=jnp.broadcast_to(uniform[None, :, None], state.positions.shape))
        return published.draw_matrix_normal(given, state, target, spread, "none").positions

    mean, *steps = np.asarray(jit(jax.vmap(draw))(stats.norm.cdf([[0, 0], [1, 0], [0, 1]])))
    for regime, node in np.ndindex(2, NODES):
        expected, covariance = row_regression(layers, state, spread, regime, node)
        root = (steps - mean)[:, regime, :, node]
        np.testing.assert_allclose(mean[regime, :, node], expected, atol=1e-5)
        np.testing.assert_allclose(root.T @ root, covariance, atol=1e-5)


@pytest.mark.parametrize("missing", [False, True])
def test_the_intercept_and_the_path_see_each_observed_dyad_once(missing):
    layers, target, state = example(missing)
    upper = np.triu_indices(NODES, 1)

    @jit
    def conditionals(state):
        projection = project(target.layers, state.positions)
        intercept = published.intercept_conditional(state, target, projection)
        return *intercept, published.layer_likelihood(state, target, projection)

    mean, variance, likelihood = conditionals(state)
    residuals = np.array([[(layers[t] - fitted(state, m, t))[upper] for t in range(TIMES)] for m in (0, 1)])
    deviation = np.sqrt(state.noise_variance[:, None] / state.layer_weight)[..., None]
    expected = np.nansum(stats.norm.logpdf(residuals, state.intercept, deviation), -1)
    np.testing.assert_allclose(likelihood[1] - likelihood[0], expected[1] - expected[0], atol=1e-3)

    own, weight = residuals[REGIME, np.arange(TIMES)], deviation[REGIME, np.arange(TIMES)] ** -2
    precision = 1 / float(target.prior.B0) + (weight * ~np.isnan(own)).sum()
    np.testing.assert_allclose([mean, variance], [np.nansum(weight * own) / precision, 1 / precision], 1e-4)


def test_constraints_rescale_or_orthonormalise_the_same_draw():
    _, target, state = example(missing=False)
    spread = published.Spread(state.rule_mean, state.rule_variance)
    noise = jax.eval_shape(draw_noise, jax.random.key(0), state)
    noise = noise._replace(momentum=np.random.default_rng(1).random(state.positions.shape))
    draw = partial(published.draw_matrix_normal, noise, target=target, spread=spread)
    free, unit, orthonormal = jit(
        lambda state: [draw(state, constraint=c).positions for c in ("none", "unit", "orthonormal")]
    )(state)
    q, r = np.linalg.qr(free.mT)
    np.testing.assert_allclose(unit, free / np.linalg.norm(free, axis=-1, keepdims=True), atol=1e-5)
    np.testing.assert_allclose(orthonormal, q.mT * np.sign(r.diagonal(0, 1, 2))[..., None], atol=1e-5)


def test_an_unconstrained_column_cannot_vanish():
    _, target, state = example(missing=False)
    spread = published.Spread(state.rule_mean, np.full((2, RANK), 1e-12))
    noise = jax.eval_shape(draw_noise, jax.random.key(0), state)
    noise = noise._replace(momentum=np.random.default_rng(1).random(state.positions.shape))
    drawn = jit(lambda state: published.draw_matrix_normal(noise, state, target, spread, "none"))(state)
    np.testing.assert_allclose(np.linalg.norm(drawn.positions, axis=-1), published.SHORTEST_COLUMN, 1e-4)


def test_padding_changes_nothing_and_only_warm_up_perturbs():
    def run(regimes):
        _, target, state = example(missing=True, regimes=regimes)
        sweep = published.PublishedSweep("orthonormal", (1.0, 1e-6, 5.0, 5.0)[:regimes])

        def step(key, warming, hold):
            return sweep(key, state, target, Tuning(state.stay, hold, warming))[1]

        keys, modes = jax.random.split(jax.random.key(0), 200), jnp.array([[0, 1, 1], [0, 0, 1]], bool)
        return jit(jax.vmap(jax.vmap(step, (0, None, None)), (None, 0, 0)))(keys, *modes)

    plain, padded = (jax.tree.map(np.asarray, run(regimes)) for regimes in (2, 4))
    for short, long in zip(jax.tree.leaves(plain), jax.tree.leaves(padded), strict=True):
        assert np.isfinite(long).all()
        np.testing.assert_allclose(long[tuple(map(slice, short.shape))], short, rtol=1e-3, atol=1e-4)
    kept, warming, held = plain.state.ends[..., 0]
    assert (kept == 1).any()
    np.testing.assert_array_equal(warming, np.where(kept == 1, TIMES - 1, kept))
    assert (held == BREAK).all()


@pytest.mark.parametrize("shortest", [1, 3])
def test_a_shortest_regime_has_the_layers_dealt_out_by_the_weights(shortest):
    target = make_target(np.ones((40, 3, 3)), 2, model=Model(min_length=shortest))
    uniform = np.random.default_rng(0).random((4000, 40))

    def lengths(breaks):
        state = make_state(np.zeros((4, 1, 3)), breaks, 40)
        perturb = jax.vmap(lambda u: published.perturb_breaks(u, state, target, (1.0, 2.0, 5.0, 9.0)).ends)
        return np.diff(jit(perturb)(uniform), prepend=0)

    dealt, shares = lengths([10, 10 + shortest]), np.array([1, 2, 5]) / 8
    assert dealt[:, :3].min() == shortest and not dealt[:, 3].any()
    np.testing.assert_allclose(dealt[:, :3].mean(0), shortest + (40 - 3 * shortest) * shares, atol=0.15)
    assert (lengths([10, 11 + shortest]) == [10, 1 + shortest, 29 - shortest, 0]).all()


@pytest.mark.filterwarnings("ignore::hmtm_jax.HMTMWarning")
@pytest.mark.parametrize("case", ["constant", "split", "merge", "merge-split", "split-merge"])
@pytest.mark.slow
def test_waic_per_dyad_is_within_one_percent_of_networkchange(case, data_dir):
    folder = data_dir.parent / "reference"
    if not folder.is_dir():
        pytest.skip("NetworkChange's results are not in a folder 'reference' beside HMTM_DATA_DIR")
    table = pd.read_csv(folder / "networkchange-waic.csv", keep_default_na=False).set_index(
        ["case", "breaks"]
    )
    truth = [int(index) for index in table.loc[(case, 0), "true_break_index"].split()]
    values = np.load(folder / "planted.npz")[case]
    result = hmtm.fit(values, range(3), sampler="published", chains=1, warmup=200, draws=200, progress=False)
    assert result[len(truth)].break_index == truth
    assert result[len(truth)].waic("dyad") == pytest.approx(table.loc[(case, len(truth)), "waic"], rel=0.01)
