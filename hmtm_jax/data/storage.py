"""Whether layers are stored dense or sparse, and refusing those that fit in neither form."""

import math
from typing import NoReturn

from hmtm_jax.data.limits import check_layers, dense_bytes, limit_in_bytes, raising, size_text, sizes_text
from hmtm_jax.data.notes import count, option
from hmtm_jax.data.options import Options, listed
from hmtm_jax.errors import InputError

FEWEST_SPARSE_CELLS = 30_000_000  # a smaller array is quick to work on, and serves every method
MOST_SPARSE_SHARE = 0.02  # of the cells hold a tie; a listed tie costs many times what a cell does
NODE_LAYER_BYTES = 32  # later stages hold about four (T, N) tables of floats
TIE_BYTES = 20  # a weight, the number of its pair, and that pair's two ends

SPARSE_NOTE = f"The layers are stored sparse, as lists of ties; {option('sparse', False)} gives an array."

# What needs all pairs, and how to do without it.
Need = tuple[str, str]
MISSING_TIES: Need = (
    "A single unobserved tie",
    f"leave out the ties that are blank, NaN or named in {option('missing')}, which makes them zeros, and "
    f"mark whole nodes with {option('absent')}",
)


def needs_all_pairs(options: Options) -> Need | None:
    if options.signals is not None:
        return "A network of signals", f"give its strongest ties as an edge list, without {option('signals')}"
    if options.covariates is not None and listed(options.covariates):
        return "A covariate", f"leave out {option('covariates')}"
    if options.unlisted_pairs == "missing":
        return option(
            "unlisted_pairs", "missing"
        ), f"leave it out, and mark whole nodes with {option('absent')}"
    return None


def refuse_sparse(need: Need) -> NoReturn:
    raise InputError(
        f"{need[0]} needs all pairs, which sparse layers do not hold. Leave out {option('sparse', True)}, or "
        f"{need[1]}."
    )


def _fits_dense(n_layers: int, shape: tuple[int, int], options: Options) -> bool:
    return dense_bytes(n_layers, shape) <= limit_in_bytes(options.max_gb)


def check_size(
    n_layers: int, shape: tuple[int, int], options: Options, n_ties: int = 0, need: Need | None = None
) -> None:
    """Refuse layers that fit in no form that the options, and any `need` of the data, allow."""
    if (need := need or needs_all_pairs(options)) and options.sparse:
        refuse_sparse(need)
    if _fits_dense(n_layers, shape, options):
        return
    size = max(
        n_layers * (shape[0] + shape[1] * bool(options.two_mode)) * NODE_LAYER_BYTES,
        n_ties * TIE_BYTES,
        dense_bytes(n_layers, (1, 1)),
    )
    limit = limit_in_bytes(options.max_gb)
    if need:
        check_layers(
            n_layers, shape, options.max_gb, f" {need[0]} needs all pairs: for sparse layers, {need[1]}."
        )
    if options.sparse is not None and not options.sparse:
        check_layers(
            n_layers, shape, options.max_gb, f" Or leave out {option('sparse', False)}." * (size <= limit)
        )
    if size > limit:
        ties = f" with {count(n_ties, 'tie')}" * bool(n_ties)
        raise InputError(
            f"{sizes_text(n_layers, shape)}{ties} would need {size_text(size)} of memory even if stored "
            f"sparse, over the limit of {size_text(limit)}. Make fewer layers with {option('every')}, "
            f"{option('start')} or {option('end')}, or keep fewer nodes with {option('min_active')} or "
            f"{option('nodes')}.{raising(size)}"
        )


def stores_sparse(
    shape: tuple[int, int, int], n_ties: int, tied_cells: int, options: Options, need: Need | None
) -> bool:
    """The form for listed ties. It is refused if it does not fit."""
    check_size(shape[0], shape[1:], options, n_ties, need)
    if need or needs_all_pairs(options) or options.sparse is not None:
        return bool(options.sparse)
    cells = math.prod(shape)
    is_thin = cells >= FEWEST_SPARSE_CELLS and tied_cells <= MOST_SPARSE_SHARE * cells
    return is_thin or not _fits_dense(shape[0], shape[1:], options)
