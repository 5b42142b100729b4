import os
import subprocess
import sys
from dataclasses import fields, replace
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hmtm_jax as hmtm
from hmtm_jax.report.sheets import SHEETS
from hmtm_jax.results.files import storage
from tests.presentation.synthetic import AWKWARD, awkward_result, synthetic

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result-v1.nc"


@pytest.fixture(scope="module")
def result():
    return awkward_result()


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "run.nc")
    return tmp_path / "run.nc"


def test_a_loaded_result_gives_the_same_tables(planted, tmp_path):
    result = planted[1]
    result.save(tmp_path / "run.nc")
    loaded = hmtm.load(tmp_path / "run.nc")
    assert (loaded.settings, loaded.versions) == (result.settings, result.versions)
    assert loaded.summary() == result.summary()
    for table in SHEETS.values():
        pd.testing.assert_frame_equal(table(loaded), table(result), rtol=1e-9)


def test_optional_draws_settings_and_missing_ties_survive(tmp_path):
    values = hmtm.simulate(n_nodes=6, n_layers=8).network.values.copy()
    values[2, 0, 1] = values[2, 1, 0] = np.nan
    options = {
        "error": "student-t",
        "intercept": True,
        "priors": {"v1": 2},
        "start_breaks": [3],
        "seed": 2**70,
    }
    result = synthetic(values, [], [4], **options)
    for fit in result.values():
        fit.draws = replace(
            fit.draws, layer_weight=-1 / fit.draws.log_likelihood, intercept=fit.draws.acceptance
        )
    result.save(tmp_path / "run.nc")
    loaded = hmtm.load(tmp_path / "run.nc")
    assert loaded.settings == result.settings
    np.testing.assert_array_equal(loaded.network.values, values, strict=True)
    for k, fit in result.items():
        for field in fields(fit.draws):
            np.testing.assert_array_equal(
                getattr(loaded[k].draws, field.name), getattr(fit.draws, field.name), strict=True
            )


@pytest.mark.parametrize(
    "times",
    [
        [1816, 1818, 2**60, 2**70],
        [0.1, 0.25, 1, 1e300],
        ["1", "NA", "", "2020-01-01"],
        pd.date_range("1648-01-01", periods=4, freq="YS", unit="s"),
        pd.date_range("2021-10-31 01:30:00.000000001", periods=4, freq="30min", tz="Europe/Paris"),
        pd.date_range("2021-01-01", periods=4, tz="+05:30"),
    ],
)
def test_labels_keep_their_types(times, tmp_path):
    nodes = [7, "7", 0.5, "nul\0", "\udcff", pd.Timestamp("2000-01-01"), *AWKWARD]
    values = hmtm.simulate(n_nodes=len(nodes), n_layers=4).network.values
    network = hmtm.Network(values, nodes, times, notes=["A note."], warnings=["Côte d'Ivoire"])
    synthetic(network, []).save(tmp_path / "run.nc")
    loaded = hmtm.load(tmp_path / "run.nc").network
    for name in ("nodes", "times"):
        first, second = ([(type(x), x, str(x)) for x in getattr(one, name)] for one in (network, loaded))
        assert first == second
    assert (loaded.notes, loaded.warnings) == (network.notes, network.warnings)


def test_version_one_stays_readable():
    """The fixture is a short fit, with 0 and 1 breaks, of a simulated split among 12 nodes."""
    result = hmtm.load(FIXTURE)
    assert (result.network.nodes, result.network.times) == (list("ABCDEFGHIJKL"), list(range(2000, 2012)))
    assert list(result) == [0, 1] and (result.settings.chains, result.settings.draws) == (2, 20)
    assert result.best.groups().members(0) == {0: list("ABCD"), 1: list("EFGH"), 2: list("IJKL")}
    assert np.isfinite(result.compare()[["log_marginal", "waic"]]).all(axis=None)
    assert len(result[1].changes().nodes) == 12


def test_version_two_stays_readable():
    """The fixture is a short default fit of a directed network, in which a covariate's effect changes."""
    result = hmtm.load(FIXTURE.with_name("result-v2.nc"))
    assert result.network.directed and result.network.covariates.names == ("distance",)
    assert result.best.break_index == result.scan.break_index == [6]
    assert result.best.W.shape == (2, 12, 2) and result.best.draws.reciprocity.shape == (2, 20, 2)
    np.testing.assert_allclose(result.best.coefficients()["mean"], [-0.2, -1.5], atol=0.25)
    assert "distance" in str(result.best.changes())
    assert result.scan.breaks()["confidence"].isna().all() and "A break needs z of 3.7" in result.summary()
    assert result.compare()["probability"].idxmax() == 1 and result.best.states.tolist() == [0] * 6 + [1] * 6


