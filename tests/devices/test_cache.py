"""Traces kept on disk give the same results, and are never used for another program."""

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.devices import program, traces
from hmtm_jax.sampler.gaussian import Posterior

traced = []


def scaled(factor, layers, prior, model, shared, batch):
    traced.append(factor)
    return Posterior(batch * factor + layers.energy.sum(), (batch[:, 0] > shared) * model.min_length), batch


@pytest.fixture
def run(monkeypatch, tmp_path, problem_of):
    """Build and call a program as a new process would. Returns its results, and whether it was traced."""
    monkeypatch.setattr(program, "_build", program._build.__wrapped__)
    monkeypatch.setattr(traces, "folder", tmp_path)
    layers = np.array(hmtm.simulate(n_nodes=6, n_layers=8).network.values)

    def run_it(factor=2, size=3, min_length=2):
        batch, before = np.arange(2.0 * size).reshape(2, size), len(traced)
        built = program.Program(
            scaled, problem_of(layers, min_length=min_length), 0.0, batch[0], 2, (factor,)
        )
        return built(1.0, batch), len(traced) > before

    return run_it


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_a_kept_trace_gives_the_same_results(run, monkeypatch):
    (first, was_traced), (second, traced_again) = run(), run()
    monkeypatch.setattr(traces, "folder", None)
    assert was_traced and not traced_again
    assert_same(first, second)
    assert_same(first, run()[0])


def test_any_change_traces_afresh(run, monkeypatch):
    run()
    assert all(run(**change)[1] for change in ({"factor": 3}, {"size": 4}, {"min_length": 3}))
    with jax.enable_x64(True):
        assert run()[1]
    monkeypatch.setattr(traces, "_code", lambda: ("a later release",))
    assert run()[1]


def compressed_by(method):
    """Damage to the directory's record of how the last member is packed."""
    return lambda b: b[: (at := b.rindex(b"PK\1\2") + 10)] + bytes([method]) + b[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[:200] + b"junk" + b[204:], compressed_by(1), compressed_by(8)],
)
def test_a_damaged_trace_is_replaced(run, tmp_path, damage):
    first, _ = run()
    (path,) = tmp_path.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    second, was_traced = run()
    assert was_traced and not run()[1]
    assert_same(first, second)


def test_a_folder_that_cannot_be_written_only_costs_the_tracing(run, monkeypatch, tmp_path):
    monkeypatch.setattr(traces, "folder", tmp_path / "gone")
    assert run()[1] and run()[1]
