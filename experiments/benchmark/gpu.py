"""Default fits with their summaries, on whatever device JAX finds. Each network gets a new process.

python -m experiments.benchmark.gpu NAME    # one of them, in this process
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import hmtm_jax as hmtm
from experiments.large import with_hubs


def _split(nodes: int, layers: int) -> hmtm.Network:
    return hmtm.simulate("split", n_nodes=nodes, n_layers=layers).network


def _classes() -> hmtm.Network:
    """As many nodes, layers and groups as a school's day has. Over lunch the classes mix in pairs."""
    classes = np.arange(117) % 10
    return hmtm.simulate(groups=[classes, classes // 2, classes], n_layers=45, counts=2.0).network


CASES: dict[str, tuple[Callable[[], hmtm.Network], dict[str, Any]]] = {
    "small": (lambda: _split(30, 40), {}),
    "many-chains": (lambda: _split(30, 40), {"chains": 256}),
    "classes": (_classes, {}),
    "dense-1000": (lambda: _split(1000, 20), {}),
    "dense-3000": (lambda: _split(3000, 40), {}),
    "sparse-100000": (lambda: with_hubs(100_000, 0).network, {}),
}
ON_A_CPU = "small", "classes"  # the others would take minutes each


def _time(name: str) -> str:
    make, options = CASES[name]
    network, seconds = make(), []
    for _ in range(2):
        began = time.perf_counter()
        result = hmtm.fit(network, progress=False, **options)
        result.summary()
        seconds.append(time.perf_counter() - began)
    answer = f"breaks {result.best.break_index}, rank {result.best.draws.rank}"
    return f"first {seconds[0]:.1f} s, again {seconds[1]:.1f} s\n{answer}"


def gpu() -> Iterator[tuple[str, ...]]:
    """The first fit has an empty cache, and imports JAX."""
    import jax

    for name in ON_A_CPU if jax.default_backend() == "cpu" else CASES:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache}
            printed = subprocess.check_output(
                [sys.executable, "-m", __name__, name], env=environment, text=True
            )
        yield name, *printed.splitlines()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hmtm.HMTMWarning)
    print(_time(sys.argv[1]))
