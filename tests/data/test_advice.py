"""What is said of a file is true of it, and no failure ends in a traceback."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from hmtm_jax import InputError, read
from hmtm_jax.data.layers import ties

RANDOM = np.random.default_rng(0)
SOURCE = RANDOM.integers(30, size=400)
ROWS = pd.DataFrame(
    {
        "time": np.sort(RANDOM.integers(12, size=400)),
        "source": SOURCE,
        "target": (SOURCE + RANDOM.integers(1, 30, 400)) % 30,
        "weight": RANDOM.integers(1, 8, 400),
    }
)


def example(error):
    words = shlex.split(re.search(r"for example (.*?)\.( |$)", str(error))[1])
    return {flag[2:]: value for flag, value in zip(words[::2], words[1::2], strict=True)}


@pytest.mark.parametrize("order", ["tijw", "ijtw", "ijwt", "wtij", "ijt", "tij"])
@pytest.mark.parametrize("first", [0, 1990, 10**9])
def test_roles_come_from_the_contents(read_text, order, first):
    rows = ROWS.assign(time=ROWS["time"] + first).iloc[:, ["tijw".index(role) for role in order]]
    guessed = read_text(rows.to_csv(header=False, index=False), directed="keep")
    assert "only one reading" in guessed.warnings[0]
    text = rows.to_csv(header=list("klmn"[: len(order)]), index=False)
    with pytest.raises(InputError) as refusal:
        read_text(text)
    for network in (guessed, read_text(text, directed="keep", **example(refusal.value))):
        assert_array_equal(network.values, read(rows, directed="keep").values)


@pytest.mark.parametrize(
    "text", ["1 2 5\n1 3 2\n2 3 7\n", "a b 1 3\na c 2 2\nb c 2 4\n", "1 2 3\n2 3 1\n3 1 2\n2 1 3\n"]
)
def test_no_example_is_given_where_the_contents_allow_two_readings(read_text, text):
    with pytest.raises(InputError, match="holds numbers from") as refusal:
        read_text(text)
    assert "example" not in str(refusal.value)


def test_the_example_for_spells_has_their_end_and_no_id_as_a_weight(read_text):
    with pytest.raises(InputError) as refusal:
        read_text("race_id,ccode1,state1,ccode2,state2,styear,endyear\n1,2,USA,365,Russia,1950,1952\n")
    assert example(refusal.value) == {
        "time": "styear",
        "until": "endyear",
        "source": "ccode1",
        "target": "ccode2",
    }


@pytest.mark.parametrize(
    "times",
    [
        np.arange(3000),
        np.arange(3000) / 1000,
        10**9 + 20 * np.arange(3000),
        pd.date_range("2000", periods=3000),
    ],
)
def test_the_suggested_width_suits_the_times(times):
    rows = pd.DataFrame({"time": times, "source": "a", "target": "b"})
    with pytest.raises(InputError) as refusal:
        read(rows)
    assert 10 < read(rows, every=re.search(r"--every (\S+)\)\.$", str(refusal.value))[1]).n_layers < 250


def test_a_triangle_is_not_advised_to_be_halved():
    with pytest.raises(InputError, match="--directed sum") as refusal:
        read(np.triu(np.ones((2, 3, 3))))
    assert "mean" not in str(refusal.value)


@pytest.mark.parametrize(
    "text", ['"year","from","to"\n1,"NA","Chad"\n', "year,from,to\n1,NA,ZA\n", "year,from,to\n1,Nan,Bran\n"]
)
def test_a_node_may_be_called_na(read_text, text):
    assert not read_text(text).warnings


def test_damaged_files_are_refused_in_one_line(tmp_path):
    for path in (Path(__file__).parent / "awkward").rglob("*.*"):
        if path.suffix.lower() in (".rds", ".rda", ".mat", ".dta", ".xlsx", ".npy"):
            (tmp_path / path.name).write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    for name in ("a.gexf", "a.graphml", "a.gml", "a.paj", "a.net"):
        (tmp_path / name).write_text("*Vertices many\n<graph [")
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match=r"\A[^\n]+\.\Z"):
            read(path)


def test_running_out_of_memory_is_a_refusal(monkeypatch):
    def exhaust(*arguments):
        raise MemoryError

    monkeypatch.setattr(ties, "pack", exhaust)
    with pytest.raises(InputError, match="Memory ran out"):
        read(ROWS)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce ulimit -v")
def test_the_limit_of_the_process_is_respected(tmp_path):
    (tmp_path / "a.csv").write_text(
        "time,from,to\n" + "".join(f"{at % 100},{at},{at + 1}\n" for at in range(2000))
    )
    script = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2);"
        "from hmtm_jax.cli import main; sys.exit(main())"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "inspect", tmp_path / "a.csv", "--no-sparse"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2 and re.fullmatch(
        r"hmtm: error: .* 3.2 GB of memory, over the limit .*\n", done.stderr
    )


def test_a_code_among_ids_is_pointed_out(read_text):
    text = "year,from,to\n1,1,2\n1,3,-9\n"
    assert "drop=-9" in read_text(text).warnings[0]
    assert not read_text(text, drop=-9).warnings
