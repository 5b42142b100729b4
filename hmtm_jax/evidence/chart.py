"""Flat coordinates θ = (Z, B, scalars) for a regime near one of its modes.

The columns before they are made orthonormal are Y = BF + (I + G∘B)Z, where F holds the mode's columns
and Z loses its part in their span. So B turns and shears the columns together with their noise Z, and
the ridges of the posterior, as where two rules are alike, are straight lines.

θ has more coordinates than the regime: the lost part of Z, the columns' lengths, and what
orthogonalising takes off them. Each gets a normal density given the regime, which changes no integral.

Where there are two sides, each has its own Z and B. U decides the order of the columns for both.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hmtm_jax.dates.segmentations import logsumexp
from hmtm_jax.devices.program import Problem
from hmtm_jax.draws.columns import match_columns
from hmtm_jax.evidence.regime import Regime, columns_on, relabel
from hmtm_jax.sampler.kind import Kind, join
from hmtm_jax.starts.fits import MODES
from hmtm_jax.starts.modes import Mode, exposure, scalars_at

FIRMEST = 12.0  # of the labelling; more would put a wall where two columns trade places
SHARPNESS = 20.0  # of the border between modes: one with another column gets exp(-20) of the mass
SLACK = 0.1  # the least variance of a spare coordinate, in units of 1/N; a thinner one would bend the ridges


class Chart(NamedTuple):
    """A batch of charts. Columns are in order of strength, and two sides share each field's last axis."""

    bounds: Int[Array, "slot 2"]
    axes: Float[Array, "slot rank node"]  # F: unit columns, zero for absent nodes
    duals: Float[Array, "slot rank node"]  # these give a vector's coefficients on the axes
    centre: Float[Array, "slot rank"]  # B's diagonal at the mode; 0 for a column that fits noise
    mixing: Float[Array, "slot rank rank"]  # G
    present: Float[Array, "slot node"]  # ones and zeros
    softness: Float[Array, "slot node"]  # orthogonalising moves each node in proportion to this
    lost_spread: Float[Array, "slot rank rank"]
    length_spread: Float[Array, "slot rank"]
    firmness: Float[Array, "slot rank"]
    rivals: Float[Array, "slot mode rank node"]  # the settled columns of the segment's modes, this one first
    handicap: Float[Array, "slot mode"]
    resting: Float[Array, "slot scalar"]  # the scalars at the mode
    idle: Bool[
        Array, "slot scalar"
    ]  # those that the segment does not use; so a column is off if its own is idle


_BY_NODE = "axes", "duals", "present", "softness", "rivals"
_BY_COLUMN = "centre", "mixing", "lost_spread", "length_spread", "firmness"


def _sides(kind: Kind, chart: Any) -> list[Any]:
    """Each side's own chart."""
    rank = chart.axes.shape[1]
    return [
        chart._replace(
            **{name: getattr(chart, name)[..., nodes] for name in _BY_NODE},
            **{name: getattr(chart, name)[..., k * rank : (k + 1) * rank] for name in _BY_COLUMN},
        )
        for k, nodes in enumerate(kind.sides)
    ]


def make_chart(problem: Problem, modes: list[Mode]) -> tuple[Chart, np.ndarray, np.ndarray]:
    """The chart of the first of a segment's modes, and a first guess at θ's mean and standard deviation."""
    sides, scales = zip(*(_make_side(problem, modes, k) for k in range(len(problem.kind.sides))), strict=True)
    handicap: Any = np.full(MODES, 1e30)
    handicap[: len(modes)] = [SHARPNESS * np.square(mode.overlaps).sum(1).mean() / 2 for mode in modes]
    scalars, spread = scalars_at(problem, modes[0])
    fields = {name: join([side[name] for side in sides]) for name in sides[0]}
    bounds: Any = np.array(modes[0].segment, np.int32)
    chart = Chart(bounds, handicap=handicap, resting=scalars, idle=spread == 0, **fields)
    mean = np.concatenate([np.zeros(sum(map(len, scales))), np.where(spread > 0, scalars, 0)])
    return chart, mean, np.concatenate([*scales, spread + (spread == 0)])


