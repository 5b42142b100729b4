import argparse
import json
import subprocess
import sys

import pytest

from hmtm_jax.cli import inspect
from hmtm_jax.cli.reading import reading_arguments


def parse(*arguments):
    parser = argparse.ArgumentParser()
    inspect.add_parser(parser.add_subparsers())
    return parser.parse_args(["inspect", *map(str, arguments)])


@pytest.fixture
def ties(tmp_path):
    (path := tmp_path / "ties.csv").write_text("2020-01-31,a,b,2\n2020-01-02,b,c,NA\n2020-03-01,c,a,0.5\n")
    return [str(path), "--time", "0", "--source", "1", "--target", "2", "--weight", "3", "--every", "month"]


def test_json_comes_alone_and_without_jax(ties):
    script = (
        "import sys, hmtm_jax.datasets; from hmtm_jax.cli import main; status = main(sys.argv[1:]);"
        "sys.exit(status or ' '.join({'jax', 'arviz', 'matplotlib', 'xarray'} & set(sys.modules)) or 0)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, "inspect", *ties, "--json"], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    facts = json.loads(done.stdout)
    assert (facts["n_nodes"], facts["n_layers"], facts["nodes"]) == (3, 2, ["a", "b", "c"])
    assert facts["times"] == ["2020-01-01T00:00:00", "2020-03-01T00:00:00"]
    assert (facts["layer_weights"], facts["layer_missing"]) == ([2, 0.5], [1, 0])


def test_text_says_what_was_read_and_how(ties, capsys):
    args = parse(*ties)
    args.run(args)
    shown = capsys.readouterr().out
    assert shown.startswith("2 layers (2020-01-01 to 2020-03-01) of 3 nodes")
    assert "The table has no header." in shown and "No rows fall in 1 period" in shown


def test_arguments_read_the_same_way_again(ties):
    args = parse(
        *ties, "--no-header", "--binary", "--drop", "a", "b c", "--drop=-x", "--start=-5", "--max-gb", 2
    )
    assert parse(args.file, *reading_arguments(args)) == args


def test_help_lists_the_options(capsys):
    with pytest.raises(SystemExit):
        parse("--help")
    assert "%d/%m/%Y" in capsys.readouterr().out


def test_a_pattern_that_the_shell_expanded(tmp_path, capsys):
    paths = [tmp_path / f"ties_{year}.csv" for year in (2001, 2002, 2010)]
    for path in paths:
        path.write_text("from,to,weight\nann,x,-9\nann,y,2\nbo,x,1\n")
    args = parse(*paths, "--two-mode", "--missing=-9", "--json")
    args.run(args)
    facts = json.loads(capsys.readouterr().out)
    assert (facts["times"], facts["column_nodes"], facts["layer_missing"]) == (
        [2001, 2002, 2010],
        ["x", "y"],
        [1] * 3,
    )
    with pytest.raises(SystemExit):
        parse(paths[0], paths[2])
