"""Checkpoints, Ctrl-C, and what does and does not compile."""

import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.devices import program
from hmtm_jax.run.searched import SearchedDates as Engine
from tests.fitting.shared import TINY, fit, mentions, reference_problem

OPTIONS = {**TINY, "warmup": 100, "draws": 60}
KILLED = """
import io, os, signal, sys
import numpy as np
from hmtm_jax.run import checkpoint
from tests.fitting.shared import fit, reference_problem
from tests.fitting.test_resuming import OPTIONS

checkpoint.SECONDS_APART, checkpoint.COST_SHARE = 0, 1e9
savez, writes = np.savez, []

def die_halfway(file, **arrays):
    savez(whole := io.BytesIO(), **arrays)
    writes.append(whole.getvalue())
    dying = len(writes) == int(sys.argv[2])
    file.write(writes[-1][: len(writes[-1]) // 2] if dying else writes[-1])
    file.flush()
    if dying:
        os.kill(os.getpid(), signal.SIGKILL)

np.savez = die_halfway
fit(reference_problem("rank-two")[0], checkpoint=sys.argv[1], **OPTIONS)
"""


@pytest.fixture(scope="module")
def layers():
    return reference_problem("rank-two")[0]


@pytest.fixture(scope="module")
def unbroken(layers):
    return fit(layers, **OPTIONS)


def assert_same(first, second):
    for k in first:
        np.testing.assert_equal(asdict(first[k].draws), asdict(second[k].draws))
        assert first[k].log_marginal == second[k].log_marginal


@pytest.mark.slow
def test_a_run_killed_while_writing_resumes_to_the_same_draws(layers, unbroken, tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    for write in ("2", "9"):  # in warm-up, and then while sampling
        killed = subprocess.run([sys.executable, "-c", KILLED, path, write], cwd=Path(__file__).parents[2])
        assert killed.returncode == -signal.SIGKILL
    monkeypatch.setattr(Engine, "begin", lambda _: pytest.fail("the run began again"))
    assert_same(fit(layers, checkpoint=path, **OPTIONS), unbroken)


def test_a_finished_run_extends_and_refuses_strangers(layers, unbroken, tmp_path):
    path = tmp_path / "run.npz"
    fit(layers, checkpoint=path, **OPTIONS | {"draws": 23})
    assert_same(fit(layers, checkpoint=path, **OPTIONS), unbroken)
    saved = path.read_bytes()
    for values, change, cause in [
        (2 * layers, {}, "data"),
        (layers, {"seed": 1}, "seed"),
        (layers, {"draws": 5}, "60"),
    ]:
        with pytest.raises(hmtm.InputError, match=cause):
            fit(values, checkpoint=path, **OPTIONS | change)
    assert path.read_bytes() == saved
    path.write_bytes(saved[:1000])
    with pytest.raises(hmtm.InputError, match="damaged"):
        fit(layers, checkpoint=path, **OPTIONS)


@pytest.mark.parametrize("version", [1, 2])
def test_a_saved_checkpoint_resumes(layers, tmp_path, monkeypatch, version):
    path = tmp_path / "run.npz"
    path.write_bytes((Path(__file__).parents[1] / "fixtures" / f"checkpoint-v{version}.npz").read_bytes())
    with np.load(path) as saved:
        earlier = saved["draws.1.ends"]
    monkeypatch.setattr(Engine, "begin", lambda _: pytest.fail("the run began again"))
    breaks = fit(layers, checkpoint=path, **OPTIONS)[1].draws.breaks
    assert breaks.shape[1] == 60
    np.testing.assert_array_equal(breaks[:, : earlier.shape[1]], earlier)


def test_ctrl_c_keeps_the_draws_so_far(layers, unbroken, monkeypatch):
    step = Engine.step

    def interrupted(self, progress):
        if self.store.count(progress.sweeps) >= 20:
            raise KeyboardInterrupt
        return step(self, progress)

    monkeypatch.setattr(Engine, "step", interrupted)
    result = fit(layers, **OPTIONS)
    np.testing.assert_array_equal(result[1].draws.breaks, unbroken[1].draws.breaks[:, :20])
    assert mentions(result, "interrupted after 20 of 60")


def test_new_seeds_data_priors_and_lengths_compile_nothing(layers, unbroken):
    import jax.monitoring

    events, before = [], program._build.cache_info().misses
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    other = fit(
        layers[::-1] + 1, seed=5, priors={"v0": 7, "b": 1}, thin=2, **OPTIONS | {"draws": 1, "warmup": 9}
    )
    assert other.best.draws.size == 4
    assert mentions(other, "too few draws")
    assert program._build.cache_info().misses == before
    assert not [event for event in events if "compile" in event]


def test_the_progress_bar_is_drawn(layers, capsys):
    with pytest.warns(hmtm.HMTMWarning):
        hmtm.fit(layers, **OPTIONS | {"draws": 5})
    assert "sweep" in capsys.readouterr().err
