"""Degree correction of directed and two-mode layers, and of covariates along with the layers."""

import numpy as np
import pytest

from hmtm_jax import InputError
from hmtm_jax.correction import correct, correct_with_covariates

METHODS = ["eigen", "modularity"]
KINDS = [{}, {"directed": True}, {"two_mode": True}]


def shaped(values, kind):
    return values if kind else np.triu(values, 1) + np.triu(values, 1).mT


def degrees(rng, kind, times=6):
    rows = rng.uniform(1, 3, 20)
    columns = rng.uniform(1, 3, 28 if "two_mode" in kind else 20) if kind else rows
    return np.tile(np.outer(rows, columns), (times, 1, 1))


def test_two_mode_layers_lose_their_leading_pair_or_their_margins():
    layer = np.random.default_rng(0).random((5, 8))
    u, sizes, w = np.linalg.svd(layer, full_matrices=False)
    np.testing.assert_allclose(correct(layer[None], "eigen", two_mode=True)[0], u[:, 1:] * sizes[1:] @ w[1:])
    expected = layer - np.outer(layer.sum(1), layer.sum(0)) / layer.sum()
    np.testing.assert_allclose(correct(layer[None], "modularity", two_mode=True)[0], expected)


@pytest.mark.parametrize("method", METHODS)
def test_symmetric_layers_are_corrected_alike_as_directed(method):
    rng = np.random.default_rng(0)
    layers = shaped(np.where(rng.random((3, 9, 9)) < 0.1, np.nan, rng.random((3, 9, 9))), {})
    layers[1, 0] = layers[1, :, 0] = np.nan
    np.testing.assert_allclose(correct(layers, method, directed=True), correct(layers, method), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_degrees_alone_leave_nothing_despite_missing_ties_and_absent_nodes(method):
    rng = np.random.default_rng(0)
    layers = degrees(rng, KINDS[2])
    layers[:3][rng.random(layers[:3].shape) < 0.2] = np.nan
    layers[4, :5] = layers[5, :, :5] = np.nan
    corrected = correct(layers, method, two_mode=True)
    np.testing.assert_array_equal(np.isnan(corrected), np.isnan(layers))
    assert np.nanmax(np.abs(corrected)) < 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS, ids=["undirected", "directed", "two-mode"])
def test_corrected_covariates_keep_their_coefficients(method, kind):
    """Outlying nodes are far from all, so correcting only the layers would take part of the effect."""
    rng = np.random.default_rng(0)
    layers = degrees(rng, kind)
    place = rng.normal(size=(2, 6, 28))
    distance = np.abs(place[..., :20, None] - place[..., None, : layers.shape[2]])
    given = {"fixed": distance[0, :1], "varying": distance[1]}
    layers += shaped(0.1 * rng.normal(size=layers.shape), kind) - given["fixed"] + 0.5 * given["varying"]
    layers[shaped(rng.random(layers.shape) < 0.1, kind)] = np.nan

    def slopes(layers, covariates):
        seen = ~np.isnan(layers) & (~np.eye(*layers.shape[1:], dtype=bool))
        design = [np.broadcast_to(x, layers.shape)[seen] for x in (*covariates, 1.0)]
        return np.linalg.lstsq(np.transpose(design), layers[seen])[0][:2]

    corrected, covariates = correct_with_covariates(layers, given, method, **kind)
    assert [len(x) for x in covariates] == [1, 6]
    np.testing.assert_allclose(slopes(corrected, covariates), [-1, 0.5], atol=0.03)
    assert slopes(correct(layers, method, **kind), given.values())[0] > -0.8


def test_a_covariate_of_single_nodes_comes_before_their_degrees():
    rng = np.random.default_rng(0)
    size = rng.normal(size=(1, 20, 1)) + np.zeros(20)
    layers = 3 + 0.5 * size + 0.1 * rng.normal(size=(6, 20, 20))
    corrected, (covariate,) = correct_with_covariates(layers, {"size": size}, "eigen", directed=True)
    assert (corrected * covariate).sum() / (6 * (covariate**2).sum()) == pytest.approx(0.5, abs=0.01)


def test_without_a_correction_nothing_changes():
    layers, covariate = np.random.default_rng(0).normal(size=(2, 4, 5, 7))
    corrected, (kept,) = correct_with_covariates(layers, {"x": covariate}, "none", two_mode=True)
    np.testing.assert_allclose(corrected, layers)
    np.testing.assert_array_equal(kept, covariate)


def test_a_covariate_of_whole_layers_is_refused():
    layers = np.random.default_rng(0).normal(size=(4, 5, 7))
    with pytest.raises(InputError, match=r"'year' is the same for all pairs"):
        correct_with_covariates(
            layers, {"year": 0 * layers + np.arange(4)[:, None, None]}, "eigen", two_mode=True
        )
