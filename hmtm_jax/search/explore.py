"""Screen, then refine: find the segmentations that matter without fitting every segment.

Fits on a coarse grid lend their parameters to all other segments. Dynamic programming over those
optimistic scores says which segments could matter; they are fitted, lend in turn, and so on.

Lending presumes that the network is constant within regimes. One that keeps changing is rugged: its
segments have many optima, and a neighbour's fit says little. Its segments are combed through instead.
"""

from collections.abc import Collection, Iterable
from itertools import combinations

import numpy as np

from hmtm_jax.partition.segmentations import (
    PathPrior,
    Segment,
    Segmentation,
    Segmentations,
    Table,
    even_segments,
)
from hmtm_jax.search.library import Library

GRID = 6  # equal parts, all of whose unions are fitted first
WINDOWS = 24  # short windows, so that a brief regime has a fit of its own
SINGLE_BREAKS = 18
ALL_CUTS = 100  # up to this many layers, every layer is a candidate break in every round
ROUNDS, POLISHING_ROUNDS = 12, 4
PER_ROUND = 32
QUICK_STEPS, FULL_STEPS = 14, 40
FLATTEN = 0.5  # the scores are rough, so their differences count for half
RUGGED = 30.0  # nats that breaks beyond the candidates' would gain
COMB_CUTS, COMB_FITS = 45, 1800
LOST_BY = 14.0  # nats behind a smaller candidate


