"""What a fit decided by itself, in sentences."""

from collections.abc import Iterator

import numpy as np

from hmtm_jax.data.notes import count
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.words import list_times
from hmtm_jax.settings import DRAWS, is_dear, is_large


def notes_of(result: Comparison) -> Iterator[str]:
    best, settings = result.best, result.settings
    if settings.balance:
        yield (
            "The layers were balanced: each node has its own noise variance, which grows with its degree. "
            "That is the default where degrees are very uneven. balance=False (--no-balance) turns it off."
        )
    used = best.draws.rule_variance[0, 0].astype(bool).sum(1)
    if settings.rank != "auto" and len(lower := np.flatnonzero(used < best.draws.rank)):
        starts = list_times([result.network.times[[0, *best.break_index][m]] for m in lower])
        yield (
            f"The data support fewer than {count(best.draws.rank, 'dimension')} in the "
            f"regime{'s' * (len(lower) > 1)} starting at {starts}. The others are switched off, and are zero."
        )
    sweeps = f"{settings.warmup:,} + {settings.draws * (settings.thin or 1):,} sweeps"
    if is_large(result.network) and len(result) == 1 and best.scan is not None:
        yield (
            f"At this size only the fit with {count(best.n_breaks, 'break')} was sampled, for {sweeps}. "
            "Give breaks or draws for more."
        )
    elif is_dear(result.network, best.draws.rank) and settings.draws < DRAWS and best.scan is not None:
        yield f"The chains ran for {sweeps}. So large a fit ends once they converge, unless draws is given."
    if settings.dates is not None:
        own = result.scan.break_times
        at = f", at {list_times(own)}" * bool(own)
        yield f"The dates were given. By itself the scan finds {count(len(own), 'break')}{at}."
    if settings.evidence is False:
        yield "The marginal likelihood was left out. Give evidence=True (--evidence) to have it worked out."
