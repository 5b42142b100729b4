"""Where the chains begin, and what the search learns from where they go."""

import math
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from hmtm_jax.devices.program import stack
from hmtm_jax.evidence.atlas import Annealer, Atlas
from hmtm_jax.evidence.survey import SHORTLIST, Plan, Survey
from hmtm_jax.partition.segmentations import (
    PathPrior,
    Segmentation,
    Segmentations,
    Table,
    even_segments,
    segments_of,
)
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.search.explore import QUICK_STEPS, Search
from hmtm_jax.search.library import Mode
from hmtm_jax.search.peaks import find_peaks

WORTH_CHARTING = 15.0  # nats behind the search's best within which a chain's segmentation joins the atlas


def start_chains(search: Search, sweeper: Sweeper) -> Any:
    """One chain of each candidate at the search's best, and the rest at random breaks.

    Chains that agree after that have earned it. The user's own starts take the place of all of
    them, and the published sampler, which does not search, starts from equal regimes.
    """
    settings, library = sweeper.settings, search.library
    if settings.intercept:
        library.reset(float(np.sum(library.problem.layers.total) / library.problem.count.sum()))
    if settings.sampler == "exact":
        search.run()
    starts: list[tuple[Segmentation, int]] = []
    for prior in search.priors:
        given = [start for start in settings.start_breaks if len(start) == prior.n_breaks]
        for chain in range(settings.chains):
            if given:
                segments = segments_of(given[chain % len(given)], prior.n_layers)
            elif settings.sampler == "published":
                segments = even_segments(prior)
            elif chain == 0:
                segments = Segmentations(Table.of(library.scores()), prior).best()
            else:
                segments = _random_segments(prior, library.rng)
            starts.append((segments, chain))
    unfitted = sorted({segment for segments, _ in starts for segment in segments} - set(library.modes))
    library.fit([(segment, "spectral") for segment in unfitted], QUICK_STEPS)
    return stack(
        [
            sweeper.start([library.modes[s][0] for s in segments], library.intercept, chain)
            for segments, chain in starts
        ]
    )


def _random_segments(prior: PathPrior, rng: np.random.Generator) -> Segmentation:
    """Uniform over the allowed segmentations."""
    k, slack = prior.n_breaks, prior.n_layers - (prior.n_breaks + 1) * prior.min_length
    places = np.sort(rng.choice(slack + k, k, replace=False))
    return segments_of(places - np.arange(k) + prior.min_length * np.arange(1, k + 1), prior.n_layers)


def chart_posterior(
    search: Search, sweeper: Sweeper, annealer: Annealer, chains: Any
) -> tuple[Any, Atlas, Plan]:
    """Give the chains their peaks and build the atlas. They have roamed, and may have beaten the search."""
    library, states = search.library, chains.state
    if sweeper.settings.intercept:
        library.reset(float(np.median(states.intercept[-sweeper.settings.chains :])))
        search.run()
    priors = [prior for prior in search.priors for _ in range(sweeper.settings.chains)]
    visited = [
        segments_of(ends[: prior.n_breaks], prior.n_layers)
        for ends, prior in zip(states.ends, priors, strict=True)
    ]
    library.fit(
        [(s, states.positions[row, m]) for row, found in enumerate(visited) for m, s in enumerate(found)],
        QUICK_STEPS,
    )
    table = Table.of(library.scores())
    posteriors = {prior: Segmentations(table, prior) for prior in search.priors}
    worthy = [
        s for s, p in zip(visited, priors, strict=True) if posteriors[p].log_probability(s) > -WORTH_CHARTING
    ]
    step = np.median(chains.adaptation.mean_log_step[:, 0])

    def pilot(runs: list[list[Mode]], sweeps: int) -> Any:
        batch = stack(
            [sweeper.start(run, library.intercept, int(library.rng.integers(1 << 32))) for run in runs]
        )
        batch.adaptation.log_step[:] = step
        return sweeper.pilot(batch, sweeps)

    shortlist = search.settle(SHORTLIST)
    chains = chains._replace(peaks=_peaks(search, chains, sweeper.settings.chains))
    return chains, *Survey(search, annealer, pilot, sweeper.width).run([*shortlist, *worthy])


def _peaks(search: Search, chains: Any, per_candidate: int) -> tuple[np.ndarray, np.ndarray]:
    """Peaks for the contenders' best segments. Every regime takes those of the segment most like its own."""
    table = Table.of(search.library.scores())
    posteriors = [Segmentations(table, prior) for prior in search.priors]
    alive = search.contenders(posteriors)
    best = [posterior.best() for posterior in posteriors]
    found = find_peaks(search.library, sorted({s for segments in compress(best, alive) for s in segments}))
    directions, weights = map(np.zeros_like, chains.peaks)
    for index, segments in enumerate(best):
        rows = slice(index * per_candidate, (index + 1) * per_candidate)
        for m, segment in enumerate(segments):
            directions[rows, m], weights[rows, m] = found[min(found, key=partial(math.dist, segment))]
    return directions, weights
