import arviz
import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from tests.presentation.synthetic import AWKWARD, synthetic

VALUES = hmtm.simulate(n_nodes=4, groups=[[0, 0, 1, 1]], n_layers=4, within=0.8).network.values
NOON = pd.Timestamp("2020-01-01 12:00")


def through_netcdf(labels, folder, unit="layer"):
    """The same labels name the nodes and the layers."""
    fit = synthetic(hmtm.Network(VALUES, labels, labels), [], rank=1, correction="none").best
    fit.to_arviz(unit).to_netcdf(folder / "draws.nc")
    data = arviz.from_netcdf(folder / "draws.nc")
    np.testing.assert_array_equal(data.posterior["U"], fit.draws.positions)
    np.testing.assert_array_equal(data.posterior["time"], data.observed_data["other_node"])
    return data.posterior["time"]


@pytest.mark.parametrize(
    "labels",
    [
        [-3, 1816, 1818, 2**60 + 1],
        [0.1, 0.25, 1, 1e300],
        ["1", "NA", "", "2020-01-01"],
        AWKWARD[4:],
        list(pd.date_range(NOON, periods=4, freq="90min")),
        list(pd.date_range("1816-01-01", periods=4, freq="100YS", unit="s")),
    ],
)
@pytest.mark.parametrize("unit", ["layer", "dyad"])
def test_labels_of_one_kind_stay_as_they_are(labels, unit, tmp_path):
    assert through_netcdf(labels, tmp_path, unit).to_index().tolist() == labels


@pytest.mark.parametrize("zone", ["Europe/Paris", "+05:30", "UTC"])
def test_times_with_a_zone_become_utc(zone, tmp_path):
    """In Paris the clocks go back during these two hours."""
    times = pd.date_range("2021-10-31 01:30", periods=4, freq="30min", tz=zone)
    time = through_netcdf(times, tmp_path)
    restored = (
        time.to_index().tz_localize(time.attrs["time_zone"]).tz_convert(time.attrs["original_time_zone"])
    )
    assert list(map(str, restored)) == list(map(str, times))


@pytest.mark.parametrize(
    ("labels", "texts"),
    [
        ([7, "7", 0.5, "a"], ["7", "7 (2)", "0.5", "a"]),
        ([1, 2, 3, 2**70], ["1", "2", "3", str(2**70)]),
        ([0.5, 1, 2**60, 2**60 + 1], ["0.5", "1", str(2**60), str(2**60 + 1)]),
        (["nul\0", "\udcff", NOON, "b"], [r"nul\x00", r"\udcff", "2020-01-01 12:00:00", "b"]),
    ],
)
def test_other_labels_become_distinct_text(labels, texts, tmp_path):
    assert through_netcdf(labels, tmp_path, "dyad").values.tolist() == texts


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("1648-01-01", periods=4, freq="YS", unit="s"),
        pd.date_range("1500-01-01", periods=4, freq="300YS", unit="s"),
        pd.date_range("2021-01-01 00:00:00.000000001", periods=4, freq="400D"),
        [NOON.tz_localize(zone) for zone in ("Asia/Tokyo", "Europe/Paris", "UTC", "-05:00")],
    ],
)
def test_unusual_times_can_be_written(times, tmp_path):
    found = through_netcdf(times, tmp_path).values
    assert [pd.Timestamp(str(time)) for time in found] == list(times)
