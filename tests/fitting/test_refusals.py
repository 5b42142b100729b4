"""Bad input is refused, with the cause, before anything is compiled."""

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.run import sampling

GOOD = hmtm.simulate(n_nodes=6, n_layers=8).network.values


@pytest.fixture(autouse=True)
def no_compiling(monkeypatch):
    monkeypatch.setattr(sampling, "run_all", lambda *_: pytest.fail("the run began"))


def changed(value):
    values = GOOD.astype(float)
    values[0, 1, 2] = value
    return values


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.ones((8, 5, 6)), "square"),
        (changed(7), "symmetric"),
        (changed(np.inf), "infinite"),
        (np.zeros((8, 6, 6)), "no variation"),
        (np.ones((8, 6, 6)), "no variation"),
        (np.full((8, 6, 6), np.nan), "observed"),
        (GOOD[:1], "min_length"),
        (GOOD[:, :2, :2], "at least 3 nodes"),
    ],
)
def test_bad_data(values, cause):
    with pytest.raises(hmtm.InputError, match=f"(?i){cause}"):
        hmtm.fit(values)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rank": 6}, "at most 5"),
        ({"rank": 0}, "rank"),
        ({"rank": "best"}, "'auto'"),
        ({"rank": "auto", "sampler": "published"}, "one rank"),
        ({"rank": 1.5}, "whole number"),
        ({"breaks": 4}, "at most 3 breaks"),
        ({"breaks": range(10**12)}, "at most 3 breaks"),
        ({"breaks": -1}, "breaks"),
        ({"breaks": []}, "empty"),
        ({"breaks": "0-3"}, "whole number"),
        ({"chains": 0}, "chains"),
        ({"draws": 10**12}, "GB"),
        ({"seed": None}, "seed"),
        ({"thin": 0}, "thin"),
        ({"correction": "degree"}, "'modularity'"),
        ({"error": "t"}, "'student-t'"),
        ({"intercept": "no"}, "True or False"),
        ({"priors": {"v2": 1}}, "v0"),
        ({"priors": {"c0": 0}}, "above zero"),
        ({"start_breaks": [1]}, "min_length"),
        ({"start_breaks": [1950]}, "not time labels"),
        ({"breaks": 1, "start_breaks": [2, 4]}, "2 break"),
        ({"constraint": "unit"}, "published"),
        ({"sampler": "published", "criterion": "marginal"}, "waic"),
        ({"sampler": "published", "perturbation": [1]}, "4 positive weights"),
        ({"data_shards": 7}, "does not divide"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(hmtm.InputError, match=cause):
        hmtm.fit(GOOD, **options)
