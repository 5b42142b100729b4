"""The move of a column that sits on a hub."""

import numpy as np
import pytest

from hmtm_jax.sampler import Model, hubs
from tests.sampler.joint import draw_joint, run_sweeps, z_scores
from tests.sampler.test_exactness import LIMIT, REPLICATES

pytestmark = pytest.mark.slow


def largest_z(model, **shape):
    """Of the move alone. Among four or five nodes, many columns are on a hub by chance."""
    state, target = draw_joint(REPLICATES, model, **shape)
    after = run_sweeps(lambda key, *rest: (hubs.slide_along_ridges(key, *rest[:2]), None), state, target)
    assert (np.abs(after.positions - state.positions).max((1, 2, 3)) > 0.03).mean() > 0.3
    for side in target.layers.kind.split(after.positions):
        assert np.abs(side @ side.mT - np.eye(side.shape[2])).max() < 1e-4
    return max(z_scores(state, after, target).values())


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (Model(), {}),
        (Model(student_t=True, intercept=True), {"rank": 3, "hidden": 0.25, "covariates": 2}),
        (Model(intercept=True), {"nodes": 4, "directed": True}),
    ],
    ids=["normal", "student-t, intercept, mask, covariates", "directed"],
)
def test_the_move_is_exact(model, shape):
    assert largest_z(model, **shape) < LIMIT


def test_a_move_that_ignores_the_data_is_noticed(monkeypatch):
    monkeypatch.setattr(hubs, "_likelihood_change", lambda *arguments: 0 * arguments[-1])
    assert largest_z(Model()) > LIMIT
