"""The search against fitting every segment from many starts."""

from itertools import combinations

import numpy as np

import hmtm_jax as hmtm
from hmtm_jax.correction import correct
from hmtm_jax.partition.segmentations import PathPrior, Segmentations, Table
from hmtm_jax.search.explore import Search
from hmtm_jax.search.library import Library


def test_a_network_that_keeps_changing_is_searched_to_its_best(data_dir, problem_of):
    network = hmtm.read(data_dir / "hospital.dat.gz", time=0, source=1, target=2, every="4h", log=True)
    problem = problem_of(correct(network.values, "eigen", common_scale=True))
    priors = [PathPrior(24, k, 2, *hmtm.Priors().stay(24, k + 1)) for k in range(4)]

    def evidence(library):
        return np.array([Segmentations(Table.of(library.scores()), prior).log_evidence for prior in priors])

    every = Library(problem, np.random.default_rng(100))
    segments = [(a, b) for a, b in combinations(range(25), 2) if b - a >= 2]
    every.fit([(s, start) for s in segments for start in ["spectral", *["random"] * 7]], 40)
    for seed in range(3):
        search = Search(Library(problem, np.random.default_rng(seed)), priors)
        search.run()
        search.settle(4)
        assert (evidence(search.library) > evidence(every) - 5).all()
