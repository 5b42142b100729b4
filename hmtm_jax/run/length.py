"""How long the chains of a crowded network run, if the user does not say."""

import math

import numpy as np

from hmtm_jax.run.chains import STRETCH
from hmtm_jax.run.thinning import most_thinning
from hmtm_jax.settings import DRAWS, WARMUP, WARMUP_AT_DATES
from hmtm_jax.stacks import LayerStack

FEWEST_DRAWS = 100  # of each chain. Four such chains of nearly independent draws pass R-hat and ESS.
KEPT = 12_000_000  # positions of a node in each chain's draws; at rank three, four chains then take 0.6 GB
FEWEST_WARMUP = 20  # the chains start as far from the mode as draws lie, and only tune their steps
DENSE_WARMUP = 50  # sweeps are dear, and chains that have not settled by then only run for longer


def dense_warmup(stack: LayerStack) -> int:
    """A network of few cells keeps the usual one, in which its thinning is chosen."""
    return DENSE_WARMUP if most_thinning(math.prod(stack.shape)) == 1 else WARMUP_AT_DATES


def run_length(stack: LayerStack, breaks: tuple[int, ...]) -> dict[str, int]:
    """The more nodes, the more nearly Gaussian the posterior, and the fewer sweeps it needs.

    With fewer, a column may sit on a hub and take hundreds of sweeps to settle. Those are then cheap.
    """
    affordable = KEPT // (sum(stack.shape[1 : 3 - stack.symmetric]) * sum(k + 1 for k in breaks))
    return {
        "warmup": int(np.clip(affordable // 4, FEWEST_WARMUP, WARMUP)) // STRETCH * STRETCH,
        "draws": int(np.clip(affordable, FEWEST_DRAWS, DRAWS)) // STRETCH * STRETCH,
        "thin": 1,
    }
