"""The paper's approximate marginal likelihood, by Chib's method.

    log m = log p(B | θ*, U*, V*) + log p(θ*) - log p(θ* | B),    θ = (μ_u, ψ_u, μ_v, ψ_v, β, σ², P)

U and V are plugged in and never integrated out, so an extra regime costs little and this is not
`log_marginal`. Everything here is in the sampler's units, in which the layers have unit mean square.
"""

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.special import gammaln, logsumexp

from hmtm_jax.data.network import as_dense, undirected_only
from hmtm_jax.dates.segmentations import PathPrior
from hmtm_jax.devices.program import Problem, Program, stack, take
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError
from hmtm_jax.priors import mean_square
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.run.problem import make_problem
from hmtm_jax.run.sampling import sample
from hmtm_jax.sampler.chib import CHUNK, Block, Conditionals, Moments, Run, advance_runs
from hmtm_jax.sampler.prepare import make_candidate, make_state
from hmtm_jax.sampler.published import Spread
from hmtm_jax.sampler.state import Model, Prior
from hmtm_jax.settings import PAPERS_RANK

MOST_SWEEPS = 250  # kept from each chain of each reduced run, after one chunk of warm-up
POINT_DRAWS = 1000
_GRID = np.linspace(-20, 20, 161)  # standard deviations around the mode of log σ²
# The fields of `State` that a run holds from each block on.
_HELD = {
    "rule_mean": Block.RULE_VARIANCE,
    "rule_variance": Block.INTERCEPT,
    "intercept": Block.NOISE_VARIANCE,
    "noise_variance": Block.STAY,
}
_DEVIANCES: WeakKeyDictionary[Posterior, float] = WeakKeyDictionary()


class Point(NamedTuple):
    """θ*, U* and V*."""

    position_mean: Float[np.ndarray, "regime rank"]
    position_variance: Float[np.ndarray, "regime rank"]
    rule_mean: Float[np.ndarray, "regime rank"]
    rule_variance: Float[np.ndarray, "regime rank"]
    intercept: float
    noise_variance: Float[np.ndarray, " regime"]
    stay: Float[np.ndarray, " break"]
    positions: Float[np.ndarray, "regime rank node"]
    rules: Float[np.ndarray, "rank time"]


class Terms(NamedTuple):
    """The parts of one candidate's log m. A block that the model lacks has zeros."""

    point: Point
    log_likelihood: float  # in the units of the data
    log_prior: Float[np.ndarray, " block"]
    log_posterior: Float[np.ndarray, " block"]

    @property
    def deviance(self) -> float:
        return float(-2 * (self.log_likelihood + self.log_prior.sum() - self.log_posterior.sum()))


def chib_deviance(fits: list[Posterior]) -> list[float]:
    """-2 log m for each fit of one result. The reduced runs are made once."""
    if not all(fit in _DEVIANCES for fit in fits):
        _DEVIANCES.update(zip(fits, (terms.deviance for terms in chib_terms(fits)), strict=True))
    return [_DEVIANCES[fit] for fit in fits]


def chib_terms(fits: list[Posterior]) -> list[Terms]:
    """The terms for each fit of one result. All the reduced runs of all the fits advance as one batch."""
    undirected_only(fits[0].network, "Chib's estimate")
    network, settings = as_dense(fits[0].network, "Chib's estimate"), fits[0].settings
    if settings.rank == "auto" and fits[0].scan is None:
        raise InputError("Chib's estimate needs one rank for all regimes. Fit again with a number for rank.")
    if settings.rank == "auto":  # the estimate needs one rank for all regimes
        settings = replace(settings, rank=PAPERS_RANK, anchored=False)
    scan = fits[0].scan
    paper_like = settings == fits[0].settings and not (settings.anchored or fits[0].network.sparse)
    if scan and not (paper_like and all(fit.draws.rule_variance.all() for fit in fits)):
        # It is an estimate for the paper's model, in which no dimension is switched off.
        settings = replace(settings, breaks=tuple(fit.n_breaks for fit in fits), anchored=False)
        dates = {fit.n_breaks: tuple(fit.break_index) for fit in fits}
        again = sample(network, settings, dates, every_column=True)
        fits = [
            Posterior(network, again.layers, settings, *again.found[k], scan=scan) for k in settings.breaks
        ]
    layers = fits[0].stack
    scale = float(np.sqrt(mean_square(layers)))
    problem = make_problem(layers, scale, settings, None)
    estimators = [Estimator(fit, problem.prior, problem.model, scale) for fit in fits]
    regimes = max(fit.n_breaks for fit in fits) + 1
    runs = stack([run for estimator in estimators for run in estimator.start_runs(regimes)])
    constraint = settings.constraint if settings.sampler == "published" else None
    found = _run(problem, runs, constraint, min(settings.draws, MOST_SWEEPS))
    terms = []
    for estimator in estimators:
        own = runs.candidate.n_breaks == estimator.fit.n_breaks
        terms.append(estimator.terms({b: take(found, own & (runs.block == b)) for b in estimator.blocks}))
    return terms


