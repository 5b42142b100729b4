"""A run whose dates are drawn from a given distribution, and whose regimes are drawn given the dates."""

from dataclasses import replace
from functools import cached_property
from itertools import chain, permutations

import numpy as np

from hmtm_jax.dates.distribution import Dates
from hmtm_jax.dates.segmentations import Segment, segments_of
from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.draws.record import UNKNOWN, Evidence
from hmtm_jax.evidence.table import ROUGH_TOLERANCE, Annealer, EvidenceTable
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Progress, generator
from hmtm_jax.run.marginal import mean_and_error, refit_visited
from hmtm_jax.sampler.exact import sweep, sweep_with_hubs
from hmtm_jax.settings import DEFAULT_MOST_BREAKS, Settings
from hmtm_jax.starts.fits import MARGIN, Fits
from hmtm_jax.starts.modes import Mode
from hmtm_jax.starts.peaks import find_peaks
from hmtm_jax.starts.windows import choose_window

BRIEF = 50, 100  # warm-up and draws of a candidate that has lost: enough for its row of the comparison
BRIEFER = 20, 60  # where the chains start as draws lie, and each draw is nearly fresh
MORE_ROUNDS = 8  # of starts; an optimum that one start in thirty leads to is then missed one time in 40
HOPELESS = 5 * MARGIN  # behind the other search's mode, which is beyond any error of the rough scores
SMALL = 100_000  # cells, below which a sweep costs its launches and hardly more for more regimes


