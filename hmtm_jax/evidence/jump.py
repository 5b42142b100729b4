"""The Metropolis jump of the breaks together with their regimes' parameters.

A segmentation is proposed from the atlas. Its regimes are annealed from their charts to their
posteriors, and the current regimes are annealed back. The ratio of the two weights is the acceptance
ratio, so a poor atlas costs efficiency and never correctness.
"""

from collections.abc import Iterator
from itertools import groupby, islice
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hmtm_jax.evidence.atlas import Annealer, Atlas
from hmtm_jax.evidence.charts import Regimes
from hmtm_jax.partition.segmentations import PathPrior, Segmentation, Segmentations, segments_of

POWER = 0.8  # proposals are flatter than the atlas's estimate of the posterior
INTERCEPT_DEGREES = 4


class Weights(NamedTuple):
    """log(joint density / proposal density), for the proposed state and the current one."""

    forward: Float[np.ndarray, " chain"]
    reverse: Float[np.ndarray, " chain"]  # infinite outside the atlas
    accepted: Float[np.ndarray, " chain"]


class _Side(NamedTuple):
    """One end of a jump."""

    segments: Segmentation
    charts: list[int]
    intercept: float


def regime_of(state: Any, index: int, student_t: bool) -> Regimes:
    """One regime of a state on the host. Leading axes of the state are kept."""
    noise = state.noise_variance[..., index]
    precision = (state.layer_weight if student_t else state.layer_weight[..., :0]) / noise[..., None]
    return Regimes(state.positions[..., index, :, :], noise, state.rule_variance[..., index, :], precision)


