"""One device, several devices and several processes sample the same posterior."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hmtm_jax.devices import placement
from tests.fitting.shared import TINY, fit, reference_problem, variation

# Three chains of two candidates do not divide among four devices, nor seven rows between two shards.
START = """
import json, sys
import jax
import numpy as np
import hmtm_jax as hmtm
from tests.fitting.shared import fit, reference_problem

devices, shards, port, process = map(int, sys.argv[1:])
jax.config.update("jax_num_cpu_devices", devices)
if port:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, process, coordinator_bind_address=address)
"""
POSTERIOR = """
layers, problem = reference_problem("student-t")
options = dict(rank=1, error="student-t", correction="none", chains=3, warmup=100, draws=500, thin=1)
result = fit(layers, breaks=[0, 1], data_shards=shards, **options)
print(json.dumps([jax.device_count(), result[1].break_probability.tolist(), result[1].log_marginal]))
"""
SPARSE = """
from tests.sparse.networks import both_forms

options = dict(criterion="churn", chains=2, warmup=0, draws=2, thin=1, evidence=False)
draws = fit(both_forms()[0], breaks=1, data_shards=shards, **options).best.draws
print(json.dumps(draws.log_likelihood.sum(-1).tolist()))
"""
# Process 1 would take another number of steps, as if it had rounded the other way.
DECISIONS = """
from unittest import mock
from hmtm_jax.run import sampling
from hmtm_jax.devices import hosts
from hmtm_jax.devices.program import Program

def doubled(layers, prior, model, shared, batch):
    if process == shared.size:
        raise MemoryError
    return 2 * batch + 0 * layers.values.sum()

def stepping(engines, *_):
    problem, batch = engines[0].problem, np.arange(3.0)
    try:
        Program(doubled, problem, np.zeros(1), 0.0, 2)
    except RuntimeError as error:
        heard = str(error)
    programs = [Program(doubled, each, np.zeros(2), 0.0, 2) for each in (problem, problem.in_float64())]
    for step in range(3 + process):
        batch = programs[step % 2](np.zeros(2), batch)
    raise hmtm.InputError(f"{batch.tolist()} {heard}")

def engines(problem, *_):
    return [mock.Mock(problem=problem)]

hosts.PIECES = (64, 256)
with mock.patch.object(sampling, "given_dates", engines), mock.patch.object(sampling, "run_all", stepping):
    try:
        hmtm.fit(reference_problem("student-t")[0])
    except hmtm.InputError as error:
        print(json.dumps(str(error)))
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def common_answer(script, processes, devices=1, shards=1):
    port = free_port() if processes > 1 else 0
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", START + script, *map(str, (devices, shards, port, process))],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for process in range(processes)
    ]
    try:
        answers = [json.loads(worker.communicate(timeout=400)[0].splitlines()[-1]) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all(answer == answers[0] for answer in answers)
    return answers[0]


@pytest.mark.slow
def test_process_0_decides_for_all_hosts_and_hears_of_their_failures():
    assert common_answer(DECISIONS, 2).startswith("[0.0, 8.0, 16.0] Process 1 failed")


@pytest.mark.parametrize(
    ("processes", "devices", "shards"),
    [(1, 4, 1), (1, 4, 2), (2, 1, 1)],
    ids=["devices", "data shards", "processes"],
)
@pytest.mark.slow
def test_the_posterior_is_the_same(processes, devices, shards):
    count, probability, log_marginal = common_answer(POSTERIOR, processes, devices, shards)
    expected = reference_problem("student-t")[1]["models"]["1"]  # one device is held to this too
    assert count == processes * devices
    assert variation(probability, expected["break_probability"], 1) < 0.06
    assert log_marginal == pytest.approx(expected["log_marginal"], abs=0.3)


@pytest.mark.slow
def test_ties_split_over_hosts_give_the_same_draws():
    np.testing.assert_allclose(common_answer(SPARSE, 2, 1, 2), common_answer(SPARSE, 1), atol=0.5)


@pytest.mark.slow
def test_a_batch_too_large_for_memory_is_split(monkeypatch):
    layers, problem = reference_problem("rank-two")
    widths, width = [], placement.Placement.width
    monkeypatch.setattr(placement, "CPU_WORKSPACE", 50_000)
    monkeypatch.setattr(placement.Placement, "width", lambda *a: widths.append(width(*a)) or widths[-1])
    result = fit(layers, **TINY, warmup=100, draws=100, thin=1)
    assert widths[0] < 12
    expected = [model["log_marginal"] for model in problem["models"].values()]
    np.testing.assert_allclose(result.compare()["log_marginal"], expected, atol=0.7)


def test_the_default_device_is_the_only_one_used():
    script = """
import jax
from hmtm_jax.devices.placement import Placement
jax.config.update("jax_num_cpu_devices", 3)
assert Placement.choose(1, 16).mesh.size == 3
with jax.default_device(jax.devices()[1]):
    assert Placement.choose(1, 16).mesh.devices.ravel().tolist() == jax.devices()[1:2]
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
