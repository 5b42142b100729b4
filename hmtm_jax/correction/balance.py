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
    """For each side, the nodes' mean absolute ties over the side's mean, and their observed cells."""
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
    """Their product over the observed cells is one. So likelihoods are the same in the data's units."""
    degrees, cells = _degrees(stack)
    logs = [np.log(degree + FLOOR) / 2 for degree in degrees]
    return np.exp(np.concatenate([x - np.average(x, weights=n) for x, n in zip(logs, cells, strict=True)]))


def sides_of(scales: Scales, shape: tuple[int, ...]) -> tuple[Scales, Scales]:
    """The rows' and the columns'."""
    return scales[: shape[-2]], scales[-shape[-1] :]
