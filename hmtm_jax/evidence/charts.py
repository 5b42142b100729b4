"""Charts on the host: fitting one to pilot draws, and finding a state's place in one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.anneal import Chart, log_unfolding_constant
from hmtm_jax.samples.columns import match_columns
from hmtm_jax.search.library import Mode

DIRECTIONS = 16  # in which a chart's Gaussian may differ from its diagonal
FIRMEST = 12.0  # concentration; more would put a wall where two columns trade places
DRAWS_PER_INDEPENDENT = 2.0

Positions = Float[np.ndarray, "slot rank node"]


class Regimes(NamedTuple):
    """The parameters that a jump replaces, for a batch of regimes."""

    positions: Positions
    noise_variance: Float[np.ndarray, " slot"]
    rule_variance: Float[np.ndarray, "slot rank"]
    precision: Float[np.ndarray, "slot time"]  # λ_t; no columns unless the errors are Student-t


def blank_chart(problem: Problem) -> Any:
    """One chart's shapes."""
    rank, nodes = problem.rank, problem.n_nodes
    size = rank * nodes + 1 + rank + problem.n_layers * problem.model.student_t
    shapes: Any = (rank, nodes), rank, size, size, (DIRECTIONS, size), DIRECTIONS, (), ()
    fields: list[Any] = [np.zeros(2, np.int32), *map(np.zeros, shapes)]
    return Chart(*fields)


def _reflect(vectors: Positions, normal: Float[np.ndarray, "#slot node"]) -> Positions:
    return vectors - 2 * (vectors @ normal[..., None]) * normal[:, None]


def _in_frame(reflectors: Positions, positions: Positions) -> Positions:
    positions = positions.astype(float)
    for r in range(positions.shape[1]):
        positions = _reflect(positions, reflectors[:, r])
    return positions


def _coordinates(
    reflectors: Positions, concentration: np.ndarray, regimes: Regimes, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "slot coordinate"], Int[np.ndarray, "slot rank"]]:
    """θ for a drawn labelling of the columns, and which column took each place."""
    columns = _in_frame(reflectors, regimes.positions)
    size, rank, _ = columns.shape
    order, sign = match_columns(concentration[:, None] * columns[..., :rank], rng)
    rows = np.arange(size)[:, None]
    columns, flat = sign * columns[rows, order], np.zeros_like(columns)
    for r in range(rank):
        flat[:, r, r + 1 :] = columns[:, r, r + 1 :] / np.maximum(1 + columns[:, r, r : r + 1], 1e-9)
        mirror = flat[:, r].copy()
        mirror[:, r] = 1
        columns = _reflect(columns, mirror / np.linalg.norm(mirror, axis=1, keepdims=True))
    scalars = np.column_stack([regimes.noise_variance, regimes.rule_variance[rows, order], regimes.precision])
    return np.column_stack([flat.reshape(size, -1), np.log(scalars.astype(float))]), order


def locate(
    charts: Any, regimes: Regimes, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "slot coordinate"], Int[np.ndarray, "slot rank"]]:
    """Each regime's z in its chart, and which column took each place. Unused coordinates are random."""
    theta, order = _coordinates(charts.reflectors, charts.concentration, regimes, rng)
    used = charts.scale > 0
    z = np.where(
        used, (theta - charts.centre) / np.where(used, charts.scale, 1), rng.normal(size=theta.shape)
    )
    along = (charts.directions @ z[..., None])[..., 0] * (1 / (1 + charts.stretch) - 1)
    return z + (along[:, None] @ charts.directions)[:, 0], order


def regimes_at(coordinates: np.ndarray, positions: Positions, order: Int[np.ndarray, "slot rank"]) -> Regimes:
    """The parameters at the end of an annealing run, with each column put back in its own place."""
    size, rank, nodes = positions.shape
    rows, back = np.arange(size)[:, None], np.argsort(order, 1)
    scalars = np.exp(coordinates[:, rank * nodes :])
    return Regimes(
        positions[rows, back], scalars[:, 0], scalars[:, 1 : rank + 1][rows, back], scalars[:, rank + 1 :]
    )


