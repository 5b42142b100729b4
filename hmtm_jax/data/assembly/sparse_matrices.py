"""From SciPy's sparse matrices to sparse layers, with the checks and notes that an array gets."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # its parts load on first use
from jaxtyping import Float, Int

from hmtm_jax.data.columns.codes import MOST_VALUES, hide_codes, named_codes, point_out_codes
from hmtm_jax.data.labels import Label
from hmtm_jax.data.layers.checks import DIAGONAL_NOTE, ROUNDING, refuse_asymmetric, refuse_diagonal
from hmtm_jax.data.layers.directions import joined, point_out_asymmetry, second_directions
from hmtm_jax.data.layers.forms import Presence, rows_of, stack_like
from hmtm_jax.data.layers.rows import Rows
from hmtm_jax.data.layers.ties import Shape, Ties, starts_run
from hmtm_jax.data.notes import Notes, option
from hmtm_jax.data.options import Options
from hmtm_jax.data.storage import MISSING_TIES, Need, stores_sparse
from hmtm_jax.stacks import SparseStack

Places = Sequence[Int[np.ndarray, " node"]]  # of a matrix's rows and of its columns, among all the nodes
Names = tuple[Sequence[Label], Sequence[Label]]  # of the nodes and the layers, for a refusal


def need_of(weights: Float[np.ndarray, " tie"], options: Options) -> Need | None:
    """Whether any of the weights that are stored, or the zeros that are not, is unobserved."""
    is_missing = 0 in named_codes(options)[0] or np.isnan(hide_codes(weights, options, Notes())).any()
    return MISSING_TIES if is_missing else None


def listed_matrices(
    matrices: list[Any], places: list[Places], shape: Shape, options: Options
) -> SparseStack | None:
    """The matrices as they are, diagonal and all, and so as if two-mode. None if they are to be dense."""
    if options.time_axis not in (None, 0, "0") or not all(
        hasattr(matrix, "tocoo") and matrix.dtype.kind in "biuf" for matrix in matrices
    ):
        return None
    single = all(matrix.dtype == np.float32 for matrix in matrices)
    matrices = [scipy.sparse.csr_array(matrix).tocoo() for matrix in matrices]  # which sums repeated entries
    weight = np.concatenate([matrix.data for matrix in matrices], dtype=np.float32 if single else float)
    n_ties = int(np.count_nonzero(weight))
    if not stores_sparse(shape, n_ties, n_ties, options, need_of(weight, options)):
        return None
    time = np.repeat(np.arange(len(matrices), dtype=np.int32), [matrix.nnz for matrix in matrices])
    source, target = (
        np.concatenate(
            [own[axis][x.coords[axis]] for x, own in zip(matrices, places, strict=True)], dtype=np.int32
        )
        for axis in (0, 1)
    )
    ties = Ties.of(Rows(time, source, target, weight, time, str), shape, "sum", folded=False, two_mode=True)
    present: Presence = np.zeros((shape[0], shape[1] + shape[2]), bool)
    for nodes, (rows, columns) in zip(present, places, strict=True):
        nodes[rows] = nodes[shape[1] + columns] = True
    return replace(ties, weight=ties.weight.astype(weight.dtype, copy=False)).sparse().given(present)


def checked_matrices(stack: SparseStack, names: Names, options: Options, notes: Notes) -> SparseStack:
    """The layers of the kind that the options ask for, from what `listed_matrices` gives."""
    hide_codes(stack.ties.data, options, notes)
    point_out_codes(_some_weights(stack, bool(options.two_mode)), options, notes)
    if options.two_mode:
        return stack
    has_diagonal = bool((stack.rows == stack.columns).any())
    if has_diagonal and options.self_loops == "error":
        refuse_diagonal()
    stack = one_mode(stack, names, options, notes)
    if has_diagonal:
        notes.add(DIAGONAL_NOTE)
    return stack


def one_mode(stack: SparseStack, names: Names, options: Options, notes: Notes) -> SparseStack:
    """Apply `directed`, and leave out the diagonal."""
    rows, rule = rows_of(stack), options.directed
    if stack.symmetric:
        rows = rows.with_reverse(np.arange(len(rows.layer)))
    ties = Ties.of(rows, stack.shape, "sum", folded=rule != "keep", two_mode=False)
    if rule in ("auto", "error"):
        _check_symmetric(ties, names)
    elif rule != "keep":
        notes.add(f"The two directions of each pair were combined by {option('directed', rule)}.")
        point_out_asymmetry(ties, notes)
    if rule != "keep":
        ties = joined(ties, second_directions(ties), "mean" if rule in ("auto", "error") else rule)
    return stack_like(stack, ties, None if stack.present is None else stack.sides[0])


def _check_symmetric(arcs: Ties, names: Names) -> None:
    turned, starts, scale = (arcs.key & 1).astype(bool), starts_run(arcs.key, 1), np.zeros(arcs.shape[0])
    pairs, pair = arcs.keep(starts), np.cumsum(starts) - 1
    forth, back = (np.bincount(pair, np.where(way, arcs.weight, 0), len(pairs)) for way in (~turned, turned))
    np.maximum.at(scale, arcs.time, np.abs(arcs.weight))
    with np.errstate(invalid="ignore"):  # an infinite weight has a refusal of its own
        gap, time = np.abs(forth - back), pairs.time
    if (unlike := gap > ROUNDING * scale[time]).any():
        at = np.argmax(np.where(unlike & (time == time[unlike].min()), gap, 0))
        nodes, times = names
        ends = nodes[pairs.row[at]], nodes[pairs.column[at]]
        refuse_asymmetric(times[time[at]], ends, (forth[at], back[at]), two_way=len(pairs) < len(arcs))


def _some_weights(stack: SparseStack, two_mode: bool) -> Float[np.ndarray, " cell"]:
    """The cells that are sampled of an array: evenly spaced ones, with the extremes of each layer."""
    (times, height, width), ties, found = stack.shape, stack.ties, [np.empty(0)]
    step, others = 1 + times * height * width // MOST_VALUES, width - (not two_mode)
    for at, (rows, columns) in enumerate(zip(*stack.sides, strict=True)):
        stored = slice(*ties.indptr[at : at + 2])
        row, column = stack.rows[ties.indices[stored]], stack.columns[ties.indices[stored]]
        is_tie = two_mode | (row != column)
        cells = (row.astype(np.int64) * others + column - (not two_mode) * (column > row))[is_tie]
        weights, wanted = ties.data[stored][is_tie], np.arange(at % step, height * others, step)
        sample, is_wanted = np.zeros(len(wanted)), cells % step == at % step
        sample[cells[is_wanted] // step] = weights[is_wanted]
        row, column = np.divmod(wanted, max(others, 1))
        found.append(sample[rows[row] & columns[column + (not two_mode) * (column >= row)]])
        if len(weights) < rows.sum() * (columns.sum() - (not two_mode)):
            weights = np.append(weights, 0)
        if step > 1 and len(weights):
            found.append(np.array([weights.min(), weights.max()]))
    return np.concatenate(found)
