"""Whole commands, each in a new process, from this code or from a checkout of an earlier release."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parents[2]
# Run in a checkout, with that checkout's own benchmark.
SWEEP_TIMER = """
import sys, hmtm_jax as hmtm
from experiments.benchmark import ours
hmtm.use_all_cores()
ready = ours.warmed_up(hmtm.simulate("split", n_nodes=int(sys.argv[1])).network.values, 20)
for _ in sys.stdin:
    print(ours.sweep_seconds(*ready), flush=True)
"""
# On Linux a child's peak of memory starts at its parent's. So a command is the child of this small process.
LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call([sys.executable, "-m", "hmtm_jax", *sys.argv[1:]])
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


class Timed(NamedTuple):
    seconds: float
    gigabytes: float  # at the peak
    printed: str
    answered: float  # the seconds until it began to print, after which it only saves and reports


def _python(code: Path, cache: Path, *arguments: Any) -> subprocess.Popen:
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(code)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], cwd=code, env=environment, **pipes)


def command(code: Path, cache: Path, *arguments: Any) -> Timed:
    """Run `hmtm` from the package in the folder `code`, with this folder for its compiled programs."""
    began = time.perf_counter()
    with _python(code, cache, "-c", LAUNCHER, *arguments) as child:
        first, answered = child.stdout.readline(), time.perf_counter() - began
        printed, _, most = (first + child.stdout.read()).rstrip().rpartition("\n")
    if child.returncode:
        raise RuntimeError(f"hmtm {arguments} ended with status {child.returncode}")
    peak = int(most) * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Timed(time.perf_counter() - began, peak, printed, answered)


@contextmanager
def sweep_timer(code: Path, nodes: int) -> Iterator[Callable[[], float]]:
    """Each call times a dense sweep of the package in `code`, in a process that is idle in between."""
    with (
        tempfile.TemporaryDirectory() as cache,
        _python(code, Path(cache), "-c", SWEEP_TIMER, nodes) as child,
    ):

        def seconds() -> float:
            print(file=child.stdin, flush=True)
            return float(child.stdout.readline())

        seconds()  # which waits for the compiler
        yield seconds
