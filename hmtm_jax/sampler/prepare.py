"""From NumPy arrays to a sampler's target and first state."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.memory import aligned_empty
from hmtm_jax.priors import Priors, standard_deviation
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.sparse import Split, make_matrices
from hmtm_jax.sampler.state import Candidate, Layers, Model, Prior, State, Target, Ties
from hmtm_jax.stacks.lowrank import LowRankStack

Stack = Float[np.ndarray, "#time row column"]


def float_type() -> np.dtype:
    """float32, or float64 when the user has turned on JAX's x64 mode."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def make_layers(
    values: Stack,
    scale: float = 1.0,
    *,
    directed: bool = False,
    two_mode: bool = False,
    covariates: Sequence[Stack] = (),
) -> Layers:
    """Layers divided by `scale`, from ones in which NaN means unobserved.

    Each covariate has one layer or all, and is divided by its `standard_deviation`.
    """
    kind, dtype = Kind(values.shape[1] if directed or two_mode else None, directed), float_type()
    cells = (np.eye(*values.shape[1:3]) == 0) | two_mode
    seen = ~np.isnan(values) & cells[None]
    complete = np.count_nonzero(seen) == len(seen) * np.count_nonzero(cells)
    units = [scale, *(standard_deviation(covariate, two_mode) for covariate in covariates)]

    def ties(where: Bool[np.ndarray, "time row column"]) -> Any:
        fields: list[Any] = []
        for field, unit in zip((values, *covariates), units, strict=True):
            fields.append(aligned_empty((len(field) if complete else len(values), *cells.shape), dtype))
            for t, layer in enumerate(fields[-1]):
                layer[:] = np.where(where[t], field[t % len(field)].astype(np.float64) / unit, 0)
        observed: Any = None
        if not complete:
            observed = aligned_empty(where.shape, dtype)
            observed[:] = where
        return Ties(fields[0], observed, tuple(fields[1:]))

    paired = seen & seen.mT if directed else seen
    main, lone = ties(paired), None if np.array_equal(paired, seen) else ties(seen & ~paired)
    partners: Any = None
    if not complete:
        partners = np.concatenate([seen.sum(2), seen.sum(1)][: len(kind.sides)], 1).astype(dtype)
    return assemble(kind, main, lone, None if partners is None or partners.all() else partners)


def make_sparse_layers(layers: LowRankStack, scale: float, split: Split) -> Layers:
    """As `make_layers`, for corrected sparse layers."""
    directed, dtype = not (layers.symmetric or layers.two_mode), float_type()
    kind = Kind(None if layers.symmetric else layers.shape[1], directed)
    sums = layers.observed_cells, layers.totals() / scale, layers.squares()[0].sum(1) / scale**2
    count, total, energy = (np.asarray(x * len(kind.sides) / 2, dtype) for x in sums)
    partners: Any = np.hstack(layers.partners()[: len(kind.sides)]).astype(dtype)
    products: Any = None
    if directed:
        last = energy, layers.mirrored() / scale**2
        products = np.array([[[count, total], [total, own]] for own in last], dtype)
    fields: list[Any] = [*make_matrices(layers, scale, dtype, split), count, total, energy]
    return Layers(*fields, partners=None if partners.all() else partners, kind=kind, products=products)  # type: ignore[misc]


def made_whole(seen: Any, stand_ins: Stack | None) -> Layers:
    """Layers of NumPy arrays, with these values in the cells that they do not observe, or else with zeros.

    The counts of dyads stay those of the observed ones, so that stand-ins are no evidence on the noise.
    """
    kind = replace(seen.kind, whole=True)
    if stand_ins is None:
        return seen._replace(observed=None, partners=None, kind=kind, seen=seen._replace(values=None))
    values, covariates = aligned_empty(seen.values.shape, seen.values.dtype), seen.covariates
    np.add(seen.values, stand_ins, out=values)
    if seen.lone is not None:
        values += seen.lone.values
        covariates = tuple(map(np.add, covariates, seen.lone.covariates))
    whole: Any = assemble(kind, Ties(values, None, covariates), None, None)  # type: ignore[arg-type]
    if whole.products is not None:
        whole.products[:, 0, 0] = seen.products[: len(whole.products), 0, 0]
    return whole._replace(n_dyads=seen.n_dyads, seen=seen)


