"""Timings of this package, on whatever devices JAX finds."""

import re
import time
import timeit
from collections.abc import Callable
from dataclasses import asdict
from typing import Any
from unittest import mock

import jax
import numpy as np

import hmtm_jax as hmtm
from hmtm_jax.run import drive
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.sampler.chain import Schedule
from hmtm_jax.sampler.matrices import einsum

CHAINS = 16  # four each of 0 to 3 breaks


def best_of(repeats: int, work: Callable[[], Any]) -> float:
    def once() -> float:
        began = time.perf_counter()
        jax.block_until_ready(work())
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def processor_seconds(repeats: int, work: Callable[[], Any]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, repeat=repeats, number=1))


def warmed_up(values: Any, warmup: int, breaks: Any = range(4), **options: Any) -> tuple[Sweeper, Any]:
    """The sweep program and its chains, as a short fit leaves them."""

    def stop(engine: Any, progress: Any, scale: float) -> None:
        raise StopIteration((engine.sweeper, progress.chains))

    try:
        with mock.patch.object(drive, "collect", stop):
            hmtm.fit(values, breaks, warmup=warmup, draws=4, thin=1, progress=False, **options)
    except StopIteration as stopped:
        return stopped.value
    raise RuntimeError("the fit collected nothing")


def sweep_seconds(sweeper: Sweeper, chains: Any, timer: Callable = best_of) -> float:
    """Per sweep of one chain of one candidate, with the transfers to and from the host."""
    schedule = Schedule._make((0, sweeper.shape.capacity, 0, 0, 1))
    return timer(3, lambda: sweeper.advance(chains, schedule)) / (sweeper.shape.capacity * len(chains.seed))


def product_seconds(sweeper: Sweeper, chains: Any) -> float:
    """The sweep's two passes over the data as bare matrix products, on the same devices."""
    problem = sweeper.problem
    columns, lanes = (chains.candidate.n_breaks + 1).sum() * problem.rank, problem.placement.sharding("chain")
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
    return best_of(4, lambda: compiled(problem.layers.values, weights, vectors)) / (10 * len(chains.seed))


def timed_fit(values: Any, **options: Any) -> tuple[Any, float]:
    """A fit with its comparison, and the seconds that it takes once compiled."""
    for _ in range(2):
        began = time.perf_counter()
        result = hmtm.fit(values, progress=False, **options)
        result.compare(evidence=False)
    return result, time.perf_counter() - began


def traffic(network: Any) -> tuple[int, int, int]:
    """A default fit's waits for the devices, the bytes that they bring back, and those of its draws."""
    with mock.patch.object(jax, "device_get", wraps=jax.device_get) as get:
        result = hmtm.fit(network, progress=False)
    fetched = [x for call in get.call_args_list for x in jax.tree.leaves(call.args)]
    kept = sum(x.size for fit in result.values() for x in asdict(fit.draws).values() if x is not None)
    return get.call_count, sum(x.nbytes for x in fetched), kept * fetched[0].dtype.itemsize


def kernels(sweeper: Sweeper) -> tuple[int, int, int]:
    """In a compiled sweep: its kernels, their launches when inner loops are counted, and its plain copies."""
    text = sweeper.program(False)._compiled.result()[0].as_text()
    bodies = dict(re.findall(r"(?ms)^(?:ENTRY )?%(\S+) [^\n]*\{$(.*?)^\}", text))

    def count(body: str) -> np.ndarray:
        total = np.zeros(3, int)
        for kind, rest in re.findall(r"(?m)^ .*? = .*?[})\]] ([a-z-]+)\((.*)$", bodies[body]):
            if kind == "while":
                trips = int(re.findall(r'"known_trip_count":\{"n":"(\d+)"', rest)[0])
                total += count(re.findall(r"body=%([^,\s]+)", rest)[0]) * [1, trips, 1]
            elif kind not in ("parameter", "constant", "tuple", "get-tuple-element", "bitcast"):
                total += [0, 0, 1] if kind == "copy" else [1, 1, 0]
        return total

    loops = re.findall(rf'body=%([^,\s]+).*"known_trip_count":\{{"n":"{sweeper.shape.stretch}"', text)
    return tuple(max(count(body).tolist() for body in loops))
