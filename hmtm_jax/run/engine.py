"""The order of work in a run.

Every random number is a function of the seed and the sweep's number, so a run gives the same draws
however it is cut into chunks, stopped and resumed.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from hmtm_jax.devices.program import Problem, take
from hmtm_jax.model.modes import mean_layer
from hmtm_jax.partition.segmentations import PathPrior, Segmentation, segments_of
from hmtm_jax.run.chains import Sweeper
from hmtm_jax.run.store import Sizes, Store
from hmtm_jax.run.thinning import PROBE, SHORTEST_PROBE, choose_thinning, most_thinning
from hmtm_jax.samples.draws import Evidence
from hmtm_jax.settings import Settings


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


class Engine(ABC):
    """Sweeps all chains of all candidates. A subclass says where they start, and finds the evidence."""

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

    @abstractmethod
    def evidence(self, progress: Progress) -> dict[int, Evidence]:
        """Each candidate's, for the layers in the sampler's units."""

    def thinned_for(self, progress: Progress) -> list[int]:
        """The candidates whose mixing sets the thinning."""
        return []

    def rng(self, *purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, 2, *purpose])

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
        """Sweep on for a chunk, or less if something is due."""
        first, warmup = progress.sweeps, self.settings.warmup
        if first == self._probe_start:
            return self._probe(progress)
        stops = first + self.sweeper.chunk, self.store.sweeps, self._probe_start, warmup, until
        last = min(stop for stop in stops if stop is not None and stop > first)
        chains, draws = self.sweeper.advance(
            progress.chains, first, last - first, first < warmup, warmup + self.store.thin
        )
        self.store.add(first, draws)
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
        for first in range(progress.sweeps, warmup, self.sweeper.chunk):
            length = min(self.sweeper.chunk, warmup - first)
            chains, draws = self.sweeper.advance(chains, first, length, True, warmup)
            parts.append(draws.state)
        states = jax.tree.map(lambda *x: np.concatenate(x, 1), *parts)
        regimes = [
            mean_layer(self.problem, take(states, self.rows(k)), m) for k in leading for m in range(k + 1)
        ]
        self.store.thin = choose_thinning(regimes, self.problem.layers.values.size)
        return progress._replace(sweeps=warmup, chains=chains)
