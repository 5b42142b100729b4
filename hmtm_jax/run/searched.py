"""A run in which the model decides the dates: search, roam, fill the table, then sweep and jump."""

from collections import Counter
from functools import cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np

from hmtm_jax.dates.segmentations import Segmentations, Table, segments_of
from hmtm_jax.devices.program import Problem, stack, take
from hmtm_jax.draws.record import Evidence
from hmtm_jax.evidence.survey import contending, hopes, posteriors, sharpen, survey, usage
from hmtm_jax.evidence.table import FEWEST_STEPS, RUNS, Annealer, EvidenceTable
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Plan, Progress
from hmtm_jax.run.jump import Jumper
from hmtm_jax.run.marginal import mean_and_error, refit_visited
from hmtm_jax.sampler.exact import sweep
from hmtm_jax.sampler.state import switched_on
from hmtm_jax.settings import Settings
from hmtm_jax.starts.fits import FULL_STEPS, MARGIN, QUICK_STEPS, Fits
from hmtm_jax.starts.modes import Mode
from hmtm_jax.starts.peaks import find_peaks
from hmtm_jax.starts.search import FEW_NODES, search

SEARCHES = 4  # at most; they stop once two have reached the best dates of every contender
LONGEST_ROAM = 100  # sweeps, in which a chain reaches the nearest mode
JUMP_EVERY = 50  # draws, for a candidate with one likely mode: its jumps only free a stuck chain
SETTLED = 0.98  # a mode this probable leaves the jumps too little to weigh
SPREAD = 1.5  # the variance of a proposal's log weight at which two jumps in five are accepted


