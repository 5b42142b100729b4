"""The whole sweep leaves the posterior invariant, and the test notices when it does not."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

from hmtm_jax.correction.balance import sides_of
from hmtm_jax.sampler import Model, blocks, positions, sweep
from hmtm_jax.stacks import DenseStack
from tests.sampler.joint import UNDIRECTED, batch_of_layers, draw_joint, run_sweeps, z_scores

LIMIT = 4.5  # about 150 statistics: a correct sweep passes 99.9% of the time
REPLICATES = 12_000


def largest_z(model, replicates=REPLICATES, **shape):
    state, target = draw_joint(replicates, model, **shape)
    after = run_sweeps(sweep, state, target)
    # Two-sided layers hold twice the ties, which leaves the breaks less room.
    assert (after.ends != state.ends).any(1).mean() > (0.1 if target.layers.kind.two_sided else 0.3)
    assert (abs(target.layers.kind.total(after.positions * state.positions)) < 0.9).mean() > 0.5
    return max(z_scores(state, after, target).items(), key=lambda item: item[1])


slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        pytest.param(Model(), {}, id="normal"),
        slow(
            Model(student_t=True, intercept=True, min_length=1),
            {"hidden": 0.25, "rank": 3},
            id="student-t, intercept, mask, rank 3",
        ),
        slow(Model(intercept=True), {"rank": 1}, id="intercept, rank 1"),
        slow(Model(), {"nodes": 7, "absent": 3}, id="absent nodes"),
        slow(Model(intercept=True), {"covariates": 2}, id="covariates, intercept"),
        slow(Model(), {"nodes": 4, "directed": True}, id="directed"),
        slow(
            Model(student_t=True, intercept=True),
            {"directed": True, "hidden": 0.25, "covariates": 2},
            id="directed, student-t, intercept, mask, covariates",
        ),
        slow(
            Model(intercept=True),
            {"nodes": 4, "columns": 4, "covariates": 1},
            id="two-mode, intercept, a covariate",
        ),
        slow(Model(), {"nodes": 6, "columns": 7, "absent": 3}, id="two-mode, absent nodes"),
    ],
)
def test_the_sweep_is_exact(model, shape):
    name, z = largest_z(model, **shape)
    assert z < LIMIT, name


@pytest.mark.slow
def test_counting_every_dyad_twice_is_noticed(monkeypatch):
    right = blocks.draw_noise_variance

    def wrong(noise, state, target, squares):
        layers = target.layers._replace(n_dyads=2 * target.layers.n_dyads)
        return right(noise, state, target._replace(layers=layers), 2 * squares)

    monkeypatch.setattr(blocks, "draw_noise_variance", wrong)
    assert largest_z(Model(), rank=1)[1] > LIMIT


@pytest.mark.slow
def test_a_wrong_prior_on_the_positions_is_noticed(monkeypatch):
    monkeypatch.setattr(positions, "log_position_prior", lambda sums, *_: jnp.zeros(sums.shape[:-1]))
    assert largest_z(Model(), 3000, rank=1)[1] > LIMIT


@pytest.mark.slow
def test_the_steps_of_a_large_network_are_exact(monkeypatch):
    monkeypatch.setattr(positions, "CHEAP_NODES", 0)
    name, z = largest_z(Model())
    assert z < LIMIT, name


@pytest.mark.slow
def test_the_balanced_model_is_exact_and_needs_its_scales():
    """Tie (i, j) is s_i s_j times one of the plain model, and is then divided as a fit divides it."""
    state, target = draw_joint(REPLICATES, Model())
    scales, values = np.array([0.5, 0.7, 1, 1.5, 2]), target.layers.values
    ties = DenseStack((values * np.outer(scales, scales)).reshape(-1, 5, 5), True, False)
    largest = []
    for stack in (ties.scaled(*sides_of(1 / scales, ties.shape)), ties):
        seen = 1 - np.eye(5)[None].repeat(8, 0) > 0
        layers = batch_of_layers(UNDIRECTED, stack.dense().reshape(values.shape), [], seen, complete=True)
        after = run_sweeps(sweep, state, target._replace(layers=layers))
        largest.append(max(z_scores(state, after, target).values()))
    assert largest[0] < LIMIT < largest[1]
