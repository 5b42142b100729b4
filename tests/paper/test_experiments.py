import numpy as np
import pandas as pd
import pytest

from experiments.paper import simulations
from experiments.paper.__main__ import main
from experiments.paper.study import choices, share_recovered


def test_recovery_ignores_the_names_of_groups():
    planted = np.array([0, 0, 1, 1, 2, 2])
    assert share_recovered(np.array([5, 5, 0, 0, 1, 1]), planted) == 1
    assert share_recovered(np.array([0, 0, 0, 0, 1, 1]), planted) == pytest.approx(4 / 6)


def test_choices_follow_each_criterion_and_show_ties():
    index = pd.MultiIndex.from_product([["exact"], range(3)], names=["sampler", "n_breaks"])
    columns = {"log_marginal": [-9, -5, -7], "waic": [3, 2, 1], "average_loss": [np.nan, 0, 0]}
    table = pd.DataFrame(columns | {"dates": "", "log_likelihood": 0.0}, index)
    assert choices(table).loc["exact"].tolist() == ["1", "2", "1 or 2"]


def test_a_table_is_written_with_its_figure(planted, tmp_path, monkeypatch):
    simulation, result = planted
    monkeypatch.setattr(simulations, "fits", lambda study, scenario: (simulation, {"exact": result}))
    assert main(["split", "--out", str(tmp_path)]) == 0
    assert pd.read_csv(tmp_path / "split.csv")["dates"][1] == "20"
    assert pd.read_csv(tmp_path / "split-choices.csv")["log_marginal"][0] == 1
    assert (tmp_path / "split-exact.png").stat().st_size > 10_000


def test_missing_data_is_reported_for_each_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("HMTM_DATA_DIR", str(tmp_path))
    assert main(["major-powers", "postwar", "--out", str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("was not run. HMTM_DATA_DIR") == 2
