"""An anchored chain's prior and first state, from the patterns that last. It needs no point fit."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hmtm_jax.correction.lasting import Lasting
from hmtm_jax.devices.program import Problem
from hmtm_jax.sampler.prepare import make_state
from hmtm_jax.sampler.state import OFF, State
from hmtm_jax.starts.modes import orthonormal


def anchored_start(
    problem: Problem,
    regimes: Sequence[Lasting],
    passing: Float[np.ndarray, " time"],
    scale: float,
    size: int,
    rng: np.random.Generator,
) -> tuple[State, Float[np.ndarray, "regime rank node"]]:
    """The state and `Target.anchors`, padded to `size` regimes. The sampler's layers were divided by `scale`.

    Each column starts as far from its pattern as a draw would lie. In many dimensions the mode is far from
    every draw, and steps from it would be refused until they were tiny.
    """
    kind, prior, rank = problem.kind, problem.prior, problem.rank
    ends = np.cumsum([len(regime.layers) for regime in regimes])
    positions, anchors = (
        rng.normal(size=(size, rank, problem.n_nodes)),
        np.zeros((size, rank, problem.n_nodes)),
    )
    rules, mean, variance = (
        np.zeros((rank, problem.n_layers)),
        np.zeros((size, rank)),
        np.full((size, rank), OFF),
    )
    noise, coefficients = np.ones(size), np.zeros((size, len(problem.covariates)))
    for m, (regime, end) in enumerate(zip(regimes, ends, strict=True)):
        on, span = min(regime.rank, rank), slice(end - len(regime.layers), end)
        patterns = np.concatenate([regime.rows, regime.columns][: len(kind.sides)]).T[:on]
        rules[:on, span] = own = regime.weights.T[:on] / scale
        mean[m, :on] = own.mean(1)
        variance[m, :on] = (prior.v1 + (own**2).sum(1)) / (prior.v0 + own.shape[1])
        noise[m] = regime.noise_variance / scale**2 or 1.0
        coefficients[m] = regime.coefficients * [unit for _, unit in problem.covariates] / scale
        told = (own**2).sum(1, keepdims=True) / noise[m]
        # Noise pulls too, with the square of its edge, which a faint pattern cannot match by itself.
        firmness = passing[span].sum() / scale**2 / noise[m] + np.maximum(4 * problem.n_nodes - told, 0)
        anchors[m, :on] = firmness * patterns
        precision = told + firmness + problem.n_nodes
        positions[m, :on] = patterns + positions[m, :on] / np.sqrt(precision)
    state = make_state(
        kind.each(orthonormal, positions),
        ends[:-1].tolist(),
        problem.n_layers,
        rules=rules,
        rule_mean=mean,
        rule_variance=variance,
        noise_variance=noise,
        reciprocity=np.zeros(size) if kind.directed else None,
        coefficients=coefficients if problem.covariates else None,
    )
    return state, anchors.astype(problem.dtype)
