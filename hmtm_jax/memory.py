"""The one limit on memory, which reading and fitting both respect, and arrays that devices can share."""

import contextlib
import ctypes
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ALIGNMENT = 64  # bytes; each CPU device makes its own copy of an array that starts anywhere else
M_ARENA_MAX = -8  # glibc's number for the setting of how many heaps the threads share
ARENAS = 2  # large arrays bypass the heaps, so the threads seldom wait for one

_PROCESS = Path("/proc/self")
_GROUPS = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The bytes that this process may use: the least of what the machine, its container and ulimit allow."""
    return min([math.inf, *_machine(), *_container(), *_process()])


def spare_address_space() -> None:
    """Under `ulimit -v`, keep the allocators from reserving gigabytes that they never fill.

    Arrow's own reserves 1 GB, and glibc's 64 MB for each thread. Call it before Arrow is imported.
    """
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        with contextlib.suppress(AttributeError):  # only glibc has it
            ctypes.CDLL(None).mallopt(M_ARENA_MAX, ARENAS)


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As `np.empty`, at an address where JAX's CPU devices read it in place."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % ALIGNMENT :][:size].view(dtype).reshape(shape)


def aligned(array: np.ndarray) -> np.ndarray:
    """The array, or a copy if CPU devices could not read it in place."""
    if array.flags.c_contiguous and array.ctypes.data % ALIGNMENT == 0:
        return array
    copy = aligned_empty(array.shape, array.dtype)
    copy[...] = array
    return copy


def _machine() -> Iterator[int]:
    with contextlib.suppress(AttributeError, ValueError, OSError):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _container() -> Iterator[int]:
    """The limits of the process's control group and of those above it. Docker, Slurm and systemd set them."""
    own = [line.split(":", 2) for line in _lines(_PROCESS / "cgroup")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):  # versions 2 and 1
        group = Path(next((path for _, kinds, path in own if controller in kinds.split(",")), "").lstrip("/"))
        for folder in (group, *group.parents):
            yield from map(int, filter(str.isdecimal, _lines(_GROUPS / controller / folder / name)))


def _process() -> Iterator[int]:
    """What is left under `ulimit -v` and `-d`. Libraries and threads count against both, used or not."""
    try:
        import resource
    except ImportError:  # Windows
        return
    status = [line.split() for line in _lines(_PROCESS / "status")]
    for kind, field in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield max(0, limit - sum(1024 * int(line[1]) for line in status if line[:1] == [field]))


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []
