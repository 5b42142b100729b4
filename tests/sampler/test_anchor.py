from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hmtm_jax.devices.program import _known_cpu_options, stack
from hmtm_jax.sampler import Draw, make_state, make_target, sweep
from hmtm_jax.sampler.chain import Chain, Schedule, Shape, advance, start_adaptation
from hmtm_jax.sampler.hmm import IMPOSSIBLE
from hmtm_jax.sampler.state import Model


def counting(key, state, target, tuning):
    """The second break strays to 7 half the time. A regime counts its sweeps, and a stray one as 1,000."""
    ends = jnp.where(tuning.hold_breaks, state.ends, state.ends.at[1].set(6 + jax.random.bernoulli(key)))
    count = state.noise_variance + jnp.where((ends[1] == 7) & (jnp.arange(3) > 0), 1000, 1)
    state = state._replace(ends=ends, noise_variance=count)
    return state, Draw(state, state.layer_weight, state.rule_mean)


def test_a_visit_to_other_dates_leaves_no_trace_at_the_best():
    layers, prior, candidate, model = make_target(np.ones((10, 4, 4)), 2)
    state = make_state(np.ones((3, 1, 4)), [3, 6], 10, noise_variance=np.zeros(3))
    chain = Chain(
        np.ones(2, np.uint32), candidate, state, start_adaptation(state), None, np.zeros((2, 10)), state
    )
    lanes, schedule = jax.tree.map(lambda x: x[None, None], chain), Schedule(*jnp.array([0, 100, 0, 0, 1]))
    drawn = advance(counting, Shape(3, 10, 100), layers, prior, model, schedule, lanes)[1].state
    at_best, counts = drawn.ends[0, 0, :, 1] == 6, drawn.noise_variance[0, 0]
    assert 20 < at_best.sum() < 80
    np.testing.assert_array_equal(counts[:, 0], np.arange(1, 101))
    np.testing.assert_array_equal(counts[at_best, 1:].T, [np.arange(1, at_best.sum() + 1)] * 2)


@pytest.mark.parametrize("covariate", [False, True])
@pytest.mark.slow
def test_other_dates_do_not_reach_the_best_through_the_intercept(covariate):
    """The quiet middle regime fixes β. At the other date it takes in a layer of another level."""
    rng, (times, nodes, sweeps) = np.random.default_rng(0), (9, 8, 3000)
    spread, level = np.repeat([[1, 0.1, 1], [1, 0, 0]], 3, 1)[..., None, None]
    upper = np.triu(rng.normal(size=(times + 1, nodes, nodes)), 1)
    noise, traits = np.split(upper + upper.mT, [times])
    values = level + spread * noise + covariate * traits / 2
    layers, prior, candidate, model = make_target(
        values, 2, model=Model(intercept=True), covariates=[traits] * covariate
    )
    fields = {"coefficients": np.zeros((4, 1))} if covariate else {}
    positions = np.tile(np.resize([1, -1], nodes) / nodes**0.5, (4, 1, 1))
    state = make_state(positions, [3, 6], times, **fields)
    certain = np.where(np.arange(times) == np.array([[3], [6], [8]]), 0, IMPOSSIBLE).astype(np.float32)
    unsure = certain.copy()
    unsure[0, 2] = 1.0
    chains = [
        Chain(np.full(2, seed, np.uint32), candidate, state, start_adaptation(state), None, scores, state)
        for seed, scores in enumerate([certain, unsure])
    ]
    run = partial(advance, sweep, Shape(6, 10, sweeps), layers, prior, model)
    run = jax.jit(run, compiler_options=_known_cpu_options() | {"xla_backend_optimization_level": 0})
    schedule = Schedule(*jnp.array([0, 100 + sweeps, 100, 100, 1]))
    drawn = jax.device_get(run(schedule, stack([stack(chains)]))[1].state)
    assert (drawn.ends[0, 0, :, 0] == 3).all() and (drawn.ends[0, 1, :, 0] == 2).mean() > 0.6
    # The last regime has its best dates in every draw of both chains.
    last = [drawn.noise_variance[0, :, :, 2], *([drawn.coefficients[0, :, :, 2, 0]] if covariate else [])]
    for exact, found in (drawn.intercept[0], *last):
        assert abs(found.mean() - exact.mean()) < 0.2 * exact.std()
        assert found.std() == pytest.approx(exact.std(), rel=0.15)
    assert len(np.unique(drawn.intercept[0, 1])) > 0.9 * sweeps  # it moves during the visits too
