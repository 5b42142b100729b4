"""Compiled programs on disk, for the command and for Python alike.

JAX's own cache must be switched on for the whole process, and finds a program by its trace, which takes
longer than a small fit's sweeps. Here a program is found by all that it depends on: the imported code, the
settings, the machine and the shapes. An entry is code that will be run, so its folder must be trusted.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import re
import uuid
import zipfile
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from hmtm_jax._version import IMPORTED_AT
from hmtm_jax.devices.packing import Packing

MOST_ENTRIES = 300  # of a megabyte or two each; a new shape of network adds three or four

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


def locate(description: object, devices: list[Any]) -> Path | None:
    """Where the program with this description is kept, if anywhere."""
    config = jax.config.values
    folder = config["jax_compilation_cache_dir"]
    folder = platformdirs.user_cache_dir("hmtm-jax") if folder is None else folder
    local = folder and "://" not in folder and jax.process_count() == 1
    if not (SOURCE and local and config["jax_enable_compilation_cache"]):
        return None
    machine = _processor(), [(d.id, d.device_kind, d.client.platform_version) for d in devices]
    flags = platform.python_version(), os.environ.get("XLA_FLAGS"), sorted(config.items())
    facts = re.sub(r" at 0x\w+", "", repr((description, SOURCE, LIBRARIES, machine, flags)))
    return Path(folder) / f"program-{hashlib.sha256(facts.encode()).hexdigest()}.zip"


def stands_alone(lowered: jax.stages.Lowered) -> bool:
    """Whether the program calls no library. Lowering sets LAPACK up, so a loaded call to it would crash."""
    return set(re.findall(r"custom_call @(\w+)", lowered.as_text())) <= {"Sharding"}


def load(path: Path, devices: list[Any]) -> Entry | None:
    """None unless a sound entry is there."""
    with contextlib.suppress(Exception), zipfile.ZipFile(path) as file:  # a flipped bit can raise anything
        (code, takes, gives), layout = pickle.loads(file.read("entry"))  # `read` checks the checksum first
        entry = deserialize_and_load(code, takes, gives, devices[0].client, devices), layout
        with contextlib.suppress(OSError):
            path.touch()
        return entry
    return None


def save(path: Path, entry: Entry) -> None:
    """Write it in one step, and drop the least recently used. A failure only costs a later compilation."""
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(Exception):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        try:
            with zipfile.ZipFile(partial, "w") as file:
                file.writestr("entry", pickle.dumps((serialize(entry[0]), entry[1])))
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        kept = sorted(path.parent.glob(f"program-{'?' * 64}.zip"), key=lambda entry: entry.stat().st_mtime)
        for old in kept[:-MOST_ENTRIES]:
            old.unlink()
