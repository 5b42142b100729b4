import base64
import csv
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest

import hmtm_jax as hmtm
from hmtm_jax.cli import main
from hmtm_jax.report import page, prepare_folder, write_folder
from hmtm_jax.report.sheets import SHEETS
from tests.presentation.synthetic import AWKWARD, awkward_result

COMMAND = "hmtm fit '<my> edges.csv' --seed 0"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href", "srcset")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def result():
    return awkward_result()


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    return write_folder(result, tmp_path_factory.mktemp("run"), command=COMMAND).parent


@pytest.fixture(scope="module")
def report(folder):
    return Page((folder / "report.html").read_text("utf-8"))


@pytest.fixture
def copied(folder, tmp_path):
    return shutil.copytree(folder, tmp_path / "run")


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(page, "_figure", lambda *_, **options: "data:,")


def test_the_answer_and_warnings_come_first(report):
    parts = ["1 break", "<img src=x> was odd.", "What changed", "Diagnostics", COMMAND, "seed=0"]
    places = [report.text.index(part) for part in parts]
    assert places == sorted(places)


def test_the_page_is_self_contained_and_names_stay_text(report):
    assert not report.tags & {"script", "b", "iframe"}
    assert all(link.startswith("data:") for link in report.links) and "url(" not in report.text
    assert all(name in report.text for name in AWKWARD)


def test_names_stay_text_in_the_figures(report):
    figures = [ElementTree.fromstring(base64.b64decode(link.split(",")[1])) for link in report.links[1:]]
    assert len(figures) == 9
    texts = [{element.text for element in figure.iterfind(".//{*}text")} for figure in figures]
    assert sum(text >= {"<script>", "$x_1$", "=1+1", r"$\oops{$"} for text in texts) >= 4
    assert "=<b>$t$" in texts[0]


def test_names_stay_text_in_the_tables(folder):
    cells = set()
    for name in SHEETS:
        with (folder / name).open(encoding="utf-8-sig", newline="") as file:
            file.readline()
            cells |= {cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row}
    texts = {cell for cell in cells if isinstance(cell, str)}
    assert texts >= {"<script>", "$x_1$", "'=1+1", "'-2+3", "'@SUM(A1)", 'a,"b"\nc', "東京", "'=<b>$t$"}
    assert not any(text.startswith(tuple("=+-@")) for text in texts)
    assert min(cells - texts) < 0, "negative numbers stay numbers"


def test_names_stay_text_in_a_notebook(result):
    for shown in (Page(result._repr_html_()), Page(result.best._repr_html_())):
        assert "table" in shown.tags and not shown.tags & {"b", "img"} and "=<b>$t$" in shown.text


def test_the_command_rebuilds_the_same_files(folder, copied):
    for name in ("report.html", *SHEETS):
        (copied / name).unlink()
    assert main(["report", str(copied)]) == 0
    for file in folder.iterdir():
        assert (copied / file.name).read_bytes() == file.read_bytes(), file.name


def test_rebuilding_keeps_files_that_are_not_its_own(copied, no_figures, capsys):
    (copied / "groups.csv").write_text("edited")
    assert main(["report", str(copied / "result.nc")]) == 0
    (copied / "report.html").write_text("mine")
    assert main(["report", str(copied)]) == 2 and "--overwrite" in capsys.readouterr().err
    assert [(copied / name).read_text() for name in ("groups.csv", "report.html")] == ["edited", "mine"]
    assert main(["report", str(copied), "--overwrite"]) == 0
    assert (copied / "groups.csv").read_text("utf-8") != "edited"


def test_the_command_writes_where_it_is_told(result, tmp_path, no_figures):
    result.save(tmp_path / "run.nc")
    for out in ([], ["--out", str(tmp_path / "page.html")], ["--out", str(tmp_path / "all")]):
        assert main(["report", str(tmp_path / "run.nc"), *out]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"run.nc", "run.html", "page.html", "all"}
    assert {path.name for path in (tmp_path / "all").iterdir()} == {"result.nc", "report.html", *SHEETS}


def test_the_shown_call_gives_the_same_settings(result, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(hmtm, "fit", lambda network, **options: (network, options), raising=False)
    exec(page._python_call(result), scope := {})
    network, options = scope["result"]
    assert type(result.settings).check(network.n_layers, network.n_nodes, **options) == result.settings


def test_an_earlier_run_is_refused(result, copied, no_figures):
    for write in (lambda: prepare_folder(copied, False), lambda: result.report(copied)):
        with pytest.raises(hmtm.InputError, match="--overwrite"):
            write()
    assert hmtm.load(copied).command == COMMAND
    result.report(copied, overwrite=True)
    assert hmtm.load(copied).command is None


def test_a_checkpoint_may_lie_in_the_folder_and_a_file_is_no_folder(tmp_path):
    (tmp_path / "checkpoint.npz").touch()
    prepare_folder(tmp_path, False)
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint.npz"]
    for path in ("checkpoint.npz", "checkpoint.npz/run"):
        with pytest.raises(hmtm.InputError, match="folder"):
            prepare_folder(tmp_path / path, True)


def test_the_result_is_saved_before_anything_is_drawn(result, copied, monkeypatch):
    monkeypatch.setattr(page, "_figure", lambda *_, **options: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_folder(result, copied, overwrite=True, command="second")
    assert hmtm.load(copied).command == "second" and not (copied / "report.html").exists()


def test_checking_a_folder_loads_no_slow_library():
    code = "import sys, hmtm_jax.report; print({'matplotlib', 'jax'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
