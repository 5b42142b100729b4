"""A run whose dates are drawn from a given distribution, and whose regimes are drawn given the dates."""

from functools import cached_property
from itertools import cycle

import numpy as np

from hmtm_jax.devices.program import Problem, stack
from hmtm_jax.partition.dates import Dates
from hmtm_jax.partition.segmentations import segments_of
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Progress
from hmtm_jax.run.marginal import chart_visited, mean_and_error
from hmtm_jax.sampler.exact import sweep
from hmtm_jax.samples.draws import Evidence
from hmtm_jax.segments.fits import Fits
from hmtm_jax.segments.peaks import find_peaks
from hmtm_jax.segments.table import ROUGH_TOLERANCE, Annealer, EvidenceTable
from hmtm_jax.settings import Settings


class GivenDates(Engine):
    """Only the segments between each candidate's best dates are fitted. `chosen` decides the thinning."""

    def __init__(self, problem: Problem, settings: Settings, dates: dict[int, Dates], chosen: int) -> None:
        super().__init__(problem, settings, Sweeper(problem, settings, sweep, dates))
        self.best = {k: segments_of(dates[k].index, problem.n_layers) for k in settings.breaks}
        self.chosen, self.annealer = chosen, Annealer(problem)

    @cached_property
    def _searches(self) -> list[Fits]:
        """Two that share no start. Chains take turns between them, so R-hat shows if one has missed."""
        searches = [Fits(self.problem, self.rng(0, half)) for half in range(2)]
        for fits in searches:
            fits.settle(segment for segments in self.best.values() for segment in segments)
        return searches

    def begin(self) -> Progress:
        peaks = find_peaks(Fits.pooled(self._searches, self.rng(1)), self.best[self.chosen])
        chains = [
            self.sweeper.start([fits.modes[s][0] for s in segments], fits.intercept, chain, peaks)
            for segments in self.best.values()
            for chain, fits in zip(range(self.settings.chains), cycle(self._searches))
        ]
        return Progress(0, stack(chains))

    def thinned_for(self, progress: Progress) -> list[int]:
        return [self.chosen]

    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        """log p(layers, best dates | number of breaks)."""
        found, fits = {}, Fits.pooled(self._searches, self.rng(2))
        shared = EvidenceTable(self.annealer, self.rng(3))
        for k, kept in self.store.kept(progress.sweeps).items():
            segments = self.best[k]
            table, factor = chart_visited(fits, shared, segments, kept)
            table.refine(dict.fromkeys(segments, ROUGH_TOLERANCE).copy)
            values, errors = np.array(list(map(table.estimates().get, segments))).T
            correction, error = mean_and_error(factor)
            value = values.sum() + self.priors[k].log_probability(segments) - correction
            found[k] = Evidence(float(value), float(np.linalg.norm([*errors, error])), np.nan)
        return found
