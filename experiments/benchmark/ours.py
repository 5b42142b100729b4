"""Timings of this package, on whatever devices JAX finds."""

import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jaxtyping import Float

import hmtm_jax as hmtm
from hmtm_jax import fitting
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.jump import Jumper
from hmtm_jax.run.searched import SearchedDates
from hmtm_jax.sampler.projection import einsum

Layers = Float[np.ndarray, "time node node"]
CHAINS, REGIMES = 16, 40  # four chains each of 1 to 4 regimes


def best_of(repeats: int, work: Callable[[], Any]) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def processor_seconds(work: Callable[[], Any], repeats: int) -> float:
    return min(timeit.repeat(work, timer=time.process_time, repeat=repeats, number=1))


def warmed_up(values: Any, warmup: int, criterion: str = "marginal") -> tuple[Sweeper, Any]:
    """The sweep program and its chains, as a short default fit leaves them."""
    with mock.patch.object(fitting, "collect", wraps=fitting.collect) as collect:
        hmtm.fit(values, warmup=warmup, draws=4, thin=1, criterion=criterion, progress=False)
    run, progress, _ = collect.call_args.args
    return run.sweeper, progress.chains


def sweep_seconds(sweeper: Sweeper, chains: Any, repeats: int) -> float:
    """Per sweep of one chain of one candidate, with the transfers to and from the host."""
    return best_of(3, lambda: [sweeper.advance(chains, 0, sweeper.chunk, False) for _ in range(repeats)]) / (
        repeats * sweeper.chunk * CHAINS
    )


def product_seconds(sweeper: Sweeper) -> float:
    """The sweep's two passes over the data as bare matrix products, on the same devices."""
    problem = sweeper.problem
    columns, lanes = REGIMES * problem.rank, problem.placement.sharding("chain")
    weights, vectors = (
        problem.placement.put(np.ones((columns, n), problem.dtype), lanes)
        for n in (problem.n_layers, problem.n_nodes)
    )

    def products(values: Any, weights: Any, vectors: Any) -> Any:
        # Looping keeps the outputs in one buffer, as in the sweep; a fresh one costs page faults.
        def again(carry: Any, _: None) -> tuple[Any, None]:
            summed, applied = einsum("kt,tij->kij", carry[0], values), einsum("tij,kj->tik", values, carry[1])
            summed, applied = jax.lax.optimization_barrier((summed, applied))
            return (carry[0] + 0 * summed[:, 0, :1], carry[1] + 0 * applied[0, :1].T), None

        return jax.lax.scan(again, (weights, vectors), length=10)[0]

    compiled = jax.jit(products)
    return best_of(4, lambda: compiled(problem.layers.values, weights, vectors)) / (10 * CHAINS)


def timed_fit(values: Layers, **options: Any) -> tuple[Any, float, float]:
    """A fit with its comparison, its seconds, and those spent on the search and the marginal likelihood."""
    spent: dict[str, float] = defaultdict(float)

    def clocked(function: Callable) -> Callable:
        def wrapper(*args: Any) -> Any:
            began = time.perf_counter()
            try:
                return function(*args)
            finally:
                spent["aside"] += time.perf_counter() - began

        return wrapper

    with ExitStack() as stack:
        for owner, name in [
            *((SearchedDates, name) for name in ("begin", "_survey", "evidence")),
            (Jumper, "__call__"),
        ]:
            stack.enter_context(mock.patch.object(owner, name, clocked(getattr(owner, name))))
        began = time.perf_counter()
        result = hmtm.fit(values, criterion="marginal", progress=False, **options)
        result.compare()
    return result, time.perf_counter() - began, spent["aside"]


def command(values: Layers, runs: int, *flags: str) -> list[tuple[float, float]]:
    """Seconds and peak gigabytes of `hmtm fit`, run several times from an empty compilation cache."""
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := Path(folder) / "layers.npy", values)
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder) / "cache")}
        for _ in range(runs):
            began = time.perf_counter()
            child = subprocess.Popen(
                [sys.executable, "-m", "hmtm_jax", "fit", data, *flags],
                env=environment,
                stdout=subprocess.DEVNULL,
            )
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            if child.returncode:
                raise RuntimeError(f"hmtm fit ended with status {child.returncode}")
            measured.append(
                (
                    time.perf_counter() - began,
                    usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
                )
            )
    return measured
