"""Giving each regime the dimensions that its layers support, and switching off the others."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.lasting import Lasting
from hmtm_jax.correction.layers import Stack
from hmtm_jax.dates.segmentations import PathPrior, Segment, Segmentation
from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.survey import posteriors
from hmtm_jax.sampler.prepare import made_whole
from hmtm_jax.sampler.state import Layers
from hmtm_jax.settings import CROWD, Settings
from hmtm_jax.stacks import DenseStack, LayerOperator
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.search import search


class Segments(dict[Segment, Lasting]):
    """What lasts in any segment of the corrected layers. Each is worked out when it is first needed."""

    def __init__(
        self, layers: LayerOperator, covariates: Sequence[Stack], settings: Settings, scale: float
    ) -> None:
        self.layers, self.covariates, self.settings, self.scale = layers, covariates, settings, scale

    def __missing__(self, segment: Segment) -> Lasting:
        span, most = slice(*segment), self.settings.highest_rank(min(self.layers.shape[1:]))
        layers, covariates = self.layers.take(span), [x if len(x) == 1 else x[span] for x in self.covariates]
        return self.setdefault(
            segment,
            Lasting.of(layers, covariates, most, self.settings.intercept, self.settings.rank == "auto"),
        )

    def passing(self, regimes: Segmentation) -> Float[np.ndarray, " time"]:
        return np.concatenate([self[regime].passing() for regime in regimes])

    def made_whole(self, regimes: Segmentation, data: Layers) -> Layers:
        """With these regimes' stand-ins. In a crowd, zeros do for self-ties and in sparse layers."""
        layers = self.layers
        crowded = max(layers.shape[1:]) >= CROWD
        if not isinstance(layers, DenseStack) or (layers.complete and (layers.two_mode or crowded)):
            return made_whole(data, None)
        return made_whole(data, np.concatenate([self[regime].stand_ins() / self.scale for regime in regimes]))


def with_own_ranks(
    problem: Problem,
    lasting: Segments,
    chosen: Segmentation | None,
    begun: tuple[int, dict[Segment, int]] | None = None,
) -> Problem:
    """With rank="auto" there are as many columns as the `chosen` regimes need, and no loser gets more.

    Without such regimes, the best of a search at rank two stand in. A run that has `begun` keeps its
    columns, and its regimes' ranks.
    """
    settings = lasting.settings

    def supported(segment: Segment) -> int:
        if begun and segment in begun[1]:
            return begun[1][segment]
        # Without anchors, nothing would keep the columns to the patterns that last.
        return lasting[segment].rank if settings.anchored else lasting[segment].supported

    if begun or settings.rank != "auto":
        rank = begun[0] if begun else problem.rank
    elif chosen is not None:
        rank = max(1, *map(supported, chosen))
    else:
        priors = [
            PathPrior.of(settings.priors, problem.n_layers, k, settings.min_length) for k in settings.breaks
        ]
        fits = Fits(replace(problem, rank=min(2, problem.rank)), np.random.default_rng([settings.seed, 3]))
        search(fits, priors)
        rank = max(1, *map(supported, chain(*(found.best() for found in posteriors(fits.scores(), priors)))))
    return replace(problem, rank=rank, own_rank=lambda segment: min(supported(segment), rank))
