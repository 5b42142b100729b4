"""Calls to an installed copy of the R package NetworkChange."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Float

Layers = Float[np.ndarray, "time node node"]


def installed() -> bool:
    probe = ["Rscript", "-e", "quit(status = !requireNamespace('NetworkChange', quietly = TRUE))"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


def _call(values: Layers, sweeps: int, folder: str, task: str) -> str:
    values.astype(float).tofile(data := Path(folder) / "layers")
    arguments = [
        Path(__file__).with_suffix(".R"),
        data,
        values.shape[1],
        len(values),
        sweeps,
        Path(folder) / "chain",
        task,
    ]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    return subprocess.run(
        ["Rscript", *map(str, arguments)], env=environment, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def sweep_seconds(values: Layers, sweeps: int) -> tuple[str, float]:
    """Its version, and wall seconds per sweep of one chain, averaged over 0-3 breaks with every core busy."""
    with tempfile.TemporaryDirectory() as folder:
        version, seconds = _call(values, sweeps, folder, "speed").split()[-2:]
    return version, float(seconds)


def one_break_draws(values: Layers, sweeps: int) -> dict[str, np.ndarray]:
    """Four chains with one break, the first half of each discarded."""
    times, nodes, _ = values.shape
    with tempfile.TemporaryDirectory() as folder:
        _call(values, sweeps, folder, "draws")
        rows = np.array(
            [np.fromfile(Path(folder) / f"chain{c + 1}").reshape(sweeps // 2, -1) for c in range(4)]
        )
    sigma2, u, v = np.split(rows, [2, 2 + 4 * nodes], -1)
    return {"sigma2": sigma2, "U": u.reshape(4, -1, 2, 2, nodes).mT, "V": v.reshape(4, -1, 2, times).mT}
