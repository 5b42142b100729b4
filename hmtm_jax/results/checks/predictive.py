"""Statistics of the corrected layers, beside those of layers drawn from the fitted model."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.data.covariates import Covariates
from hmtm_jax.draws.record import Draws
from hmtm_jax.results.checks.replicates import replicate
from hmtm_jax.stacks import LayerOperator

REPLICATES = 100
MOST_NODES = 60  # of a larger network, one random set of this many is checked
RUN = 8  # layers whose inner products are taken at once; all of them would cost the square of their number

Layers = Float[np.ndarray, "time row column"]


class Check(NamedTuple):
    observed: Float[np.ndarray, "statistic time"]
    replicated: Float[np.ndarray, "draw statistic time"]
    n_nodes: int  # of both modes, if there are two
    names: tuple[str, ...]


def _statistics(layers: Layers, seen: np.ndarray, draws: Draws) -> dict[str, Float[np.ndarray, " time"]]:
    """Root mean square, the closure of B / |B|, and cosine to the layer before. Unseen cells hold zero."""
    length = np.sqrt((layers**2).sum((1, 2)))
    unit = layers / np.where(length > 0, length, np.nan)[:, None, None]
    found = {"Root mean square": length / np.sqrt(np.where(seen > 0, seen, np.nan))}
    if draws.is_two_mode:
        found["Four-cycle closure"] = ((unit.mT @ unit) ** 2).sum((1, 2))
    else:
        found["Triangle closure"] = (unit @ unit * unit).sum((1, 2))
    if draws.is_directed:
        found["Reciprocity"] = (unit * unit.mT).sum((1, 2))
    return found | {"Likeness to\nprevious layer": np.r_[np.nan, (unit[1:] * unit[:-1]).sum((1, 2))]}


def predictive_check(draws: Draws, stack: LayerOperator, covariates: Covariates | None = None) -> Check:
    """Replicate the observed cells once from each of some draws, with that draw's breaks, rules and noise."""
    rng, draws = np.random.default_rng(0), draws.sample(REPLICATES)
    rows = columns = np.sort(rng.permutation(stack.shape[1])[:MOST_NODES])
    if draws.is_two_mode:
        columns = np.sort(rng.permutation(stack.shape[2])[:MOST_NODES])
    ends = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
    layers = stack.at(*ends).reshape(-1, len(rows), len(columns)).astype(float)
    counted = ~np.isnan(layers) & draws.modelled(rows, columns)
    seen = (1 + draws.is_symmetric) * counted.sum((1, 2))
    replicated = []
    for one in np.eye(draws.size, dtype=bool):
        drawn = replicate(draws.pick(one[None], 1), rows, columns, covariates, rng)[0, 0] * counted
        replicated.append(
            [*_statistics(drawn + drawn.mT if draws.is_symmetric else drawn, seen, draws).values()]
        )
    observed = _statistics(np.nan_to_num(layers), seen, draws)
    n_nodes = len(rows) + len(columns) * draws.is_two_mode
    return Check(np.array([*observed.values()]), np.array(replicated), n_nodes, tuple(observed))


def residual_check(draws: Draws, residuals: LayerOperator, tied: Bool[np.ndarray, " time"]) -> Check:
    """Statistics of the residuals of all pairs, beside those of the model's errors.

    A few nodes of a large network have hardly a tie among them. These statistics need no replicated layer:
    over so many cells each is normal, around a parameter of the draw. A layer that is not `tied` has no
    pattern, so only its size is given.
    """
    rng, times = np.random.default_rng(0), len(residuals)
    picks = np.linspace(0, draws.size - 1, REPLICATES).round().astype(int)
    squares, products = np.zeros(times), np.full(times, np.nan)
    for first in range(0, max(times - 1, 1), RUN - 1):
        gram = residuals.take(slice(first, first + RUN)).gram()
        squares[first : first + RUN], products[first + 1 : first + RUN] = gram.diagonal(), gram.diagonal(1)
    cells = np.where(residuals.observed_cells > 0, residuals.observed_cells, np.nan)
    size, squares = np.sqrt(squares.clip(0) / cells), np.where(tied & (squares > 0), squares, np.nan)

    def chance() -> Float[np.ndarray, "draw time"]:
        return rng.standard_normal((REPLICATES, times)) / np.sqrt(cells / (1 + draws.is_symmetric))

    spread = np.sqrt(draws.layer_variance().reshape(-1, times)[picks])
    found = {"Root mean square\nof the residuals": (size, spread * (1 + chance() / 2**0.5))}
    if draws.reciprocity is not None:
        alike = draws.by_layer(draws.reciprocity).reshape(-1, times)[picks]
        found["Their reciprocity"] = (
            residuals.mirrored() / squares,
            alike + (1 - alike**2) * chance() * 2**0.5,
        )
    likeness = products / np.sqrt(squares * np.roll(squares, 1))
    found["Their likeness to\nprevious layer"] = likeness, chance() + 0 * likeness
    observed, replicated = zip(*found.values(), strict=True)
    n_nodes = residuals.shape[1] + residuals.shape[2] * draws.is_two_mode
    return Check(np.array(observed), np.stack(replicated, 1), n_nodes, tuple(found))
