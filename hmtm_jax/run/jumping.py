"""A run that searches for the dates, and jumps between the modes that it finds."""

from itertools import compress

import numpy as np

from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.atlas import Annealer
from hmtm_jax.evidence.bridge import bridge
from hmtm_jax.evidence.jump import Jumper
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.engine import Engine, Progress
from hmtm_jax.run.starts import chart_posterior, start_chains
from hmtm_jax.sampler.chain import Sweep, start_adaptation
from hmtm_jax.sampler.exact import sweep
from hmtm_jax.sampler.likelihood import baseline
from hmtm_jax.samples.draws import Evidence
from hmtm_jax.search.explore import Search
from hmtm_jax.search.library import Library
from hmtm_jax.settings import Settings

LONGEST_ROAM = 100  # sweeps of local moves alone, before the atlas is built
JUMP_EVERY, EARLY_JUMP_EVERY = 50, 10  # draws, for all candidates; the early ones serve short runs
TINY_DATA, SMALL_DATA = 10_000, 200_000  # cells, below which a torn candidate jumps at every draw, or two
FRESH_EVERY = 4  # of a torn candidate's jumps; the others are opposed


class SearchedDates(Engine):
    """The model decides the dates."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        # Each of these starts compiling as it is made, the slowest first.
        super().__init__(problem, settings, Sweeper(problem, settings, _choose_sweep(settings)))
        self.exact = settings.sampler == "exact"
        self.search = Search(Library(problem, self.rng(0)), list(self.priors.values()))
        self.annealer = (
            Annealer(problem, min(2 * settings.chains * self.sweeper.regimes, 40)) if self.exact else None
        )
        self.roam = min(settings.warmup // 4, LONGEST_ROAM) if self.exact else 0
        self._jumper: Jumper | None = None

    def begin(self) -> Progress:
        """Search, and place the chains."""
        return Progress(0, start_chains(self.search, self.sweeper))

    def resumable(self, progress: Progress) -> bool:
        """Whether the search's working state is no longer needed."""
        return progress.atlas is not None or not self.exact

    def step(self, progress: Progress, until: int | None = None) -> Progress:
        """Do whatever is due at this sweep, then sweep on to the next thing that is."""
        first = progress.sweeps
        if self.annealer is not None and first >= self.roam:
            if progress.atlas is None:
                chains, atlas, plan = chart_posterior(
                    self.search, self.sweeper, self.annealer, progress.chains
                )
                chains = chains._replace(adaptation=start_adaptation(chains.state))
                progress = Progress(first, chains, atlas, plan)
            progress = self._jump(progress)
        due = range(first + 1, first + self.sweeper.chunk)
        progress = super().step(
            progress, next((s for s in due if s == self.roam or self._jumping(progress, s)[0].any()), None)
        )
        if first == self._probe_start and any(compress(progress.plan.torn, progress.plan.leading)):
            self.store.thin = min(self.store.thin, 2)  # frequent jumps will do most of the mixing
        return progress

    def leading(self, progress: Progress) -> list[int]:
        return list(compress(self.priors, progress.plan.leading))

    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        constant = baseline(self.problem.count, np.asarray(self.problem.layers.energy)).sum()
        weights, found = (
            np.array(progress.weights),
            dict.fromkeys(self.priors, Evidence(np.nan, np.nan, np.nan)),
        )
        for k in self.priors if len(weights) else ():
            own = weights[:, :, self.rows(k)]
            forward, reverse, accepted = own[~np.isnan(own[:, 2, 0])].swapaxes(0, 1)
            estimate, error = bridge(forward, reverse)
            found[k] = Evidence(float(estimate + constant), float(error), float(accepted.mean()))
        return found

    def _jumping(self, progress: Progress, sweep: int) -> tuple[np.ndarray, bool]:
        """Which chains try a jump before this sweep, and whether it is an opposed one."""
        since, between = divmod(sweep - self.settings.warmup, self.store.thin)
        if progress.plan is None or since < 0 or between:
            return np.zeros(0, bool), False
        everyone = since % (JUMP_EVERY if since > JUMP_EVERY else EARLY_JUMP_EVERY) == 0
        cells = self.problem.layers.values.size
        period = (
            1 if cells < TINY_DATA else 2 if cells < SMALL_DATA else max(progress.plan.temperatures // 4, 2)
        )
        jumping = np.array(progress.plan.torn) & (since % period == 0) | everyone
        return np.repeat(jumping, self.settings.chains), not everyone and since % (FRESH_EVERY * period) > 0

    def _jump(self, progress: Progress) -> Progress:
        sweep, states, weights = progress.sweeps, progress.chains.state, progress.weights
        if self._jumper is None:
            assert self.annealer is not None and progress.atlas is not None and progress.plan is not None
            priors = [prior for prior in self.priors.values() for _ in range(self.settings.chains)]
            self._jumper = Jumper(self.annealer, progress.atlas, priors, progress.plan.temperatures)
        if sweep == self.roam < self.settings.warmup:
            states, _ = self._jumper(states, np.arange(len(states.ends)), self.rng(1, sweep), forced=True)
        jumping, opposed = self._jumping(progress, sweep)
        if jumping.any():
            states, found = self._jumper(states, np.flatnonzero(jumping), self.rng(2, sweep), opposed=opposed)
            if not opposed:
                record = np.full((3, len(jumping)), np.nan)
                record[:, jumping] = found
                weights = (*weights, record)
        return progress._replace(chains=progress.chains._replace(state=states), weights=weights)


def _choose_sweep(settings: Settings) -> Sweep:
    if settings.sampler == "exact":
        return sweep
    from hmtm_jax.sampler.published import PublishedSweep

    return PublishedSweep(settings.constraint, settings.perturbation)
