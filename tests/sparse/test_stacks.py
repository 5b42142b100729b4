"""How layers are stored changes nothing that the host works out from them."""

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.correction.dimensions import supported_patterns
from hmtm_jax.correction.pipeline import corrected
from hmtm_jax.stacks.spectrum import as_array, leading
from tests.sparse.networks import KINDS, both_forms, regrouped

every_kind = pytest.mark.parametrize("kind", KINDS)
with_absences = pytest.mark.parametrize("absent", [False, True], ids=["complete", "absent"])


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


def check_operator(stack, values):
    """Against plain arithmetic on the array."""
    known, cells = np.nan_to_num(values).astype(float), np.indices(values.shape[1:]).reshape(2, -1)
    seen = ~np.isnan(values) & (stack.two_mode | (np.eye(*values.shape[1:]) == 0))
    close(stack.dense(), values)
    close(stack.at(*cells), values.reshape(len(values), -1))
    close(stack.take(slice(2, 5)).dense(), values[2:5])
    close(np.hstack(stack.partners()), np.hstack([seen.sum(2), seen.sum(1)]))
    close(stack.observed_cells, seen.sum((1, 2)))
    close(as_array(stack.summed()), known.sum(0))
    close(stack.totals(), known.sum((1, 2)))
    close(np.hstack(stack.squares()), np.hstack([(known**2).sum(2), (known**2).sum(1)]))
    close(stack.gram(), np.einsum("sij,tij->st", known, known))
    if not stack.two_mode:
        close(stack.mirrored(), (known * known.mT).sum((1, 2)))


@every_kind
@with_absences
def test_both_forms_do_the_arithmetic_of_an_array(kind, absent):
    rng, networks = np.random.default_rng(0), both_forms(kind, absent)
    values, symmetric = networks[1].values, networks[1].stack.symmetric
    left, right = (rng.normal(size=(len(values), 2, size)) for size in values.shape[1:])
    right = left if symmetric else right
    rest = values - (left.mT @ right) * (networks[0].two_mode | (np.eye(*values.shape[1:]) == 0))
    rows, columns, layers = left[0, 0], right[0, 0], rng.normal(size=len(values))
    for stack in (network.stack for network in networks):
        check_operator(stack, values)
        check_operator(stack.less(left, right), rest)
        scaled = stack.less(left, right).scaled(rows, columns, layers)
        check_operator(scaled, rest * np.outer(rows, columns) * layers[:, None, None])
        close(stack.steps().dense(), np.diff(values, axis=0))
        order = rng.permutation(values.shape[1])
        ends = order, rng.permutation(values.shape[2]) if stack.two_mode else order
        close(
            stack.moved(4, *ends).dense(), np.concatenate([values[:4], values[4:, ends[0][:, None], ends[1]]])
        )


@every_kind
@with_absences
def test_the_scan_is_the_same(kind, absent):
    sparse, dense = map(hmtm.scan, both_forms(kind, absent, 60, 20))
    assert sparse.network.sparse and not dense.network.sparse and sparse.break_index == [10]
    for name in ("index", "confidence", "strength", "variation"):
        close(getattr(sparse.findings, name), getattr(dense.findings, name))
    close(sparse.similarity, dense.similarity)
    assert sparse.notes == dense.notes


def test_many_nodes_give_the_same_scan_and_rank_from_products_alone():
    networks = both_forms(n_nodes=600, n_layers=10, degree=8)
    sparse, dense = map(hmtm.scan, networks)
    assert sparse.break_index == dense.break_index == [5]
    close(sparse.breaks()["z"], dense.breaks()["z"])
    for network in networks:
        layers = corrected(network.stack, {}, "eigen", False, True).layers
        assert [
            supported_patterns(layers.take(span), 12).rows.shape[1] for span in (slice(5), slice(5, 10))
        ] == [2, 2]


def test_a_few_movers_among_many_nodes_are_found():
    options = {"sparse": True, "n_layers": 24, "degree": 6, "hubs": 2.5, "fluctuation": {"nodes": 0.5}}
    groups = regrouped(10_000, 0.05)
    assert hmtm.scan(hmtm.simulate(groups=groups, breaks=17, **options).network).break_index == [17]
    assert hmtm.scan(hmtm.simulate(groups=groups[:1], **options).network).break_index == []


@every_kind
@with_absences
@pytest.mark.parametrize("method", ["eigen", "modularity", "none"])
def test_the_correction_is_the_same(kind, absent, method):
    for common_scale, balance in ((False, True), (True, False)):
        sparse, dense = (
            corrected(n.stack, {}, method, common_scale, balance) for n in both_forms(kind, absent)
        )
        close(sparse.layers.dense(), dense.layers.dense())


@every_kind
@with_absences
def test_the_images_of_corrected_layers_are_the_same(kind, absent):
    sparse, dense = (corrected(n.stack, {}, "eigen", False, True).layers for n in both_forms(kind, absent))
    for transposed in (False, True):
        vectors = np.random.default_rng(0).normal(size=(dense.shape[2 - transposed], 3))
        close(sparse.images(vectors, transposed), dense.images(vectors, transposed))


def test_the_leading_values_are_those_of_a_whole_decomposition():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(300, 3)) * [1, 0.5, 0.3] @ rng.normal(size=(3, 200)) + rng.normal(
        size=(300, 200)
    )
    left, sizes, right = leading(matrix, 5, 4)
    close(sizes[:3], np.linalg.svd(matrix, compute_uv=False)[:3])
    close(left.T @ matrix @ right, np.diag(sizes))
    assert [len(leading(x, 5, 4)[1]) for x in (0 * matrix, np.outer(matrix[:, 0], matrix[0]))] == [0, 1]


@every_kind
def test_strips_of_columns_change_no_product(kind, monkeypatch):
    monkeypatch.setattr("hmtm_jax.stacks.sparse.STRIP", 5)
    sparse, dense = both_forms(kind)
    close(as_array(sparse.stack.summed()), dense.values.sum(0))
