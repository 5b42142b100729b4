"""Writing files whole or not at all, and never over another unasked."""

import errno
import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from hmtm_jax.errors import InputError

ABANDONED_AFTER = 24 * 3600  # seconds without a change to a partial file; no live write rests so long


def is_writer() -> bool:
    """Whether this process writes. Of several JAX processes, only the first does."""
    jax = sys.modules.get("jax")
    return jax is None or not jax.distributed.is_initialized() or jax.process_index() == 0


def _taken(path: Path) -> InputError:
    return InputError(
        f"{path} already exists, and was left as it is. Choose another path, "
        "or replace it with overwrite=True (--overwrite)."
    )


def _publish(partial: Path, path: Path) -> None:
    """Give the file its name if that is free. A hard link checks and names in one step."""
    try:
        os.link(partial, path)
    except OSError:  # the name is taken, or the file system has no hard links
        if os.path.lexists(path):
            raise _taken(path) from None
        partial.replace(path)


def _drop_abandoned(partial: Path) -> None:
    """Remove what killed writers left beside this new file, whose time is by the same clock as theirs."""
    for other in partial.parent.glob(f".hmtm-{'?' * 32}.partial"):
        with suppress(OSError):
            if other.stat().st_mtime < partial.stat().st_mtime - ABANDONED_AFTER:
                other.unlink()


@contextmanager
def whole_file(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary path to write to, which becomes `path` once the block has succeeded."""
    partial = path.parent / f".hmtm-{uuid.uuid4().hex}.partial"
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not overwrite and os.path.lexists(path):
            raise _taken(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.touch()
        _drop_abandoned(partial)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            partial.replace(path)
        else:
            _publish(partial, path)
    except OSError as error:
        remedy = "Make room, or choose" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Choose"
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). {remedy} another path."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()
