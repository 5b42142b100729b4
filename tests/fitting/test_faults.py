"""A failure of the machine loses nothing that was finished. Made-up chains spare these tests compiling."""

import errno
import os
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax import writing
from hmtm_jax.cli.fit import fit_on_all_cores
from hmtm_jax.devices import configure, program
from hmtm_jax.devices.placement import Placement
from hmtm_jax.draws.record import Evidence
from hmtm_jax.errors import RunWarning
from hmtm_jax.run import annealed, checkpoint
from hmtm_jax.run.engine import Engine, Progress
from hmtm_jax.run.given import GivenDates
from hmtm_jax.run.searched import SearchedDates
from hmtm_jax.sampler import make_state
from tests.fitting.shared import mentions

NETWORK = hmtm.simulate("split", n_nodes=12, n_layers=12).network
OPTIONS = {
    "breaks": [0, 1],
    "warmup": 0,
    "draws": 30,
    "thin": 1,
    "rank": 2,
    "evidence": True,
    "progress": False,
}
STEP = 10  # draws


def begin(engine):
    regimes = engine.settings.breaks[-1] + 1
    state = make_state(np.zeros((regimes, 2, 12)), [], 12)
    return Progress(0, program.stack([engine.sweeper.chain(state, 0)]))


def step(engine, progress):
    rng, last = np.random.default_rng(progress.sweeps), progress.sweeps + STEP
    for k, kept in engine.store.arrays.items():
        for name, array in kept.items():
            new = array[:, engine.store.count(progress.sweeps) : engine.store.count(last)]
            new[...] = 3 * np.arange(1, k + 1) if name == "ends" else rng.uniform(0.1, 0.9, new.shape)
    return progress._replace(sweeps=last)


@pytest.fixture(autouse=True)
def made_up_chains(monkeypatch):
    monkeypatch.setattr(program, "_build", mock.Mock())
    monkeypatch.setattr(checkpoint, "SECONDS_APART", 0)
    monkeypatch.setattr(checkpoint, "COST_SHARE", np.inf)
    for engine in (GivenDates, SearchedDates):
        monkeypatch.setattr(engine, "begin", begin)
        monkeypatch.setattr(engine, "step", step)
        monkeypatch.setattr(engine, "resumable", Engine.resumable)
    known = Evidence(0, 0, 0)
    monkeypatch.setattr(SearchedDates, "evidence", lambda self, _: dict.fromkeys(self.priors, known))
    monkeypatch.setattr(annealed, "evidence_at_dates", lambda *given: [known] * len(given[-1]))


def failing_evidence(monkeypatch, error):
    monkeypatch.setattr(SearchedDates, "evidence", mock.Mock(side_effect=error))
    monkeypatch.setattr(annealed, "evidence_at_dates", mock.Mock(side_effect=error))


