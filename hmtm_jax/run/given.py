"""A run at given dates, which draws each regime's parameters and nothing else."""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from hmtm_jax.dates.segmentations import Segment, Segmentation, segments_of
from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Progress, generator
from hmtm_jax.run.ranks import Segments
from hmtm_jax.sampler.chain import Chain
from hmtm_jax.sampler.exact import sweep, sweep_with_hubs
from hmtm_jax.settings import DEFAULT_MOST_BREAKS, Settings
from hmtm_jax.starts.anchored import anchored_start
from hmtm_jax.starts.fits import Fits
from hmtm_jax.starts.peaks import Found, find_peaks
from hmtm_jax.starts.windows import choose_window

BRIEF = 50, 100  # warm-up and draws of a candidate that has lost: enough for its row of the comparison
BRIEFER = 20, 60  # where the chains start as draws lie, and each draw is nearly fresh
SMALL = 100_000  # cells, below which a sweep costs its launches and hardly more for more regimes

Given = dict[int, tuple[int, ...]]  # each number of breaks, and the first layers of its new regimes


class AtModes:
    """Chains start at the best of many point fits. A regime that candidates share is fitted once."""

    def __init__(self, problem: Problem, seed: int, regimes: dict[int, Segmentation], chosen: int) -> None:
        self.regimes, self.chosen, self.fits = regimes, chosen, Fits(problem, generator(seed, 0, 0))

    @cached_property
    def _peaks(self) -> dict[Segment, Found]:
        """Between which the chosen candidate's weak columns hop."""
        self.fits.settle(chain(*self.regimes.values()))
        return {} if self.fits.problem.is_peaked else find_peaks(self.fits, self.regimes[self.chosen])

    def start(self, sweeper: Sweeper, n_breaks: int, number: int) -> Chain:
        peaks = self._peaks
        modes = [self.fits.modes[regime][0] for regime in self.regimes[n_breaks]]
        return sweeper.start(modes, self.fits.intercept, number, peaks if n_breaks == self.chosen else None)


class AtAnchors:
    """Chains start around the patterns that last, to which their prior holds them."""

    def __init__(self, segments: Segments, regimes: dict[int, Segmentation], chosen: int) -> None:
        self.segments, self.regimes, self.chosen = segments, regimes, chosen

    @cached_property
    def _passing(self) -> np.ndarray:
        return self.segments.passing(self.regimes[self.chosen])

    def start(self, sweeper: Sweeper, n_breaks: int, number: int) -> Chain:
        regimes, rng = (
            [self.segments[s] for s in self.regimes[n_breaks]],
            generator(sweeper.settings.seed, 4, n_breaks, number),
        )
        state, anchors = anchored_start(
            sweeper.problem, regimes, self._passing, self.segments.scale, sweeper.regimes, rng
        )
        return sweeper.chain(state, number, anchors)


class GivenDates(Engine):
    """The chosen candidate decides the thinning."""

    def __init__(self, settings: Settings, sweeper: Sweeper, starts: AtModes | AtAnchors) -> None:
        super().__init__(sweeper.problem, settings, sweeper)
        self.starts = starts

    def begin(self) -> Progress:
        numbers = range(self.settings.chains)
        return Progress(
            0, stack([self.starts.start(self.sweeper, k, n) for k in self.priors for n in numbers])
        )

    def thinned_for(self, progress: Progress) -> list[int]:
        return [self.starts.chosen]

    def spare(self, regimes: int) -> int:
        return max(4 * SMALL // (regimes * self.problem.layers.values.size), 1)


def given_dates(
    problem: Problem, settings: Settings, dates: Given, chosen: int, brief: bool, segments: Segments
) -> list[Engine]:
    """One run of all the candidates or, if the losers may be `brief`, one of the chosen and one of those."""
    regimes, runs = {k: segments_of(index, problem.n_layers) for k, index in dates.items()}, [settings]
    starts: AtModes | AtAnchors = AtAnchors(segments, regimes, chosen)
    if not settings.anchored:
        problem = replace(problem, window=choose_window(problem, chain(*regimes.values())))
        starts = AtModes(problem, settings.seed, regimes, chosen)
    if brief and (lost := tuple(k for k in settings.breaks if k != chosen)):
        warmup, draws = BRIEFER if problem.is_peaked else BRIEF
        short = replace(settings, warmup=min(warmup, settings.warmup), draws=draws, thin=1)
        runs = [replace(settings, breaks=(chosen,)), replace(short, breaks=lost)]
    # The fewer the nodes, the shorter a hub's ridge. With two modes there is no diagonal to make one.
    step = sweep_with_hubs if settings.balance and problem.is_peaked and problem.kind.hollow else sweep

    def sweeper(run: Settings, most_breaks: int = 0) -> Sweeper:
        hops = chosen in run.breaks and not (settings.anchored or problem.is_peaked)
        return Sweeper(problem, run, step, given_dates=True, hops=hops, most_breaks=most_breaks)

    if problem.placement.on_cpu and problem.layers.values.size < SMALL and chosen <= DEFAULT_MOST_BREAKS:
        # The losers then take turns in the first run's program, which is quicker than compiling another.
        sweepers = [sweeper(runs[0], settings.breaks[-1])] * len(runs)
    else:
        sweepers = list(map(sweeper, runs))
    return [GivenDates(*pair, starts) for pair in zip(runs, sweepers, strict=True)]