def _run(problem: Problem, runs: Any, constraint: str | None, sweeps: int) -> Conditionals:
    """The conditionals as run by sweep, for at least this many sweeps."""
    width = problem.placement.width(len(runs.block), runs.state.ends.shape[1] * problem.regime_bytes())
    program = Program(advance_runs, problem, np.int32(0), take(runs, 0), width, (constraint,))
    chunks = []
    for first in range(0, CHUNK + sweeps, CHUNK):
        runs, chunk = program(np.int32(first), runs)
        chunks.append(chunk)
    return jax.tree.map(lambda *x: np.concatenate(x, 1, dtype=float), *chunks[1:])


class Estimator:
    """Chib's estimate for one fit.

    The point is the posterior mean given the most probable breaks. A mean over segmentations would
    blend different regimes into a point that fits none of them.
    """

    def __init__(self, fit: Posterior, prior: Prior, model: Model, scale: float) -> None:
        self.fit, self.model, self.scale = fit, model, scale
        self.prior: Any = jax.tree.map(float, prior)
        self.stay_prior = fit.settings.priors.stay(len(fit.stack), fit.n_breaks + 1)
        self.blocks = [b for b in list(Block)[1:] if model.intercept or b != Block.INTERCEPT]
        self.draws = _state_fields(fit.draws.sample(POINT_DRAWS, fit.break_index), scale)
        means = {name: x.mean(0) for name, x in self.draws.items() if name != "layer_weight"}
        means |= _unit_length_means(self.draws["positions"], self.draws["rules"], fit.break_index)
        moments: Any = _position_moments(self.draws["positions"])  # the draws do not keep μ_u and ψ_u
        variance = (self.prior.u1 + moments.squares) / (self.prior.u0 + moments.n - 2)
        self.point = Point(moments.centre.mean(0), variance.mean(0), **means)

    def start_runs(self, regimes: int) -> list[Run]:
        """For every block but the first, chains that start at stored draws with the held values put in."""
        fit, settings, times = self.fit, self.fit.settings, len(self.fit.stack)
        candidate = make_candidate(settings.priors, times, fit.n_breaks)
        padded = np.minimum(np.arange(regimes), fit.n_breaks)
        spread: Any = self.point.position_mean[padded], self.point.position_variance[padded]
        picks = np.linspace(0, len(self.draws["rules"]) - 1, settings.chains).astype(int)
        runs = []
        for block in self.blocks:
            for chain, pick in enumerate(picks):
                fields = {name: x[pick] for name, x in self.draws.items()}
                fields |= {name: getattr(self.point, name) for name, since in _HELD.items() if block >= since}
                fields["stay"] = np.append(fields["stay"], 1)
                for name in ("positions", "rule_mean", "rule_variance", "noise_variance", "stay"):
                    fields[name] = fields[name][padded]
                entropy = np.random.SeedSequence([settings.seed, 3, fit.n_breaks, int(block), chain])
                identity: Any = entropy.generate_state(2), candidate, np.int32(block)
                state = make_state(breaks=fit.break_index, n_layers=times, **fields)
                runs.append(Run._make([*identity, state, Spread(*spread)]))
        return runs

    def terms(self, found: dict[Block, Conditionals]) -> Terms:
        """Average each block's conditional density over its run. The first block's run is the fit itself."""
        stored = _position_moments(self.fit.draws.sample(4 * POINT_DRAWS).positions[0].mT)
        first = self._position_spread(stored)[0]
        ordinates = np.zeros(len(Block))
        ordinates[Block.POSITION_MEAN] = logsumexp(first) - np.log(first.size)
        for block, conditionals in found.items():
            given = self._without_padding(conditionals)
            density = self._log_conditional(block, given)
            weight = np.zeros_like(density)
            if self.fit.settings.sampler == "exact":  # see `reduced_sweep`
                weight += sum(self._position_spread(given.positions)[:block])
            ordinates[block] = logsumexp(density + weight) - logsumexp(weight)
        return Terms(self.point, self._log_likelihood(), self._log_prior(), ordinates)

    def _without_padding(self, conditionals: Conditionals) -> Conditionals:
        def flatten(x: np.ndarray) -> np.ndarray:
            x = x.reshape(-1, *x.shape[2:])
            return x[:, : self.fit.n_breaks + 1] if x.ndim > 1 else x

        return jax.tree.map(flatten, conditionals)

    def _position_spread(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        point, prior = self.point, self.prior
        return _log_spread(point.position_mean, point.position_variance, moments, prior.u0, prior.u1)

    def _rule_spread(self, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        point, prior = self.point, self.prior
        return _log_spread(point.rule_mean, point.rule_variance, moments, prior.v0, prior.v1)

    def _log_conditional(self, block: Block, given: Any) -> Float[np.ndarray, " draw"]:
        """The block's density at the point, given each draw of the rest."""
        point, prior, length = self.point, self.prior, given.rules.n[..., 0]
        if block <= Block.POSITION_VARIANCE:
            return self._position_spread(given.positions)[block]
        if block <= Block.RULE_VARIANCE:
            return self._rule_spread(given.rules)[block - Block.RULE_MEAN]
        if block == Block.INTERCEPT:
            return stats.norm.logpdf(point.intercept, given.intercept_mean, np.sqrt(given.intercept_variance))
        if block == Block.STAY:
            a, b = self.stay_prior
            return stats.beta.logpdf(_inside(point.stay), a + length[:, :-1] - 1, b + 1).sum(1)
        if self.model.student_t:
            return log_noise_level(point.noise_variance, length, given.precision, prior).sum(1)
        shape, scale = (prior.c0 + given.dyads) / 2, (prior.d0 + given.residual_squares) / 2
        return stats.invgamma.logpdf(point.noise_variance, shape, scale=scale).sum(1)

    def _log_prior(self) -> Float[np.ndarray, " block"]:
        point, prior = self.point, self.prior
        zero: Any = np.zeros_like(point.rule_mean)
        nothing = Moments(zero, zero, zero)
        intercept = stats.norm.logpdf(point.intercept, prior.b0, np.sqrt(prior.B0))
        return np.array(
            [
                *self._position_spread(nothing),
                *self._rule_spread(nothing),
                intercept if self.model.intercept else 0,
                stats.invgamma.logpdf(point.noise_variance, prior.c0 / 2, scale=prior.d0 / 2).sum(),
                stats.beta.logpdf(_inside(point.stay), *self.stay_prior).sum(),
            ]
        )

    def _log_likelihood(self) -> float:
        """With γ integrated out and S summed out, under the prior normalised over the allowed paths."""
        point, prior, layers = self.point, self.prior, self.fit.stack.dense()
        count, squares = _residual_squares(point, layers, self.scale)
        variance = point.noise_variance[:, None]
        misfit = -squares / variance / 2
        if self.model.student_t:
            shape = (prior.nu0 + count) / 2
            misfit = gammaln(shape) - shape * np.log(prior.nu1 / 2 - misfit)
            misfit += prior.nu0 / 2 * np.log(prior.nu1 / 2) - gammaln(prior.nu0 / 2)
        by_layer = misfit - count / 2 * np.log(2 * np.pi * variance * self.scale**2)
        paths = PathPrior(len(layers), self.fit.n_breaks, self.model.min_length, *self.stay_prior)
        return sum_paths(by_layer, _inside(point.stay), self.model.min_length) - paths.log_normaliser


def _state_fields(draws: Draws, scale: float) -> dict[str, np.ndarray]:
    """One chain of draws as fields of `State`, each with a leading axis of draws."""
    fields = {
        "positions": draws.positions.mT,
        "rules": draws.rules.mT / scale,
        "rule_mean": draws.rule_mean / scale,
        "rule_variance": draws.rule_variance / scale**2,
        "noise_variance": draws.noise_variance / scale**2,
        "stay": draws.stay,
        "intercept": np.zeros(draws.acceptance.shape) if draws.intercept is None else draws.intercept / scale,
        "layer_weight": draws.layer_weight,
    }
    return {name: x[0].astype(float) for name, x in fields.items() if x is not None}


def _unit_length_means(
    positions: Float[np.ndarray, "draw regime rank node"],
    rules: Float[np.ndarray, "draw rank time"],
    breaks: list[int],
) -> dict[str, np.ndarray]:
    """U* and V*, with each column's length moved into its rule first, since unconstrained lengths drift."""
    length = np.linalg.norm(positions, axis=-1)
    regime = np.searchsorted(breaks, np.arange(rules.shape[-1]), "right")
    return {
        "positions": (positions / length[..., None]).mean(0),
        "rules": (rules * length[:, regime].mT ** 2).mean(0),
    }


def _inside(stay: Float[np.ndarray, " break"]) -> Float[np.ndarray, " break"]:
    """A float32 draw can round to 0 or 1, where the Beta densities have no logarithm."""
    return np.clip(stay, 1e-12, 1 - 1e-12)


def _position_moments(positions: Float[np.ndarray, "draw regime rank node"]) -> Moments:
    return Moments.of(positions, np.ones((1, positions.shape[-1])))


def _log_spread(
    mean: Float[np.ndarray, "regime rank"],
    variance: Float[np.ndarray, "regime rank"],
    moments: Moments,
    degrees: float,
    scale: float,
) -> tuple[Float[np.ndarray, "*draw"], Float[np.ndarray, "*draw"]]:
    """log p(μ | values), which is Student's t, and log p(ψ | μ, values), over all regimes and columns."""
    width = np.sqrt((scale + moments.squares) / ((degrees + moments.n) * (moments.n + 1)))
    shape, spread = moments.variance_given(mean, degrees, scale)
    return (
        stats.t.logpdf(mean, degrees + moments.n, moments.centre, width).sum((-2, -1)),
        stats.invgamma.logpdf(variance, shape, scale=spread).sum((-2, -1)),
    )


def log_noise_level(
    variance: Float[np.ndarray, " regime"],
    length: Float[np.ndarray, "draw regime"],
    precision: Float[np.ndarray, "draw regime"],
    prior: Any,
) -> Float[np.ndarray, "draw regime"]:
    """log p(σ² | each layer's precision) under Student-t errors; see `draw_noise_level`.

    Given γ in place of the precisions, the density would be too narrow to average. The constant
    is a Bessel function that overflows for long regimes, so it is found by quadrature.
    """
    k, rising, falling = (prior.nu0 * length - prior.c0) / 2, prior.nu1 * precision / 2, prior.d0 / 2
    curvature = np.sqrt(k**2 + 4 * rising * falling)
    wide = np.abs(k) + curvature
    mode = np.log(np.where(k > 0, wide / (2 * rising), 2 * falling / wide))
    deviation = np.minimum(curvature**-0.5, 2)

    def log_kernel(y: np.ndarray) -> np.ndarray:
        return k * y - rising * np.exp(y) - falling * np.exp(-y)

    total = logsumexp(log_kernel(mode + deviation * _GRID[:, None, None]), 0)
    return log_kernel(np.log(variance)) - total - np.log(deviation * (_GRID[1] - _GRID[0]) * variance)


def _residual_squares(
    point: Point, layers: Float[np.ndarray, "time node node"], scale: float
) -> tuple[Float[np.ndarray, " time"], Float[np.ndarray, "regime time"]]:
    """D_t, and RSS_t under every regime's positions."""
    first, second = np.triu_indices(layers.shape[1], 1)
    count, squares = np.empty(len(layers)), np.empty((len(point.positions), len(layers)))
    for regime, positions in enumerate(point.positions):
        pairs = positions[:, first] * positions[:, second]
        for t, layer in enumerate(layers):
            residuals = (
                layer[first, second].astype(float) / scale - point.intercept - point.rules[:, t] @ pairs
            )
            count[t], squares[regime, t] = np.count_nonzero(~np.isnan(residuals)), np.nansum(residuals**2)
    return count, squares


def sum_paths(
    log_likelihood: Float[np.ndarray, "regime time"], stay: Float[np.ndarray, " break"], min_length: int
) -> float:
    """log Σ_S p(S | P) p(B | S), over the paths that spend at least `min_length` layers in every regime."""
    times = log_likelihood.shape[1]
    reach = np.where(np.arange(times + 1) == 0, 0.0, -np.inf)  # by the number of layers behind
    for by_layer, p in zip(log_likelihood, [*stay, None], strict=True):
        log_stay, log_odds = (0, 0) if p is None else (np.log(p), np.log1p(-p) - np.log(p))
        total = np.pad(np.cumsum(by_layer + log_stay), (1, 0))
        entered = np.logaddexp.accumulate(reach - total)[:-min_length]
        reach = total + log_odds + np.pad(entered, (min_length, 0), constant_values=-np.inf)
    return float(reach[-1])
