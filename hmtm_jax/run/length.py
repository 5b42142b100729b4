"""How long the chains of a crowded network run, if the user does not say."""

import math

from hmtm_jax.run.chains import STRETCH
from hmtm_jax.run.thinning import most_thinning
from hmtm_jax.settings import DRAWS, USUAL_RANK, WARMUP, WARMUP_AT_DATES
from hmtm_jax.stacks import LayerStack

FEWEST_DRAWS = 100  # of each chain. Four such chains of nearly independent draws pass R-hat and ESS.
KEPT = 12_000_000  # positions of a node in each chain's draws at the usual rank; four then take 0.6 GB
FEWEST_WARMUP = 20  # the chains start as far from the mode as draws lie, and only tune their steps
ANCHORED_WARMUP = 60  # such chains have one mode, and start beside it
DENSE_WARMUP = 50  # sweeps are dear, and chains that have not settled by then only run for longer


def dense_warmup(stack: LayerStack) -> int:
    """A network of few cells keeps the usual one, in which its thinning is chosen."""
    return DENSE_WARMUP if most_thinning(math.prod(stack.shape)) == 1 else WARMUP_AT_DATES


def _affordable(stack: LayerStack, breaks: tuple[int, ...]) -> int:
    """The more nodes, the more nearly Gaussian the posterior, and the fewer sweeps it needs."""
    return KEPT // (sum(stack.shape[1 : 3 - stack.symmetric]) * sum(k + 1 for k in breaks))


def _whole_stretches(sweeps: int, fewest: int, most: int) -> int:
    return min(max(sweeps, fewest), most) // STRETCH * STRETCH


def sparse_warmup(stack: LayerStack, breaks: tuple[int, ...]) -> int:
    """A quarter as long as the draws could be at the usual rank."""
    return _whole_stretches(_affordable(stack, breaks) // 4, FEWEST_WARMUP, WARMUP)


def sparse_draws(stack: LayerStack, breaks: tuple[int, ...], rank: int) -> int:
    draws = _affordable(stack, breaks) * USUAL_RANK // max(rank, USUAL_RANK)
    return _whole_stretches(draws, FEWEST_DRAWS, DRAWS)
