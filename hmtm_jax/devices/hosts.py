"""Several hosts: process 0 makes every decision, and the others repeat its calls to the devices.

Hosts that each decided in NumPy could round differently, launch different programs, and wait for each other
for ever. So the others run none of the fit. They are sent each call, and at the end the result.
"""

import io
import logging
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from hmtm_jax.errors import InputError

T = TypeVar("T")

# Bytes in one broadcast, which passes through the devices. Each size compiles, so there are only three.
PIECES = 1 << 14, 1 << 20, 1 << 25
# Zero during a fit, since a shared program may reuse a trace that process 0 made alone. See `_Link`.
FRAMES = "jax_traceback_in_locations_limit"


def default_devices() -> list[Any]:
    """All of them, unless `jax.default_device` names a device or a platform."""
    chosen = jax.config.values["jax_default_device"]
    return jax.devices(chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def _broadcast(data: bytes) -> bytes:
    """Process 0's data, on every host."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    def share(part: bytes, size: int) -> bytes:
        return broadcast_one_to_all(np.frombuffer(part.ljust(size, b"\0"), np.int32)).tobytes()

    length = int.from_bytes(share(len(data).to_bytes(8), 8))
    size = next((size for size in PIECES if size >= length), PIECES[-1])
    return b"".join(share(data[at : at + size], size)[: length - at] for at in range(0, length, size))


def _failed_hosts(failed: bool) -> list[int]:
    """Wait for every host, and learn which have failed."""
    from jax.experimental.multihost_utils import process_allgather

    return np.flatnonzero(process_allgather(np.int32(failed))).tolist()


class _Link:
    """Messages from process 0. What every host has its own of travels as a place in `own`.

    All hosts handle a message by the same lines of code, in a thread with the same call stack. JAX records
    that stack in what it traces, and under JAX 0.12 programs that differ in it never meet in a collective.
    """

    def __init__(self) -> None:
        self.own: list[Any] = list(default_devices())
        self.thread = ThreadPoolExecutor(1)

    def exchange(self, *message: Any) -> tuple[str, Any]:
        """Send this message or, given none, receive one. Returns it, or the outcome of its call."""
        return self.thread.submit(self._handle, message).result()

    def _handle(self, message: tuple) -> tuple[str, Any]:
        data = _broadcast(self._pickle(message) if message else b"")
        kind, content = message or self._unpickle(data)
        if kind != "call":
            return kind, content
        function, arguments, keep = content
        try:
            kind, value = "done", function(*arguments)
        except Exception as error:
            kind, value = "failed", error
        if (failed := _failed_hosts(kind == "failed")) and kind == "done":  # so that the hosts stay in step
            return "failed", RuntimeError(f"Process {failed[0]} failed. Its own output gives the cause.")
        if keep and not failed:
            self.own.append(value)
        return kind, value

    def _pickle(self, message: tuple) -> bytes:
        places, pickled = {id(thing): place for place, thing in enumerate(self.own)}, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, thing: Any) -> int | None:
                return places.get(id(thing))

        Pickler(pickled, pickle.HIGHEST_PROTOCOL).dump(message)
        return pickled.getvalue()

    def _unpickle(self, data: bytes) -> tuple:
        own = self.own

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return own[place]

        return Unpickler(io.BytesIO(data)).load()


_link: ContextVar[_Link | None] = ContextVar("link", default=None)  # set while this process leads


def needs_leader() -> bool:
    """Whether the devices are on several hosts, and `lead` has yet to be called."""
    return _link.get() is None and len({device.process_index for device in default_devices()}) > 1


def lead(work: Callable[..., T], **arguments: Any) -> T:
    """Do the work in process 0, with the devices of all. Every process returns its result, or raises."""
    link, frames = _Link(), jax.config.values[FRAMES]
    token = _link.set(link)
    jax.config.update(FRAMES, 0)
    try:
        return _follow(link) if jax.process_index() else _lead(link, work, arguments)
    finally:
        jax.config.update(FRAMES, frames)
        _link.reset(token)
        link.thread.shutdown(wait=False)


def _lead(link: _Link, work: Callable[..., T], arguments: dict[str, Any]) -> T:
    link.exchange("call", (int, (), False))  # connect now, since a host waits only briefly for that
    try:
        return link.exchange("return", work(**arguments))[1]
    except BaseException as error:
        told = error if isinstance(error, InputError) else RuntimeError(f"Process 0 failed: {error!r}")
        link.exchange("raise", told)
        raise


def _follow(link: _Link) -> Any:
    while True:
        kind, content = link.exchange()
        if kind == "return":
            return content
        if kind == "raise":
            raise content
        if kind == "failed":  # process 0 has heard, and decides whether the fit goes on
            logging.getLogger(__name__).error("A call from process 0 failed.", exc_info=content)


def on_all(mesh: Mesh, function: Callable[..., T], *arguments: Any, keep: bool = False) -> T:
    """`function(*arguments)`, which the mesh's other hosts call too if this one leads.

    With `keep`, each host holds on to its own result, which stands in for this one in later calls.
    """
    link = _link.get()
    if link is None or not mesh.is_multi_process:
        return function(*arguments)
    kind, value = link.exchange("call", (function, arguments, keep))
    if kind == "failed":
        raise value
    return value
