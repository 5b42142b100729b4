"""Sparse layers: the same network as the array, chosen by size and density, and never quadratic."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from hmtm_jax import InputError, Network, read
from hmtm_jax.cli import main
from hmtm_jax.data.covariates import read_with_covariates
from hmtm_jax.data.layers import rows, ties
from hmtm_jax.data.network import as_dense
from hmtm_jax.data.storage import SPARSE_NOTE
from hmtm_jax.stacks import DenseStack
from tests.data.cases import random_case, random_options, random_table

SMALL = pd.DataFrame({"time": [0, 0, 1], "source": [0, 1, 0], "target": [1, 2, 2], "weight": [1, -9, 3]})


def ring(size, layers=2):
    ids = np.arange(size)
    return pd.DataFrame({"time": ids % layers, "source": ids, "target": (ids + 1) % size})


def outcome(source, **options):
    try:
        return read(source, **options)
    except InputError as error:
        return str(error)


def assert_same(sparse, dense):
    if isinstance(dense, str):
        assert sparse == dense
        return
    assert sparse.sparse and not dense.sparse
    assert_array_equal(sparse.values, dense.values, strict=True)
    assert [note for note in sparse.notes if note != SPARSE_NOTE] == list(dense.notes)
    for name in ("nodes", "column_nodes", "times", "directed", "warnings", "missing_share"):
        assert getattr(sparse, name) == getattr(dense, name)
    assert_allclose(sparse.layer_weights, dense.layer_weights, atol=1e-9)
    assert_array_equal(sparse.stack.tied_cells, dense.stack.tied_cells)
    stack = sparse.stack
    assert stack.ties.data.all() and stack.ties.has_canonical_format
    assert (np.diff(stack.rows.astype(int) * stack.shape[2] + stack.columns) > 0).all()
    assert not stack.symmetric or (stack.rows < stack.columns).all()


@pytest.mark.parametrize("kind", ["table", "spells", "tables", "graphs", "matrices"])
def test_every_option_gives_the_same_network_in_both_forms(kind):
    n_read = 0
    for seed in range(80):
        source, options = random_case(kind, seed)
        assert_same(
            outcome(source, sparse=True, **options), dense := outcome(source, sparse=False, **options)
        )
        n_read += isinstance(dense, Network)
    assert n_read > 30


@pytest.mark.parametrize("first", [{}, {"directed": "keep"}, {"two_mode": True}, {"absent": "outside"}])
def test_a_network_is_read_again_and_converted_alike_in_both_forms(first):
    for rng in map(np.random.default_rng, range(40)):
        table, options = random_table(rng), random_options(rng)
        sparse, dense = (read(table, sparse=form, **first) for form in (True, False))
        assert_same(outcome(sparse, **options), outcome(dense, **options))
        assert_same(read(dense, sparse=True), read(sparse, sparse=False))


@pytest.mark.parametrize("rule", ["sum", "mean", "max", "first", "last"])
@pytest.mark.parametrize("scale", [1, 0.37, 2**50])
def test_keys_that_leave_no_room_are_sorted_in_parts(monkeypatch, rule, scale):
    monkeypatch.setattr(ties, "KEY_BITS", 14)
    monkeypatch.setattr(rows, "BLOCK_ROWS", 7)
    time, source, target, weight = np.random.default_rng(0).integers(4, size=(4, 300))
    table = pd.DataFrame(
        {"time": time, "source": source, "target": target + 4, "weight": (weight - 1) * scale}
    )
    expected = table.groupby(["time", "source", "target"])["weight"].agg(rule).to_numpy()
    assert_allclose(
        read(table, two_mode=True, repeats=rule, sparse=True).values.ravel(), expected, atol=1e-12
    )


def test_the_form_follows_size_and_density():
    assert not read(ring(3800)).sparse
    assert SPARSE_NOTE in read(ring(3900)).notes
    source, target = np.random.default_rng(0).integers(3900, size=(2, 400_000))
    crowded = pd.DataFrame({"time": source % 2, "source": source, "target": target})
    assert not read(crowded).sparse
    assert read(crowded, max_gb=0.1).sparse
    assert not read(np.zeros((2, 3, 3))).sparse


def test_a_long_list_allocates_nothing_quadratic():
    table = ring(200_000, layers=4)
    tracemalloc.start()
    try:
        network = read(table, absent="outside", log=True, min_active=1)
        other = read(network.select(drop=[5], start=1).mark_absent(), every=2, directed="keep", binary=True)
        copy = pickle.loads(pickle.dumps(other))
        assert "sparse" in repr(copy) and 0 < copy.missing_share < 1
        assert tracemalloc.get_traced_memory()[1] < 200e6
    finally:
        tracemalloc.stop()
    assert_allclose(network.layer_weights, 50_000 * np.log(2))
    assert network.stack is network.stack
    with pytest.raises(InputError, match=r"network.values needs all pairs.*1\.3 TB.*network.stack"):
        _ = network.values
    with pytest.raises(InputError, match=r"The test needs all pairs.*--min-active"):
        as_dense(network, "The test")


def test_large_sparse_matrices_stay_sparse(tmp_path):
    step = scipy.sparse.eye_array(50_000, k=1)
    assert read([step + step.T] * 3).layer_weights.tolist() == [49_999] * 3
    for year in (2001, 2002):
        scipy.io.mmwrite(tmp_path / f"ties_{year}.mtx", step)
    assert read(tmp_path, directed="sum").layer_weights.tolist() == [49_999] * 2


@pytest.mark.parametrize("options", [{}, {"directed": "keep", "min_active": 2}, {"two_mode": True}])
def test_matrices_that_lack_nodes_and_hold_codes_read_alike(tmp_path, options):
    rng = np.random.default_rng(0)
    for year, size in ((2001, 300), (2002, 280), (2003, 290)):
        upper = np.triu(rng.choice([0, 1, 2, -9], (size, size), p=[0.9, 0.05, 0.04, 0.01]))
        scipy.io.mmwrite(tmp_path / f"ties_{year}.mtx", scipy.sparse.coo_array(upper + np.triu(upper, 1).T))
    assert_same(read(tmp_path, sparse=True, **options), dense := read(tmp_path, **options))
    assert dense.missing_share and "-9 may be a code" in dense.warnings[0]


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (SMALL.replace(-9, np.nan), {}),
        (SMALL, {"missing": -9}),
        (SMALL, {"unlisted_pairs": "missing"}),
        (SMALL, {"covariates": "weight", "weight": "none", "unlisted_pairs": "missing"}),
    ],
)
def test_what_needs_all_pairs_is_dense_or_refused(table, options):
    dense = read(table, **options)
    assert not dense.sparse
    for source, given in ((table, options), (dense, {})):
        with pytest.raises(InputError, match=r"needs all pairs.*Leave out sparse=True"):
            read(source, sparse=True, **given)
    with pytest.raises(InputError, match=r"over the limit.*needs all pairs"):
        read(pd.concat([table, ring(50_000).assign(weight=1)]), **options)


def test_what_fits_in_neither_form_is_refused():
    with pytest.raises(InputError, match=r"200,000 nodes.*even if stored sparse.*--every"):
        read(ring(200_000, layers=1500))
    with pytest.raises(InputError, match=r"20,000 ties.*even if stored sparse"):
        read(pd.concat([ring(1000)] * 20), max_gb=1e-4)


def test_the_array_is_kept_and_follows_the_limit_of_reading():
    network = read(ring(1000), max_gb=0.001)
    with pytest.raises(InputError, match="--max-gb"):
        _ = network.select(start=1).values
    network = read(network, max_gb=1)
    assert network.values is network.values and not network.values.flags.writeable
    assert len(pickle.dumps(network)) < 100_000


def test_covariates_make_a_network_dense():
    network = read(SMALL, sparse=True)
    assert read_with_covariates(network, None) is network
    dense = read_with_covariates(network, {"size": ("sum", [1, 2, 4])})
    assert dense.covariates.names == ("size",) and not dense.sparse and SPARSE_NOTE not in dense.notes
    assert as_dense(dense, "The test") is dense


def test_a_network_takes_a_stack_of_either_form():
    values = (stack := read(SMALL, sparse=True, directed="keep").stack).dense()
    for given in (stack, DenseStack(list(values), symmetric=False, two_mode=False)):
        network = Network(given, list("abc"))
        assert network.stack is given and network.directed
        assert_array_equal(Network(given, times=[2, 1]).values, values[::-1])
        with pytest.raises(InputError, match="The stack is directed"):
            Network(given, two_mode=True)


def test_inspect_gives_the_same_facts(tmp_path, capsys):
    SMALL.to_csv(path := tmp_path / "ties.csv", index=False)
    facts = []
    for flag in ("--sparse", "--no-sparse"):
        main(["inspect", str(path), flag, "--absent", "isolated", "--json"])
        facts.append(json.loads(capsys.readouterr().out))
    assert facts[0] == facts[1] | {"sparse": True, "notes": [*facts[1]["notes"], SPARSE_NOTE]}
    main(["inspect", str(path), "--sparse"])
    assert "3 nodes, sparse, 3 ties" in capsys.readouterr().out
