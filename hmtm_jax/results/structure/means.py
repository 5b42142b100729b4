"""Each pair's mean over some layers of the network, as fields, so that sparse layers stay sparse."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.stacks import LayerStack


class Means(NamedTuple):
    """Both fields are zero at the pairs that some span observes too seldom."""

    means: Float[np.ndarray, "span pair"]
    variances: Float[np.ndarray, "span pair"]  # of those means
    known: Bool[np.ndarray, " pair"]
    nodes: tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " column"]]  # those that every span observes
    cells: float  # that are known. Of those that the stack does not keep, all among `nodes` are taken to be.


def pair_means(stack: LayerStack, spans: Sequence[slice], fewest: int) -> Means:
    """Over the layers of each span that observe the pair, if those are at least `fewest` in every span."""
    member = np.array([np.isin(np.arange(len(stack)), np.arange(len(stack))[span]) for span in spans], float)
    count, total, squares = np.empty((3, len(spans), stack.n_kept))
    for block in stack.blocks():
        count[:, block.pairs] = member.sum(1, keepdims=True) if block.seen is None else member @ block.seen
        total[:, block.pairs], squares[:, block.pairs] = (
            member @ block.values,
            member @ (block.values * block.values),
        )
    rows, columns = ((member @ (side > 0) >= fewest).all(0) for side in stack.partners())
    possible = stack.outer(rows, columns) > 0
    if not stack.two_mode:
        number, one = np.arange(len(rows)), np.ones(len(rows), int)
        possible &= stack.outer(number, one) != stack.outer(one, number)
    known = possible & (count >= fewest).all(0)
    means = total * known / count.clip(1)
    variances = (squares - total * means).clip(0) * known / (count * (count - 1)).clip(1)
    among = int(rows.sum()) * int(columns.sum()) - (0 if stack.two_mode else int((rows & columns).sum()))
    return Means(
        means, variances, known, (rows, columns), among - stack.cells_per_pair * (possible > known).sum()
    )


def margins(stack: LayerStack, field: Float[np.ndarray, " pair"]) -> list[Float[np.ndarray, " node"]]:
    """A field's sums by row and by column."""
    matrix = stack.matrix(field)
    return [side @ np.ones(side.shape[1]) for side in (matrix, matrix.T)]
