import os
import re
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpec
from jupyter_core.utils import run_sync
from nbclient import NotebookClient

NOTEBOOKS = Path(__file__).parents[2] / "notebooks"
# What each notebook must show, and how many figures.
EXPECTED = {
    "quick-start": ("Planted: [20]  Found: [20]", 6),
    "kinds": ("The effect of distance changed", 4),
    "arviz": ("new regimes start at 10, 30", 3),
    "your-edge-list": ("report.html", 2),
    "signals": ("States of the regimes: [0, 1, 0, 2]", 3),
    "alliances": ("confidence against churn", 8),
    "large-networks": ("Planted: [17]  Found: [17]", 2),
}


class ThisPython(AsyncKernelManager):
    kernel_spec = KernelSpec(argv=[sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"])


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all notebooks, so that they share imports and compiled programs."""
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    if folder := environment.get("HMTM_DATA_DIR"):
        environment["HMTM_DATA_DIR"] = str(Path(folder).expanduser().resolve())
    manager = ThisPython()
    run_sync(manager.start_kernel)(
        cwd=tmp_path_factory.mktemp("notebooks"), env=environment | {"HMTM_QUICK": "1"}
    )
    yield manager
    run_sync(manager.shutdown_kernel)(now=True)


def check_outputs(notebook, name):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text, n_figures = EXPECTED[name]
    shown = [output.get("data", {"text/plain": output.get("text", "")}) for output in outputs]
    written = "".join(one.get(kind, "") for one in shown for kind in ("text/plain", "text/html"))
    assert text in written and sum("image/png" in one for one in shown) == n_figures
    return written


def test_every_notebook_installs_the_package_and_is_stored_with_its_outputs():
    assert {path.stem for path in NOTEBOOKS.glob("*.ipynb")} == set(EXPECTED)
    for path in NOTEBOOKS.glob("*.ipynb"):
        notebook = nbformat.read(path, 4)
        assert "%pip install" in notebook.cells[1].source
        assert not re.search(r"site-packages|/(home|tmp|work|Users)/", check_outputs(notebook, path.stem))


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.slow
def test_notebook_runs(name, request):
    if name == "alliances":
        request.getfixturevalue("data_dir")
    notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, km=request.getfixturevalue("kernel"), timeout=900)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    check_outputs(notebook, name)