class SearchedDates(Engine):
    """The chains sample the model's own posterior, dates included."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        # With few nodes a torn candidate jumps at every draw, and most of a larger store would go back empty.
        between = JUMP_EVERY // (5 if problem.n_nodes < FEW_NODES else 2)
        super().__init__(problem, settings, Sweeper(problem, settings, sweep, between=between))
        self.annealer, self.paths = Annealer(problem), list(self.priors.values())
        self.roam = min(settings.warmup // 4, LONGEST_ROAM)
        self._jumper: Jumper | None = None

    def _heights(self, fits: Fits) -> np.ndarray:
        """The rough log posterior of each candidate's best dates."""
        return np.array(
            [p.log_evidence + p.log_probability(p.best()) for p in posteriors(fits.scores(), self.paths)]
        )

    @cached_property
    def _searches(self) -> list[Fits]:
        searches: list[Fits] = []
        while len(searches) < 2 or (
            len(searches) < SEARCHES and self._gaps(searches, searches).max() > MARGIN
        ):
            searches.append(Fits(self.problem, self.rng(0, len(searches))))
            search(searches[-1], self.paths)
        return searches

    def _gaps(self, searches: list[Fits], known: list[Fits]) -> np.ndarray:
        """For each contender, how far the second-best search stayed below the best that is known."""
        second = np.sort(list(map(self._heights, searches)), 0)[-2]
        best = np.max(list(map(self._heights, known)), 0)
        return np.where(best > np.maximum.accumulate(best) - MARGIN, best - second, 0)

    def begin(self) -> Progress:
        """Two chains of each candidate start at two searches' best dates, and the others at random ones."""
        chains, rng = [], self.rng(1)
        for k, prior in self.priors.items():
            for chain in range(self.settings.chains):
                fits = self._searches[chain % 2]
                best = Segmentations(Table.of(fits.scores()), prior).best()
                segments = self.given_start(k, chain) or (best if chain < 2 else prior.uniform_draw(rng))
                own = Fits(self.problem, rng)
                own.add(fits.modes[s][0] for s in segments if s in fits.modes)
                own.fit([(s, "spectral") for s in segments if s not in fits.modes], QUICK_STEPS)
                chains.append(self.sweeper.start([own.modes[s][0] for s in segments], own.intercept, chain))
        return Progress(0, stack(chains))

    def resumable(self, progress: Progress) -> bool:
        return progress.plan is not None

    def thinned_for(self, progress: Progress) -> list[int]:
        """A torn candidate mixes by its jumps, whatever the thinning."""
        assert progress.plan is not None
        return [k for k in progress.plan.leading if k not in progress.plan.torn or progress.plan.period > 1]

    def step(self, progress: Progress, until: int | None = None) -> Progress:
        """Do whatever is due at this sweep, then sweep on to the next thing that is."""
        if progress.sweeps < self.roam:
            return super().step(progress, self.roam)
        if progress.plan is None:
            progress = self._survey(progress)
        assert progress.plan is not None
        done, chains = progress.sweeps - self.settings.warmup, self.settings.chains
        seldom, often = JUMP_EVERY * self.store.thin, progress.plan.period * self.store.thin
        everyone = progress.sweeps == self.roam or (done >= 0 and done % seldom == 0)
        torn = progress.plan.torn if done >= 0 else []
        if jumping := list(self.priors) if everyone else torn if done % often == 0 else []:
            self._jumper = self._jumper or Jumper(self._table(progress), self.paths, progress.plan.steps)
            which = np.flatnonzero(np.isin(progress.chains.candidate.n_breaks, jumping))
            state, replaced = self._jumper(progress.chains, which, self.rng(3, progress.sweeps), not everyone)
            jumps = np.array(progress.jumps)
            jumps[:, which // chains, which % chains] += replaced, np.ones(len(which))
            progress = progress._replace(chains=progress.chains._replace(state=state), jumps=jumps)
        wait = min(period - done % period for period in ([seldom, often] if torn else [seldom]))
        return super().step(progress, progress.sweeps + wait)

    def _table(self, progress: Progress) -> EvidenceTable:
        return EvidenceTable(self.annealer, self.rng(4), jax.tree.map(np.array, progress.table))

    def _survey(self, progress: Progress) -> Progress:
        """Fill the table from all that the searches and the chains have found, and plan the jumps."""
        chains, fits = progress.chains, Fits.pooled(self._searches, self.rng(2))
        if self.settings.intercept:
            fits = fits.given(
                float(np.median(chains.state.intercept[self.rows(self.settings.breaks[-1])])), fits.modes
            )
        pairs = zip(chains.state.ends, chains.candidate.n_breaks, chains.state.positions, strict=True)
        starts = [
            list(zip(segments_of(ends[:k], self.problem.n_layers), u, strict=False)) for ends, k, u in pairs
        ]
        fitted = iter(fits.fit([start for chain in starts for start in chain], FULL_STEPS))
        reached = [list(islice(fitted, len(chain))) for chain in starts]
        table = EvidenceTable(self.annealer, fits.rng)
        gaps = self._gaps(self._searches, self._searches if self.settings.intercept else [fits])
        survey(fits, table, self.paths)
        plan = self._plan(table, gaps)
        if progress.sweeps < self.settings.warmup:
            chains = self._lift(chains, reached, fits, table, plan)
        jumps = np.zeros((2, len(self.priors), self.settings.chains))
        return Progress(progress.sweeps, chains, table.entries, plan, jumps)

    def _lift(
        self, chains: Any, reached: list[list[Mode]], fits: Fits, table: EvidenceTable, plan: Plan
    ) -> Any:
        """Give the chains their peaks, and restart at the best dates those at clearly worse modes.

        No exact jump would free them, since the table has no chart of such a place. The same goes for
        a chain that has brought its ranks along from other dates.
        """
        scores, chains = hopes(fits, table), jax.tree.map(np.array, chains)
        best = {found.prior.n_breaks: found.best() for found in posteriors(table.scores(), self.paths)}
        peaks = find_peaks(fits, sorted({segment for k in plan.leading for segment in best[k]}))

        def height(modes: list[Mode]) -> float:
            value = self.priors[len(modes) - 1].log_probability(tuple(mode.segment for mode in modes))
            return value + sum(scores[m.segment] + m.score - fits.modes[m.segment][0].score for m in modes)

        for index, own in enumerate(reached):
            modes = [fits.modes[segment][0] for segment in best[len(own) - 1]]
            fresh = self.sweeper.start(modes, fits.intercept, index % self.settings.chains, peaks)
            ranks = switched_on(chains.state.rule_variance[index, : len(own)]).sum(1).tolist()
            if height(own) >= height(modes) - MARGIN and ranks == [mode.rank for mode in own]:
                fresh = take(chains, index)._replace(peaks=fresh.peaks)
            for array, value in zip(jax.tree.leaves(chains), jax.tree.leaves(fresh), strict=True):
                array[index] = value
        return chains

    def _plan(self, table: EvidenceTable, gaps: np.ndarray) -> Plan:
        entries, scores = table.entries, table.scores()
        found = posteriors(scores, self.paths)
        top, segments = max(p.log_evidence for p in found), table.segments()
        within = np.exp(entries.log_evidence - [scores[segment] for segment in segments])
        leading = [p.prior.n_breaks for p in found if p.log_evidence > top - MARGIN]
        torn, steps = [], FEWEST_STEPS
        for posterior in contending(found, self.problem):
            share = np.array(list(map(usage([posterior], segments).__getitem__, segments)))
            # Beyond a few nodes, a segment's likely modes differ in a weak column, which hops can move.
            mixed = self.problem.n_nodes < FEW_NODES and posterior.prior.n_breaks in leading
            chances = share * within if mixed else share
            if (chances * (1 - chances)).max() > SETTLED * (1 - SETTLED):
                torn.append(posterior.prior.n_breaks)
                # A log weight's variance is 2 RUNS times the estimate's, and falls in step with the steps.
                steps = max(steps, (share * within) @ (2 * RUNS * entries.error**2 * entries.steps) / SPREAD)
        if self.problem.n_nodes < FEW_NODES:  # a jump costs mostly its call, so it can be long and frequent
            return Plan(int(min(steps, 4 * FEWEST_STEPS)), 1, leading, torn, gaps.tolist())
        steps = int(min(steps, 2 * FEWEST_STEPS))  # beyond which more jumps serve as well as longer ones
        period = steps // 4  # jumps then cost about as much as sweeps
        return Plan(steps, period, leading, torn, gaps.tolist())

    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        """The evidence of the dates in the table, over the share of the draws that are at such dates."""
        if progress.plan is None:
            progress = self._survey(progress)
        assert progress.plan is not None
        found, shared = {}, self._table(progress)
        for index, (k, kept) in enumerate(self.store.kept(progress.sweeps).items()):
            paths = [segments_of(breaks, self.problem.n_layers) for chain in kept["ends"] for breaks in chain]
            ((usual, _),) = Counter(paths).most_common(1)
            table, factor = refit_visited(Fits(self.problem, shared.rng), shared, [(usual, kept)])
            sharpen(table, self.paths if table is shared else [self.priors[k]])
            estimates = table.estimates()
            (posterior,) = posteriors(table.scores(), [self.priors[k]])
            inside = np.array([estimates.keys() >= set(path) for path in paths]).reshape(factor.shape)
            log_share, error = mean_and_error(inside * factor)
            errors = [share * estimates[s][1] for s, share in usage([posterior], list(estimates)).items()]
            replaced, tried = progress.jumps[:, index].sum(1)
            found[k] = Evidence(
                posterior.log_evidence - log_share,
                float(np.linalg.norm([*errors, error])),
                float(replaced / tried) if tried else np.nan,
                progress.plan.gaps[index],
            )
        return found
