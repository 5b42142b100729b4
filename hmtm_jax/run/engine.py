"""The order of work in a run.

Every random number is a function of the seed and the sweep's number, so a run gives the same draws
however it is cut into chunks, stopped and resumed.
"""

from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from hmtm_jax.devices.program import Problem
from hmtm_jax.evidence.atlas import Annealer, Atlas
from hmtm_jax.evidence.jump import Jumper
from hmtm_jax.evidence.survey import Plan
from hmtm_jax.partition.segmentations import PathPrior
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.starts import chart_posterior, start_chains
from hmtm_jax.run.store import Store
from hmtm_jax.run.thinning import PROBE, SHORTEST_PROBE, choose_thinning, most_thinning
from hmtm_jax.sampler.chain import Sweep, start_adaptation
from hmtm_jax.sampler.exact import sweep
from hmtm_jax.search.explore import Search
from hmtm_jax.search.library import Library
from hmtm_jax.settings import Settings

LONGEST_ROAM = 100  # sweeps of local moves alone, before the atlas is built
JUMP_EVERY, EARLY_JUMP_EVERY = 50, 10  # draws, for all candidates; the early ones serve short runs
TINY_DATA, SMALL_DATA = 10_000, 200_000  # cells, below which a torn candidate jumps at every draw, or two
FRESH_EVERY = 4  # of a torn candidate's jumps; the others are opposed


class Progress(NamedTuple):
    """All that a run needs in order to go on, besides its draws. It is replaced whole at each step."""

    sweeps: int
    chains: Any
    atlas: Atlas | None = None
    plan: Plan | None = None
    weights: tuple[np.ndarray, ...] = ()  # per jump: (forward, reverse, accepted) by chain, NaN if it sat out


class Engine:
    """Runs all chains of all candidates."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings, self.exact = problem, settings, settings.sampler == "exact"
        times = problem.n_layers
        self.priors = [
            PathPrior(times, k, settings.min_length, *settings.priors.stay(times, k + 1))
            for k in settings.breaks
        ]
        # Each of these starts compiling as it is made, the slowest first.
        self.sweeper = Sweeper(problem, settings, _choose_sweep(settings))
        self.search = Search(Library(problem, self._rng(0)), self.priors)
        self.annealer = (
            Annealer(problem, min(2 * settings.chains * self.sweeper.regimes, 40)) if self.exact else None
        )
        self.store = Store(settings, times, problem.n_nodes, problem.dtype)
        self.roam = min(settings.warmup // 4, LONGEST_ROAM) if self.exact else 0
        self._jumper: Jumper | None = None

    def _rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, 2, *purpose])

    @cached_property
    def _probe_start(self) -> int | None:
        """The sweep from which warm-up watches the mixing, if it has the thinning to choose."""
        start, cells = max(2 * self.roam, self.settings.warmup - PROBE), self.problem.layers.values.size
        wanted = self.exact and self.settings.thin is None and most_thinning(cells) > 1
        return start if wanted and self.settings.warmup - start >= SHORTEST_PROBE else None

    def begin(self) -> Progress:
        """Search, and place the chains."""
        return Progress(0, start_chains(self.search, self.sweeper))

    def resumable(self, progress: Progress) -> bool:
        """Whether the search's working state is no longer needed."""
        return progress.atlas is not None or not self.exact

    def step(self, progress: Progress) -> Progress:
        """Do whatever is due at this sweep, then sweep on to the next thing that is."""
        first, warmup = progress.sweeps, self.settings.warmup
        if self.annealer is not None and first >= self.roam:
            if progress.atlas is None:
                chains, atlas, plan = chart_posterior(
                    self.search, self.sweeper, self.annealer, progress.chains
                )
                chains = chains._replace(adaptation=start_adaptation(chains.state))
                progress = Progress(first, chains, atlas, plan)
            progress = self._jump(progress)
        if first == self._probe_start:
            return self._probe(progress)
        limit = min(first + self.sweeper.chunk, self.store.sweeps)
        due = (
            s
            for s in range(first + 1, limit)
            if s in (self.roam, self._probe_start, warmup) or self._jumping(progress, s)[0].any()
        )
        length = next(due, limit) - first
        chains, draws = self.sweeper.advance(progress.chains, first, length, warming=first < warmup)
        self.store.add(first, draws)
        return progress._replace(sweeps=first + length, chains=chains)

    def _probe(self, progress: Progress) -> Progress:
        """Finish warm-up, and thin as much as the leading candidates need."""
        assert progress.plan is not None
        chains, parts, warmup = progress.chains, [], self.settings.warmup
        for first in range(progress.sweeps, warmup, self.sweeper.chunk):
            chains, draws = self.sweeper.advance(chains, first, min(self.sweeper.chunk, warmup - first), True)
            parts.append(draws.state.positions)
        candidates = zip(
            self.settings.breaks, np.split(np.concatenate(parts, 1), len(self.priors)), strict=True
        )
        regimes = [
            own[:, :, m] for k, own in compress(candidates, progress.plan.leading) for m in range(k + 1)
        ]
        self.store.thin = choose_thinning(regimes, self.problem.layers.values.size)
        if any(compress(progress.plan.torn, progress.plan.leading)):
            # Frequent jumps will do most of the mixing.
            self.store.thin = min(self.store.thin, 2)
        return progress._replace(sweeps=warmup, chains=chains)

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
            priors = [prior for prior in self.priors for _ in range(self.settings.chains)]
            self._jumper = Jumper(self.annealer, progress.atlas, priors, progress.plan.temperatures)
        if sweep == self.roam < self.settings.warmup:
            states, _ = self._jumper(states, np.arange(len(states.ends)), self._rng(1, sweep), forced=True)
        jumping, opposed = self._jumping(progress, sweep)
        if jumping.any():
            states, found = self._jumper(
                states, np.flatnonzero(jumping), self._rng(2, sweep), opposed=opposed
            )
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
