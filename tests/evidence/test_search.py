"""The search against fitting every segment from many starts."""

from itertools import combinations

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.correction import correct
from hmtm_jax.dates.segmentations import PathPrior, Segmentations, Table
from hmtm_jax.run.searched import SEARCHES
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.search import search


@pytest.mark.slow
def test_a_network_that_keeps_changing_is_searched_to_its_best(data_dir, problem_of):
    network = hmtm.read(data_dir / "hospital.dat.gz", time=0, source=1, target=2, every="4h", log=True)
    problem = problem_of(correct(network.values, "eigen", common_scale=True))
    priors = [PathPrior(24, k, 2, *hmtm.Priors().stay(24, k + 1)) for k in range(4)]

    def evidence(fits):
        return np.array([Segmentations(Table.of(fits.scores()), prior).log_evidence for prior in priors])

    every = Fits(problem, np.random.default_rng(100))
    segments = [(a, b) for a, b in combinations(range(25), 2) if b - a >= 2]
    every.fit([(s, start) for s in segments for start in ["spectral", *["random"] * 7]], 40)
    reached = []
    for seed in range(SEARCHES):
        search(fits := Fits(problem, np.random.default_rng(seed)), priors)
        reached.append(evidence(fits) > evidence(every) - 5)
    assert (np.sum(reached, 0) >= 2).all(), reached  # a fit searches until two agree


@pytest.mark.slow
def test_a_long_series_is_searched_to_the_layer_between_the_cuts_of_its_grid(problem_of):
    groups = [np.arange(16) // 8, np.arange(16) % 2, np.arange(16) // 4 % 2]
    network = hmtm.simulate(groups=groups, breaks=[93, 100], n_layers=240, within=0.9, between=0.1).network
    prior = PathPrior.of(hmtm.Priors(), 240, 2, 2)
    search(
        fits := Fits(problem_of(4 * correct(network.values, "eigen"), rank=1), np.random.default_rng(0)),
        [prior],
    )
    assert Segmentations(Table.of(fits.scores()), prior).best() == ((0, 93), (93, 100), (100, 240))
