"""Building the atlas: pilot runs give the charts, and trial annealing runs score and tune them."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hmtm_jax.devices.program import stack, take
from hmtm_jax.evidence.atlas import Annealer, Atlas
from hmtm_jax.evidence.charts import Regimes, fit_chart, log_constant
from hmtm_jax.evidence.jump import regime_of
from hmtm_jax.partition.segmentations import Segmentation, Segmentations, Table, logsumexp
from hmtm_jax.search.explore import Search
from hmtm_jax.search.library import Mode

SHORTLIST = 40  # segmentations per contender and round
ROUNDS = 3
PILOT_SWEEPS = 60
TRIALS = 6
LOST_BY = 8.0
SETTLED = 0.98  # a segmentation this probable leaves the jumps little to weigh
MISSING = 0.03  # the share of a contender's mass that may lie outside the atlas
FEWEST_TEMPERATURES, MOST_TEMPERATURES = 4, 32
SCATTERED = 30.0  # the log-weight variance beyond which the search's score is the better guess
SHARP = 0.95  # the squared overlap of a mode's weakest column
SPREADS = (1.5, 4.0, 12.0)  # the log-weight variance allowed when torn, in a close race, and otherwise

# Runs chains with their breaks held: (modes of each chain's regimes, sweeps) -> states, chain by draw.
Pilot = Callable[[list[list[Mode]], int], Any]


class Plan(NamedTuple):
    """How hard the jumps must work."""

    temperatures: int
    leading: list[bool]  # for each candidate: no other clearly beats it
    torn: list[bool]  # it is a contender, with more than one likely segmentation or mode


class Survey:
    """Grows an atlas until it covers every contender's likely segmentations."""

    def __init__(self, search: Search, annealer: Annealer, pilot: Pilot, pilot_width: int) -> None:
        self.search, self.annealer, self.pilot, self.pilot_width = search, annealer, pilot, pilot_width
        self.problem, self.rng, self.priors = annealer.problem, search.library.rng, search.priors
        self._entries: list[tuple[Any, np.ndarray]] = []
        self._modes: list[Mode] = []

    def run(self, wanted: list[Segmentation]) -> tuple[Atlas, Plan]:
        """Chart these segmentations, then whatever proves to be missing."""
        atlas = self._extend(None, wanted, FEWEST_TEMPERATURES)
        for _ in range(ROUNDS - 1):
            if not (wanted := self._missing(atlas)):
                break
            self.search.polish([s for segments in wanted for s in segments if s not in atlas.by_segment])
            atlas = self._extend(atlas, wanted, FEWEST_TEMPERATURES)
        return self._tune(atlas)

    def _extend(self, atlas: Atlas | None, wanted: list[Segmentation], temperatures: int) -> Atlas:
        """Add a chart for every mode of every new segment."""
        modes = self.search.library.modes
        known = set() if atlas is None else set(atlas.by_segment)
        runs, covered = [], set(known)
        for segments in wanted:
            depth = max((len(modes[s]) for s in segments if s not in covered), default=0)
            runs += [[modes[s][k % len(modes[s])] for s in segments] for k in range(depth)]
            covered.update(segments)
        runs += [
            runs[k % len(runs)] for k in range(-len(runs) % self.pilot_width)
        ]  # spare chains cost nothing
        states = self.pilot(runs, PILOT_SWEEPS * min(self.search.effort, 4))

        draws: dict[int, list[tuple[Mode, Regimes, np.ndarray]]] = defaultdict(list)
        for row, run in enumerate(runs):
            state = take(states, row)
            for index, mode in enumerate(run):
                if mode.segment not in known:
                    draws[id(mode)].append(
                        (mode, regime_of(state, index, self.problem.model.student_t), state.intercept)
                    )
        for parts in draws.values():
            found, regimes, intercepts = zip(*parts[:4], strict=True)
            pooled, intercept = (
                Regimes(*map(np.concatenate, zip(*regimes, strict=True))),
                np.concatenate(intercepts),
            )
            self._modes.append(found[0])
            chart = fit_chart(self.problem, found[0], pooled, self.rng)
            self._entries.append(
                (chart, np.array([log_constant(chart), intercept.mean(), intercept.std() + 1e-9]))
            )

        charts, facts = stack(self._entries)
        grown = Atlas(charts, facts[:, 0], np.zeros(len(facts)), np.zeros(len(facts)), facts[:, 1:])
        old = 0 if atlas is None else len(atlas.score)
        if atlas is not None:
            grown.score[:old], grown.spread[:old], grown.charts.step[:old] = (
                atlas.score,
                atlas.spread,
                atlas.charts.step,
            )
        return self._calibrate(grown, np.arange(old, len(facts)), temperatures, TRIALS)

    def _calibrate(self, atlas: Atlas, charts: np.ndarray, temperatures: int, trials: int) -> Atlas:
        """Estimate these charts' evidence from forward runs, and shorten steps that are often refused."""
        repeated = np.repeat(charts, trials)
        weighed = self.annealer.weigh(atlas, repeated, atlas.intercept[repeated, 0], temperatures, self.rng)
        weights = np.maximum(weighed.log_weight.reshape(-1, trials), -1e30)
        score, spread, step = atlas.score.copy(), atlas.spread.copy(), atlas.charts.step.copy()
        score[charts] = logsumexp(weights) - np.log(trials)
        # Very low weights waste a proposal but hold no chain back, so only the upper half counts.
        weights -= weighed.log_share.reshape(-1, trials)
        median, high = np.quantile(weights, [0.5, 0.85], axis=1)
        spread[charts] = np.maximum((high - median) ** 2, 2 * (logsumexp(weights) - np.log(trials) - median))
        if self.problem.layers.partners is not None:
            # Absences can bend the posterior out of a chart's reach. Its weights then fall far short.
            rough = np.array([mode.score for mode in self._modes])
            score = np.where(spread > SCATTERED, np.maximum(score, rough), score)
        acceptance = weighed.acceptance.reshape(-1, trials).mean(1)
        step[charts] = np.minimum(step[charts] * np.exp(1.5 * (acceptance - 0.8)), 1.2)
        return replace(atlas, charts=atlas.charts._replace(step=step), score=score, spread=spread)

    def _posteriors(self, atlas: Atlas) -> tuple[list[Segmentations], list[bool]]:
        table = atlas.table()
        posteriors = [Segmentations(table, prior) for prior in self.priors]
        return posteriors, self.search.contenders(posteriors, LOST_BY)

    def _missing(self, atlas: Atlas) -> list[Segmentation]:
        """Likely segmentations with an uncharted segment, by search scores that the atlas corrects."""
        known, rough = atlas.scores(), self.search.library.scores()
        segments = np.array(list(known))
        errors = np.array([known[s] - rough[s] for s in known])
        nearest = np.argsort(np.abs(np.array(list(rough))[:, None] - segments).sum(-1), 1)[:, :3]
        scores = {
            s: score + errors[near].mean() for (s, score), near in zip(rough.items(), nearest, strict=True)
        } | known
        table = Table.of(scores)
        lacking = {
            posterior.prior.n_breaks
            for posterior, contending in zip(*self._posteriors(atlas), strict=True)
            if contending and Segmentations(table, posterior.prior).log_total - posterior.log_total > MISSING
        }
        shortlist = self.search.shortlist(scores, SHORTLIST, set(known)) if lacking else []
        return [segments for segments in shortlist if len(segments) - 1 in lacking]

    def _usage(self, atlas: Atlas, posterior: Segmentations) -> np.ndarray:
        """The probability that each chart is in use."""
        cuts = np.searchsorted(posterior.cuts, atlas.charts.bounds)
        scores = atlas.scores()
        within = atlas.score - [scores[start, end] for start, end in atlas.charts.bounds.tolist()]
        return posterior.segment_probability()[tuple(cuts.T)] * np.exp(within)

    def _torn(self, posterior: Segmentations, usage: np.ndarray, leading: bool) -> bool:
        """Whether jumps must share the mass out: among segmentations, or modes too sharp for hops."""
        sharp = self.search.effort > 1 or np.array([mode.overlap.min() for mode in self._modes]) > SHARP
        shared = leading and (usage * (1 - usage) * sharp).max() > SETTLED * (1 - SETTLED)
        return bool(shared or np.exp(posterior.log_probability(posterior.best())) < SETTLED)

    def _tune(self, atlas: Atlas) -> tuple[Atlas, Plan]:
        """Double the temperatures until the weights vary little enough for what is at stake."""
        temperatures = FEWEST_TEMPERATURES
        posteriors, contending = self._posteriors(atlas)
        usage = np.array([self._usage(atlas, posterior) for posterior in posteriors])
        while True:
            busy = np.flatnonzero(usage[contending].max(0) > 0.002)
            atlas = self._calibrate(atlas, busy, temperatures, 4 * TRIALS if len(busy) < 32 else 2 * TRIALS)
            posteriors, contending = self._posteriors(atlas)
            usage = np.array([self._usage(atlas, posterior) for posterior in posteriors])
            evidence = np.array([posterior.log_evidence for posterior in posteriors])
            close = evidence > evidence.max() - LOST_BY
            torn = np.array(list(map(self._torn, posteriors, usage, close))) & contending
            allowed = np.select([torn, close & (close.sum() > 1), contending], SPREADS, np.inf)
            if (usage @ atlas.spread <= allowed).all() or temperatures >= MOST_TEMPERATURES:
                return atlas, Plan(temperatures, close.tolist(), torn.tolist())
            temperatures *= 2
