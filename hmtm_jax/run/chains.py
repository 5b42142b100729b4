"""Starting and advancing a batch of chains from the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.devices.lanes import Lane
from hmtm_jax.devices.program import Problem, Program, stack, take
from hmtm_jax.sampler.chain import Chain, Schedule, Shape, Sweep, advance, start_adaptation
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.sampler.positions import CHEAP_NODES
from hmtm_jax.sampler.prepare import make_candidate, make_state
from hmtm_jax.settings import Settings
from hmtm_jax.starts.effects import as_effects, count_effects
from hmtm_jax.starts.modes import Mode, scattered, start_state
from hmtm_jax.starts.peaks import Found

CALL_WORK = 1e11  # multiplications per call: a few seconds on a CPU, so that Ctrl-C is heard
ACCELERATION = 100  # about how much more a GPU or TPU does in that time
GATHER = 10  # multiplications that take as long as a sweep's gathers for one cell of a sparse layer
STRETCH = 10  # sweeps per scan. It divides the usual lengths of runs, so that none is made in vain.
CAPACITY = 100  # draws per call: enough to hide its cost, and few enough that a short run fills them
CALL_BYTES = 50_000_000  # of a call's positions, which are copied several times on their way to the store


class Sweeper:
    """The compiled program that advances every chain of these candidates.

    A run that the host visits every few sweeps, to jump, says so in `between`. Other candidates with
    up to `most_breaks` can take turns in the same program.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        sweep: Sweep,
        *,
        given_dates: bool = False,
        hops: bool = True,
        between: int | None = None,
        most_breaks: int = 0,
    ) -> None:
        self.settings, self.sweep = settings, sweep
        self.regimes = max(settings.breaks[-1], most_breaks) + 1
        chains = len(settings.breaks) * settings.chains
        width = problem.placement.width(chains, self.regimes * problem.regime_bytes())
        lanes, groups = problem.placement.mesh.shape["chain"], -(-chains // width)
        sizes = tuple(k + 1 for k in settings.breaks for _ in range(settings.chains))
        lane = Lane.to_hold(sizes, width // lanes, groups * lanes)
        self.lane = replace(lane, regimes=max(lane.regimes, self.regimes))
        self.problem = problem.narrowed(-(-len(self.lane.seat(sizes).chains) // groups))
        self.lanes = self.problem.placement.mesh.shape["chain"]
        cells = sum(x.size for x in (problem.layers.values, *problem.layers.covariates))
        work = CALL_WORK * (1 if problem.placement.on_cpu else ACCELERATION)
        longest = max(int(work // (2 * sum(sizes) * problem.rank * cells * GATHER**problem.sparse)), 1)
        draw_bytes = chains * self.regimes * problem.rank * problem.n_nodes * problem.dtype.itemsize
        longest = min(longest, max(CALL_BYTES // draw_bytes, 1 if problem.placement.on_cpu else STRETCH))
        stretch = 1 if between or longest < STRETCH else STRETCH
        self.longest = longest - longest % stretch
        self.shape = Shape(self.lane.regimes, stretch, min(between or CAPACITY, self.longest), given_dates)
        # A hop widens the product with the data by a column. A small network pays that even without
        # peaks, so that its program can compile while they are sought.
        self._always_hops = hops and problem.n_nodes <= CHEAP_NODES
        self._programs = {hops: self.program(hops)} if self._always_hops or not hops else {}

    def program(self, hops: bool) -> Program:
        problem = self.problem
        effects = as_effects(problem.layers, np.zeros((self.regimes, count_effects(problem.layers))))
        positions = np.zeros((self.regimes, problem.rank, problem.n_nodes))
        state = make_state(positions, [], problem.n_layers, **effects._asdict())
        chain = self.chain(state, 0, positions if problem.kind.whole else None)
        item = stack([chain if hops else chain._replace(peaks=None)] * self.lane.chains)
        schedule = Schedule._make(np.zeros(len(Schedule._fields), np.int32))
        return Program(advance, problem, schedule, item, self.lanes, (self.sweep, self.shape))

    def chain(self, state: Any, number: int, anchors: Any = None) -> Any:
        """The chain of this number that starts at a state, for the candidate with that state's breaks."""
        n_breaks = int((state.ends < self.problem.n_layers).sum())
        seed: Any = np.random.SeedSequence([self.settings.seed, 0, n_breaks + 1, number]).generate_state(2)
        candidate = make_candidate(self.settings.priors, self.problem.n_layers, n_breaks)
        peaks: Any = np.zeros((self.regimes, PEAKS, self.problem.n_nodes)), np.zeros((self.regimes, PEAKS))
        return Chain(seed, candidate, state, start_adaptation(state), peaks, anchors)

    def start(
        self, modes: list[Mode], intercept: float, number: int, peaks: dict[Segment, Found] | None = None
    ) -> Any:
        """A candidate's chain of this number, at the modes of a segmentation's regimes."""
        state = start_state(self.problem, modes, self.regimes, intercept)
        if self.problem.is_peaked:
            state = scattered(
                state, modes, np.random.default_rng([self.settings.seed, 4, len(modes), number])
            )
        chain = self.chain(state, number)
        for m, mode in enumerate(modes):
            if peaks and mode.segment in peaks:
                chain.peaks[0][m], chain.peaks[1][m] = peaks[mode.segment]
        return chain

    def advance(self, chains: Any, schedule: Schedule) -> tuple[Any, Any]:
        """Returns the chains, and their kept draws as chain by draw."""
        hops = self._always_hops or bool(chains.peaks[1][..., 1].any())
        if hops not in self._programs:
            self._programs[hops] = self.program(hops)
        seating = self.lane.seat(tuple((chains.candidate.n_breaks + 1).tolist()))
        moved, draws = self._programs[hops](
            schedule,
            take(chains if hops else chains._replace(peaks=None), seating.chains),
        )
        state, adaptation = take(moved, seating.places)
        kept = slice(max(int(schedule.last - schedule.origin), 0) // int(schedule.thin))
        chains = chains._replace(state=state, adaptation=adaptation)
        return chains, take(draws, (*seating.places, kept))
