"""The mesh of devices: chains along one axis, and rows of the layers along the other."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hmtm_jax.devices.hosts import default_devices, on_all
from hmtm_jax.errors import InputError
from hmtm_jax.memory import aligned
from hmtm_jax.sampler.sparse import CHUNK, CPU_CHUNK, SparseMatrices, Split
from hmtm_jax.sampler.state import Layers

CPU_WORKSPACE = 1 << 30  # bytes for a batch's temporaries, over all CPU devices
WORTH_SPLITTING = 20_000_000  # bytes of ties, whose product then takes far longer than joining its parts
DATA_SHARE = 0.4  # of an accelerator's memory that the layers may fill


@dataclass(frozen=True)
class Placement:
    """A mesh with the axes "chain" and "row"."""

    mesh: Mesh

    @classmethod
    def choose(
        cls, data_bytes: int, chains: int, data_shards: int | None = None, split_ties: bool = False
    ) -> "Placement":
        """Use every device that has work, and split the data only as far as it must be split.

        A CPU gathers for all chains as fast as for one, so there it is better to `split_ties`.
        """
        devices = default_devices()
        divisors = [d for d in range(1, len(devices) + 1) if len(devices) % d == 0]
        if data_shards is None:
            memory = _device_memory(devices[0].platform)
            fitting = [d for d in divisors if memory is None or data_bytes / d <= DATA_SHARE * memory]
            if not fitting:
                raise InputError(
                    f"The layers take {data_bytes / 1e9:.1f} GB, too much for the {len(devices)} device(s) "
                    "here. Use fewer nodes or layers, more devices, or the CPU (JAX_PLATFORMS=cpu)."
                )
            data_shards = fitting[-1 if split_ties and memory is None and data_bytes > WORTH_SPLITTING else 0]
        if data_shards not in divisors:
            raise InputError(
                f"data_shards={data_shards} does not divide the {len(devices)} device(s). Use one of "
                f"{divisors}."
            )
        if jax.process_count() == 1:
            devices = devices[: chains * data_shards]
        return cls(Mesh(np.array(devices).reshape(-1, data_shards), ("chain", "row")))

    def narrowed(self, lanes: int) -> "Placement":
        """The first devices along the chain axis. Several hosts keep all, as each must take part."""
        if self.mesh.is_multi_process:
            return self
        return Placement(Mesh(self.mesh.devices[:lanes], self.mesh.axis_names))

    def adopt(self, array: jax.Array) -> jax.Array:
        """An array of a wider placement on these devices alone, without a copy."""
        own = [shard.data for shard in array.addressable_shards if shard.device in self.mesh.local_devices]
        sharding: Any = array.sharding
        return jax.make_array_from_single_device_arrays(array.shape, self.sharding(*sharding.spec), own)

    def with_float64(self) -> "Placement":
        """These devices, unless they are TPUs, which have no float64: then this host's CPU."""
        if self.mesh.devices.flat[0].platform != "tpu":
            return self
        try:
            cpu = jax.local_devices(backend="cpu")[:1]
        except RuntimeError as error:
            raise InputError(
                "The evidence of so strong a signal needs float64, which a TPU lacks, and JAX was started "
                "without the CPU. Set JAX_PLATFORMS=tpu,cpu."
            ) from error
        return Placement(Mesh(np.array([cpu]), self.mesh.axis_names))

    @property
    def on_cpu(self) -> bool:
        return self.mesh.devices.flat[0].platform == "cpu"

    @property
    def split(self) -> Split:
        """How sparse layers are cut for these devices."""
        return Split(self.mesh.shape["row"], CPU_CHUNK if self.on_cpu else CHUNK)

    def sharding(self, *axes: str | None) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(*axes))

    def width(self, wanted: int, item_bytes: int) -> int:
        """How many items to run at once: equal groups that fit in memory and divide among the devices."""
        lanes, memory = self.mesh.shape["chain"], _device_memory(self.mesh.devices.flat[0].platform)
        workspace = CPU_WORKSPACE if memory is None else DATA_SHARE * memory * self.mesh.size
        groups = -(-wanted // max(int(workspace // item_bytes), 1))
        return -(-wanted // (groups * lanes)) * lanes

    def put(self, array: Any, sharding: NamedSharding) -> jax.Array:
        """Place a host array, which every process holds whole. CPU devices share one copy of each part."""
        parts: dict[str, np.ndarray] = {}

        def part(index: Any) -> np.ndarray:
            if (name := repr(index)) not in parts:  # a slice has no hash before Python 3.12
                parts[name] = aligned(np.asarray(array[index])) if self.on_cpu else array[index]
            return parts[name]

        return jax.make_array_from_callback(array.shape, sharding, part)

    def put_layers(self, layers: Layers) -> Layers:
        """Place the data once. Rows are padded to divide among the shards; `trim` undoes that."""
        return on_all(self.mesh, Placement._put_layers, self, layers, keep=True)

    def _put_layers(self, layers: Layers) -> Layers:
        def put(array: Any) -> Any:
            if isinstance(array, SparseMatrices):  # whose ties come padded
                ties = jax.tree.map(lambda x: self.put(x, self.sharding(None, "row")), array.ties)
                rest = jax.tree.map(lambda x: self.put(x, self.sharding()), array._replace(ties=None))
                return rest._replace(ties=ties)
            if array.ndim != 3:
                return self.put(array, self.sharding())
            if extra := -array.shape[1] % self.mesh.shape["row"]:
                array = np.pad(array, ((0, 0), (0, extra), (0, 0)))
            return self.put(array, self.sharding(None, "row"))

        with jax.enable_x64(layers.values.dtype == np.float64):
            return jax.tree.map(put, layers, is_leaf=lambda x: isinstance(x, SparseMatrices))


def trim(layers: Layers) -> Layers:
    """Drop the padding rows of arrays, inside a compiled program, where XLA allows uneven shards."""
    if isinstance(layers.values, SparseMatrices):
        return layers
    return jax.tree.map(lambda x: x[:, : layers.kind.rows or x.shape[2]] if x.ndim == 3 else x, layers)


def _device_memory(platform: str) -> int | None:
    """One accelerator's memory in bytes; None on a CPU."""
    return (jax.local_devices(backend=platform)[0].memory_stats() or {}).get("bytes_limit")
