"""The whole sweep leaves the posterior invariant, and the test notices when it does not."""

import jax.numpy as jnp
import pytest

from hmtm_jax.sampler import Model, blocks, positions, sweep
from tests.sampler.joint import draw_joint, run_sweeps, z_scores

LIMIT = 4.5  # about 150 statistics: a correct sweep passes 99.9% of the time
REPLICATES = 12_000


def largest_z(model, replicates=REPLICATES, **shape):
    state, target = draw_joint(replicates, model, **shape)
    after = run_sweeps(sweep, state, target)
    # Two-sided layers hold twice the ties, which leaves the breaks less room.
    assert (after.ends != state.ends).any(1).mean() > (0.1 if target.layers.kind.two_sided else 0.3)
    assert (abs(target.layers.kind.total(after.positions * state.positions)) < 0.9).mean() > 0.5
    return max(z_scores(state, after, target).items(), key=lambda item: item[1])


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (Model(), {}),
        (Model(student_t=True, intercept=True, min_length=1), {"hidden": 0.25, "rank": 3}),
        (Model(intercept=True), {"rank": 1}),
        (Model(), {"nodes": 7, "absent": 3}),
        (Model(intercept=True), {"covariates": 2}),
        (Model(), {"nodes": 4, "directed": True}),
        (Model(student_t=True, intercept=True), {"directed": True, "hidden": 0.25, "covariates": 2}),
        (Model(intercept=True), {"nodes": 4, "columns": 4, "covariates": 1}),
        (Model(), {"nodes": 6, "columns": 7, "absent": 3}),
    ],
    ids=[
        "normal",
        "student-t, intercept, mask, rank 3",
        "intercept, rank 1",
        "absent nodes",
        "covariates, intercept",
        "directed",
        "directed, student-t, intercept, mask, covariates",
        "two-mode, intercept, a covariate",
        "two-mode, absent nodes",
    ],
)
def test_the_sweep_is_exact(model, shape):
    name, z = largest_z(model, **shape)
    assert z < LIMIT, name


def test_counting_every_dyad_twice_is_noticed(monkeypatch):
    right = blocks.draw_noise_variance

    def wrong(noise, state, target, squares):
        layers = target.layers._replace(n_dyads=2 * target.layers.n_dyads)
        return right(noise, state, target._replace(layers=layers), 2 * squares)

    monkeypatch.setattr(blocks, "draw_noise_variance", wrong)
    assert largest_z(Model(), rank=1)[1] > LIMIT


def test_a_wrong_prior_on_the_positions_is_noticed(monkeypatch):
    monkeypatch.setattr(positions, "log_position_prior", lambda sums, *_: jnp.zeros(sums.shape[:-1]))
    assert largest_z(Model(), 3000, rank=1)[1] > LIMIT
