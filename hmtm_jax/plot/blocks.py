"""Mean ties between groups, by products with the layers, so that no pair of nodes is listed."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from hmtm_jax.results.structure.membership import ABSENT
from hmtm_jax.stacks import LayerOperator


def block_means(
    layers: LayerOperator,
    groups: Sequence[Int[np.ndarray, " node"]],
    scales: Sequence[Float[np.ndarray, " node"]] | None = None,
) -> Float[np.ndarray, "row_group column_group"]:
    """The mean of the observed cells from each group of rows to each of columns, or NaN if there are none.

    `groups` and `scales` are the rows' and the columns'. Cell (i, j) is first multiplied by both scales.
    """
    rows, columns = ((side[:, None] == np.unique(side[side != ABSENT])).astype(float) for side in groups)
    if not (rows.size and columns.size):
        return np.zeros((rows.shape[1], columns.shape[1]))
    left, right = (np.ones((len(layers), 1, size)) for size in layers.shape[1:])
    total, raised = layers.summed(), layers.less(-left, right).summed()  # by one in each observed cell
    cells = np.round(rows.T @ (raised @ columns - total @ columns))
    if scales is not None:
        rows, columns = rows * scales[0][:, None], columns * scales[1][:, None]
    return rows.T @ (total @ columns) / np.where(cells > 0, cells, np.nan)
