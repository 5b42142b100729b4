"""Giving each regime the dimensions that its layers support, and switching off the others."""

from dataclasses import replace
from functools import cache
from itertools import chain

import numpy as np

from hmtm_jax.correction.dimensions import supported_rank
from hmtm_jax.dates.distribution import Dates
from hmtm_jax.dates.segmentations import PathPrior, Segment, segments_of
from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.survey import posteriors
from hmtm_jax.settings import Settings
from hmtm_jax.stacks import LayerOperator
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.search import search


def with_own_ranks(
    problem: Problem,
    layers: LayerOperator,
    settings: Settings,
    chosen: Dates | None,
    begun: tuple[int, dict[Segment, int]] | None = None,
) -> Problem:
    """With rank="auto" there are as many columns as the `chosen` dates' regimes need, and no loser gets more.

    Without such dates, the best of a search with the default rank stand in. A run that has `begun` keeps its
    columns, and its regimes' ranks.
    """

    @cache
    def supported(segment: Segment) -> int:
        if begun and segment in begun[1]:
            return begun[1][segment]
        covariates = [x if len(x) == 1 else x[slice(*segment)] for x, _ in problem.covariates]
        return supported_rank(
            layers.take(slice(*segment)), problem.rank, settings.intercept, covariates=covariates
        )

    if begun or settings.rank != "auto":
        rank = begun[0] if begun else problem.rank
    elif chosen is not None:
        rank = max(1, *map(supported, segments_of(chosen.index, len(layers))))
    else:
        priors = [PathPrior.of(settings.priors, len(layers), k, settings.min_length) for k in settings.breaks]
        fits = Fits(replace(problem, rank=min(2, problem.rank)), np.random.default_rng([settings.seed, 3]))
        search(fits, priors)
        rank = max(1, *map(supported, chain(*(found.best() for found in posteriors(fits.scores(), priors)))))
    return replace(problem, rank=rank, own_rank=lambda segment: min(supported(segment), rank))
