import os
from pathlib import Path

import pytest

from hmtm_jax import read


@pytest.fixture
def read_text(tmp_path):
    """Read the given text, or bytes, as a file."""

    def read_it(content, name="ties.csv", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return read_it


@pytest.fixture
def real_data():
    if not (folder := os.environ.get("HMTM_DATA_DIR")):
        pytest.skip("HMTM_DATA_DIR is not set, so the real networks cannot be found")
    return Path(folder)
