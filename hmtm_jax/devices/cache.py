"""Compiled programs on disk, for the command and for Python alike.

JAX's own cache must be switched on for the whole process, and finds a program by its trace, which takes
longer than a small fit's sweeps. Here a program is found by all that it depends on: the imported code, the
settings, the machine and the shapes. An entry is code that will be run, so only this user's own are loaded.
This rests on experimental parts of JAX, and any failure here only costs a compilation.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import stat
import uuid
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs

from hmtm_jax._version import IMPORTED_AT
from hmtm_jax.devices.packing import Packing
from hmtm_jax.writing import whole_file

MOST_ENTRIES = 300  # of a megabyte or two each; a new shape of network adds three or four
COMPILER_FLAGS = "XLA_FLAGS", "LIBTPU_INIT_ARGS"  # the variables that JAX's own key holds

Entry = tuple[jax.stages.Compiled, Packing]  # a program, and the layout of its results


def fingerprint(package: Path, imported_at: float) -> str | None:
    """Of the source. None if a file has changed since the import, since that may not be the code in use."""
    files, digest = sorted(package.rglob("*.py")), hashlib.sha256()
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest() if files and max(f.stat().st_mtime for f in files) <= imported_at else None


def _processor() -> str:
    """A program may use every instruction that this one has, and a cluster's machines share their homes."""
    with contextlib.suppress(OSError, IndexError):
        return re.findall(r"(?m)^(?:flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text())[0]
    return platform.node()


# Read at import, like the source, since an upgrade in a running notebook changes only the files.
LIBRARIES = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "numpyro", "optax")}
SOURCE = fingerprint(Path(__file__).parents[1], IMPORTED_AT)


def _is_private(path: Path, status: os.stat_result) -> bool:
    """Whether this user owns it, and nobody else may write to it."""
    if not hasattr(os, "geteuid"):  # Windows has no such bits, and keeps others out of a user's profile
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _own_folder(given: Path) -> Path:
    """The given folder or, if others can write to that, one of this user's inside it."""
    given.mkdir(0o700, parents=True, exist_ok=True)
    if _is_private(given, given.stat()):
        return given
    (inner := given / f"hmtm-jax-{os.geteuid()}").mkdir(0o700, exist_ok=True)
    return inner


def locate(description: object, devices: list[Any]) -> Path | None:
    """Where the program with this description is kept, if anywhere."""
    with contextlib.suppress(Exception):
        config = jax.config.values
        folder = config["jax_compilation_cache_dir"]
        folder = platformdirs.user_cache_dir("hmtm-jax") if folder is None else folder
        local = folder and "://" not in folder and jax.process_count() == 1
        if SOURCE and local and config["jax_enable_compilation_cache"]:
            machine = _processor(), [(d.id, d.device_kind, d.client.platform_version) for d in devices]
            flags = platform.python_version(), [*map(os.environ.get, COMPILER_FLAGS)], sorted(config.items())
            facts = re.sub(r" at 0x\w+", "", repr((description, SOURCE, LIBRARIES, machine, flags)))
            return _own_folder(Path(folder)) / f"program-{hashlib.sha256(facts.encode()).hexdigest()}.zip"
    return None


def unique_name(name: str) -> str:
    """One that misses JAX's own cache, since a program from there does not survive being saved again."""
    return f"{name}_{uuid.uuid4().hex}"


def drop_jax_entries(name: str) -> None:
    """Remove what JAX's own cache has kept under any `unique_name(name)`, for which nobody will ask."""
    with contextlib.suppress(Exception):
        if folder := jax.config.values["jax_compilation_cache_dir"]:
            for path in Path(folder).glob(f"jit_{name}_{'[0-9a-f]' * 32}-*"):
                with contextlib.suppress(OSError):
                    path.unlink()


def _stands_alone(lowered: jax.stages.Lowered) -> bool:
    """Whether the program calls no library. Lowering sets LAPACK up, so a loaded call to it would crash."""
    return set(re.findall(r"custom_call @(\w+)", lowered.as_text())) <= {"Sharding"}


def load(path: Path, devices: list[Any]) -> Entry | None:
    """None unless a sound entry is there, which only this user could have written."""
    with contextlib.suppress(Exception), path.open("rb") as file:  # a flipped bit can raise anything
        if not (_is_private(path.parent, path.parent.stat()) and _is_private(path, os.fstat(file.fileno()))):
            return None
        from jax.experimental.serialize_executable import deserialize_and_load

        # `read` checks the checksum first, and finds nothing in an entry that was renamed.
        (code, takes, gives), layout = pickle.loads(zipfile.ZipFile(file).read(path.stem))
        entry = deserialize_and_load(code, takes, gives, devices[0].client, devices), layout
        with contextlib.suppress(OSError):
            path.touch()
        return entry
    return None


def save(path: Path, entry: Entry, lowered: jax.stages.Lowered) -> None:
    """Write it in one step, and drop the least recently used."""
    with contextlib.suppress(Exception):
        from jax.experimental.serialize_executable import serialize

        if not (_stands_alone(lowered) and _is_private(path.parent, path.parent.stat())):
            return
        with whole_file(path, overwrite=True) as partial, zipfile.ZipFile(partial, "w") as file:
            partial.chmod(0o600)
            file.writestr(path.stem, pickle.dumps((serialize(entry[0]), entry[1])))
        kept = sorted(path.parent.glob(f"program-{'?' * 64}.zip"), key=lambda entry: entry.stat().st_mtime)
        for old in kept[:-MOST_ENTRIES]:
            old.unlink()
