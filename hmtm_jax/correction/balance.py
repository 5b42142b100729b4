"""A noise variance for each node, since a tie varies about as the product of its ends' degrees.

Tie (i, j) is divided by s_i s_j, and the model is that of the layers so balanced.
"""

import numpy as np
from jaxtyping import Float

from hmtm_jax.stacks import LayerStack

FLOOR = 0.25  # of the mean degree, which is added to each. Dividing by less would blow a few ties up.
UNEVEN = (
    0.6  # the degrees' deviation over their mean. The busiest tenth then has about ten times the quietest's.
)

Scales = Float[np.ndarray, " node"]  # s; unless the layers are symmetric, the rows' and then the columns'


def _degrees(stack: LayerStack) -> tuple[list[Scales], list[Scales]]:
    """For each side, the nodes' mean absolute weights over the side's mean, and their observed cells."""
    sides = 1 if stack.symmetric else 2
    sizes, cells = ([x.sum(0) for x in margins[:sides]] for margins in (stack.margins(abs), stack.partners()))
    return [
        size / np.maximum(n, 1) / (size.sum() / n.sum() or 1) for size, n in zip(sizes, cells, strict=True)
    ], cells


def is_uneven(stack: LayerStack) -> bool:
    """Whether the degrees of either side differ so much that one variance for all would mislead."""
    return bool(stack.tied_cells.any()) and any(
        np.average((degree - 1) ** 2, weights=n) > UNEVEN**2
        for degree, n in zip(*_degrees(stack), strict=True)
    )


def node_scales(stack: LayerStack) -> Scales:
    """Their product over the observed cells is one. So likelihoods are the same in the data's units.

    A node's degree is of squared weights, and is that of the layers in which its ties fall. So a node that
    is busy in one layer alone counts as busy, and its burst does not outweigh a lasting community.
    """
    variances, cells = [], []
    for squares, partners in zip(stack.squares(), stack.partners()[: 2 - stack.symmetric], strict=False):
        share = squares / np.where(squares.any(0), squares.sum(0), 1)
        degree = (share * squares / np.maximum(partners, 1)).sum(0)
        cells.append(partners.sum(0))
        variances.append(degree / (np.average(degree, weights=cells[-1]) or 1) + FLOOR)
    return _roots(variances, cells)


def scales_of_version_4(stack: LayerStack) -> Scales:
    """Those of a checkpoint of that format, which did not hold them."""
    degrees, cells = _degrees(stack)
    return _roots([degree + FLOOR for degree in degrees], cells)


def _roots(variances: list[Scales], cells: list[Scales]) -> Scales:
    logs = [np.log(variance) / 2 for variance in variances]
    return np.exp(np.concatenate([x - np.average(x, weights=n) for x, n in zip(logs, cells, strict=True)]))


def sides_of(scales: Scales, shape: tuple[int, ...]) -> tuple[Scales, Scales]:
    """The rows' and the columns'."""
    return scales[: shape[-2]], scales[-shape[-1] :]
