"""Programs kept on disk give the same results, and are never used for another program."""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache.compilation_cache import reset_cache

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
    for variable in ("XLA_FLAGS", "LIBTPU_INIT_ARGS"):
        monkeypatch.setenv(variable, os.environ.get(variable, "") + " ")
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


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
@pytest.mark.parametrize("opening", ["group", "others", "owner", "folder"])
def test_an_entry_that_another_user_could_have_written_is_not_unpickled(run, monkeypatch, tmp_path, opening):
    run()
    (path,) = tmp_path.glob("program-*")
    assert cache.load(path, jax.devices())
    if opening == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: path.stat().st_uid + 1)
    else:
        (tmp_path if opening == "folder" else path).chmod(0o720 if opening == "group" else 0o702)
    monkeypatch.setattr(cache.pickle, "loads", loads := mock.Mock())
    assert cache.load(path, jax.devices()) is None and run()[1]
    loads.assert_not_called()


def test_an_entry_under_the_name_of_another_is_not_used(run, tmp_path):
    first, _ = run()
    (path,) = tmp_path.glob("program-*")
    run(factor=3)
    (other,) = set(tmp_path.glob("program-*")) - {path}
    other.replace(path)
    assert_same(run()[0], first)


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_a_shared_folder_gets_a_private_one_inside(run, tmp_path):
    tmp_path.chmod(0o777)
    umask = os.umask(0)
    try:
        assert run()[1] and not run()[1]
    finally:
        os.umask(umask)
    (path,) = tmp_path.rglob("program-*")
    assert path.parent.parent == tmp_path
    assert [each.stat().st_mode & 0o777 for each in (path.parent, path)] == [0o700, 0o600]


def test_nothing_is_left_in_the_cache_of_jax_itself(run, monkeypatch, tmp_path):
    setting = "jax_persistent_cache_min_compile_time_secs"
    shortest = jax.config.values[setting]
    jax.config.update(setting, 0)
    reset_cache()
    try:
        with mock.patch.object(cache, "drop_jax_entries"):
            run()
        assert any(tmp_path.glob("jit_scaled*"))
        (users := tmp_path / "jit_scaled-0123-cache").touch()
        run(factor=3)
        assert list(tmp_path.glob("jit_scaled*")) == [users]
    finally:
        jax.config.update(setting, shortest)
        reset_cache()


@pytest.mark.parametrize("change", ["gone", "serialize", "deserialize_and_load", "loads what cannot run"])
def test_a_change_in_jax_only_costs_the_compilation(run, monkeypatch, change):
    first, _ = run()
    if change == "gone":
        monkeypatch.setitem(sys.modules, serialize_executable.__name__, None)
    elif change == "loads what cannot run":
        monkeypatch.setattr(serialize_executable, "deserialize_and_load", lambda *_: "something else")
    else:
        monkeypatch.setattr(serialize_executable, change, lambda: None)
    assert_same(run()[0], first)
    assert run(factor=3)[1] and run(factor=3)[1]


def test_the_package_imports_without_the_experimental_calls():
    script = f"import sys; sys.modules['{serialize_executable.__name__}'] = None; import hmtm_jax.fitting"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)


@pytest.mark.parametrize("seen", [True, False], ids=["raised", "never asked for"])
def test_a_failed_compilation_is_tried_again(monkeypatch, problem_of, seen):
    monkeypatch.setattr(cache, "SOURCE", None)
    problem, batch = problem_of(np.array(hmtm.simulate().network.values)), np.ones((2, 3))
    recipe = scaled, problem, 0.0, batch[0], 2, (5 + seen,)
    with mock.patch.object(jax.stages.Lowered, "compile", side_effect=MemoryError):
        failed = program.Program(*recipe)
        assert failed._compiled._future.exception()
    if seen:
        with pytest.raises(MemoryError):
            failed(0.0, batch)
    np.testing.assert_array_equal(program.Program(*recipe)(0.0, batch)[1], batch)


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
