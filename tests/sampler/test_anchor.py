import jax
import jax.numpy as jnp
import numpy as np

from hmtm_jax.sampler import Draw, make_state, make_target
from hmtm_jax.sampler.chain import Chain, Schedule, Shape, advance, start_adaptation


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
