import json
import subprocess
import sys

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.cli import main

QUICK = ["--warmup", "100", "--draws", "100", "--thin", "1"]


@pytest.fixture
def array_file(tmp_path, planted):  # the fit in `planted` has started JAX, so these share its programs
    np.save(tmp_path / "layers.npy", hmtm.simulate("split").network.values)
    return str(tmp_path / "layers.npy")


def test_json_is_one_object_and_the_folder_is_written(array_file, tmp_path, capsys):
    arguments = ["fit", array_file, "--breaks", "0-3", "--json", "--out", str(tmp_path / "out"), *QUICK]
    assert main(arguments) == 0
    answer = json.loads(capsys.readouterr().out)
    assert (answer["n_breaks"], answer["break_index"], answer["break_times"]) == (1, [20], [20])
    assert [model["n_breaks"] for model in answer["models"]] == [0, 1, 2, 3]
    assert isinstance(answer["warnings"], list)
    assert "--breaks=0-3" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert main(arguments) == 2
    assert "overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--breaks", "3-1"], "0-3"),
        (["--breaks", "30"], "at most 19"),
        (["--rank", "40"], "too large"),
        (["--priors", "v0"], "v0=10"),
        (["--start-breaks", "x"], "10,30"),
    ],
)
def test_bad_options_exit_with_2(array_file, flags, cause, capsys):
    assert main(["fit", array_file, "--json", *flags]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert cause in printed.err


def test_a_missing_file_gives_no_traceback(tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "hmtm_jax", "fit", tmp_path / "no.csv"], capture_output=True, text=True
    )
    assert run.returncode == 2
    assert "no.csv" in run.stderr
    assert "Traceback" not in run.stderr


@pytest.mark.parametrize(
    ("file", "flags", "size", "answer"),
    [
        ("PostwarAlly.rda", [], "104 nodes, 34 layers", "1980 (probability"),
        (
            "MajorAlly.rda",
            ["--drop", "USA", "CHN", "--end", "1938"],
            "7 nodes, 62 layers",
            "1854 (probability",
        ),
    ],
)
@pytest.mark.slow
def test_the_alliance_data(data_dir, file, flags, size, answer, planted, capsys):
    assert main(["fit", str(data_dir / file), *flags, *QUICK]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for expected in (size, "churn_score", answer, "ordinary churn"):
        assert expected in printed
    assert "nan" not in printed and "largest one tried" not in printed
    assert main(["fit", str(data_dir / file), *flags, *QUICK, "--criterion", "marginal"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for expected in ("serial dependence", "largest one tried"):
        assert expected in printed
    assert "nan" not in printed
