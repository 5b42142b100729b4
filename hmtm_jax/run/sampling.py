"""From a network and settings to each candidate's draws: the stages in their order."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hmtm_jax.churn.findings import Findings
from hmtm_jax.correction.balance import Scales
from hmtm_jax.correction.dimensions import FEWEST_FOR_BULK
from hmtm_jax.correction.pipeline import corrected
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.dates.segmentations import segments_of
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.errors import InputError
from hmtm_jax.priors import mean_square
from hmtm_jax.run.checkpoint import Checkpoint
from hmtm_jax.run.drive import run_all
from hmtm_jax.run.given import Given, given_dates
from hmtm_jax.run.length import sparse_draws
from hmtm_jax.run.problem import check_memory, check_variation, make_problem
from hmtm_jax.run.published import Published
from hmtm_jax.run.ranks import Segments, with_own_ranks
from hmtm_jax.run.searched import SearchedDates
from hmtm_jax.sampler.prepare import float_type
from hmtm_jax.settings import Settings, is_crowded, is_dear
from hmtm_jax.stacks import DenseStack, LayerOperator


class Sampled(NamedTuple):
    settings: Settings  # with the thinning and draws that were chosen, and the numbers of breaks finished
    layers: LayerOperator
    covariates: Covariates | None
    scales: Scales | None
    found: dict[int, tuple[Draws, Evidence]]


def sample(
    network: Network,
    settings: Settings,
    dates: Given | None = None,
    chosen: int | None = None,
    *,
    findings: Findings | None = None,
    brief: bool = False,
    capped: bool = False,
    every_column: bool = False,
    enough: Callable[[LayerOperator, Covariates | None, Draws], bool] | None = None,
    checkpoint: str | os.PathLike | None = None,
    data_shards: int | None = None,
    progress: bool = False,
) -> Sampled:
    """Run the chains. With `dates` for each of `settings.breaks`, the model does not choose the dates.

    The thinning then suits the `chosen` number of breaks, or else the largest. The others may be `brief`.
    Columns without support are then switched off, unless `every_column` is to be fitted or nodes are few.
    Dear chains end early if their draws are `enough`. If `capped`, their size decides how many are kept.
    """

    def for_rank(rank: int) -> Settings:
        draws = sparse_draws(network.stack, settings.breaks, rank) if capped else settings.draws
        check_memory(network, sized := replace(settings, draws=draws), rank)
        return sized

    check_variation(network.stack)
    settings = for_rank(settings.rank if isinstance(settings.rank, int) else 1)
    saved = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, network, settings, float_type(), dates, findings)
    )
    given = network.covariates
    named = dict(zip(given.names, given.values, strict=True)) if given else {}
    balance = settings.balance if saved is None or saved.scales is None else saved.scales
    layers, fields, scales = corrected(
        network.stack, named, settings.correction, settings.common_scale, balance
    )
    if saved is not None:
        saved.scales = scales
    scale = float(np.sqrt(mean_square(layers)))
    if not scale > 1e-7 * (1 if settings.common_scale else max(map(abs, network.stack.extremes))):
        raise InputError(
            f"The {settings.correction!r} correction leaves no variation in these layers. "
            "Use correction='none'."
        )

    chosen = settings.breaks[-1] if chosen is None else chosen
    # Sparse layers have no room for stand-ins. A few nodes' layers are made dense to have them.
    small = settings.anchored and not is_crowded(network)
    held = DenseStack(layers.dense(), layers.symmetric, layers.two_mode) if small else layers
    lasting, best = Segments(held, fields, settings, scale), dates and segments_of(dates[chosen], len(layers))
    complete = partial(lasting.made_whole, best) if best and settings.anchored else None
    problem = make_problem(lasting.layers, scale, settings, data_shards, fields, complete)
    # Few nodes leave too few eigenvalues to judge a dimension by, and one that fits noise still mixes.
    every_column |= min(layers.shape[1:]) < FEWEST_FOR_BULK
    if settings.rank == "auto" or settings.anchored or (best and not every_column):
        problem = with_own_ranks(problem, lasting, best or None, saved.ranks() if saved else None)
    if settings.rank == "auto":  # only now is the size of a draw known
        settings = for_rank(problem.rank)
    if dates is not None:
        engines = given_dates(problem, settings, dates, chosen, brief, lasting)
    else:
        engines = [(SearchedDates if settings.sampler == "exact" else Published)(problem, settings)]
    covariates, store = given and Covariates(given.names, fields), engines[0].store
    enough = enough if is_dear(network, problem.rank) else None
    found = run_all(engines, saved, progress, scale, enough and partial(enough, layers, covariates))
    settings = replace(settings, breaks=tuple(sorted(found)), thin=store.thin, draws=store.settings.draws)
    return Sampled(settings, layers, covariates, scales, found)
