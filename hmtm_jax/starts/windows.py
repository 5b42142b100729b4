"""Passing over a window of the layers, so that a short segment costs less than a long one."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.devices.program import Problem, Program, take
from hmtm_jax.sampler.state import Layers

FEWEST_CELLS = 30_000  # of a window; a smaller one costs its launches all the same
WORTH = 8_000_000  # cells that the windows must spare, over all segments, to pay for two more programs
PEAKED_SHARE = 0.05  # of the usual passes, which a segment needs where it has one start and one mode


def choose_window(problem: Problem, segments: Iterable[Segment]) -> int | None:
    """The number of layers in the window that spares these segments most, if that is worth compiling."""
    # Under Student-t errors each layer is a coordinate of every chart. A sparse piece holds many layers.
    if problem.model.student_t or problem.sparse:
        return None
    cells = math.prod(problem.layers.values.shape[1:])
    lengths = np.array([max(end - start, FEWEST_CELLS // cells) for start, end in set(segments)])
    spared = (lengths[:, None] >= lengths).sum(1) * (problem.n_layers - lengths) * cells
    share = PEAKED_SHARE if problem.is_peaked else 1
    return int(lengths[spared.argmax()]) if share * spared.max() > WORTH else None


def window(layers: Layers, first: Int[Array, ""], length: int) -> Layers:
    """This many layers, from `first` on."""
    if length == len(layers.n_dyads):
        return layers

    def cut(arrays: Any, axis: int = 0) -> Any:
        def one(x: Array) -> Array:  # a fixed covariate has one layer
            return x if x.shape[axis] <= length else jax.lax.dynamic_slice_in_dim(x, first, length, axis)

        return jax.tree.map(one, arrays)

    return cut(layers._replace(products=None))._replace(products=cut(layers.products, -1))


class Windowed:
    """A `Program` over segments, for `function(length, layers, prior, model, (first, shared), batch)`.

    The function is to read `window(layers, first, length)`, which holds every segment of its batch.
    """

    def __init__(self, function: Callable, problem: Problem, shared: Any, item: Any, width: int) -> None:
        self.problem = problem
        self.programs = {
            length: Program(function, problem, (np.int32(0), shared), item, width, (length,))
            for length in filter(None, (problem.n_layers, problem.window))
        }

    def __call__(self, shared: Any, batch: Any, bounds: Int[np.ndarray, "item 2"]) -> Any:
        """Run the items, whose segments have these bounds, in as few windows as will hold them."""
        (start, end), total, short = bounds.T, self.problem.n_layers, min(self.programs)
        length = np.where(end - start > short, total, short)
        left, order, parts = np.ones(len(bounds), bool), [], []
        while left.any():
            size = length[left].max()
            first = min(start[left & (length == size)].min(), total - size)
            rows = np.flatnonzero(left & (length == size) & (end <= first + size))
            parts.append(self.programs[size]((first, shared), take(batch, rows)))
            order.append(rows)
            left[rows] = False
        places = np.argsort(np.concatenate(order))
        return parts[0] if len(parts) == 1 else jax.tree.map(lambda *x: np.concatenate(x)[places], *parts)
