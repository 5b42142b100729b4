"""Starting and advancing a batch of chains from the host."""

from typing import Any

import numpy as np

from hmtm_jax.devices.lanes import Lane
from hmtm_jax.devices.program import Problem, Program, stack, take
from hmtm_jax.model.effects import as_effects, count_effects
from hmtm_jax.model.modes import Mode, start_state
from hmtm_jax.partition.dates import Dates
from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.sampler.chain import CHUNK, Chain, Schedule, Sweep, advance, start_adaptation
from hmtm_jax.sampler.hmm import IMPOSSIBLE
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.sampler.prepare import make_candidate, make_state
from hmtm_jax.segments.peaks import Found
from hmtm_jax.settings import Settings

CHUNK_WORK = 1e11  # multiplications per chunk: a few seconds on a CPU, so that Ctrl-C is heard


class Sweeper:
    """The one compiled program that advances every chain of every candidate."""

    def __init__(
        self, problem: Problem, settings: Settings, sweep: Sweep, dates: dict[int, Dates] | None = None
    ) -> None:
        self.problem, self.settings, self.dates = problem, settings, dates
        self.regimes = settings.breaks[-1] + 1
        chains = len(settings.breaks) * settings.chains
        self.width = problem.placement.width(chains, self.regimes * problem.regime_bytes())
        lanes = problem.placement.mesh.shape["chain"]
        sizes = tuple(k + 1 for k in settings.breaks for _ in range(settings.chains))
        self.lane = Lane.to_hold(sizes, self.width // lanes, -(-chains // self.width) * lanes)
        effects = as_effects(problem.layers, np.zeros((self.regimes, count_effects(problem.layers))))
        positions = np.zeros((self.regimes, problem.rank, problem.n_nodes))
        state = make_state(positions, [], problem.n_layers, **effects._asdict())
        item = stack([self._chain(state, settings.breaks[0], [0])] * self.lane.chains)
        self.program = Program(advance, problem, _schedule(0, 0), item, lanes, (sweep, self.lane.regimes))
        work = (
            2
            * sum(sizes)
            * problem.rank
            * sum(x.size for x in (problem.layers.values, *problem.layers.covariates))
        )
        self.chunk = int(np.clip(CHUNK_WORK // work, 1, CHUNK)) if problem.placement.on_cpu else CHUNK

    def _chain(self, state: Any, n_breaks: int, entropy: list[int]) -> Any:
        seed: Any = np.random.SeedSequence([self.settings.seed, *entropy]).generate_state(2)
        candidate = make_candidate(self.settings.priors, self.problem.n_layers, n_breaks)
        peaks: Any = np.zeros((self.regimes, PEAKS, self.problem.n_nodes)), np.zeros((self.regimes, PEAKS))
        scores: Any = None
        if self.dates is not None:
            given = self.dates[n_breaks].log_scores
            scores = np.zeros((self.regimes - 1, self.problem.n_layers))
            scores[:n_breaks] = np.maximum(given - given.max(1, keepdims=True), IMPOSSIBLE)
        return Chain(seed, candidate, state, start_adaptation(state), peaks, scores)

    def start(
        self, modes: list[Mode], intercept: float, number: int, peaks: dict[Segment, Found] | None = None
    ) -> Any:
        """A candidate's chain of this number, at the modes of a segmentation's regimes."""
        state = start_state(self.problem, modes, self.regimes, intercept)
        chain = self._chain(state, len(modes) - 1, [0, len(modes), number])
        for m, mode in enumerate(modes):
            if peaks and mode.segment in peaks:
                chain.peaks[0][m], chain.peaks[1][m] = peaks[mode.segment]
        return chain

    def advance(
        self, chains: Any, first: int, length: int, warming: bool, release: int = 0
    ) -> tuple[Any, Any]:
        """Run up to one chunk. Returns the chains, and their draws as chain by sweep."""
        schedule = _schedule(first, length, warming, release, bool(chains.peaks[1].any()))
        seating = self.lane.seat(tuple((chains.candidate.n_breaks + 1).tolist()))
        moved, draws = self.program(schedule, take(chains, seating.chains))
        state, adaptation = take(moved, seating.places)
        return chains._replace(state=state, adaptation=adaptation), take(
            draws, (*seating.places, slice(length))
        )


def _schedule(
    first: int, length: int, warming: bool = False, release: int = 0, hopping: bool = False
) -> Schedule:
    fields: Any = np.int32(first), np.int32(length), warming, np.int32(release), hopping
    return Schedule(*fields)
