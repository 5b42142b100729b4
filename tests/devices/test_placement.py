"""What many devices hold, and which of them work. Their number is fixed once JAX starts."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hmtm_jax import memory

SCRIPT = """
import json
from unittest import mock
import jax
import numpy as np

jax.config.update("jax_num_cpu_devices", 16)
import hmtm_jax as hmtm
from hmtm_jax.run import sampling
from hmtm_jax.devices import program


def engines(network, **options):
    stop = mock.Mock(side_effect=StopIteration)
    with mock.patch.object(program, "_build"):
        with mock.patch.object(sampling, "run_all", stop):
            try:
                hmtm.fit(network, rank=2, **options)
            except StopIteration:
                return stop.call_args.args[0]


def buffers(layers):
    large = [x for x in jax.tree.leaves(layers) if x.ndim == 3]
    return [sorted({shard.data.unsafe_buffer_pointer() for shard in x.addressable_shards}) for x in large]


def total(layers, prior, model, shared, batch):
    return batch * (layers.values**2).sum()


values = hmtm.simulate("split", n_nodes=31, n_layers=12).network.values.astype(float)
values[0, 0, 1] = values[0, 1, 0] = np.nan
found = {}
for name, options in {"default": {}, "shards": {"data_shards": 2}, "all": {"draws": 9}}.items():
    engine = engines(values, **options)[0]
    whole, narrow = engine.starts.fits.problem, engine.sweeper.problem
    found[name] = {
        "devices": [whole.placement.mesh.size, narrow.placement.mesh.size],
        "buffers": [buffers(whole.layers), buffers(narrow.layers)],
    }
    if name == "shards":
        ratio = program.Program(total, narrow, 0.0, 0.0, 4)(0.0, np.arange(4.0)) / whole.layers.energy.sum()
        found["totals"] = (ratio / 2).tolist()
print(json.dumps(found))
"""


@pytest.fixture(scope="module")
def sixteen():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=Path(__file__).parents[2], check=True, stdout=subprocess.PIPE
    )
    return json.loads(done.stdout)


@pytest.mark.parametrize(("case", "parts"), [("default", 1), ("shards", 2)])
def test_cpu_devices_share_one_copy_of_the_layers_and_their_mask(sixteen, case, parts):
    whole, narrow = sixteen[case]["buffers"]
    assert list(map(len, whole)) == [parts, parts]
    assert narrow == whole


def test_chains_run_on_no_more_devices_than_they_fill(sixteen):
    used = {case: sixteen[case]["devices"] for case in ("default", "shards", "all")}
    assert used == {"default": [16, 4], "shards": [16, 8], "all": [16, 16]}
    np.testing.assert_allclose(sixteen["totals"], range(4), rtol=1e-4)


def test_only_an_array_that_devices_cannot_read_in_place_is_copied():
    array = memory.aligned_empty((3, 5), np.dtype(np.float32))
    array[:] = np.arange(15).reshape(3, 5)
    assert memory.aligned(array) is array
    for part in (array[1:], array[:, :2]):
        np.testing.assert_array_equal(copy := memory.aligned(part), part)
        assert copy.flags.c_contiguous and copy.ctypes.data % 64 == 0