def frames(charts: Any) -> Positions:
    """The positions at the centre of each chart."""
    columns = np.broadcast_to(np.eye(*charts.reflectors.shape[1:]), charts.reflectors.shape)
    for r in reversed(range(columns.shape[1])):
        columns = _reflect(columns, charts.reflectors[:, r])
    return columns


def log_constant(chart: Any) -> float:
    """What a chart's annealing weights leave out of the segment's log evidence."""
    used = chart.scale[chart.scale > 0].astype(float)
    volume = np.log(used * np.sqrt(2 * np.pi)).sum() + np.log1p(chart.stretch.astype(float)).sum()
    level = float(chart.level) * int(chart.bounds[1] - chart.bounds[0])
    return float(volume + level + log_unfolding_constant(*chart.reflectors.shape))


def _shrunken_mean(deviations: Float[np.ndarray, "draw ... coordinate"]) -> np.ndarray:
    """The James-Stein estimate. In many dimensions, a raw mean of a few draws is worse than zero."""
    mean = deviations.mean(0)
    noise = deviations.var(0).sum(-1, keepdims=True) * DRAWS_PER_INDEPENDENT / len(deviations)
    return mean * np.maximum(1 - noise / np.maximum((mean**2).sum(-1, keepdims=True), 1e-30), 0)


def _fit_frame(
    mode: Mode, draws: Positions, present: Bool[np.ndarray, " node"]
) -> tuple[Positions, Float[np.ndarray, "1 rank"]]:
    """A frame between the point fit and the draws' mean, strongest column first, and its concentration."""
    size, rank, nodes = draws.shape
    frame = mode.fit.positions[np.argsort(-mode.fit.moments[2])].astype(float) * present
    frame /= np.maximum(np.linalg.norm(frame, axis=1, keepdims=True), 1e-30)
    order, sign = match_columns(draws @ frame.T)
    aligned = sign * draws[np.arange(size)[:, None], order]
    overlap = (aligned * frame).sum(-1, keepdims=True)
    frame = frame * overlap.mean(0) + _shrunken_mean(aligned * present - overlap * frame)
    packed, factors = np.linalg.qr(frame.T, mode="raw")
    reflectors = ((np.triu(packed, 1) + np.eye(rank, nodes)) * np.sqrt(factors / 2)[:, None])[None]
    squared = np.diagonal(_in_frame(reflectors, aligned), axis1=1, axis2=2) ** 2
    squared = np.clip((squared.mean(0) - 1 / nodes) / (1 - 1 / nodes), 0, 1 - 1e-9)
    return reflectors, np.minimum(nodes * np.sqrt(squared) / (1 - squared), FIRMEST)[None]


def _principal_directions(standard: Float[np.ndarray, "draw coordinate"]) -> tuple[np.ndarray, np.ndarray]:
    """Directions whose variance lies outside the Marchenko-Pastur bulk, with the noise shrunk away."""
    draws, size = standard.shape
    _, values, directions = np.linalg.svd(standard, full_matrices=False)
    seen, ratio = values**2 / draws, size * DRAWS_PER_INDEPENDENT / draws
    gap = (seen + 1 - ratio) ** 2 - 4 * seen
    outside = (gap > 0) & ((seen > 1 + ratio) | (ratio < 0.7))
    spike = (seen + 1 - ratio + np.sign(seen - 1 - ratio) * np.sqrt(np.abs(gap))) / 2 - 1
    spike = np.where(outside, spike, 1)
    variance = np.where(outside, 1 + (spike - ratio / spike) / (1 + ratio / spike), 1).clip(1e-3)
    kept = np.argsort(-np.abs(np.log(variance)))[:DIRECTIONS]
    return directions[kept], np.sqrt(variance[kept]) - 1