def _make_side(problem: Problem, modes: list[Mode], number: int) -> tuple[dict[str, Any], np.ndarray]:
    """One side's fields of the chart, and the spread of its Z and B."""
    mode, side, rank = modes[0], problem.kind.sides[number], problem.rank
    seen, overlap = exposure(problem, mode.segment)[side], mode.overlaps[number][mode.order]
    axes, share, nodes = mode.positions[mode.order, side].astype(float), np.mean(seen > 0), len(seen)
    duals = np.linalg.solve(axes * seen @ axes.T, axes * seen)
    variance = 1 / (nodes * (1 + seen * (overlap / (1 - overlap))[:, None]))
    second = variance[min(rank - 1, 1)]  # the first column to be orthogonalised
    softness = second if share < 1 else np.full(nodes, max(second.mean(), SLACK / nodes))
    lost_spread = np.sqrt(variance @ duals.T**2)
    length_spread = np.sqrt(np.maximum(1 - overlap**2, SLACK) / (2 * share * nodes))
    rivals, sharpness = np.zeros((MODES, rank, nodes)), SHARPNESS / len(problem.kind.sides)
    for k, rival in enumerate(modes):
        rivals[k] = rival.positions[:, side] * np.sqrt(sharpness * rival.overlaps[number] / share)[:, None]
    by_node = axes, duals, (seen > 0) * 1.0, softness, rivals
    mixing = np.outer(overlap, np.sqrt(overlap / share)) * (1 - np.eye(rank))
    firmness = np.minimum(nodes * np.sqrt(overlap) / (1 - overlap), FIRMEST) / np.sqrt(share)
    by_column = np.sqrt(overlap * share), mixing, lost_spread, length_spread, firmness
    fields = dict(zip(_BY_NODE + _BY_COLUMN, by_node + by_column, strict=True))
    return fields, np.concatenate([np.sqrt(variance), np.maximum(lost_spread, np.diag(length_spread))], None)


def _inner(first: Any, second: Any) -> Any:
    return (first[:, :, None] * second[:, None]).sum(-1)


def _combine(weights: Any, columns: Any) -> Any:
    return (weights[..., None] * columns[:, None]).sum(2)


def _dot(first: Any, second: Any) -> Any:
    return (first * second).sum(-1, keepdims=True)


def _log_normal(value: Any, spread: Any) -> Array:
    terms = (value / spread) ** 2 / 2 + jnp.log(spread * math.sqrt(2 * math.pi))
    return -terms.reshape(len(terms), -1).sum(1)


def _gauge(chart: Any, columns: Any, xp: Any) -> Any:
    """Each column's length against its usual one, without absent nodes or its part on the other axes."""
    across = _inner(columns, chart.duals) * (1 - xp.eye(columns.shape[1], dtype=columns.dtype))[None]
    own = columns - _combine(across, chart.axes)
    return xp.sqrt((chart.present[:, None] * own**2).sum(-1) / chart.present.mean(-1, keepdims=True))


def _shear(chart: Any, column: Any, earlier: list[tuple[Any, Any]]) -> Any:
    """The direction in which later columns move to become orthogonal to this one, and stay so to the earlier.

    It favours absent nodes, so that orthogonalising does not disturb what the data fix.
    """
    direction = chart.softness * column
    for other, known in earlier:
        direction -= known * _dot(other, direction) / _dot(other, known)
    return direction


def _usual_products(chart: Any) -> Any:
    return _inner(chart.axes, chart.axes) * chart.centre[:, None] * chart.centre[..., None]


def unfold(
    kind: Kind, chart: Chart, theta: Float[Array, "slot coordinate"]
) -> tuple[Regime, Float[Array, " slot"]]:
    """The regime at θ, and the log factor that makes its density into θ's for this mode's share of it."""
    rank, sides = chart.axes.shape[1], _sides(kind, chart)
    *parts, scalars = jnp.split(theta, np.cumsum([rank * (side.axes.shape[2] + rank) for side in sides]), 1)
    value = jnp.where(chart.idle, -(scalars**2 + math.log(2 * math.pi)) / 2, 0).sum(1)
    found: list[Array] = []
    for side, part in zip(sides, parts, strict=True):
        positions, factor = _unfold_side(side, part)
        value += factor + _log_labelling(side, positions, ordering=not found)
        found.append(positions)
    value += log_shares(kind, chart, join(found), jnp)[:, 0]
    return Regime(join(found), jnp.where(chart.idle, chart.resting, scalars)), value


def _unfold_side(chart: Chart, theta: Float[Array, "slot coordinate"]) -> tuple[Array, Float[Array, " slot"]]:
    size, rank, nodes = chart.axes.shape
    noise, turns = jnp.split(theta, [rank * nodes], 1)
    noise, turns = noise.reshape(size, rank, nodes), turns.reshape(size, rank, rank)
    identity = jnp.eye(rank, dtype=theta.dtype)[None]
    turns += identity * chart.centre[:, None] - jnp.triu(turns, 1).mT  # so one coordinate makes a rotation
    lost, mixing = _inner(noise, chart.duals), identity + chart.mixing * turns
    rest = _combine(turns, chart.axes) + _combine(mixing, noise - _combine(lost, chart.axes))
    value = _log_normal(lost, chart.lost_spread) + (nodes - rank) * _log_determinant(mixing)

    done: list[tuple[Array, Array]] = []
    lengths, usual = [], _usual_products(chart)
    for r in range(rank):
        lengths.append(jnp.sqrt(_dot(rest[:, 0], rest[:, 0])))
        column, rest = rest[:, 0] / lengths[r], rest[:, 1:]
        direction = _shear(chart, column, done)
        done.append((column, direction))
        product, reach = _dot(rest, column[:, None])[..., 0], _dot(column, direction)
        rest -= (product / reach)[..., None] * direction[:, None]
        value += _log_normal(product - usual[:, r, r + 1 :], jnp.sqrt(reach))
        value += math.lgamma((nodes - r) / 2) - (nodes - r) / 2 * math.log(math.pi) - math.log(2)  # 1 / area
        value -= (nodes - r) * jnp.log(lengths[r][:, 0])
    positions = jnp.stack([column for column, _ in done], 1)
    value += _log_normal(jnp.log(_gauge(chart, positions, jnp) * jnp.hstack(lengths)), chart.length_spread)
    return positions, value


