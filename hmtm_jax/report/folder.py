"""Writing a run's files, in an order that loses nothing if a later one fails."""

import copy
import os
import tempfile
from pathlib import Path

from hmtm_jax.data.notes import some
from hmtm_jax.errors import InputError
from hmtm_jax.report.sheets import COVARIATE_SHEETS, SHEETS, write_csv
from hmtm_jax.results.answer.cautions import Answer
from hmtm_jax.results.files.storage import save
from hmtm_jax.writing import is_writer, whole_file

RESULT = "result.nc"
PAGE = "report.html"
_DERIVED = (PAGE, *SHEETS, *COVARIATE_SHEETS)
_OWN_PAGE = b'<meta name="generator" content="hmtm_jax'


def prepare_folder(path: str | os.PathLike, overwrite: bool = False) -> None:
    """Make the folder, and check that a run can be written to it.

    Raises:
        InputError: if it cannot be written to, or holds an earlier run's files and `overwrite` is not set.
    """
    folder = Path(path).expanduser()
    if not is_writer():
        return
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give the name of a folder.")
        found = [name for name in (RESULT, *_DERIVED) if os.path.lexists(folder / name)]
        if found and not overwrite:
            raise InputError(
                f"{folder} already holds {some(found, 3)}, and was left as it is. Choose another folder, "
                "or replace them with overwrite=True (--overwrite)."
            )
        if blocked := [name for name in found if (folder / name).is_dir()]:
            raise InputError(
                f"{folder / blocked[0]} is a folder where a file must go. Choose another folder."
            )
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"The folder {folder} cannot be written to ({error.strerror or error}). Choose another folder."
        ) from error


def write_folder(
    result: Answer, path: str | os.PathLike, *, overwrite: bool = False, command: str | None = None
) -> Path:
    """Write the saved result, then the tables, then the page, whose path is returned.

    `command` is the shell line that reruns the fit. It is saved with the result and shown in the page.
    """
    folder = Path(path).expanduser()
    if is_writer():
        prepare_folder(folder, overwrite)
        if command is not None:
            result = copy.copy(result)
            result.command = command
        save(result, folder / RESULT, overwrite=overwrite)
        for name in _DERIVED if overwrite else ():  # no earlier table may outlive its result
            (folder / name).unlink(missing_ok=True)
        rebuild(result, folder)
    return folder / PAGE


def rebuild(result: Answer, folder: Path, overwrite: bool = False) -> Path:
    """Write what derives from a folder's saved result: the page again, and the tables that are missing."""
    for name, table in (SHEETS | (COVARIATE_SHEETS if result.best.covariates else {})).items():
        if overwrite or not os.path.lexists(folder / name):
            write_csv(table(result), folder / name, overwrite)
    page = folder / PAGE
    return _write_page(result, page, overwrite or (page.is_file() and _OWN_PAGE in page.read_bytes()[:1000]))


def _write_page(result: Answer, path: Path, overwrite: bool) -> Path:
    from hmtm_jax.report.page import render

    if is_writer():
        with whole_file(path, overwrite) as partial:
            partial.write_text(render(result), encoding="utf-8", errors="backslashreplace")
    return path


def write_report(result: Answer, path: str | os.PathLike, *, overwrite: bool = False) -> Path:
    """See `Result.report`."""
    path = Path(path).expanduser()
    if path.suffix.lower() in (".html", ".htm"):
        return _write_page(result, path, overwrite)
    return write_folder(result, path, overwrite=overwrite)
