"""Traced programs on disk.

JAX's own cache finds a compiled program by its trace, and tracing takes longer than a small fit's
sweeps. A trace is found here by everything that it depends on: the source, versions, settings and shapes.
"""

import contextlib
import functools
import hashlib
import json
import re
import sys
import uuid
import zipfile
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmtm_jax.devices.packing import Packing
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.state import Layers, Ties

Trace = tuple[jax.export.Exported, Packing]  # a program, and the layout of its results

jax.export.register_namedtuple_serialization(Layers, serialized_name="hmtm_jax.Layers")
jax.export.register_namedtuple_serialization(Ties, serialized_name="hmtm_jax.Ties")
jax.export.register_pytree_node_serialization(
    Kind,
    serialized_name="hmtm_jax.Kind",
    serialize_auxdata=lambda kind: json.dumps([kind.rows, kind.directed]).encode(),
    deserialize_auxdata=lambda text: Kind(*json.loads(text)),
)

folder: Path | None = None  # nothing is kept until `use_compilation_cache` names one


def kept_trace(cache: Path, description: object, make: Callable[[], Trace]) -> Trace:
    """The trace with this description, made and saved unless a sound copy is there."""
    facts = re.sub(r" at 0x\w+", "", repr((description, _code(), sorted(jax.config.values.items()))))
    path = cache / f"trace-{hashlib.sha256(facts.encode()).hexdigest()}.zip"
    with contextlib.suppress(Exception):  # a flipped bit can raise nearly anything
        return _load(path)
    trace = make()
    with contextlib.suppress(OSError):  # a full or read-only disk only costs the tracing
        _save(path, *trace)
    return trace


@functools.cache
def _code() -> tuple[str, ...]:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return source.hexdigest(), *map(metadata.version, ("jax", "jaxlib", "numpy", "numpyro", "optax"))


def _save(path: Path, program: jax.export.Exported, layout: Packing) -> None:
    results = jax.tree.unflatten(layout.structure, [jax.ShapeDtypeStruct(*leaf) for leaf in layout.leaves])
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        with zipfile.ZipFile(partial, "w") as file:
            file.writestr("program", bytes(program.serialize()))
            file.writestr("layout", json.dumps([_describe(results), layout.floats.name]))
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _load(path: Path) -> Trace:
    with zipfile.ZipFile(path) as file:  # which checks each member's checksum
        results, floats = json.loads(file.read("layout"))
        program = jax.export.deserialize(bytearray(file.read("program")))
    return program, Packing.of(_rebuild(results), np.dtype(floats))


def _describe(tree: Any) -> dict[str, Any]:
    """Nested tuples, named or not, of arrays and None."""
    if tree is None:
        return {}
    if not isinstance(tree, tuple):
        return {"shape": tree.shape, "dtype": tree.dtype.name}
    return {"module": type(tree).__module__, "name": type(tree).__name__, "parts": list(map(_describe, tree))}


def _rebuild(node: dict[str, Any]) -> Any:
    if "parts" not in node:
        return jax.ShapeDtypeStruct(node["shape"], np.dtype(node["dtype"])) if node else None
    return tuple.__new__(vars(sys.modules[node["module"]])[node["name"]], map(_rebuild, node["parts"]))
