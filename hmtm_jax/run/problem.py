"""From corrected layers to a problem on the devices, refusing what cannot be fitted."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain

import jax
import numpy as np
from jaxtyping import Float

from hmtm_jax.data.network import Network
from hmtm_jax.devices.placement import Placement
from hmtm_jax.devices.program import Problem
from hmtm_jax.dimensions import supported_rank
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit
from hmtm_jax.partition.dates import Dates
from hmtm_jax.partition.segmentations import PathPrior, Segment, segments_of
from hmtm_jax.priors import standard_deviation
from hmtm_jax.run.store import Sizes, stored_values
from hmtm_jax.sampler.prepare import float_type, make_layers, make_prior
from hmtm_jax.sampler.state import Layers, Model
from hmtm_jax.segments.fits import Fits
from hmtm_jax.segments.search import search
from hmtm_jax.segments.survey import posteriors
from hmtm_jax.settings import Settings


def check_variation(network: Network) -> None:
    """Refuse a network in which every observed dyad has the same weight."""
    cells, seen = (np.eye(*network.values.shape[1:3]) == 0) | network.two_mode, set()
    for layer in network.values:
        dyads = layer[cells & ~np.isnan(layer)]
        seen |= {dyads.min(), dyads.max()} if len(dyads) else set()
        if len(seen) > 1:
            return
    found = f"every dyad has the weight {seen.pop():g}" if seen else "no dyad is observed"
    raise InputError(
        f"The network has no variation: {found}. Check the weight column, the selection and `binary`."
    )


def check_memory(network: Network, settings: Settings) -> None:
    """Refuse a run whose draws and copies of the data would not fit in memory."""
    values, covariates = network.values, network.covariates.values if network.covariates else ()
    times, rows, columns = values.shape
    nodes = rows + columns if network.directed or network.two_mode else rows
    sizes = Sizes(times, nodes, settings.highest_rank(min(rows, columns)), network.directed, len(covariates))
    memory, size = memory_limit(), float_type().itemsize
    # Missing ties make a fixed covariate as large as the layers.
    copies = 2 * (1 + sum(len(x) > 1 or network.missing_share > 0 for x in covariates))
    draws, data = size * stored_values(settings, sizes), copies * (values.nbytes + size * values.size)
    if draws + data > 0.9 * memory:
        raise InputError(
            f"This fit needs about {draws / 1e9:.1f} GB for draws and {data / 1e9:.1f} GB for data, and "
            f"this process may use {memory / 1e9:.1f} GB. Keep fewer draws (see thin), chains or "
            "breaks, or use fewer nodes or layers."
        )


def make_problem(
    layers: Float[np.ndarray, "time row column"],
    scale: float,
    settings: Settings,
    data_shards: int | None,
    *,
    directed: bool = False,
    two_mode: bool = False,
    covariates: Sequence[Float[np.ndarray, "#time row column"]] = (),
) -> Problem:
    """Scale the layers, so that the sampler never sees their units, and place them."""
    prepare = partial(make_layers, layers, scale, directed=directed, two_mode=two_mode, covariates=covariates)
    data, given = prepare(), tuple((x, standard_deviation(x, two_mode)) for x in covariates)
    size = sum(x.nbytes for x in jax.tree.leaves(data) if x.ndim == 3)
    placement = Placement.choose(size, len(settings.breaks) * settings.chains, data_shards)
    model = Model(settings.error == "student-t", settings.intercept, settings.min_length)
    prior = make_prior(settings.priors.resolve(layers, settings.intercept, two_mode=two_mode), scale)
    count, rank = np.asarray(data.n_dyads, float), settings.highest_rank(min(layers.shape[1:]))

    def place(where: Placement, data: Layers) -> Problem:
        return Problem(where, where.put_layers(data), prior, model, rank, count, in_float64, covariates=given)

    def in_float64() -> Problem:
        with jax.enable_x64(True):
            return place(placement.with_float64(), prepare())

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

    @cache
    def supported(segment: Segment) -> int:
        covariates = [x if len(x) == 1 else x[slice(*segment)] for x, _ in problem.covariates]
        return supported_rank(
            layers[slice(*segment)],
            problem.rank,
            settings.intercept,
            two_mode=not problem.kind.hollow,
            covariates=covariates,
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
