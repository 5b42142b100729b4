"""From corrected layers to a problem on the devices, refusing what cannot be fitted."""

from dataclasses import replace
from functools import cache
from itertools import chain

import jax
import numpy as np
from jaxtyping import Float

from hmtm_jax.devices.placement import Placement
from hmtm_jax.devices.program import Problem
from hmtm_jax.dimensions import supported_rank
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit
from hmtm_jax.partition.dates import Dates
from hmtm_jax.partition.segmentations import PathPrior, segments_of
from hmtm_jax.run.store import stored_values
from hmtm_jax.sampler.prepare import float_type, make_layers, make_prior
from hmtm_jax.sampler.state import Layers, Model
from hmtm_jax.segments.fits import Fits
from hmtm_jax.segments.search import search
from hmtm_jax.segments.survey import posteriors
from hmtm_jax.settings import Settings


def check_variation(values: Float[np.ndarray, "time node node"]) -> None:
    """Refuse a network in which every observed dyad has the same weight."""
    off_diagonal, seen = ~np.eye(values.shape[1], dtype=bool), set()
    for layer in values:
        dyads = layer[off_diagonal & ~np.isnan(layer)]
        seen |= {dyads.min(), dyads.max()} if len(dyads) else set()
        if len(seen) > 1:
            return
    found = f"every dyad has the weight {seen.pop():g}" if seen else "no dyad is observed"
    raise InputError(
        f"The network has no variation: {found}. Check the weight column, the selection and `binary`."
    )


def check_memory(values: Float[np.ndarray, "time node node"], settings: Settings) -> None:
    """Refuse a run whose draws and copies of the data would not fit in memory."""
    times, nodes, _ = values.shape
    memory, size = memory_limit(), float_type().itemsize
    draws, data = size * stored_values(settings, times, nodes), 2 * values.nbytes + 2 * size * values.size
    if draws + data > 0.9 * memory:
        raise InputError(
            f"This fit needs about {draws / 1e9:.1f} GB for draws and {data / 1e9:.1f} GB for data, and "
            f"this process may use {memory / 1e9:.1f} GB. Keep fewer draws (see thin), chains or "
            "breaks, or use fewer nodes or layers."
        )


def make_problem(
    layers: Float[np.ndarray, "time node node"], scale: float, settings: Settings, data_shards: int | None
) -> Problem:
    """Scale the layers, so that the sampler never sees their units, and place them."""
    data = make_layers(layers, scale)
    size = data.values.nbytes * (1 if data.observed is None else 2)
    placement = Placement.choose(size, len(settings.breaks) * settings.chains, data_shards)
    model = Model(settings.error == "student-t", settings.intercept, settings.min_length)
    prior = make_prior(settings.priors.resolve(layers, settings.intercept), scale)
    count, rank = np.asarray(data.n_dyads, float), settings.highest_rank(layers.shape[1])

    def place(where: Placement, data: Layers) -> Problem:
        return Problem(where, where.put_layers(data), prior, model, rank, count, in_float64)

    def in_float64() -> Problem:
        with jax.enable_x64(True):
            return place(placement.with_float64(), make_layers(layers, scale))

    return place(placement, data)


def with_own_ranks(
    problem: Problem,
    layers: Float[np.ndarray, "time node node"],
    settings: Settings,
    dates: dict[int, Dates] | None,
) -> Problem:
    """For rank="auto": the problem with as many columns as the regimes between the best dates need.

    Where no dates are given, those of a search with the default rank stand in for them.
    """
    supported = cache(
        lambda segment: supported_rank(layers[slice(*segment)], problem.rank, settings.intercept)
    )
    if dates is None:
        priors = [PathPrior.of(settings.priors, len(layers), k, settings.min_length) for k in settings.breaks]
        fits = Fits(replace(problem, rank=min(2, problem.rank)), np.random.default_rng([settings.seed, 3]))
        search(fits, priors)
        paths = [found.best() for found in posteriors(fits.scores(), priors)]
    else:
        paths = [segments_of(given.index, len(layers)) for given in dates.values()]
    rank = max(1, *map(supported, chain(*paths)))
    return replace(problem, rank=rank, own_rank=lambda segment: min(supported(segment), rank))