def fit(fitter=hmtm.fit, **options):
    """The result, and the failures of which the user was told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fitter(NETWORK, **OPTIONS | options)
    return result, [str(warning.message) for warning in caught if warning.category is RunWarning]


def saved_draws(path):
    with np.load(path) as file:
        return file["draws.0.noise_variance"].shape[1]


@pytest.mark.parametrize("criterion", ["churn", "marginal"])
def test_an_error_in_the_evidence_keeps_the_draws(monkeypatch, tmp_path, criterion):
    sound, failures = fit(criterion=criterion)
    assert not failures and not mentions(sound, "NaN")
    failing_evidence(monkeypatch, MemoryError("no room to anneal"))
    result, (failure,) = fit(criterion=criterion)
    assert "MemoryError: no room to anneal" in failure
    for k in sound:
        np.testing.assert_array_equal(result[k].draws.positions, sound[k].draws.positions)
        assert np.isnan(result[k].log_marginal)
    assert "NaN" in result.summary()
    assert mentions(result, "Nothing has chosen") == (criterion == "marginal")
    result.save(tmp_path / "result.nc")
    assert mentions(hmtm.load(tmp_path / "result.nc"), "could not be worked out")
    failing_evidence(monkeypatch, ZeroDivisionError)  # a bug does not pass for a fault of the machine
    with pytest.raises(ZeroDivisionError):
        fit(criterion=criterion)


def test_the_command_shows_the_cause(monkeypatch):
    monkeypatch.setattr(configure, "use_all_cores", lambda: None)
    monkeypatch.setattr("gc.freeze", lambda: None)
    failing_evidence(monkeypatch, MemoryError("no room to anneal"))
    assert "no room to anneal" in fit(fit_on_all_cores)[1][0]


def test_an_error_in_the_losers_keeps_the_chosen_fit(monkeypatch):
    def failing(error, engine):
        if engine.starts.chosen in engine.priors:
            return begin(engine)
        raise error

    monkeypatch.setattr(GivenDates, "begin", lambda engine: failing(MemoryError, engine))
    result, (failure,) = fit(breaks=None, draws=None)
    assert list(result) == [result.scan.n_breaks] and "MemoryError" in failure
    monkeypatch.setattr(GivenDates, "begin", lambda engine: failing(ZeroDivisionError, engine))
    with pytest.raises(ZeroDivisionError):
        fit(breaks=None, draws=None)


def test_a_tpu_without_the_cpu_names_the_remedy(monkeypatch):
    tpu = Placement(SimpleNamespace(devices=np.array([[SimpleNamespace(platform="tpu")]])))
    monkeypatch.setattr(jax, "local_devices", mock.Mock(side_effect=RuntimeError("Unknown backend cpu")))
    with pytest.raises(hmtm.InputError, match="JAX_PLATFORMS=tpu,cpu"):
        tpu.with_float64()


def during_writes(monkeypatch, events):
    """Run each of these once its number of checkpoints has been written to a partial file."""
    savez, numbers = np.savez, iter(range(1, 100))

    def eventful(*arguments, **arrays):
        savez(*arguments, **arrays)
        events.get(next(numbers), lambda: None)()

    monkeypatch.setattr(np, "savez", eventful)


@pytest.mark.parametrize(("full_at", "saved"), [(range(2, 100), STEP), ([1, 2], 30)], ids=["stays", "clears"])
def test_a_full_disk_does_not_end_the_run(monkeypatch, tmp_path, full_at, saved):
    full = mock.Mock(side_effect=OSError(errno.ENOSPC, "No space left on device"))
    during_writes(monkeypatch, dict.fromkeys(full_at, full))
    result, (failure,) = fit(checkpoint=(path := tmp_path / "run.npz"))
    assert "No space left" in failure and "Make room" in failure
    assert result[0].draws.acceptance.shape[1] == 30
    assert list(tmp_path.iterdir()) == [path] and saved_draws(path) == saved


def test_a_second_job_harms_no_write_of_the_first(monkeypatch, tmp_path):
    path, second = tmp_path / "run.npz", []
    during_writes(monkeypatch, {2: lambda: second.append(fit(checkpoint=path))})
    first, failures = fit(checkpoint=path)
    assert not failures and not second[0][1]
    np.testing.assert_array_equal(first[1].draws.positions, second[0][0][1].draws.positions)
    assert list(tmp_path.iterdir()) == [path] and saved_draws(path) == 30


@pytest.mark.parametrize(("other", "warned"), [({"draws": 50}, False), ({"draws": 20, "seed": 1}, True)])
def test_what_another_job_has_saved_meanwhile_is_left_alone(monkeypatch, tmp_path, other, warned):
    path = tmp_path / "run.npz"

    def overtaken(engine):
        monkeypatch.setattr(GivenDates, "begin", begin)
        fit(checkpoint=path, **other)
        return begin(engine)

    monkeypatch.setattr(GivenDates, "begin", overtaken)
    _, failures = fit(checkpoint=path)
    assert saved_draws(path) == other["draws"]
    assert ["differs in seed" in failure for failure in failures] == [True] * warned


@pytest.mark.parametrize("name", ["file/run.npz", "n" * 300], ids=["under a file", "too long"])
def test_a_checkpoint_that_can_never_be_written_is_refused_at_once(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(hmtm.InputError, match="cannot be written"):
        fit(checkpoint=tmp_path / name)


def test_only_abandoned_partial_files_are_removed(tmp_path):
    old, live, other = (tmp_path / f".hmtm-{name}.partial" for name in ("a" * 32, "b" * 32, "notes"))
    for path in (old, live, other):
        path.touch()
    for path in (old, other):
        os.utime(path, (0, 0))
    with writing.whole_file(tmp_path / "new", overwrite=False):
        pass
    assert set(tmp_path.iterdir()) == {live, other, tmp_path / "new"}


def test_arviz_needs_no_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    script = """
import hmtm_jax as hmtm
from tests.presentation.synthetic import synthetic
print(synthetic(hmtm.simulate(n_nodes=6, n_layers=4).network, []).best.to_arviz().posterior["U"].shape)
"""
    import matplotlib

    folders = {"XDG_CACHE_HOME": str(tmp_path / "file"), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    printed = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=os.environ | folders, text=True
    )
    assert printed.strip() == "(2, 15, 1, 6, 2)"
