"""The search for the peaks of a column that fits noise."""

import numpy as np

import hmtm_jax as hmtm
from hmtm_jax.correction import correct
from hmtm_jax.starts import peaks
from hmtm_jax.starts.fits import Fits


def test_starts_go_on_until_the_highest_peak_recurs(problem_of, monkeypatch):
    layers = correct(hmtm.simulate("split").network.values, "eigen")
    fits = Fits(problem_of(layers / layers.std()), np.random.default_rng(0))
    fits.settle([(0, 20)])
    counts, landings = [], peaks._landings
    monkeypatch.setattr(peaks, "_landings", lambda modes: counts.append(landings(modes)) or counts[-1])
    monkeypatch.setattr(peaks, "LANDINGS", 25)
    directions, weight = peaks.find_peaks(fits, [(0, 20)])[0, 20]
    assert max(counts[:-1]) < 25 <= counts[-1]
    assert np.count_nonzero(weight) > 1
    np.testing.assert_allclose(np.linalg.norm(directions[weight > 0], axis=1), 1, atol=1e-5)
