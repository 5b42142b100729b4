"""The sweep on whole layers, with its spin and its anchors, leaves the posterior invariant."""

import jax
import numpy as np
import pytest
from scipy import stats

from hmtm_jax.sampler import (
    Model,
    blocks,
    draw_noise,
    draw_positions,
    make_state,
    make_target,
    project,
    spins,
    sweep,
)
from hmtm_jax.sampler.noise import normal, open_uniform
from tests.sampler.joint import draw_joint, run_sweeps, z_scores
from tests.sampler.test_exactness import LIMIT, REPLICATES


def at_given_dates(key, state, target, tuning):
    return sweep(key, state, target, tuning._replace(given_dates=True))


def spin_alone(key, state, target, _):
    return spins.spin_positions(key, state, target)[0], None


def positions_alone(key, state, target, tuning):
    state = spins.spin_positions(key, state, target)[0]
    return draw_positions(draw_noise(key, state), state, target, tuning.step_size)


def largest_z(move, model=None, told=lambda target: target, **shape):
    state, target = draw_joint(REPLICATES, model or Model(), anchored=True, **shape)
    after = run_sweeps(move, state, told(target))
    assert (abs(target.layers.kind.total(after.positions * state.positions))[:, :3] < 0.9).mean() > 0.1
    for side in target.layers.kind.split(after.positions):
        assert np.abs(side @ side.mT - np.eye(side.shape[2])).max() < 1e-4
    return max(z_scores(state, after, target).values())


@pytest.mark.parametrize(
    ("move", "model", "shape"),
    [
        (at_given_dates, Model(), {"rank": 3}),
        (at_given_dates, Model(student_t=True), {"nodes": 4, "columns": 4, "covariates": 1}),
        (spin_alone, Model(), {"rank": 3}),
        # A self-tie's stand-in is a factor of the prior, and no tie that can be drawn given the reciprocity.
        (positions_alone, Model(), {"nodes": 4, "directed": True}),
    ],
    ids=["sweep", "sweep, two-mode, student-t, a covariate", "spin", "directed"],
)
@pytest.mark.slow
def test_the_moves_are_exact(move, model, shape):
    assert largest_z(move, model, **shape) < LIMIT


@pytest.mark.slow
def test_a_spin_that_ignores_the_anchors_is_noticed():
    assert largest_z(spin_alone, told=lambda target: target._replace(anchors=0 * target.anchors)) > LIMIT


def test_the_rule_term_integrates_a_layers_rules_out():
    rng, (i, j) = np.random.default_rng(0), np.triu_indices(6, 1)
    layers, positions = np.triu(rng.normal(size=(3, 6, 6)), 1), np.linalg.qr(rng.normal(size=(6, 2)))[0].T
    mean, variance, rules = np.array([1.0, -2.0]), np.array([3.0, 0.5]), rng.normal(size=(2, 3))
    state = make_state(positions[None], [], 3, rules=rules, rule_mean=[mean], rule_variance=[variance])
    target, design = make_target(layers + layers.mT, 0), (positions[:, i] * positions[:, j]).T
    given = stats.norm.logpdf(layers[:, i, j], (design @ rules).T).sum(1)
    integrated = stats.multivariate_normal(design @ mean, design * variance @ design.T + np.eye(15))
    found = blocks.rule_term(state, target, project(target.layers, state.positions))
    np.testing.assert_allclose(found, integrated.logpdf(layers[:, i, j]) - given, atol=1e-4)


@pytest.mark.parametrize("step", [2.0**-23, 2.0**-24], ids=["legacy", "finer"])
def test_the_extreme_uniform_variates_give_finite_normals(monkeypatch, step):
    monkeypatch.setattr(jax.random, "uniform", lambda *_: np.array([0, 1 - step], np.float32))
    assert np.isfinite(normal(open_uniform(jax.random.key(0), (2,), np.float32))).all()
