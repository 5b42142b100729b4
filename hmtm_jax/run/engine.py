"""The order of work in a run.

Every random number is a function of the seed and the sweep's number, so a run gives the same draws
however it is cut into calls, stopped and resumed.
"""

import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from hmtm_jax.dates.segmentations import PathPrior, Segmentation, segments_of
from hmtm_jax.devices.program import Problem, take
from hmtm_jax.draws.record import UNKNOWN, Evidence
from hmtm_jax.errors import InputError, RunWarning
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.store import Sizes, Store
from hmtm_jax.run.thinning import PROBE, SHORTEST_PROBE, choose_thinning, most_thinning
from hmtm_jax.sampler.chain import Schedule
from hmtm_jax.settings import Settings
from hmtm_jax.starts.modes import mean_layer

# After these a run keeps what it has. Any other exception is a bug, and is raised.
MACHINE_FAULTS = MemoryError, OSError, jax.errors.JaxRuntimeError, InputError


class Plan(NamedTuple):
    """What the table of evidence says about the jumps that are needed."""

    steps: int  # of each annealing run
    period: int  # draws between the jumps of a torn candidate
    leading: list[int]  # the candidates that no other clearly beats
    torn: list[int]  # those with several likely modes
    gaps: list[float]  # each candidate's `Evidence.search_gap`


class Progress(NamedTuple):
    """All that a run needs in order to go on, besides its draws. It is replaced whole at each step."""

    sweeps: int
    chains: Any
    table: Any = None  # the entries of the table of evidence, in a run that jumps
    plan: Plan | None = None
    jumps: Any = None  # accepted and tried, by candidate and chain


def generator(seed: int, *purpose: int) -> np.random.Generator:
    """The host's random numbers for one purpose."""
    return np.random.default_rng([seed, 2, *purpose])


def warn_of_evidence(error: Exception) -> None:
    message = f"The draws are kept, but the marginal likelihood failed. {type(error).__name__}: {error}"
    warnings.warn(message, RunWarning, stacklevel=3)


class Engine(ABC):
    """Sweeps all chains of all candidates. A subclass says where they start."""

    def __init__(self, problem: Problem, settings: Settings, sweeper: Sweeper) -> None:
        self.problem, self.settings, self.sweeper = problem, settings, sweeper
        self.priors = {
            k: PathPrior.of(settings.priors, problem.n_layers, k, settings.min_length)
            for k in settings.breaks
        }
        sizes = Sizes(
            problem.n_layers, problem.n_nodes, problem.rank, problem.kind.directed, len(problem.covariates)
        )
        self.store = Store(settings, sizes, problem.dtype)

    @abstractmethod
    def begin(self) -> Progress:
        """Place the chains."""

    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        """Each candidate's, for the layers in the sampler's units, if the run itself yields it."""
        return dict.fromkeys(self.priors, UNKNOWN)

    def thinned_for(self, progress: Progress) -> list[int]:
        """The candidates whose mixing sets the thinning."""
        return []

    def spare(self, regimes: int) -> int:
        """The thinning that is so cheap, for a batch with this many regimes, that it needs little reason."""
        return most_thinning(self.problem.layers.values.size)

    def rng(self, *purpose: int) -> np.random.Generator:
        return generator(self.settings.seed, *purpose)

    def rows(self, n_breaks: int) -> slice:
        """Where a candidate's chains are in the batch."""
        first = self.settings.breaks.index(n_breaks) * self.settings.chains
        return slice(first, first + self.settings.chains)

    def given_start(self, n_breaks: int, chain: int) -> Segmentation | None:
        """Where the user wants this chain to start, if anywhere."""
        given = [start for start in self.settings.start_breaks if len(start) == n_breaks]
        return segments_of(given[chain % len(given)], self.problem.n_layers) if given else None

    def resumable(self, progress: Progress) -> bool:
        """Whether the progress holds all that is needed to go on."""
        return True

    def step(self, progress: Progress, until: int | None = None) -> Progress:
        """Sweep on for as long as one call can, or less if something is due."""
        first, store = progress.sweeps, self.store
        if first == self._probe_start:
            return self._probe(progress)
        origin = self.settings.warmup + store.count(first) * store.thin
        full = origin + self.sweeper.shape.capacity * store.thin
        stops = first + self.sweeper.longest, full, store.sweeps, self._probe_start, until
        last = min(stop for stop in stops if stop is not None and stop > first)
        schedule = Schedule._make((first, last, self.settings.warmup, origin, store.thin))
        chains, draws = self.sweeper.advance(progress.chains, schedule)
        store.add(store.count(first), draws)
        return progress._replace(sweeps=last, chains=chains)

    @cached_property
    def _probe_start(self) -> int | None:
        """The sweep from which warm-up watches the mixing, if it has the thinning to choose."""
        settings, cells = self.settings, self.problem.layers.values.size
        start = max(settings.warmup // 2, settings.warmup - PROBE)
        wanted = settings.sampler == "exact" and settings.thin is None and most_thinning(cells) > 1
        return start if wanted and settings.warmup - start >= SHORTEST_PROBE else None

    def _probe(self, progress: Progress) -> Progress:
        """Finish warm-up, and thin as much as the leading candidates need."""
        chains, parts, warmup, leading = progress.chains, [], self.settings.warmup, self.thinned_for(progress)
        for first in range(progress.sweeps, warmup, capacity := self.sweeper.shape.capacity):
            schedule = Schedule._make((first, min(first + capacity, warmup), warmup, first, 1))
            chains, draws = self.sweeper.advance(chains, schedule)
            parts.append(draws.state)
        states = jax.tree.map(lambda *x: np.concatenate(x, 1), *parts)
        regimes = [
            mean_layer(self.problem, take(states, self.rows(k)), m) for k in leading for m in range(k + 1)
        ]
        batch = sum(k + 1 for k in self.settings.breaks)
        self.store.thin = choose_thinning(regimes, self.problem.layers.values.size, self.spare(batch))
        return progress._replace(sweeps=warmup, chains=chains)
