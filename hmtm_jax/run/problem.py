"""From corrected layers to a problem on the devices, refusing what cannot be fitted."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float

from hmtm_jax.data.network import Network
from hmtm_jax.devices.placement import Placement
from hmtm_jax.devices.program import Problem
from hmtm_jax.draws.align import REFERENCE_DRAWS
from hmtm_jax.errors import InputError
from hmtm_jax.memory import memory_limit
from hmtm_jax.priors import standard_deviation
from hmtm_jax.run.store import Sizes, stored_values
from hmtm_jax.sampler.prepare import float_type, make_layers, make_prior, make_sparse_layers
from hmtm_jax.sampler.state import Layers, Model
from hmtm_jax.settings import Settings
from hmtm_jax.stacks import LayerOperator, LayerStack
from hmtm_jax.stacks.lowrank import LowRankStack

WORKING_COPIES = 3  # of the draws on which alignment and the summaries work
TIE_BYTES = 20  # on the devices, for each cell of a sparse layer that holds a tie; twice that if two-sided


def check_variation(stack: LayerStack) -> None:
    """Refuse a network in which every observed dyad has the same weight."""
    tied, observed = stack.tied_cells.sum(), stack.observed_cells.sum()
    # The levels include zero. The first row settles most cases.
    if 0 < tied < observed or len(stack.levels(1)) > 2 or len(levels := stack.levels(stack.shape[1])) > 2:
        return
    found = f"every dyad has the weight {levels.sum():g}" if observed else "no dyad is observed"
    raise InputError(
        f"The network has no variation: {found}. Check the weight column, the selection and `binary`."
    )


def check_memory(network: Network, settings: Settings, rank: int) -> None:
    """Refuse a run whose draws, with this many columns, and copies of the data would not fit in memory."""
    stack, covariates = network.stack, network.covariates.values if network.covariates else ()
    times, rows, columns = stack.shape
    nodes = rows if stack.symmetric else rows + columns
    memory, size = memory_limit(), float_type().itemsize
    draws: float = size * stored_values(
        settings, Sizes(times, nodes, rank, network.directed, len(covariates))
    )
    draws *= 1 + WORKING_COPIES * min(REFERENCE_DRAWS / (settings.chains * settings.draws), 1)
    # Missing ties make a fixed covariate as large as the layers.
    copies = 2 * (1 + sum(len(x) > 1 or not stack.complete for x in covariates))
    data = copies * (stack.dtype.itemsize + size) * times * rows * columns
    if network.sparse:  # the host holds more than the devices while it sorts the ties
        data = 4 * TIE_BYTES * int(stack.tied_cells.sum()) + 100 * times * nodes
    if draws + data > 0.9 * memory:
        raise InputError(
            f"This fit needs about {draws / 1e9:.1f} GB for draws and {data / 1e9:.1f} GB for data, and "
            f"this process may use {memory / 1e9:.1f} GB. Keep fewer draws (see thin), chains or "
            f"breaks, or use {f'a rank below {rank}, or ' * (rank > 1)}fewer nodes or layers."
        )


def make_problem(
    layers: LayerOperator,
    scale: float,
    settings: Settings,
    data_shards: int | None,
    covariates: Sequence[Float[np.ndarray, "#time row column"]] = (),
    complete: Callable[[Layers], Layers] | None = None,
) -> Problem:
    """Scale the layers, so that the sampler never sees their units, `complete` them, and place them."""
    kind = {"directed": not (layers.symmetric or layers.two_mode), "two_mode": layers.two_mode}
    size = (
        float_type().itemsize
        * (math.prod(layers.shape) * (2 - layers.complete) + sum(x.size for x in covariates))
        * (2 if complete else 1)
    )
    if sparse := isinstance(layers, LowRankStack):
        size = TIE_BYTES * (2 - layers.symmetric) * int(layers.ties.tied_cells.sum())
    placement = Placement.choose(size, len(settings.breaks) * settings.chains, data_shards, split_ties=sparse)
    model = Model(settings.error == "student-t", settings.intercept, settings.min_length)
    prior = make_prior(settings.priors.resolve(layers, settings.intercept), scale)
    given = tuple((x, standard_deviation(x, layers.two_mode)) for x in covariates)

    def place(where: Placement) -> Problem:
        if isinstance(layers, LowRankStack):
            data = make_sparse_layers(layers, scale, where.split)
        else:
            data = make_layers(layers.dense(), scale, covariates=covariates, **kind)
        data = complete(data) if complete else data
        count, rank = (
            layers.observed_cells / (1 + layers.symmetric),
            settings.highest_rank(min(layers.shape[1:])),
        )
        return Problem(where, where.put_layers(data), prior, model, rank, count, in_float64, covariates=given)

    def in_float64() -> Problem:
        with jax.enable_x64(True):
            return place(placement.with_float64())

    return place(placement)
