"""The sweep and the point fits on sparse layers."""

import jax
import numpy as np
import pytest

from hmtm_jax.correction.pipeline import corrected
from hmtm_jax.priors import Priors
from hmtm_jax.sampler import Model, Target, Tuning, make_state, sweep
from hmtm_jax.sampler.prepare import make_candidate, make_layers, make_prior, make_sparse_layers
from hmtm_jax.sampler.sparse import SparseMatrices, Split, make_ties
from hmtm_jax.stacks import SparseStack
from hmtm_jax.starts.fits import orthonormal
from hmtm_jax.starts.optimise import Effort, Start, fit_segments
from tests.sampler.joint import draw_joint, run_sweeps, z_scores
from tests.sampler.test_exactness import LIMIT, REPLICATES
from tests.sparse.networks import both_forms

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "absent", "model"),
    [
        ("undirected", True, Model(intercept=True)),
        ("directed", False, Model(intercept=True)),
        ("two-mode", True, Model(student_t=True)),
    ],
)
def test_both_forms_make_the_same_moves(kind, absent, model):
    network = both_forms(kind, absent)[0]
    layers = corrected(network.stack, {}, "eigen", False, True).layers
    sparse = make_sparse_layers(layers, 0.4, Split(shards=2, chunk=64))
    dense = make_layers(layers.dense(), 0.4, directed=network.directed, two_mode=network.two_mode)
    nodes = sum(layers.shape[1 : 3 - layers.symmetric])
    positions = dense.kind.each(orthonormal, np.random.default_rng(0).normal(size=(2, 2, nodes)))
    state = make_state(positions, [6], 12, reciprocity=np.full(2, 0.2) if network.directed else None)
    priors, tuning = Priors().resolve(layers), Tuning(np.full(2, 0.2, np.float32), np.False_, np.False_)
    start = Start(
        np.array([[0, 6], [6, 12]]), state.positions, np.array([True, False]), np.ones((2, 2), bool)
    )

    @jax.jit
    def moves(data):
        target = Target(data, make_prior(priors, 0.4), make_candidate(priors, 12, 1), model)
        swept = jax.vmap(lambda key: sweep(key, state, target, tuning))(jax.random.split(jax.random.key(0)))
        return swept, fit_segments(data, target.prior, model, Effort(3, np.float32(0.1)), start)

    found, expected = moves(sparse), moves(dense)
    assert np.abs(found[0][0].positions - state.positions).max() > 0.01
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=5e-3, atol=5e-3)


def test_the_sparse_sweep_is_exact():
    """Each replicate's layers are stored as ties less a product of vectors."""
    state, target = draw_joint(REPLICATES // 2, Model(), nodes=7, absent=3)
    values, seen = target.layers.values, target.layers.observed
    present = (seen.any(2)[:, None]).astype(np.float32)
    null = np.random.default_rng(0).normal(size=present.shape).astype(np.float32) * present
    cells = np.nonzero(np.triu(seen))
    numbers = SparseStack.of(seen.shape, *cells, np.arange(len(cells[0])) + 1.0, symmetric=True)
    weights = np.pad((values + null.mT @ null)[:, *cells], ((0, 0), (1, 0))).astype(np.float32)
    ties = make_ties(numbers, 1.0, np.dtype(np.float32), Split())
    filled = (pieces._replace(value=weights[:, pieces.value.astype(int)]) for pieces in ties[:2])
    layers = target.layers._replace(
        values=SparseMatrices.of(type(ties)(*filled, None), null, null, True),
        observed=SparseMatrices.of(None, -present, present, True),
    )
    own = type(ties.by_row)(None, None, None, 0)
    after = run_sweeps(
        sweep,
        state,
        target._replace(layers=layers),
        SparseMatrices(type(ties)(own, own, None), None, None, None),
    )
    assert (abs((after.positions * state.positions).sum(-1)) < 0.9).mean() > 0.5
    name, z = max(z_scores(state, after, target).items(), key=lambda item: item[1])
    assert z < LIMIT, name


def test_more_pairs_than_int32_counts_can_be_traced():
    nodes, ends = 70_000, np.arange(2)
    ties = SparseStack.of((4, nodes, nodes), ends, ends, ends + 1, np.ones(2), symmetric=True)
    layers = make_sparse_layers(corrected(ties, {}, "none", False, False).layers, 1.0, Split())
    priors, state = Priors(v1=1, d0=1, B0=1), make_state(np.zeros((1, 2, nodes)), [], 4)
    target = Target(layers, make_prior(priors), make_candidate(priors, 4, 0), Model())
    start = Start(np.array([[0, 4]]), state.positions, np.array([True]), np.ones((1, 2), bool))
    fit = jax.eval_shape(fit_segments, layers, target.prior, Model(), Effort(1, 0.0), start)
    moved, _ = jax.eval_shape(sweep, jax.random.key(0), state, target, Tuning(np.ones(1), False, False))
    assert fit.positions.shape == moved.positions.shape == (1, 2, nodes)
