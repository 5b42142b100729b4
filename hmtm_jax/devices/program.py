"""A compiled function over a batch, called with NumPy arrays of any batch size."""

import functools
import math
import os
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Float

from hmtm_jax.devices import cache
from hmtm_jax.devices.hosts import on_all
from hmtm_jax.devices.packing import Packing
from hmtm_jax.devices.placement import Placement, trim
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.sparse import SparseMatrices
from hmtm_jax.sampler.state import Layers, Model, Prior

# The programs are a few hundred small kernels. These settings halve both their compile time and
# their run time on a CPU. Each is used only if the installed XLA knows it.
ONE_THREAD = "xla_cpu_multi_thread_eigen"  # where each core is a device, a product has no others to turn to
LIBRARY = "xla_cpu_experimental_ynn_fusion_type"  # its products cost more to launch, and then run faster
MANY_CELLS = 1_000_000  # cells of the layers, about where that begins to pay
# Given the sums and padding around a product too, the library in jaxlib 0.10.2 can read past an array's end.
PRODUCTS_ALONE = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
CPU_OPTIONS = {
    ONE_THREAD: False,
    LIBRARY: "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # which makes three kernels of every long sum
    "xla_cpu_parallel_codegen_split_count": 4,
}
TUNED_CELLS = 100_000_000  # below it, trying a GPU's kernels costs a fit 10 to 20 s and saves it 1 or 2
PEAKED_NODES = 500  # a side's, from which one start finds the mode that a dozen random ones would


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
    own_rank: Callable[[tuple[int, int]], int] | None = None  # a segment's, at most `rank`
    # On the host, each with the standard deviation by which the devices' copy is divided.
    covariates: tuple[tuple[Float[np.ndarray, "#time row column"], float], ...] = ()
    window: int | None = None  # the layers that the work on a short segment passes over, if not all

    @property
    def n_layers(self) -> int:
        return self.layers.values.shape[0]

    @property
    def sparse(self) -> bool:
        return isinstance(self.layers.values, SparseMatrices)

    @property
    def is_peaked(self) -> bool:
        """Whether columns of noise are off and the nodes many. The leading eigenvectors are then the mode."""
        return self.own_rank is not None and self.n_nodes >= PEAKED_NODES * len(self.kind.sides)

    @property
    def resolution(self) -> float:
        """The nats within which two point fits are as good. A draw's density varies by about √N."""
        return math.sqrt(self.n_nodes) / 4 if self.is_peaked else 1.0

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
        if self.sparse:  # a number for each piece and pair of columns, and some copies of the positions
            return (
                self.dtype.itemsize
                * sides
                * self.rank
                * (self.rank + 3)
                * (self.layers.values.size // 32 + self.n_nodes)
            )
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
        self.problem, self._ready = problem, False
        packings = Packing.of((problem.prior, shared), problem.dtype), Packing.of(item, problem.dtype)
        self._recipe = Recipe(function, static, problem.model, problem.placement, *packings, width)
        self._compiled = on_all(problem.placement.mesh, _start, self._recipe, problem.layers, keep=True)

    def __call__(self, shared: Any, batch: Any) -> Any:
        """Run the batch in groups of the compiled width, and bring the results to the host."""
        problem, mesh = self.problem, self.problem.placement.mesh
        common = self._recipe.shared.pack((problem.prior, shared), ())
        packed = self._recipe.item.pack(batch, (len(jax.tree.leaves(batch)[0]),))
        if not self._ready:  # no host may be left inside the program, waiting for one that has not got it
            on_all(mesh, Compilation.result, self._compiled)
            self._ready = True
        return on_all(mesh, Compilation.run, self._compiled, problem.layers, common, packed)


class Recipe(NamedTuple):
    """All that a program depends on, besides the shapes of the layers."""

    function: Callable
    static: tuple[Hashable, ...]
    model: Model
    placement: Placement
    shared: Packing
    item: Packing
    width: int


class Compilation:
    """One host's compiled form of a program: from the disk, or else traced and on its way."""

    def __init__(self, recipe: Recipe, layers: Layers) -> None:
        function, static, model, placement, shared, item, width = self.recipe = recipe
        self._devices, self._x64 = list(placement.mesh.devices.flat), item.floats == np.float64
        self._whole, self._split = placement.sharding(), placement.sharding("chain")
        self.arguments = layers, shared.shapes((), self._whole), item.shapes((width,), self._split)
        with jax.enable_x64(self._x64):  # which the cache's key holds
            self._path = cache.locate((recipe, layers), self._devices)
        self._from_disk = bool(self._path and os.path.exists(self._path))
        self._future: Any = None

        def run(layers: Layers, common: tuple, batch: tuple) -> tuple:
            prior, rest = shared.unpack(common)
            outputs = function(*static, trim(layers), prior, model, rest, item.unpack(batch))
            self._layout = Packing.of(outputs, item.floats, batch_axes=1)
            return self._layout.pack(outputs, (width,), jnp)

        run.__name__ = cache.unique_name(function.__name__) if self._path else function.__name__
        # With several hosts, process 0 needs the others' results.
        self.jitted = jax.jit(
            run, out_shardings=self._whole if placement.mesh.is_multi_process else self._split
        )

    def start(self) -> None:
        """Begin, unless that has been done and has not failed."""
        if self._future is None or (self._future.done() and self._future.exception()):
            self._future = _in_background(self._load if self._from_disk else self._compiler())

    def result(self) -> cache.Entry:
        return self._future.result()

    def run(self, layers: Layers, common: tuple, batch: tuple) -> Any:
        """The results for packed arguments. A program from the disk that fails is compiled afresh."""
        try:
            return self._launch(layers, common, batch)
        except Exception:
            if not self._from_disk:
                raise
        self._future, self._from_disk = _in_background(self._compiler()), False
        return self._launch(layers, common, batch)

    def _load(self) -> cache.Entry:
        assert self._path is not None
        return cache.load(self._path, self._devices) or self._compiler()()

    def _compiler(self) -> Callable[[], cache.Entry]:
        """Trace now, under the caller's JAX settings, and return the rest of the work."""
        with jax.enable_x64(self._x64):
            lowered = self.jitted.lower(*self.arguments)

        def compile_and_keep() -> cache.Entry:
            on_cpu, cells = self.recipe.placement.on_cpu, self.arguments[0].values.size
            options = _cpu_options(len(self._devices), cells) if on_cpu else {}
            if self._devices[0].platform == "gpu" and cells < TUNED_CELLS:
                options = {"xla_gpu_autotune_level": 0}
            made = lowered.compile(options), self._layout
            if self._path:
                cache.drop_jax_entries(self.recipe.function.__name__)
                cache.save(self._path, made, lowered)
            return made

        return compile_and_keep

    def _launch(self, layers: Layers, common: tuple, batch: tuple) -> Any:
        (compiled, layout), size, width, parts = self.result(), len(batch[0]), self.recipe.width, []
        with jax.enable_x64(self._x64):
            common = self._place(common, self._whole)
            for first in range(0, size, width):
                rows = np.minimum(np.arange(first, first + width), size - 1)
                parts.append(
                    compiled(layers, common, self._place(tuple(x[rows] for x in batch), self._split))
                )
        parts = jax.device_get(parts)  # the only wait, however many groups there are
        return layout.unpack(
            tuple((np.concatenate(x) if len(x) > 1 else x[0])[:size] for x in zip(*parts, strict=True))
        )

    def _place(self, arrays: tuple[np.ndarray, ...], sharding: NamedSharding) -> tuple[Any, ...]:
        placement = self.recipe.placement
        return (
            tuple(placement.put(x, sharding) for x in arrays) if placement.mesh.is_multi_process else arrays
        )


_build = functools.lru_cache(maxsize=48)(Compilation)  # those of a dozen shapes of network


def _start(recipe: Recipe, layers: Layers) -> Compilation:
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding), layers)
    compilation = _build(recipe, shapes)
    compilation.start()
    return compilation


def _in_background(work: Callable[[], cache.Entry]) -> Future[cache.Entry]:
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future


def _cpu_options(devices: int, cells: int) -> dict[str, Any]:
    options = {k: v for k, v in _known_cpu_options().items() if k != ONE_THREAD or devices > 1}
    return options | {LIBRARY: PRODUCTS_ALONE} if LIBRARY in options and cells > MANY_CELLS else options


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
