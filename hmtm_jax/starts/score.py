"""A quick approximation to a segment's log evidence, from its point fit. It only ranks segments."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from hmtm_jax.dates.segmentations import logsumexp
from hmtm_jax.devices.program import Problem
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.positions import log_position_prior
from hmtm_jax.sampler.state import switched_on
from hmtm_jax.starts.absent import observed_nodes, stiffness
from hmtm_jax.starts.effects import log_effect_prior

_LOG_STEP = 0.4  # about the posterior spread of log ψ_v in a short regime
_LOG_VARIANCES = np.arange(-7, 12, _LOG_STEP)  # of ψ_v, around its prior scale


def _log_inverse_gamma(log_value: np.ndarray, degrees: float, scale: float) -> np.ndarray:
    """The density of log x when x ~ InverseGamma(degrees/2, scale/2)."""
    rate = np.log(scale / 2) - log_value
    return degrees / 2 * rate - np.exp(rate) - gammaln(degrees / 2)


def _log_prior(
    kind: Kind,
    positions: Float[np.ndarray, "segment rank node"],
    overlap: Float[np.ndarray, "segment rank"],
    present: Bool[np.ndarray, "segment node"],
) -> Float[np.ndarray, " segment"]:
    """Of the observed rows. A free column pays no prior."""
    nodes, value = present.sum(1), np.zeros(len(positions))
    if not present.all():
        for columns, seen in zip(kind.split(positions), kind.split(present), strict=True):
            cosines = np.triu(columns @ columns.mT, 1)
            value -= stiffness(seen) * (cosines**2).sum((1, 2)) / 2
        positions = np.linalg.qr(np.nan_to_num(positions).mT)[0].mT
    if kind.two_sided:
        return value
    sums = positions.sum(-1) * np.sqrt(overlap)
    for count in np.unique(nodes):
        value[nodes == count] += log_position_prior(sums[nodes == count], count, np)
    return value + (overlap == 0).sum(1) * np.log(nodes + 1) / 2


def score_fits(
    problem: Problem, bounds: Int[np.ndarray, "segment 2"], fits: Any
) -> tuple[Float[np.ndarray, " segment"], Float[np.ndarray, "segment rank"]]:
    """Each fit's approximate log evidence, and each column's squared overlap with the truth.

    A fitted column overstates the evidence. Taking it as uniformly uncertain with squared overlap c
    keeps c² of its gain G over pure noise, at an entropy cost of -(n/2) log(1 - c) in n dimensions.
    The best c gives Laplace's Occam factor for a strong column, and zero for one that fitted noise.
    With two sides each has its own c and n, and the overlap is the root of their product.
    """
    prior = {name: float(value) for name, value in problem.prior._asdict().items()}
    time = np.arange(problem.n_layers)
    member = (bounds[:, :1] <= time) & (time < bounds[:, 1:])
    length = member.sum(1)[:, None, None]
    weight, linear, square = np.moveaxis(fits.moments.astype(float)[..., None], 1, 0)
    present = np.ones((len(bounds), problem.n_nodes), bool)
    if problem.layers.partners is not None:
        present = observed_nodes(problem.kind, member @ np.asarray(problem.layers.partners), problem.rank)
    on = switched_on(fits.rule_variance)
    # An undirected column is at both ends of its ties, and each end counts half of its dimensions.
    halves = 1 if problem.kind.two_sided else 2
    left, right = (
        (seen.sum(1) - (on.sum(1) + 1) / 2)[:, None, None] / halves for seen in problem.kind.ends(present)
    )

    mean, ratio = fits.rule_mean[..., None], weight / length * fits.rule_variance[..., None]
    misfit = (square - 2 * mean * linear + mean**2 * weight) / (1 + ratio)
    plugged_in = (square - misfit - length * np.log1p(ratio))[..., 0] / 2

    log_variance = np.log(prior["v1"] / prior["v0"]) + _LOG_VARIANCES
    ratio = weight / length * np.exp(log_variance)
    kept = ratio / (1 + ratio)
    pooled = (1 - kept) * length * kept / (1 + length * kept)
    of_noise = (kept * length + pooled - length * np.log1p(ratio) - np.log1p(length * kept)) / 2
    gain = (kept * (square - length) + pooled * (linear**2 / weight - 1)) / 2
    twice = np.maximum(2 * gain, (np.sqrt(left) + np.sqrt(right)) ** 2)
    a, b = left / twice, right / twice
    product = (1 - a - b + np.sqrt(np.maximum((1 - a - b) ** 2 - 4 * a * b, 0))) / 2
    overlap = np.sqrt(product)
    net = product * gain + (left * np.log(a / (product + a)) + right * np.log(b / (product + b))) / 2
    log_prior = _log_inverse_gamma(log_variance, prior["v0"], prior["v1"]) + np.log(_LOG_STEP)
    by_variance = of_noise + np.maximum(net, 0) + log_prior
    overlap = np.take_along_axis(overlap * (net > 0), by_variance.argmax(-1)[..., None], -1)[..., 0] * on

    informative = prior["nu0"] * member.sum(1) if problem.model.student_t else member @ problem.count
    noise = _log_inverse_gamma(np.log(fits.noise_variance.astype(float)), prior["c0"], prior["d0"])
    noise += np.log(4 * np.pi / (informative + prior["c0"])) / 2
    effects, spread = np.moveaxis(fits.effects.astype(float), 1, 0)
    noise += (
        log_effect_prior(problem.layers, problem.prior, effects) + np.log(2 * np.pi * spread**2).sum(1) / 2
    )
    positions = _log_prior(problem.kind, fits.positions, overlap, present)
    columns = (on * (logsumexp(by_variance) - plugged_in)).sum(1)
    score = np.where(member, fits.by_layer, 0).sum(1, dtype=float) + columns + noise + positions
    return np.nan_to_num(score, nan=-1e30, neginf=-1e30), overlap
