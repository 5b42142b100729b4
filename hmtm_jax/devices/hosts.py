"""Several hosts: process 0 makes every decision, and the others repeat its calls to the devices.

Hosts that each decided in NumPy could round differently, launch different programs, and wait for each other
for ever. So the others run none of the fit. They are sent each call, and at the end the result.
"""

import io
import logging
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from hmtm_jax.errors import InputError

T = TypeVar("T")

# Bytes in one broadcast, which passes through the devices. Each size compiles, so there are only three.
PIECES = 1 << 14, 1 << 20, 1 << 25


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
    """Messages from process 0. What every host has its own of travels as a place in `own`."""

    def __init__(self) -> None:
        self.own: list[Any] = list(default_devices())

    def send(self, *message: Any) -> None:
        places, pickled = {id(thing): place for place, thing in enumerate(self.own)}, io.BytesIO()

        class Pickler(pickle.Pickler):
            def persistent_id(self, thing: Any) -> int | None:
                return places.get(id(thing))

        Pickler(pickled, pickle.HIGHEST_PROTOCOL).dump(message)
        _broadcast(pickled.getvalue())

    def receive(self) -> tuple:
        own = self.own

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return own[place]

        return Unpickler(io.BytesIO(_broadcast(b""))).load()

    def perform(self, function: Callable[..., T], arguments: tuple, keep: bool) -> T:
        """Make a call that every host makes. If it fails on one it fails on all, so they stay in step."""
        try:
            value = function(*arguments)
        except Exception:
            _failed_hosts(True)
            raise
        if failed := _failed_hosts(False):
            raise RuntimeError(f"Process {failed[0]} failed. Its own output gives the cause.")
        if keep:
            self.own.append(value)
        return value


_link: ContextVar[_Link | None] = ContextVar("link", default=None)  # set while this process leads


def needs_leader() -> bool:
    """Whether the devices are on several hosts, and `lead` has yet to be called."""
    return _link.get() is None and len({device.process_index for device in default_devices()}) > 1


def lead(work: Callable[..., T], **arguments: Any) -> T:
    """Do the work in process 0, with the devices of all. Every process returns its result, or raises."""
    link = _Link()
    _failed_hosts(False)  # connect now, since a host waits only briefly for a first message
    if jax.process_index() > 0:
        return _follow(link)
    token = _link.set(link)
    try:
        link.send("return", result := work(**arguments))
    except BaseException as error:
        told = error if isinstance(error, InputError) else RuntimeError(f"Process 0 failed: {error!r}")
        link.send("raise", told)
        raise
    finally:
        _link.reset(token)
    return result


def _follow(link: _Link) -> Any:
    while True:
        match link.receive():
            case "return", result:
                return result
            case "raise", error:
                raise error
            case "call", function, arguments, keep:
                try:
                    link.perform(function, arguments, keep)
                except Exception:  # process 0 has heard, and decides whether the fit goes on
                    logging.getLogger(__name__).exception("A call from process 0 failed.")


def on_all(mesh: Mesh, function: Callable[..., T], *arguments: Any, keep: bool = False) -> T:
    """`function(*arguments)`, which the mesh's other hosts call too if this one leads.

    With `keep`, each host holds on to its own result, which stands in for this one in later calls.
    """
    link = _link.get()
    if link is None or not mesh.is_multi_process:
        return function(*arguments)
    link.send("call", function, arguments, keep)
    return link.perform(function, arguments, keep)
