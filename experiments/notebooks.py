"""Run the notebooks at full size, and store their outputs in them.

    python -m experiments.notebooks [NAME ...]

`alliances` needs HMTM_DATA_DIR or the internet.
"""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def store(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as scratch:
        NotebookClient(notebook, record_timing=False).execute(cwd=scratch)
    for cell in notebook.cells:
        if cell.cell_type == "code":  # progress bars and warnings name this machine's files
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.pop("widgets", None)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [FOLDER / f"{name}.ipynb" for name in sys.argv[1:]] or sorted(FOLDER.glob("*.ipynb")):
        store(path)
