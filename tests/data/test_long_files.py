"""The path that long files take: mapped, cut into blocks and shared among threads."""

import numpy as np
import pandas as pd
import pytest

from hmtm_jax import InputError, read
from hmtm_jax.data import threads
from hmtm_jax.data.sources.text import blocks, decoding, delimited
from tests.data.test_text import FORMS, assert_is_the_table


@pytest.fixture(autouse=True)
def every_file_is_long(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 12)
    monkeypatch.setattr(decoding, "MAPPED_BYTES", 1)
    monkeypatch.setattr(threads, "FEWEST_VALUES", 0)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_network(read_text, form):
    assert_is_the_table(read_text(FORMS[form]))


@pytest.mark.parametrize("name", ["007", "0x7", "-0", "+7", "seven", "99999999999999999999"])
def test_a_name_after_many_numbers_survives(read_text, name):
    network = read_text("time,source,target\n" + "1,7,0\n" * 5 + "1,70000,0\n" * 5 + f"1,{name},0\n")
    ties = dict(zip(network.nodes, network.values[0, network.nodes.index("0")], strict=True))
    assert ties == {"0": 0, "7": 5, "70000": 5, name: 1}


def test_blocks_of_different_types_add_up(read_text, monkeypatch):
    monkeypatch.setattr(delimited, "gather", None)  # the slow path must not be needed
    weights = [1, 127, 127, 2, 3, 40_000, 3_000_000_000, 1, 1, 1]
    rows = "".join(f'{t},{t},200,{w},"two\nlines"\n' for t in (1, 126, 127, 128) for w in weights)
    network = read_text("time,source,target,weight,remark\n" + rows)
    assert (network.times, network.nodes) == ([1, 126, 127, 128], [1, 126, 127, 128, 200])
    assert network.layer_weights.tolist() == [sum(weights)] * 4


def test_a_bad_cell_in_a_late_block_is_found(read_text):
    with pytest.raises(InputError, match=r"line 22.*'many'"):
        read_text("time,source,target,weight\n" + "1,a,b,1\n" * 20 + "1,a,b,many\n")


@pytest.mark.parametrize("prefix", ["", "node "])
def test_a_random_table_agrees_with_pandas(read_text, monkeypatch, prefix):
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(blocks, "TRIAL_CELLS", 20)
    rng = np.random.default_rng(0)
    time, source, step = rng.integers([3, 150, 150], size=(3000, 3)).T
    frame = pd.DataFrame({"time": time, "source": source, "target": source + step + 1})
    frame[["source", "target"]] = prefix + frame[["source", "target"]].astype(str)
    frame["weight"] = rng.integers(1, 9, len(frame)) / 4
    network = read_text(frame.to_csv(index=False))
    expected = np.zeros(network.values.shape)
    place = {str(node): at for at, node in enumerate(network.nodes)}
    np.add.at(expected, (time, frame["source"].map(place), frame["target"].map(place)), frame["weight"])
    np.testing.assert_array_equal(network.values, expected + expected.mT)
    np.testing.assert_array_equal(network.values, read(frame).values)
