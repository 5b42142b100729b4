"""A compiled function over a batch, called with NumPy arrays of any batch size."""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hmtm_jax.devices.placement import Placement, trim
from hmtm_jax.sampler.state import Layers, Model, Prior

# The programs are a few hundred small kernels. These settings halve both their compile time and
# their run time on a CPU. Each is used only if the installed XLA knows it.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 4,
}


@dataclass(frozen=True)
class Problem:
    """The data on its devices, scaled to unit mean square, and the model for it."""

    placement: Placement
    layers: Layers
    prior: Prior
    model: Model
    rank: int
    count: np.ndarray  # D_t, on the host

    @property
    def n_layers(self) -> int:
        return self.layers.values.shape[0]

    @property
    def n_nodes(self) -> int:
        return self.layers.values.shape[2]

    @property
    def dtype(self) -> np.dtype:
        return self.layers.values.dtype

    def regime_bytes(self) -> int:
        """An estimate of the temporaries that one regime needs."""
        matrices = 2 if self.layers.observed is None else 4 + self.rank
        vectors = 3 * self.rank * (1 if self.layers.observed is None else self.rank + 3)
        return self.dtype.itemsize * self.n_nodes * (matrices * self.n_nodes + vectors * self.n_layers)


class Program:
    """`function(*static, layers, prior, model, shared, batch)`, compiled for one batch width.

    Compilation starts at once in a background thread, so that programs compile side by side. A
    program is compiled once per process for each set of shapes.
    """

    def __init__(
        self,
        function: Callable,
        problem: Problem,
        shared: Any,
        item: Any,
        width: int,
        static: tuple[Hashable, ...] = (),
    ) -> None:
        self.problem, self.width = problem, width
        placement = problem.placement

        def abstract(x: Any, *batch: int) -> jax.ShapeDtypeStruct:
            dtype = problem.dtype if np.asarray(x).dtype.kind == "f" else np.asarray(x).dtype
            sharding = placement.sharding("chain") if batch else placement.sharding()
            return jax.ShapeDtypeStruct((*batch, *np.shape(x)), dtype, sharding=sharding)

        data = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), problem.layers
        )
        self._inputs = jax.tree.map(abstract, shared), jax.tree.map(lambda x: abstract(x, width), item)
        self.arguments = (data, jax.tree.map(abstract, problem.prior), problem.model, *self._inputs)
        self.jitted = _jit(function, static, placement)
        leaves, structure = jax.tree.flatten(self.arguments)
        self._compiled = _compile(self.jitted, structure, tuple(leaves), placement.on_cpu)
        self._prior = jax.tree.map(lambda x: placement.put(x, placement.sharding()), problem.prior)

    def __call__(self, shared: Any, batch: Any) -> Any:
        """Run the batch in groups of the compiled width, and bring the results to the host."""
        size = len(jax.tree.leaves(batch)[0])
        parts = []
        for first in range(0, size, self.width):
            rows = np.minimum(np.arange(first, first + self.width), size - 1)
            group = jax.tree.map(lambda x, rows=rows: x[rows], batch)
            inputs = jax.tree.map(self._prepare, (shared, group), self._inputs)
            outputs = self._compiled.result()(self.problem.layers, self._prior, self.problem.model, *inputs)
            parts.append(jax.tree.map(np.asarray, outputs))
        return jax.tree.map(lambda *x: (np.concatenate(x) if len(x) > 1 else x[0])[:size], *parts)

    def _prepare(self, array: Any, like: jax.ShapeDtypeStruct) -> Any:
        array = np.asarray(array, like.dtype)
        return array if jax.process_count() == 1 else self.problem.placement.put(array, like.sharding)


@functools.cache
def _jit(function: Callable, static: tuple[Hashable, ...], placement: Placement) -> Any:
    @functools.wraps(function)
    def run(layers: Layers, *rest: Any) -> Any:
        return function(*static, trim(layers), *rest)

    # With several hosts, each needs every result.
    outputs = placement.sharding("chain") if jax.process_count() == 1 else placement.sharding()
    return jax.jit(run, out_shardings=outputs)


@functools.lru_cache(maxsize=48)
def _compile(jitted: Any, structure: Any, leaves: tuple, on_cpu: bool) -> Future:
    lowered = jitted.lower(*jax.tree.unflatten(structure, leaves))
    pool = ThreadPoolExecutor(1)
    future = pool.submit(lowered.compile, _known_cpu_options() if on_cpu else None)
    pool.shutdown(wait=False)
    return future


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x).lower(np.float32(0)).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return CPU_OPTIONS if known(CPU_OPTIONS) else {k: v for k, v in CPU_OPTIONS.items() if known({k: v})}


def stack(items: list[Any]) -> Any:
    """A batch from a list of pytrees."""
    return jax.tree.map(lambda *x: np.stack(x), *items)


def take(batch: Any, rows: Any) -> Any:
    """Some rows of a batch."""
    return jax.tree.map(lambda x: x[rows], batch)