def fold(
    kind: Kind, chart: Any, regime: Any, rng: np.random.Generator
) -> Float[np.ndarray, "slot coordinate"]:
    """A θ that unfolds to this regime, with its labelling and its spare coordinates drawn. On the host."""
    (size, rank, _), sides, on = chart.axes.shape, _sides(kind, chart), columns_on(regime)
    suits, ranks = _suits(sides[0], kind.split(regime.positions)[0]), on.sum(1)
    order, sign = np.tile(np.arange(rank), (size, 1)), np.ones((size, rank, 1))
    for r in set(ranks.tolist()) - {0}:
        order[ranks == r, :r], sign[ranks == r, :r] = match_columns(suits[ranks == r, :r, :r], rng)
    positions, scalars = relabel(regime, order)
    u, w = kind.ends(positions.astype(float))
    parts = [_fold_side(sides[0], sign * u, rng)]
    if kind.two_sided:
        flipped = on & (rng.logistic(size=on.shape) > 2 * _suits(sides[1], w).diagonal(0, 1, 2))
        parts.append(_fold_side(sides[1], np.where(flipped[..., None], -w, w), rng))
    return np.column_stack([*parts, np.where(chart.idle, rng.normal(size=scalars.shape), scalars)])


def _fold_side(chart: Any, positions: Any, rng: np.random.Generator) -> Float[np.ndarray, "slot coordinate"]:
    size, rank, _ = positions.shape
    columns = (
        positions * (np.exp(rng.normal(0, chart.length_spread)) / _gauge(chart, positions, np))[..., None]
    )
    done: list[tuple[Any, Any]] = []
    for r, column in enumerate(positions.swapaxes(0, 1)):
        direction = _shear(chart, column, done)
        done.append((column, direction))
        reach = _dot(column, direction)
        product = rng.normal(_usual_products(chart)[:, r, r + 1 :], np.sqrt(reach))
        columns[:, r + 1 :] += (product / reach)[..., None] * direction[:, None]
    turns = _inner(columns, chart.duals)
    noise = np.linalg.solve(np.eye(rank) + chart.mixing * turns, columns - turns @ chart.axes)
    noise += rng.normal(0, chart.lost_spread) @ chart.axes
    turns += np.triu(turns, 1).mT - np.eye(rank) * chart.centre[:, None]
    return np.column_stack([noise.reshape(size, -1), turns.reshape(size, -1)])


def _log_determinant(matrix: Float[Array, "slot rank rank"]) -> Float[Array, " slot"]:
    """Of a matrix near the identity, by elimination, which XLA fuses."""
    value = jnp.zeros(len(matrix), matrix.dtype)
    for _ in range(matrix.shape[1]):
        value += jnp.log(jnp.abs(matrix[:, 0, 0]))
        matrix = matrix[:, 1:, 1:] - matrix[:, 1:, :1] * matrix[:, :1, 1:] / matrix[:, :1, :1]
    return value


def _suits(chart: Any, positions: Any) -> Any:
    """How well each column suits each axis."""
    return _inner(positions, chart.duals) * chart.firmness[:, None]


def _log_labelling(
    chart: Chart, positions: Float[Array, "slot rank node"], ordering: bool
) -> Float[Array, " slot"]:
    """The chance that `fold` keeps these signs, and this order if it is `ordering`, times its choices."""
    rank, suits = positions.shape[1], _suits(chart, positions)
    on, later = ~chart.idle[:, :rank], np.tri(rank, dtype=bool) if ordering else np.eye(rank, dtype=bool)
    free = (later[None] & on[..., None]) | np.eye(rank, dtype=bool)[None]
    total = jax.nn.logsumexp(jnp.logaddexp(suits, -suits), 1, where=free)
    choices = np.log(2 * later.sum(1), dtype=suits.dtype)[None]
    return jnp.where(on, jnp.diagonal(suits, axis1=1, axis2=2) - total + choices, 0).sum(1)


def log_shares(kind: Kind, chart: Any, positions: Any, xp: Any = np) -> Any:
    """How the segment's modes share these positions: most goes to the one with the nearest span."""
    suits = -chart.handicap
    for rivals, columns in zip(kind.split(chart.rivals), kind.split(positions), strict=True):
        suits = suits + ((rivals[:, :, :, None] * columns[:, None, None]).sum(-1) ** 2).sum((2, 3))
    return jax.nn.log_softmax(suits) if xp is jnp else suits - logsumexp(suits)[:, None]
