"""Whole commands, each in a new process, from this code or from a checkout of an earlier release."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).parents[2]


class Timed(NamedTuple):
    seconds: float
    gigabytes: float  # at the peak
    printed: str


def command(code: Path, cache: Path, *arguments: Any) -> Timed:
    """Run `hmtm` from the package in the folder `code`, with this folder for its compiled programs."""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(code)}
    line = [sys.executable, "-m", "hmtm_jax", *map(str, arguments)]
    began = time.perf_counter()
    with subprocess.Popen(line, cwd=code, env=environment, stdout=subprocess.PIPE, text=True) as child:
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
        child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise RuntimeError(f"{line} ended with status {child.returncode}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Timed(time.perf_counter() - began, peak, printed)
