"""What the chains add to the table of evidence: the parts of the posterior that the table holds fixed."""

import numpy as np
from jaxtyping import Float

from hmtm_jax.sampler.state import Prior

BATCHES = 4  # of each chain's draws, whose means are nearly independent

Series = Float[np.ndarray, "chain draw"]


def intercept_factor(draws: Series, prior: Prior) -> tuple[float, Series]:
    """A likely β, and terms whose mean is its posterior density over its prior density.

    The marginal likelihood is the one given β, divided by that ratio (Chib's identity).
    """
    centre, spread = float(np.median(draws)), np.sqrt(float(prior.B0))
    width = (draws.std(dtype=float) or spread) * draws.size**-0.2  # Scott's rule
    exponent = ((centre - float(prior.b0)) / spread) ** 2 - ((draws.astype(float) - centre) / width) ** 2
    return centre, spread / width * np.exp(np.minimum(exponent / 2, 700))


def mean_and_error(terms: Series) -> tuple[float, float]:
    """The log of the mean, and its standard error. With no term above zero, one draw's worth is assumed."""
    if not terms.any():
        return -float(np.log(terms.size)), np.inf
    batches = np.concatenate(
        [part.mean(1) for part in np.array_split(terms / terms.mean(), min(BATCHES, terms.shape[1]), 1)]
    )
    return float(np.log(terms.mean())), float(batches.std() / np.sqrt(max(len(batches) - 1, 1)))
