import platform
import subprocess
import sys

import pytest

from hmtm_jax import memory


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("5:cpu:/other\n4:memory:/job", {"memory/job/memory.limit_in_bytes": "5000"}),
        ("4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_a_container_sets_the_limit(tmp_path, monkeypatch, own, files):
    for name, text in (files | {"cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory_limit() == 5000


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
def test_ulimit_sets_the_limit():
    script = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9));"
        "from hmtm_jax.memory import memory_limit; print(memory_limit())"
    )
    assert 5e8 < float(subprocess.check_output([sys.executable, "-c", script])) < 1e9


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators reserve in other ways")
def test_under_ulimit_the_command_reserves_little_that_it_does_not_use(tmp_path):
    (path := tmp_path / "ties.csv").write_text("time,source,target\n1,a,b\n1,b,c\n2,a,c\n2,a,b\n")
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (10**11, 10**11));"
        "from hmtm_jax.cli import main; assert main(['inspect', sys.argv[1]]) == 0;"
        "import pyarrow; kept = pyarrow.allocate_buffer(10**6);"
        "from hmtm_jax.memory import _process; print(10**11 - min(_process()))"
    )
    assert float(subprocess.check_output([sys.executable, "-c", script, path]).splitlines()[-1]) < 1e9