class Search:
    """The search for all candidates together; they share their segments."""

    def __init__(self, library: Library, priors: list[PathPrior]) -> None:
        self.library, self.priors = library, priors
        self.polished: set[Segment] = set()
        self.n_layers, self.min_length = priors[0].n_layers, priors[0].min_length
        self.effort = library.effort
        self.steps = QUICK_STEPS * min(self.effort, 2)
        self._polish_gains = [0.0]
        self.rugged = False

    def run(self) -> None:
        """Seed the library, and refine until no unfitted segment looks promising."""
        library = self.library
        self.polished.clear()
        windows, spans, ends = self._seeds()
        starts = ("spectral", *["random"] * (1 + self.effort // 2))
        library.fit([(s, start) for s in sorted({*windows, *spans}) for start in starts], self.steps)
        if (
            self.effort > 1
        ):  # a few layers of a small network can have a near-perfect fit that few starts find
            self.polish(windows)
        ends = [s for s in ends if s not in library.modes]
        library.fit(
            library.borrowed_starts(ends, 1) + [(s, "spectral") for s in ends if self.effort > 1], self.steps
        )
        self._refine()
        self.rugged = self._unexplained() > RUGGED
        if self.rugged:
            self._comb()
            self._refine()

    def _unexplained(self) -> float:
        """What any number of further breaks would gain over the best candidate, by the fits so far."""
        scores = self.library.scores()
        reach = {0: 0.0}
        for (start, end), score in sorted(scores.items()):
            reach[end] = max(reach.get(end, -np.inf), reach.get(start, -np.inf) + score)
        table = Table.of(scores)
        best = max(sum(scores[s] for s in Segmentations(table, prior).best()) for prior in self.priors)
        return reach[self.n_layers] - best

    def _comb(self) -> None:
        """Fit every segment that a candidate could use, on as fine a grid and from as many starts as pays."""
        library, total, most = self.library, self.n_layers, max(prior.n_breaks for prior in self.priors)
        cuts = np.unique(np.linspace(0, total, COMB_CUTS if most > 1 else 4 * COMB_CUTS).astype(int)).tolist()
        segments = [
            (a, b)
            for a, b in combinations(cuts, 2)
            if b - a >= self.min_length and (a > 0) + (b < total) <= most
            if all(rest == 0 or rest >= self.min_length for rest in (a, total - b))
        ]
        randoms = int(np.clip(COMB_FITS // len(segments) - 2, 0, 6))
        library.fit(
            [(s, start) for s in segments for start in ("spectral", *["random"] * randoms)], self.steps
        )
        library.fit(library.borrowed_starts(segments, 1), self.steps)

    def _refine(self) -> None:
        """Fit the segments that look promising, until there are none."""
        library, surprises = self.library, [0.0]
        for _ in range(ROUNDS + max(prior.n_breaks for prior in self.priors)):
            library.share(self.steps)
            table = library.hopes(self._cuts())
            # Real networks drift, and a refit can gain far more than noise would. Expect what has been seen.
            wanted = self._promising(table, library.modes, max(surprises))
            if not wanted:
                break
            fresh = [(s, start) for s in wanted for start in ("spectral", *["random"] * (self.effort - 1))]
            library.fit(library.borrowed_starts(wanted, 1) + fresh, self.steps)
            hoped = table.scores[tuple(np.searchsorted(table.cuts, wanted).T)]
            surprises += [library.modes[s][0].score - hope for s, hope in zip(wanted, hoped, strict=True)]

    def contenders(self, posteriors: list[Segmentations], margin: float = LOST_BY) -> list[bool]:
        """Which candidates no smaller one beats by `margin` nats, or by more where effort is cheap.

        The others have spare breaks that could be almost anywhere, and earn less effort.
        """
        evidence = np.array([posterior.log_evidence for posterior in posteriors])
        return (evidence > np.maximum.accumulate(evidence) - margin * min(self.effort, 3)).tolist()

    def _seeds(self) -> list[list[Segment]]:
        """Short windows; unions of the grid's parts; and the first and last regimes of single breaks."""
        total, shortest = self.n_layers, self.min_length
        if all(prior.n_breaks == 0 for prior in self.priors):
            return [[], [(0, total)], []]
        window = max(shortest, 3, -(-total // WINDOWS))
        windows = [(s, min(s + window, total)) for s in range(0, total, window)]
        windows += [(0, shortest), (total - shortest, total)]
        # A fit has nothing to lend about nodes that it never observes, so absences need a finer grid too.
        fine = self.effort > 1 or self.library.problem.layers.partners is not None
        spans = list(combinations(np.linspace(0, total, GRID * (1 + fine) + 1).astype(int).tolist(), 2))
        spans += [s for prior in self.priors for s in even_segments(prior)]  # one whole segmentation each
        if self.effort > 1:  # whether a few sparse layers share a near-perfect fit cannot be guessed
            firsts = range(0, total, -(-total // ALL_CUTS))
            spans += [(s, s + n) for s in firsts for n in range(4, 2 * self.effort + 1) if s + n <= total]
        cuts = np.linspace(0, total, SINGLE_BREAKS * self.effort).astype(int).tolist()
        ends = [s for cut in cuts for s in ((0, cut), (cut, total))]
        return [sorted({(a, b) for a, b in group if b - a >= shortest}) for group in (windows, spans, ends)]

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

    def _promising(self, table: Table, done: Collection[Segment], bonus: float) -> list[Segment]:
        """Segments not yet `done` that would be likely if they scored `bonus` nats more."""
        finished = np.array(list(done), int).reshape(-1, 2)
        finished = finished[np.isin(finished, table.cuts).all(1)]
        extra = np.full(table.scores.shape, bonus)
        extra[tuple(np.searchsorted(table.cuts, finished).T)] = 0
        table = Table(table.cuts, table.scores + extra)
        fitted = Table.of(self.library.scores())
        alive = self.contenders([Segmentations(fitted, prior) for prior in self.priors])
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
        return [s for s in dict.fromkeys(wanted) if s not in done][: PER_ROUND * self.effort]

    def polish(self, segments: list[Segment]) -> None:
        """Refit segments to convergence, from several starts."""
        modes, new = self.library.modes, [s for s in dict.fromkeys(segments) if s not in self.polished]
        before = [modes[s][0].score for s in new]
        own = [(s, mode.fit.positions) for s in new for mode in modes[s]]
        fresh = [(s, "random") for s in new for _ in range(max(self.effort**2 // 2 + 1, 8 * self.rugged))]
        self.library.fit([*own, *self.library.borrowed_starts(new, 2), *fresh], FULL_STEPS)
        if self.effort > 1 or self.rugged:  # a near-perfect fit converges slowly
            self.library.fit([(s, mode.fit.positions) for s in new for mode in modes[s]], 4 * FULL_STEPS)
        self._polish_gains += [modes[s][0].score - score for s, score in zip(new, before, strict=True)]
        self.polished.update(new)

    def shortlist(
        self, scores: dict[Segment, float], limit: int, known: Iterable[Segment] = ()
    ) -> list[Segmentation]:
        """The most probable segmentations that add a segment not `known`: up to `limit` per contender."""
        table = Table.of(scores)
        posteriors = [Segmentations(table, prior) for prior in self.priors]
        alive = self.contenders(posteriors)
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
        """Polish every segment that polishing could make likely, and return the shortlist."""
        for _ in range(POLISHING_ROUNDS):
            bonus = max(self._polish_gains)
            if not (wanted := self._promising(Table.of(self.library.scores()), self.polished, bonus)):
                break
            self.polish(wanted[: PER_ROUND + 8 * self.effort])
            self.library.share(FULL_STEPS)
        return self.shortlist(self.library.scores(), limit)
