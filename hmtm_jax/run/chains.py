"""Starting and advancing a batch of chains from the host."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from hmtm_jax.devices.lanes import Lane
from hmtm_jax.devices.program import Problem, Program, stack, take
from hmtm_jax.model.absent import complete, observed_nodes
from hmtm_jax.sampler.chain import CHUNK, Chain, Schedule, Sweep, advance, start_adaptation
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.sampler.prepare import make_candidate, make_state
from hmtm_jax.search.library import Mode
from hmtm_jax.settings import Settings

PILOT_WARMUP, PILOT_WARMUP_WITH_ABSENCES = 15, 90  # point fits leave absent nodes far from typical
CHUNK_WORK = 1e11  # multiplications per chunk: a few seconds on a CPU, so that Ctrl-C is heard


class Sweeper:
    """The one compiled program that advances every chain of every candidate."""

    def __init__(self, problem: Problem, settings: Settings, sweep: Sweep) -> None:
        self.problem, self.settings = problem, settings
        self.regimes = settings.breaks[-1] + 1
        chains = len(settings.breaks) * settings.chains
        self.width = problem.placement.width(chains, self.regimes * problem.regime_bytes())
        lanes = problem.placement.mesh.shape["chain"]
        sizes = tuple(k + 1 for k in settings.breaks for _ in range(settings.chains))
        self.lane = Lane.to_hold(sizes, self.width // lanes, -(-chains // self.width) * lanes)
        state = make_state(np.zeros((self.regimes, problem.rank, problem.n_nodes)), [], problem.n_layers)
        item = stack([self._chain(state, 0, [0])] * self.lane.chains)
        self.program = Program(advance, problem, _schedule(0, 0), item, lanes, (sweep, self.lane.regimes))
        work = 2 * sum(sizes) * problem.rank * problem.layers.values.size
        self.chunk = int(np.clip(CHUNK_WORK // work, 1, CHUNK)) if problem.placement.on_cpu else CHUNK

    def _chain(self, state: Any, n_breaks: int, entropy: list[int]) -> Any:
        seed: Any = np.random.SeedSequence([self.settings.seed, *entropy]).generate_state(2)
        candidate = make_candidate(self.settings.priors, self.problem.n_layers, n_breaks)
        peaks: Any = np.zeros((self.regimes, PEAKS, self.problem.n_nodes)), np.zeros((self.regimes, PEAKS))
        return Chain(seed, candidate, state, start_adaptation(state), peaks)

    def start(self, modes: list[Mode], intercept: float, entropy: list[int]) -> Any:
        """A chain at the point fits of a segmentation's regimes. `entropy` tells it from other chains."""
        problem = self.problem
        modes = [
            replace(m, fit=complete(m.fit, observed_nodes(problem.exposure(*m.segment), problem.rank)))
            for m in modes
        ]
        fit = stack([mode.fit for mode in [*modes, *modes[-1:] * (self.regimes - len(modes))]])
        weights = np.ones(self.problem.n_layers)
        if self.problem.model.student_t:
            weights = np.concatenate(
                [m.fit.precision[slice(*m.segment)] * m.fit.noise_variance for m in modes]
            )
        state = make_state(
            fit.positions,
            [mode.segment[0] for mode in modes[1:]],
            self.problem.n_layers,
            rule_mean=fit.rule_mean,
            rules=np.concatenate(
                [np.tile(m.fit.rule_mean[:, None], m.segment[1] - m.segment[0]) for m in modes], 1
            ),
            rule_variance=fit.rule_variance,
            noise_variance=fit.noise_variance,
            layer_weight=weights,
            intercept=intercept,
        )
        return self._chain(state, len(modes) - 1, entropy)

    def advance(
        self, chains: Any, first: int, length: int, warming: bool, hold: bool = False
    ) -> tuple[Any, Any]:
        """Run up to one chunk. Returns the chains, and their draws as chain by sweep."""
        schedule = _schedule(first, length, warming, hold, bool(chains.peaks[1].any()))
        seating = self.lane.seat(tuple((chains.candidate.n_breaks + 1).tolist()))
        moved, draws = self.program(schedule, take(chains, seating.chains))
        state, adaptation = take(moved, seating.places)
        return chains._replace(state=state, adaptation=adaptation), take(
            draws, (*seating.places, slice(length))
        )

    def pilot(self, chains: Any, sweeps: int) -> Any:
        """States, chain by draw, from a short run with the breaks held."""
        warmup = PILOT_WARMUP if self.problem.layers.partners is None else PILOT_WARMUP_WITH_ABSENCES
        parts, total = [], warmup + sweeps
        for first in range(0, total, self.chunk):
            chains, draws = self.advance(
                chains, first, min(self.chunk, total - first), warming=True, hold=True
            )
            parts.append(draws.state)
        return jax.tree.map(lambda *x: np.concatenate(x, 1)[:, warmup:], *parts)


def _schedule(
    first: int, length: int, warming: bool = False, hold: bool = False, hopping: bool = False
) -> Schedule:
    fields: Any = np.int32(first), np.int32(length), warming, hold, hopping
    return Schedule(*fields)
