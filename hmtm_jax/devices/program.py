"""A compiled function over a batch, called with NumPy arrays of any batch size."""

import functools
import math
import os
import uuid
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hmtm_jax.devices import cache
from hmtm_jax.devices.packing import Packing
from hmtm_jax.devices.placement import Placement, trim
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.state import Layers, Model, Prior

# The programs are a few hundred small kernels. These settings halve both their compile time and
# their run time on a CPU. Each is used only if the installed XLA knows it.
ONE_THREAD = "xla_cpu_multi_thread_eigen"  # where each core is a device, a product has no others to turn to
LIBRARY = "xla_cpu_experimental_ynn_fusion_type"  # its products cost more to launch, and then run faster
LARGE = 1_000_000  # cells of the layers, about where that begins to pay
CPU_OPTIONS = {
    ONE_THREAD: False,
    LIBRARY: "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which makes three kernels of every long sum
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
    in_float64: Callable[[], "Problem"]  # makes a second copy of the data
    own_rank: Callable[[tuple[int, int]], int] | None = None  # a segment's, at most `rank`; for rank="auto"
    # On the host, each with the standard deviation by which the devices' copy is divided.
    covariates: tuple[tuple[Float[np.ndarray, "#time row column"], float], ...] = ()
    window: int | None = None  # the layers that the work on a short segment passes over, if not all

    @property
    def n_layers(self) -> int:
        return self.layers.values.shape[0]

    @property
    def kind(self) -> Kind:
        return self.layers.kind

    @property
    def n_nodes(self) -> int:
        """The length of the positions' node axis, which holds both sides if there are two."""
        return self.layers.values.shape[2] + (self.kind.rows or 0)

    @property
    def dtype(self) -> np.dtype:
        return self.layers.values.dtype

    def narrowed(self, lanes: int) -> "Problem":
        """The same data on fewer devices, for a batch that would leave the others only duplicates."""
        if (placement := self.placement.narrowed(lanes)) == self.placement:
            return self
        return replace(self, placement=placement, layers=jax.tree.map(placement.adopt, self.layers))

    def regime_bytes(self) -> int:
        """An estimate of the temporaries that one regime needs."""
        matrices = 2 if self.layers.observed is None else 4 + self.rank
        vectors = 3 * self.rank * (1 if self.layers.observed is None else self.rank + 3)
        vectors += 3 * self.rank * sum(len(x) > 1 for x in self.layers.covariates)
        cells, sides = math.prod(self.layers.values.shape[1:]), len(self.kind.sides)
        return self.dtype.itemsize * sides * (matrices * cells + vectors * self.n_nodes * self.n_layers)


class Program:
    """`function(*static, layers, prior, model, shared, batch)`, compiled for one batch width.

    It is compiled once for each set of shapes, and kept in the `cache`. Compiling or loading starts at
    once in a background thread, so that programs get ready side by side.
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
        self._shared, self._item = (
            Packing.of((problem.prior, shared), problem.dtype),
            Packing.of(item, problem.dtype),
        )
        packed = self._shared.pack((problem.prior, shared), ()), self._item.pack(item, ())
        self._shardings = problem.placement.sharding(), problem.placement.sharding("chain")
        self.arguments = (
            jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), problem.layers
            ),
            tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=self._shardings[0]) for x in packed[0]),
            tuple(
                jax.ShapeDtypeStruct((width, *x.shape), x.dtype, sharding=self._shardings[1])
                for x in packed[1]
            ),
        )
        with jax.enable_x64(problem.dtype == np.float64):  # which the cache's key holds
            self.jitted, self._compiled = _build(
                function, static, problem.model, problem.placement, self._shared, self._item, self.arguments
            )

    def __call__(self, shared: Any, batch: Any) -> Any:
        """Run the batch in groups of the compiled width, and bring the results to the host."""
        size = len(jax.tree.leaves(batch)[0])
        packed, parts, (compiled, layout) = self._item.pack(batch, (size,)), [], self._compiled.result()
        with jax.enable_x64(self.problem.dtype == np.float64):
            common = self._place(self._shared.pack((self.problem.prior, shared), ()), 0)
            for first in range(0, size, self.width):
                rows = np.minimum(np.arange(first, first + self.width), size - 1)
                group = self._place(tuple(x[rows] for x in packed), 1)
                parts.append(compiled(self.problem.layers, common, group))
        parts = jax.device_get(parts)  # the only wait, however many groups there are
        return layout.unpack(
            tuple((np.concatenate(x) if len(x) > 1 else x[0])[:size] for x in zip(*parts, strict=True))
        )

    def _place(self, arrays: tuple[np.ndarray, ...], which: int) -> tuple[Any, ...]:
        if jax.process_count() == 1:
            return arrays
        return tuple(self.problem.placement.put(x, self._shardings[which]) for x in arrays)


@functools.lru_cache(maxsize=48)
def _build(
    function: Callable,
    static: tuple[Hashable, ...],
    model: Model,
    placement: Placement,
    shared: Packing,
    item: Packing,
    arguments: tuple,
) -> tuple[Any, Future[cache.Entry]]:
    """The program, and its compiled form: from the disk, or else traced and on its way."""
    layouts = []

    def run(layers: Layers, common: tuple, batch: tuple) -> tuple:
        prior, rest = shared.unpack(common)
        outputs = function(*static, trim(layers), prior, model, rest, item.unpack(batch))
        layouts.append(Packing.of(outputs, item.floats, batch_axes=1))
        return layouts[-1].pack(outputs, batch[0].shape[:1], jnp)

    devices = list(placement.mesh.devices.flat)
    path = cache.locate((function, static, model, placement, shared, item, arguments), devices)
    # A program that came out of JAX's own cache does not survive being saved again. A new name misses it.
    run.__name__ = function.__name__ + (f"_{uuid.uuid4().hex}" if path else "")
    # With several hosts, each needs every result.
    results = placement.sharding("chain") if jax.process_count() == 1 else placement.sharding()
    jitted = jax.jit(run, out_shardings=results)
    in_float64 = item.floats == np.float64

    def lower() -> jax.stages.Lowered:
        with jax.enable_x64(in_float64):
            return jitted.lower(*arguments)

    def compile_and_keep(lowered: jax.stages.Lowered) -> cache.Entry:
        options = _cpu_options(len(devices), arguments[0].values.size) if placement.on_cpu else None
        made = lowered.compile(options), layouts[0]
        if path and cache.stands_alone(lowered):
            cache.save(path, made)
        return made

    if path and os.path.exists(path):
        return jitted, _in_background(lambda: cache.load(path, devices) or compile_and_keep(lower()))
    return jitted, _in_background(functools.partial(compile_and_keep, lower()))


def _in_background(work: Callable[[], cache.Entry]) -> Future[cache.Entry]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def _cpu_options(devices: int, cells: int) -> dict[str, Any]:
    options = {k: v for k, v in _known_cpu_options().items() if k != ONE_THREAD or devices > 1}
    return options | {LIBRARY: "LIBRARY_FUSION_TYPE_DOT"} if LIBRARY in options and cells > LARGE else options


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