def _fit_columns(
    flat: Float[np.ndarray, "draw rank node"], exposure: Float[np.ndarray, " node"]
) -> tuple[Float[np.ndarray, "rank node"], Float[np.ndarray, "rank node"]]:
    """The centre and scale of the positions' coordinates. Nodes observed about as often share a scale."""
    _, rank, nodes = flat.shape
    centre, scale = np.zeros((2, rank, nodes))
    kinds = np.round(3 * np.log(exposure[rank:] + 1e-9))
    for kind in np.unique(kinds):
        alike = rank + np.flatnonzero(kinds == kind)
        if not exposure[alike].any():  # the frame leaves these out, and their prior has a mean
            centre[:, alike] = flat[..., alike].mean((0, 2))[:, None]
        # Capped, because a free column's coordinates have heavy tails.
        lengths = ((flat - centre)[..., alike] ** 2).mean(-1)
        scale[:, alike] = 1e-7 + np.sqrt(np.minimum(lengths, 5 * np.median(lengths, 0)).mean(0))[:, None]
    for r in range(rank):
        scale[r, r + 1 : rank] = 1e-7 + np.sqrt(np.minimum(flat[:, r, r + 1 : rank] ** 2, 4).mean(0))
    return centre, scale


def fit_chart(problem: Problem, mode: Mode, draws: Regimes, rng: np.random.Generator) -> Any:
    """Match a chart to a few dozen posterior draws around a mode."""
    size, rank, nodes = draws.positions.shape
    start, end = mode.segment
    exposure = problem.exposure(start, end)
    reflectors, concentration = _fit_frame(mode, draws.positions, exposure > 0)
    theta, _ = _coordinates(reflectors, concentration, draws, rng)
    chart = blank_chart(problem)
    flat = theta[:, : rank * nodes].reshape(size, rank, nodes)
    chart.centre[: rank * nodes], chart.scale[: rank * nodes] = map(np.ravel, _fit_columns(flat, exposure))
    scalars = slice(rank * nodes, rank * nodes + 1 + rank)
    chart.centre[scalars], chart.scale[scalars] = theta[:, scalars].mean(0), theta[:, scalars].std(0) * 1.05
    if problem.model.student_t:
        layers = slice(scalars.stop + start, scalars.stop + end)
        guess = np.log(mode.fit.precision[start:end])
        unit = np.sqrt(2 / (float(problem.prior.nu0) + problem.count[start:end]))
        deviations = (theta[:, layers] - guess) / unit
        deviations -= (shared := deviations.mean())
        shift = _shrunken_mean(deviations)
        chart.centre[layers] = guess + unit * (shared + shift)
        chart.scale[layers] = unit * np.sqrt(((deviations - shift) ** 2).mean())
    chart.scale[scalars] = np.maximum(chart.scale[scalars], 1e-5)
    used = chart.scale > 0
    directions, stretch = _principal_directions((theta - chart.centre)[:, used] / chart.scale[used])
    if exposure.min() < 1:
        # A rarely observed node can hold an axis of the frame, and then its spread inflates every scale.
        standard = (theta - chart.centre)[:, used] / chart.scale[used]
        calm = theta.copy()
        calm[:, used] -= (standard @ directions.T * stretch / (1 + stretch)) @ directions * chart.scale[used]
        chart.scale[: rank * nodes] = _fit_columns(calm[:, : rank * nodes].reshape(flat.shape), exposure)[
            1
        ].ravel()
        directions, stretch = _principal_directions((theta - chart.centre)[:, used] / chart.scale[used])
    chart.directions[: len(stretch), used], chart.stretch[: len(stretch)] = directions, stretch
    chart = chart._replace(
        bounds=np.array(mode.segment, np.int32),
        reflectors=reflectors[0],
        concentration=concentration[0],
        level=mode.fit.by_layer[start:end].mean(),
        step=np.array(0.9),
    )
    floats: list[Any] = [np.asarray(x, problem.dtype) for x in chart[1:]]
    return Chart(chart.bounds, *floats)
