import numpy as np
import pytest
from scipy.linalg import block_diag

from hmtm_jax import InputError, correction
from hmtm_jax.correction import correct


def symmetric(upper):
    upper = np.triu(upper, 1)
    return upper + np.swapaxes(upper, -1, -2)


def clique(size):
    return 1 - np.eye(size)


def random_layer(size, seed=0):
    return symmetric(np.random.default_rng(seed).poisson(1.0, (size, size))).astype(float)


def hide(layer, share, seed=1):
    return np.where(symmetric(np.random.default_rng(seed).random(layer.shape) < share), np.nan, layer)


def null(layer, method="eigen"):
    return layer - correct(layer[None], method)[0]


def awkward_layers(size):
    half = size // 2
    noise = symmetric(np.random.default_rng(2).normal(size=(size, size)))
    camps = symmetric(np.kron([[1.0, -1], [-1, 1]], np.ones((half // 2, half // 2))))
    return {
        "random": random_layer(size),
        "noise": noise,
        "negative": -random_layer(size),
        "bipartite": np.kron(clique(2), np.ones((half, half))),
        "twins": np.kron(np.eye(2), random_layer(half)),
        "matching": np.kron(np.eye(half), clique(2)),
        "orthogonal to ones": np.kron(np.eye(2), camps),
        "hidden": hide(random_layer(size), 0.2),
        "mostly hidden": hide(random_layer(size), 0.8),
        "hidden noise": hide(noise, 0.3),
        "hidden twins": np.kron(np.eye(2), np.ones((half, half))) * hide(clique(size), 0.1),
    }


def test_complete_layers_follow_the_formulas():
    layer = random_layer(9)
    values, vectors = np.linalg.eigh(layer)
    eigenmatrix = symmetric(values[-1] * np.outer(vectors[:, -1], vectors[:, -1]))
    degree = layer.sum(1)
    np.testing.assert_allclose(null(layer), eigenmatrix, atol=1e-12)
    np.testing.assert_allclose(null(-layer), -eigenmatrix, atol=1e-12)
    np.testing.assert_allclose(null(layer, "modularity"), symmetric(np.outer(degree, degree)) / degree.sum())
    assert not null(layer, "none").any()


def test_a_tie_in_sign_takes_the_positive_eigenvalue():
    np.testing.assert_allclose(null(np.kron(clique(2), np.ones((3, 3)))), clique(6) / 2)


def test_a_repeated_eigenvalue_takes_the_projection_of_ones():
    square = np.kron(clique(2), np.ones((2, 2)))
    np.testing.assert_allclose(null(block_diag(clique(3), square)), 2 / 7 * clique(7))


def test_an_eigenspace_orthogonal_to_ones_is_averaged():
    layer = awkward_layers(8)["orthogonal to ones"]
    np.testing.assert_allclose(null(layer), 3 / 8 * layer, atol=1e-12)


@pytest.mark.parametrize("method", ["eigen", "modularity"])
@pytest.mark.parametrize("size", [12, 160])
def test_node_order_and_units_do_not_matter(method, size):
    values = np.array(list(awkward_layers(size).values()))
    order = np.random.default_rng(0).permutation(size)
    expected = correct(values, method)
    np.testing.assert_array_equal(np.isnan(expected), np.isnan(values))
    for unit in (1e-3, 1e3):
        moved = correct(unit * values[:, order][:, :, order], method)
        np.testing.assert_allclose(moved / unit, expected[:, order][:, :, order], atol=1e-7)


def test_large_layers_match_a_full_eigendecomposition(monkeypatch):
    values = np.array(list(awkward_layers(160).values()))
    with monkeypatch.context() as patch:
        patch.delattr(np.linalg, "eigh")
        iterative = correct(values, "eigen")
    monkeypatch.setattr(correction.nulls, "_DENSE_NODES", 1000)
    np.testing.assert_allclose(iterative, correct(values, "eigen"), atol=1e-7)


@pytest.mark.parametrize("method", ["eigen", "modularity"])
def test_nodes_that_are_never_present_drop_out(method):
    layer = random_layer(10)
    expected = null(layer[3:, 3:], method)
    layer[:3] = layer[:, :3] = np.nan
    np.testing.assert_allclose(null(layer, method)[3:, 3:], expected)


@pytest.mark.parametrize("method", ["eigen", "modularity"])
def test_hiding_cells_that_equal_the_null_model_changes_nothing(method):
    hidden = hide(random_layer(14), 0.3)
    filled = np.nan_to_num(hidden)
    for _ in range(200):
        filled = np.where(np.isnan(hidden), null(filled, method), hidden)
    seen = ~np.isnan(hidden)
    np.testing.assert_allclose(null(hidden, method)[seen], null(filled, method)[seen], atol=1e-7)


@pytest.mark.parametrize("method", correction.METHODS)
def test_common_scale_removes_volume_and_leaves_empty_layers(method):
    layer = hide(random_layer(8), 0.2)
    values = np.array([layer, 2 * layer, np.zeros((8, 8)), np.full((8, 8), np.nan)], np.float32)
    before = values.copy()
    result = correct(values, method, common_scale=True)
    np.testing.assert_array_equal(values, before)
    assert result.dtype == np.float32
    np.testing.assert_array_equal(result[0], result[1])
    assert np.nanmean(result[0][np.triu_indices(8, 1)] ** 2) == pytest.approx(1, rel=1e-5)
    assert not result[2].any()
    assert not np.diagonal(result, axis1=1, axis2=2).any()
    assert np.isnan(result[3]).sum() == 8 * 7


@pytest.mark.parametrize(
    ("values", "method", "cause"),
    [
        (np.zeros((2, 3, 3)), "degree", "Unknown correction"),
        (np.zeros((3, 3)), "eigen", "shape"),
        (np.full((1, 3, 3), np.inf), "eigen", "infinite"),
    ],
)
def test_bad_input_is_refused(values, method, cause):
    with pytest.raises(InputError, match=cause):
        correct(values, method)


@pytest.mark.parametrize("method", ["eigen", "modularity"])
def test_nodes_that_come_and_go_do_not_move_the_others(method):
    group = np.arange(12) // 7
    layer = symmetric(np.where(group[:, None] == group, 0.5, 0.05))
    values = np.array([layer] * 4) * np.array([1, 1, 2, 2])[:, None, None]
    expected = correct(values, method)
    values[2:, :4] = values[2:, :, :4] = np.nan
    values[0, 9] = values[0, :, 9] = np.nan
    found = correct(values, method)
    seen = ~np.isnan(values)
    assert np.isnan(found).sum() == (~seen & (clique(12) > 0)).sum()
    np.testing.assert_allclose(found[seen], expected[seen], atol=0.01)
    order = np.random.default_rng(0).permutation(12)
    moved = correct(1e3 * values[:, order][:, :, order], method)
    np.testing.assert_allclose(moved / 1e3, found[:, order][:, :, order], atol=1e-9)