def test_version_two_can_be_saved_again(tmp_path):
    result = hmtm.load(FIXTURE.with_name("result-v2.nc"))
    result.save(tmp_path / "again.nc")
    assert hmtm.load(tmp_path / "again.nc").summary() == result.summary()


def test_version_three_stays_readable():
    """The fixture is a short default fit of 12 nodes, whose first regime returns."""
    result = hmtm.load(FIXTURE.with_name("result-v3.nc"))
    assert result.best.break_index == [6, 12] and (result.best.breaks()["confidence"] > 0.6).all()
    assert result.scan.states.tolist() == [0] * 6 + [1] * 6 + [0] * 6 and result.scan.period is None
    assert result.settings.confidence == 0.6 and result.compare()["probability"].idxmax() == 2


WITHOUT_JAX = """
import sys
import hmtm_jax as hmtm

result = hmtm.load(sys.argv[1])
result.compare(), result.recurring_breaks(), repr(result), result._repr_html_()
for fit in result.values():
    tables = "breaks segmentations regimes positions rules groups changes diagnostics residual_structure"
    [repr(getattr(fit, name)()) for name in tables.split()]
    fit.waic("dyad"), fit.serial_dependence, repr(fit)
print(*{"jax", "arviz", "matplotlib"} & set(sys.modules), end="|")
result.report(sys.argv[2])
print(*{"jax", "arviz"} & set(sys.modules), end="|")
"""


def test_loading_tables_and_the_report_import_no_jax(tmp_path):
    command = [sys.executable, "-c", WITHOUT_JAX, FIXTURE, tmp_path]
    assert subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout == "||"


def test_xarray_opens_the_file(saved, result):
    with xr.open_datatree(saved, engine="h5netcdf") as tree:
        positions = tree["breaks_1"]["positions"]
        assert positions.dims == ("chain", "draw", "regime", "node", "rank")
        np.testing.assert_array_equal(positions, result[1].draws.positions)


def test_nothing_is_overwritten_unasked(result, tmp_path):
    path = tmp_path / "run.nc"
    path.write_text("earlier")
    with pytest.raises(hmtm.InputError, match="overwrite=True"):
        result.save(path)
    assert path.read_text() == "earlier"
    result.save(path, overwrite=True)
    assert list(hmtm.load(path)) == [0, 1] and list(tmp_path.iterdir()) == [path]


def test_a_file_that_appears_during_the_write_is_kept(result, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_write", lambda *_, **__: (tmp_path / "run.nc").write_text("other run"))
    with pytest.raises(hmtm.InputError, match="already exists"):
        result.save(tmp_path / "run.nc")
    assert (tmp_path / "run.nc").read_text() == "other run"


def test_a_failed_write_leaves_the_earlier_file(result, saved, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(storage, "_write", full)
    with pytest.raises(hmtm.InputError, match="No space left"):
        result.save(saved, overwrite=True)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_saving_needs_no_hard_links(result, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    result.save(tmp_path / "new" / "run.nc")
    assert list(hmtm.load(tmp_path / "new" / "run.nc")) == [0, 1]


def test_only_the_first_process_writes(result, tmp_path, monkeypatch):
    monkeypatch.setattr("jax.distributed.is_initialized", lambda: True)
    monkeypatch.setattr("jax.process_index", lambda: 1)
    result.save(tmp_path / "run.nc")
    result.report(tmp_path / "run")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("share", [0, 0.0001, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_named(saved, share):
    content = saved.read_bytes()
    saved.write_bytes(content[: int(share * len(content))])
    with pytest.raises(hmtm.InputError, match="truncated or damaged"):
        hmtm.load(saved)


def test_a_changed_draw_is_noticed(saved, result):
    content = bytearray(saved.read_bytes())
    content[content.index(result[1].draws.rules[0, 0, 0].tobytes())] ^= 1
    saved.write_bytes(content)
    with pytest.raises(hmtm.InputError, match="damaged"):
        hmtm.load(saved)


def test_a_newer_format_is_named(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["format_version"] = 6
    with pytest.raises(hmtm.InputError, match=r"newer format version 6.*Upgrade"):
        hmtm.load(saved)


def test_other_files_are_named(tmp_path):
    (tmp_path / "edges.csv").write_text("time,source,target\n")
    xr.Dataset({"x": ("a", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    for name in ("edges.csv", "other.nc"):
        with pytest.raises(hmtm.InputError, match="not a saved hmtm_jax result"):
            hmtm.load(tmp_path / name)
    with pytest.raises(hmtm.InputError, match="cannot be opened"):
        hmtm.load(tmp_path / "missing.nc")
