"""Screen, then refine: find the segmentations that matter without fitting every segment.

Fits on a coarse grid lend their parameters to all other segments. Dynamic programming over those
optimistic scores says which segments could matter; they are fitted, lend in turn, and so on.
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from hmtm_jax.search.library import Library
from hmtm_jax.search.segmentations import (
    PathPrior,
    Segment,
    Segmentation,
    Segmentations,
    Table,
    contenders,
    even_segments,
)

GRID = 6  # equal parts, all of whose unions are fitted first
WINDOWS = 24  # short windows, so that a brief regime has a fit of its own
ALL_CUTS = 100  # up to this many layers, every layer is a candidate break in every round
ROUNDS = 12
PER_ROUND = 32
QUICK_STEPS, FULL_STEPS = 14, 40
FLATTEN = 0.5  # the scores are rough, so their differences count for half
LOST_BY = 14.0  # nats behind a smaller candidate


class Search:
    """The search for all candidates together; they share their segments."""

    def __init__(self, library: Library, priors: list[PathPrior]) -> None:
        self.library, self.priors = library, priors
        self.polished: set[Segment] = set()
        self.n_layers, self.min_length = priors[0].n_layers, priors[0].min_length
        # Small networks have many local optima and cost little, so they get more starts and segments.
        self.effort = int(np.clip(400 // library.problem.n_nodes**2, 1, 6))

    def run(self) -> None:
        """Seed the library, and refine until no unfitted segment looks promising."""
        library = self.library
        self.polished.clear()
        seeds = self._seeds()
        library.fit(
            [(s, start) for s in seeds for start in ("spectral", *["random"] * self.effort)], QUICK_STEPS
        )
        for _ in range(ROUNDS + max(prior.n_breaks for prior in self.priors)):
            wanted = self._promising()
            if not wanted:
                break
            fresh = [(s, start) for s in wanted for start in ("spectral", *["random"] * (self.effort - 1))]
            library.fit(library.borrowed_starts(wanted, 1) + fresh, QUICK_STEPS)

    def _seeds(self) -> list[Segment]:
        total, shortest = self.n_layers, self.min_length
        if all(prior.n_breaks == 0 for prior in self.priors):
            return [(0, total)]
        grid = np.linspace(0, total, GRID + 1).astype(int).tolist()
        window = max(shortest, 3, -(-total // WINDOWS))
        seeds = [*combinations(grid, 2), *((s, min(s + window, total)) for s in range(0, total, window))]
        seeds += [(0, shortest), (total - shortest, total)]
        for prior in self.priors:  # so that every candidate has one whole segmentation
            seeds += even_segments(prior)
        return sorted({(start, end) for start, end in seeds if end - start >= shortest})

    def _cuts(self) -> np.ndarray:
        """Every layer, or for a long series a grid that is finer near the best breaks so far."""
        if self.n_layers <= ALL_CUTS:
            return np.arange(self.n_layers + 1)
        table = Table.of(self.library.scores())
        breaks = {cut for prior in self.priors for s in Segmentations(table, prior).best() for cut in s}
        steps = np.unique(np.geomspace(1, max(self.n_layers / 48, 4), 8).astype(int))
        near = np.add.outer(list(breaks), [0, *steps, *-steps]).ravel()
        sharp = self.library.sharpest_cuts(24)
        grid = np.linspace(0, self.n_layers, 49).astype(int)
        return np.unique(np.clip([*grid, *near, *sharp], 0, self.n_layers))

    def _promising(self) -> list[Segment]:
        table = self.library.hopes(self._cuts())
        fitted = Table.of(self.library.scores())
        alive = contenders([Segmentations(fitted, prior).log_evidence for prior in self.priors], LOST_BY)
        priority = np.zeros_like(table.scores)
        wanted: list[Segment] = []
        for prior, contending in zip(self.priors, alive, strict=True):
            hopeful = Segmentations(table, prior, FLATTEN)
            wanted += hopeful.best()
            priority = np.maximum(priority, hopeful.segment_probability() * (1 if contending else 0.02))
        order = np.argsort(-priority, axis=None)[: np.count_nonzero(priority > 0.002)]
        wanted += [
            (int(a), int(b)) for a, b in table.cuts[np.transpose(np.unravel_index(order, priority.shape))]
        ]
        return [s for s in dict.fromkeys(wanted) if s not in self.library.modes][: PER_ROUND * self.effort]

    def polish(self, segments: list[Segment]) -> bool:
        """Refit segments to convergence from several starts. Returns whether any was new."""
        new = [segment for segment in dict.fromkeys(segments) if segment not in self.polished]
        self.polished.update(new)
        own = [(s, mode.fit.positions) for s in new for mode in self.library.modes.get(s, [])]
        fresh = [(s, "random") for s in new for _ in range(self.effort**2 // 2 + 1)]
        borrowed = self.library.borrowed_starts(new, 1 + self.effort)
        self.library.fit([*own, *borrowed, *fresh], FULL_STEPS * min(self.effort, 3))
        return bool(new)

    def shortlist(
        self, scores: dict[Segment, float], limit: int, known: Iterable[Segment] = ()
    ) -> list[Segmentation]:
        """The most probable segmentations that add a segment not `known`: up to `limit` per contender."""
        table = Table.of(scores)
        posteriors = [Segmentations(table, prior) for prior in self.priors]
        alive = contenders([posterior.log_evidence for posterior in posteriors], LOST_BY)
        chosen: list[Segmentation] = []
        for posterior, contending in zip(posteriors, alive, strict=True):
            drawn = Segmentations(table, posterior.prior, FLATTEN).sample(
                self.library.rng, 400 if contending else 30
            )
            ranked = sorted((-posterior.log_probability(s), s) for s in {posterior.best(), *drawn})
            covered = set(known)
            useful = []
            for loss, segmentation in ranked:
                if loss < ranked[0][0] + 12 and not covered.issuperset(segmentation):
                    covered.update(segmentation)
                    useful.append(segmentation)
            chosen += useful[: limit if contending else 4]
        return chosen

    def settle(self, limit: int) -> list[Segmentation]:
        """Polish the shortlist until it stops changing."""
        shortlist = self.shortlist(self.library.scores(), limit)
        for _ in range(3):
            if not self.polish([segment for segmentation in shortlist for segment in segmentation]):
                break
            shortlist = self.shortlist(self.library.scores(), limit)
        return shortlist