def assemble(kind: Kind, ties: Any, lone: Any, partners: Any) -> Layers:
    """Layers from `Ties` of NumPy arrays, with their sums taken in float64."""
    times, rows, columns = ties.values.shape
    cells = ~np.eye(rows, columns, dtype=bool) | (not kind.hollow)
    sums: list[list[Any]] = []
    for part in filter(None, (ties, lone)):
        fields = cells[None] if part.observed is None else part.observed, part.values, *part.covariates
        straight, flipped = [], []
        for t in range(times):
            layer = np.array([field[t % len(field)] for field in fields], np.float64)
            flat = layer.reshape(len(fields), -1)
            straight.append(flat @ flat.T / (1 if kind.two_sided else 2))
            if kind.directed and part is ties:
                flipped.append(flat @ layer.mT.reshape(flat.shape).T)
        sums += filter(None, (straight, flipped))
    products: Any = np.moveaxis(np.array(sums), 1, -1)
    whole: Any = products[::2].sum(0).astype(ties.values.dtype)
    products = products.astype(whole.dtype) if kind.directed or ties.covariates else None
    totals = whole[0, 0], whole[0, 1], whole[1, 1]
    return Layers(ties.values, ties.observed, *totals, partners, kind, ties.covariates, products, lone)


def make_prior(priors: Priors, scale: float = 1.0) -> Prior:
    """Resolved priors for layers that were divided by `scale`."""
    units = {"v1": scale**2, "d0": scale**2, "B0": scale**2, "b0": scale}
    constants: list[Any] = [
        np.asarray(getattr(priors, name) / units.get(name, 1), float_type()) for name in Prior._fields
    ]
    return Prior(*constants)


def make_candidate(priors: Priors, n_layers: int, n_breaks: int) -> Candidate:
    """The candidate with this many breaks."""
    a, b = priors.stay(n_layers, n_breaks + 1)
    fields: list[Any] = [np.asarray(n_breaks, np.int32), *(np.asarray(x, float_type()) for x in (a, b))]
    return Candidate(*fields)


def make_target(
    layers: Stack,
    n_breaks: int,
    priors: Priors | None = None,
    model: Model | None = None,
    *,
    directed: bool = False,
    two_mode: bool = False,
    covariates: Sequence[Stack] = (),
) -> Target:
    """The posterior for corrected layers, which should be of order one, and a number of breaks.

    A directed network needs a state with `reciprocity`. Covariates need one with `coefficients`, which
    are per standard deviation.
    """
    model = model or Model()
    priors = (priors or Priors()).resolve(layers, model.intercept, two_mode=two_mode)
    candidate = make_candidate(priors, len(layers), n_breaks)
    data = make_layers(layers, directed=directed, two_mode=two_mode, covariates=covariates)
    return jax.device_put(Target(data, make_prior(priors), candidate, model))


def make_state(
    positions: Float[np.ndarray, "regime rank node"], breaks: Sequence[int], n_layers: int, **fields: Any
) -> State:
    """A state with these orthonormal positions and breaks. Regimes beyond the breaks are padding.

    For a directed or two-mode network, the positions are U and then W along the node axis.
    Other fields of `State` may be given by name. They default to values that suit layers of order one.
    """
    regimes, rank, nodes = positions.shape
    defaults = {
        "positions": positions,
        "rules": np.zeros((rank, n_layers)),
        "rule_mean": np.zeros((regimes, rank)),
        "rule_variance": np.full((regimes, rank), math.sqrt(nodes)),
        "noise_variance": np.ones(regimes),
        "layer_weight": np.ones(n_layers),
        "intercept": 0.0,
        "stay": np.full(regimes, 0.9),
    }
    arrays: dict[str, Any] = {
        name: np.asarray(x, float_type()) for name, x in (defaults | fields).items() if x is not None
    }
    arrays["ends"] = np.array([*breaks, *[n_layers] * (regimes - len(breaks))], np.int32)
    return State(**arrays)
