"""What the chains add to the table of evidence: the parts of the posterior that the table holds fixed."""

import numpy as np
from jaxtyping import Float

from hmtm_jax.dates.segmentations import Segmentation
from hmtm_jax.evidence.table import EvidenceTable
from hmtm_jax.run.store import Kept
from hmtm_jax.sampler.state import Prior
from hmtm_jax.starts.fits import FULL_STEPS, Fits

BATCHES = 4  # of each chain's draws, whose means are nearly independent

Series = Float[np.ndarray, "chain draw"]


def refit_visited(
    fits: Fits, table: EvidenceTable, candidates: list[tuple[Segmentation, Kept]]
) -> tuple[EvidenceTable, Series]:
    """A table with these segments, at any higher modes that the chains found, and a factor for each draw.

    The evidence from that table is to be divided by the factor's mean. An intercept ties the segments
    together, so it needs a table of its own, and one candidate at a time.
    """
    requests, factor = [], np.ones(candidates[0][1]["ends"].shape[:2])
    for segments, kept in candidates:
        if "intercept" in kept:
            intercept, factor = _intercept_factor(kept["intercept"], fits.problem.prior)
            fits, table = fits.given(intercept, segments), EvidenceTable(table.annealer, table.rng)
        there = (kept["ends"] == [start for start, _ in segments[1:]]).all(-1)
        latest = [draws[at][-1] for draws, at in zip(kept["positions"], there, strict=True) if at.any()]
        requests += [pair for positions in latest for pair in zip(segments, positions, strict=True)]
    if not fits.problem.is_peaked:
        fits.fit(requests, FULL_STEPS)
    table.add(fits, [segment for segments, _ in candidates for segment in segments])
    return table, factor


def _intercept_factor(draws: Series, prior: Prior) -> tuple[float, Series]:
    """A likely β, and terms whose mean is its posterior density over its prior density.

    The marginal likelihood is the one given β, divided by that ratio (Chib's identity).
    """
    centre, spread = float(np.median(draws)), np.sqrt(float(prior.B0))
    width = (draws.std(dtype=float) or spread) * draws.size**-0.2  # Scott's rule
    exponent = ((centre - float(prior.b0)) / spread) ** 2 - ((draws.astype(float) - centre) / width) ** 2
    return centre, spread / width * np.exp(np.minimum(exponent / 2, 700))


def mean_and_error(terms: Series) -> tuple[float, float]:
    """The log of the mean, and its standard error."""
    batches = np.concatenate(
        [part.mean(1) for part in np.array_split(terms / terms.mean(), min(BATCHES, terms.shape[1]), 1)]
    )
    return float(np.log(terms.mean())), float(batches.std() / np.sqrt(max(len(batches) - 1, 1)))
