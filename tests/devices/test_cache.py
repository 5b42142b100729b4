"""Programs kept on disk give the same results, and are never used for another program."""

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.devices import cache, program
from hmtm_jax.sampler.gaussian import UNROLLED_RANK, Posterior, condition

traced = []


def scaled(factor, layers, prior, model, shared, batch):
    traced.append(factor)
    return Posterior(batch * factor + layers.energy.sum(), (batch[:, 0] > shared) * model.min_length), batch


@pytest.fixture
def run(monkeypatch, tmp_path, problem_of):
    """Build and call a program as a new process would. Returns its results, and whether it was traced."""
    monkeypatch.setattr(program, "_build", program._build.__wrapped__)
    folder = jax.config.values["jax_compilation_cache_dir"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    layers = np.array(hmtm.simulate(n_nodes=6, n_layers=8).network.values)

    def run_it(factor=2, size=3, min_length=2):
        batch, before = np.arange(2.0 * size).reshape(2, size), len(traced)
        built = program.Program(
            scaled, problem_of(layers, min_length=min_length), 0.0, batch[0], 2, (factor,)
        )
        return built(1.0, batch), len(traced) > before

    yield run_it
    jax.config.update("jax_compilation_cache_dir", folder)


def assert_same(one, other):
    assert jax.tree.structure(one) == jax.tree.structure(other)
    for a, b in zip(jax.tree.leaves(one), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_a_kept_program_gives_the_same_results(run, monkeypatch):
    (first, was_traced), (second, traced_again) = run(), run()
    monkeypatch.setattr(cache, "SOURCE", None)
    assert was_traced and not traced_again
    assert_same(first, second)
    assert_same(first, run()[0])


def test_any_change_traces_afresh(run, monkeypatch):
    run()
    assert all(run(**change)[1] for change in ({"factor": 3}, {"size": 4}, {"min_length": 3}))
    with jax.enable_x64(True):
        assert run()[1]
    monkeypatch.setattr(cache, "SOURCE", "a later release")
    assert run()[1]


def factored(layers, prior, model, shared, batch):
    return jax.numpy.linalg.cholesky(batch)


def conditioned(layers, prior, model, shared, batch):
    return condition(batch[..., None], batch[:, 0])


@pytest.mark.parametrize(("function", "kept"), [(factored, False), (conditioned, True)])
def test_only_programs_that_call_no_library_are_kept(run, tmp_path, problem_of, function, kept):
    problem, batch = problem_of(np.array(hmtm.simulate().network.values)), np.eye(UNROLLED_RANK + 1)[None]
    program.Program(function, problem, 0.0, batch[0], 1)(0.0, batch)
    assert any(tmp_path.glob("program-*")) == kept


def compressed_by(method):
    """Damage to the directory's record of how the last member is packed."""
    return lambda b: b[: (at := b.rindex(b"PK\1\2") + 10)] + bytes([method]) + b[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b[:200] + b"junk" + b[204:], compressed_by(1), compressed_by(8)],
)
def test_a_damaged_entry_is_replaced(run, tmp_path, damage):
    first, _ = run()
    (path,) = tmp_path.glob("program-*")
    path.write_bytes(damage(path.read_bytes()))
    second, was_traced = run()
    assert was_traced and not run()[1]
    assert_same(first, second)


def test_a_folder_that_cannot_be_written_only_costs_the_compilation(run, tmp_path):
    (tmp_path / "file").touch()
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "file" / "folder"))
    assert run()[1] and run()[1]


def test_python_uses_the_users_folder_unasked(run, monkeypatch, tmp_path):
    monkeypatch.setattr(cache.platformdirs, "user_cache_dir", lambda name: tmp_path.joinpath(name).as_posix())
    jax.config.update("jax_compilation_cache_dir", None)
    assert run()[1] and not run()[1]
    assert len(list((tmp_path / "hmtm-jax").iterdir())) == 1
    assert jax.config.values["jax_compilation_cache_dir"] is None


def test_the_least_recently_used_entries_go(run, monkeypatch):
    monkeypatch.setattr(cache, "MOST_ENTRIES", 2)
    assert [run(factor)[1] for factor in (2, 3, 2, 4, 2, 3)] == [True, True, False, True, False, True]


def test_source_edited_since_the_import_has_no_fingerprint(tmp_path):
    (source := tmp_path / "module.py").write_text("one = 1")
    written = source.stat().st_mtime
    before = cache.fingerprint(tmp_path, written + 1)
    assert cache.fingerprint(tmp_path, written - 1) is None
    source.write_text("one = 2")
    assert before != cache.fingerprint(tmp_path, written + 1e6) is not None