class Segments:
    """Those between each candidate's best dates. One that candidates share is fitted and annealed once."""

    def __init__(
        self, problem: Problem, seed: int, dates: dict[int, Dates], chosen: int, brief: bool
    ) -> None:
        self.seed, self.chosen, self.brief = seed, chosen, brief
        self.best = {k: segments_of(given.index, problem.n_layers) for k, given in dates.items()}
        self._searches = [Fits(problem, generator(seed, 0, half)) for half in range(2)]

    @cached_property
    def searches(self) -> list[Fits]:
        """Two that share no start. Chains take turns between them, so R-hat shows if one has missed.

        The one that is behind on a segment of the chosen candidate goes on from new starts of its own.
        Brief runs make do with the first.
        """
        first, second = self._searches
        first.settle(chain(*self.best.values()))
        second.settle(self.best[self.chosen] if self.brief else chain(*self.best.values()))
        second.add(modes[0] for segment, modes in first.modes.items() if segment not in second.modes)
        problem = first.problem
        # With many nodes and columns a round takes a minute, and the optima are too many to meet by chance.
        for _ in range(2 * MORE_ROUNDS // max(problem.rank, 2) if problem.is_peaked else MORE_ROUNDS):
            for fits, other in ((first, second), (second, first)):
                behind = self._behind(fits, other, MARGIN)
                fits.settled.difference_update(behind)
                fits.settle(behind)
        return self._searches

    def _behind(self, fits: Fits, other: Fits, margin: float) -> dict[Segment, float]:
        """The nats by which `fits` trails on the chosen candidate's segments, if by over the `margin`."""
        own, rival = fits.scores(), other.scores()
        gaps = {s: rival[s] - own[s] for s in self.best[self.chosen]}
        return {s: gap for s, gap in gaps.items() if gap > margin * fits.problem.resolution}

    def start(self, n_breaks: int, chain: int) -> tuple[list[Mode], float]:
        """A chain's modes and intercept. At a mode that holds no probability, it would spoil the draws."""
        own, other = self.searches[chain % 2], self.searches[1 - chain % 2]
        missed = self._behind(own, other, HOPELESS)
        return [(other if s in missed else own).modes[s][0] for s in self.best[n_breaks]], own.intercept

    def gap(self, n_breaks: int) -> float:
        """The nats by which a search fell short, where its chains therefore start at the other's mode."""
        missed = (self._behind(fits, other, HOPELESS) for fits, other in permutations(self.searches))
        return float(sum(gaps.get(s, 0) for gaps in missed for s in self.best[n_breaks]))

    @cached_property
    def pooled(self) -> Fits:
        return Fits.pooled(self.searches, generator(self.seed, 2))


class GivenDates(Engine):
    """The chosen candidate gets the hops, and decides the thinning."""

    def __init__(
        self, settings: Settings, sweeper: Sweeper, segments: Segments, table: EvidenceTable
    ) -> None:
        super().__init__(sweeper.problem, settings, sweeper)
        self.segments, self.table = segments, table

    def begin(self) -> Progress:
        segments = self.segments
        hopping = (
            segments.best[segments.chosen]
            if segments.chosen in self.priors and not self.problem.is_peaked
            else ()
        )
        peaks = find_peaks(Fits.pooled(segments.searches, self.rng(1)), hopping)
        chains = [
            self.sweeper.start(*segments.start(k, number), number, peaks)
            for k in self.priors
            for number in range(self.settings.chains)
        ]
        return Progress(0, stack(chains))

    def without_evidence(self) -> dict[int, Evidence]:
        return {k: UNKNOWN._replace(search_gap=self.segments.gap(k)) for k in self.priors}

    def thinned_for(self, progress: Progress) -> list[int]:
        return [self.segments.chosen]

    def spare(self, regimes: int) -> int:
        return max(4 * SMALL // (regimes * self.problem.layers.values.size), 1)

    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        """log p(layers, best dates | number of breaks)."""
        kept, best, fits = self.store.kept(progress.sweeps), self.segments.best, self.segments.pooled
        # An intercept ties a candidate's segments together, so that no other can share them.
        found = {}
        for together in [[k] for k in kept] if self.settings.intercept else [list(kept)]:
            table, factor = refit_visited(fits, self.table, [(best[k], kept[k]) for k in together])
            table.refine(dict.fromkeys(chain(*map(best.__getitem__, together)), ROUGH_TOLERANCE).copy)
            correction, error = mean_and_error(factor)
            for k in together:
                values, errors = np.array(list(map(table.estimates().get, best[k]))).T
                value = values.sum() + self.priors[k].log_probability(best[k]) - correction
                spread = float(np.linalg.norm([*errors, error]))
                found[k] = Evidence(float(value), spread, np.nan, self.segments.gap(k))
        return found


def given_dates(
    problem: Problem, settings: Settings, dates: dict[int, Dates], chosen: int, brief: bool
) -> list[Engine]:
    """One run of all the candidates or, if the losers may be `brief`, one of the chosen and one of those."""
    best = chain(*(segments_of(given.index, problem.n_layers) for given in dates.values()))
    problem = replace(problem, window=choose_window(problem, best))
    segments, runs = Segments(problem, settings.seed, dates, chosen, brief), [settings]
    if brief and (lost := tuple(k for k in settings.breaks if k != chosen)):
        warmup, draws = BRIEFER if problem.is_peaked else BRIEF
        short = replace(settings, warmup=min(warmup, settings.warmup), draws=draws, thin=1)
        runs = [replace(settings, breaks=(chosen,)), replace(short, breaks=lost)]
    # The fewer the nodes, the shorter a hub's ridge. With two modes there is no diagonal to make one.
    step = sweep_with_hubs if settings.balance and problem.is_peaked and problem.kind.hollow else sweep
    if problem.placement.on_cpu and problem.layers.values.size < SMALL and chosen <= DEFAULT_MOST_BREAKS:
        # The losers then take turns in the first run's program, which is quicker than compiling another.
        sweepers = [Sweeper(problem, runs[0], step, dates, most_breaks=settings.breaks[-1])] * len(runs)
    else:
        sweepers = [
            Sweeper(problem, run, step, dates, hops=chosen in run.breaks and not problem.is_peaked)
            for run in runs
        ]
    table = EvidenceTable(Annealer(problem, settings.evidence), generator(settings.seed, 3))
    return [GivenDates(run, sweeper, segments, table) for run, sweeper in zip(runs, sweepers, strict=True)]