class Jumper:
    """Jumps for a batch of chains, with one prior on paths for each chain."""

    def __init__(self, annealer: Annealer, atlas: Atlas, priors: list[PathPrior], temperatures: int) -> None:
        self.annealer, self.atlas, self.priors, self.temperatures = annealer, atlas, priors, temperatures
        self.problem = annealer.problem
        table = atlas.table(POWER)
        self.proposals = {prior: Segmentations(table, prior, POWER) for prior in set(priors)}

    def __call__(
        self,
        states: Any,
        rows: np.ndarray,
        rng: np.random.Generator,
        *,
        forced: bool = False,
        opposed: bool = False,
    ) -> tuple[Any, Weights]:
        """Try one jump in each of the given rows of a batch of states. V and μ_v are left stale.

        `forced` accepts every proposal, and is for warm-up alone. An exact jump cannot leave a
        place that the atlas does not cover, however improbable that place is.

        `opposed` proposes the opposite of each chain's segmentation and not a fresh draw. That mixes
        faster, but its forward weights do not estimate the marginal likelihood.
        """
        states = type(states)(*map(np.array, states))
        chains = [type(states)(*(x[row, ...] for x in states)) for row in rows]  # views
        priors = [self.priors[row] for row in rows]
        old, current = self._identify(chains, priors, rng, forced)
        drawn = [
            s for prior, run in groupby(priors) for s in self.proposals[prior].sample(rng, len(list(run)))
        ]
        for k, (side, prior) in enumerate(zip(old, priors, strict=True)):
            if opposed and side.charts:
                drawn[k] = self.proposals[prior].opposite(side.segments, rng)
        new = self._propose(drawn, rng)
        sides = new + old
        charts = np.array([chart for side in sides for chart in side.charts])
        intercepts = np.array([side.intercept for side in sides for _ in side.charts])
        weighed = self.annealer.weigh(self.atlas, charts, intercepts, self.temperatures, rng, current)
        offsets = np.cumsum([0, *(len(side.charts) for side in sides)])
        weights = np.empty((3, len(rows)))
        for k, (chain, prior) in enumerate(zip(chains, priors, strict=True)):
            ahead, behind = (slice(offsets[j], offsets[j + 1]) for j in (k, k + len(rows)))
            forward = self._terms(new[k], weighed.log_weight[ahead], prior)
            reverse = np.full_like(forward, -np.inf if forced else np.inf)
            if old[k].charts:
                reverse = self._terms(old[k], weighed.log_weight[behind], prior)
            replaced = self._decide(new[k], old[k], forward, reverse, rng)
            self._replace(chain, new[k], Regimes(*(x[ahead] for x in weighed.regimes)), replaced, prior, rng)
            shared = self.proposals[prior].log_total - prior.log_normaliser
            weights[:, k] = forward.sum() + shared, reverse.sum() + shared, replaced.mean()
        return states, Weights(*weights)

    def _choose(self, first: list[int], log_weight: np.ndarray, rng: np.random.Generator) -> Iterator[int]:
        """One sibling of each of these charts."""
        siblings = self.atlas.siblings[first]
        choice = np.where(siblings < 0, -np.inf, log_weight + rng.gumbel(size=siblings.shape)).argmax(1)
        return iter(siblings[np.arange(len(first)), choice].tolist())

    def _propose(self, drawn: list[Segmentation], rng: np.random.Generator) -> list[_Side]:
        """Charts for these segmentations, and an intercept."""
        first = [self.atlas.by_segment[segment][0] for segments in drawn for segment in segments]
        chosen, sides = self._choose(first, POWER * self.atlas.score[self.atlas.siblings[first]], rng), []
        for segments in drawn:
            charts, intercept = list(islice(chosen, len(segments))), 0.0
            if self.problem.model.intercept:
                mean, scale = self._intercept_proposal(charts)
                intercept = mean + scale * rng.standard_t(INTERCEPT_DEGREES)
            sides.append(_Side(segments, charts, intercept))
        return sides

    def _identify(
        self, chains: list[Any], priors: list[PathPrior], rng: np.random.Generator, forced: bool
    ) -> tuple[list[_Side], Regimes | None]:
        """Each chain's segments and, if the atlas has them all, a chart drawn for each and its regimes."""
        sides = [
            _Side(segments_of(chain.ends[: prior.n_breaks], prior.n_layers), [], float(chain.intercept))
            for chain, prior in zip(chains, priors, strict=True)
        ]
        known = self.atlas.by_segment
        covered = [k for k, side in enumerate(sides) if not forced and all(s in known for s in side.segments)]
        if not covered:
            return sides, None
        parts = [
            regime_of(chains[k], m, self.problem.model.student_t)
            for k in covered
            for m in range(len(sides[k].segments))
        ]
        current = Regimes(*map(np.array, zip(*parts, strict=True)))
        first = [known[segment][0] for k in covered for segment in sides[k].segments]
        chosen = self._choose(first, self.atlas.log_shares(np.array(first), current.positions), rng)
        for k in covered:
            sides[k].charts.extend(islice(chosen, len(sides[k].segments)))
        return sides, current

    def _intercept_proposal(self, charts: list[int]) -> tuple[float, float]:
        means, deviations = self.atlas.intercept[charts].T
        lengths = np.diff(self.atlas.charts.bounds[charts])[:, 0]
        mean = np.average(means, weights=lengths)
        return mean, np.sqrt(np.average(deviations**2 + (means - mean) ** 2, weights=lengths))

    def _terms(self, side: _Side, log_weight: np.ndarray, prior: PathPrior) -> Float[np.ndarray, " regime"]:
        """Each regime's part of log(joint / proposal), up to a constant of the candidate."""
        factor = prior.log_factor(*np.array(side.segments).T)
        terms = log_weight + (1 - POWER) * factor - POWER * self.atlas.score[side.charts]
        if self.problem.model.intercept:
            from scipy import stats

            mean, deviation = float(self.problem.prior.b0), np.sqrt(float(self.problem.prior.B0))
            terms[0] += stats.norm.logpdf(side.intercept, mean, deviation)
            terms[0] -= stats.t.logpdf(
                side.intercept, INTERCEPT_DEGREES, *self._intercept_proposal(side.charts)
            )
        return terms

    def _decide(
        self, new: _Side, old: _Side, forward: np.ndarray, reverse: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Which regimes to replace. Those that change stand or fall together; the rest each on its own."""
        linked = np.array([a != b for a, b in zip(new.segments, old.segments, strict=True)])
        linked |= self.problem.model.intercept or not old.charts
        threshold = np.log(rng.random(len(linked)))
        with np.errstate(invalid="ignore"):
            change = forward - reverse
            together = change[linked].sum() > threshold[linked.argmax()]
        return np.where(linked, together, change > threshold)

    def _replace(
        self,
        chain: Any,
        side: _Side,
        regimes: Regimes,
        replaced: np.ndarray,
        prior: PathPrior,
        rng: np.random.Generator,
    ) -> None:
        """Write the accepted regimes into the chain, then draw p | S, which the jump integrated out."""
        for m in np.flatnonzero(replaced):
            start, end = side.segments[m]
            chain.positions[m], chain.noise_variance[m] = regimes.positions[m], regimes.noise_variance[m]
            chain.rule_variance[m], chain.ends[m] = regimes.rule_variance[m], end
            chain.intercept[...] = side.intercept
            if self.problem.model.student_t:
                chain.layer_weight[start:end] = regimes.precision[m, start:end] * regimes.noise_variance[m]
        lengths = np.diff(chain.ends[: prior.n_breaks], prepend=0)
        chain.stay[: prior.n_breaks] = rng.beta(prior.a + lengths - 1, prior.b + 1)
