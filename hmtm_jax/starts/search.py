"""The search for dates: fit every segment of a grid, then look closely wherever a break is likely."""

from collections.abc import Iterable, Iterator
from itertools import combinations, pairwise

import numpy as np

from hmtm_jax.dates.segmentations import PathPrior, Segment, Segmentations, Table, even_segments
from hmtm_jax.starts.fits import MARGIN, QUICK_STEPS, Fits

CUTS = 24  # of the grid, whose segments then cost about a tenth of the chains
# Below this many nodes, a few layers can have a near-perfect fit that a coarse grid would step over.
# Such fits are cheap, so the grid has three times the cuts.
FEW_NODES = 15


def search(fits: Fits, priors: list[PathPrior]) -> None:
    """Fit segments until each candidate's best dates are settled, and no nearby dates beat them."""
    total = fits.problem.n_layers
    spacing = -(-total // (3 * CUTS if fits.problem.n_nodes < FEW_NODES else CUTS))
    cuts = sorted({0, total, *range(fits.rng.integers(spacing), total, spacing)})
    grid = set(_usable(combinations(cuts, 2), priors)) | {s for prior in priors for s in even_segments(prior)}
    fits.fit([(s, start) for s in sorted(grid) for start in ("spectral", "random")], QUICK_STEPS)
    # The shortest segments have the most optima, and the longer ones inherit theirs.
    fits.settle(dict(sorted(grid, reverse=True)).items())
    _spread(fits, cuts, grid)
    steps = np.unique(np.geomspace(1, spacing + 1, 2 * spacing.bit_length()).astype(int)).tolist()
    while True:
        table = Table.of(fits.scores())
        best = [Segmentations(table, prior).best() for prior in priors]
        unsettled = fits.settle(segment for segments in best for segment in segments)
        moved = {
            segment: source
            for segments in best
            for (start, cut), (_, end) in pairwise(segments)
            for new in {cut + sign * step for step in steps for sign in (-1, 1)}
            for segment, source in [((start, new), (start, cut)), ((new, end), (cut, end))]
        }
        near = [s for s in _usable(moved, priors) if moved[s] in unsettled or s not in fits.modes]
        if not unsettled and not near:
            return
        fits.fit([(s, fits.modes[moved[s]][0].positions) for s in sorted(near)], 2 * QUICK_STEPS)


def _usable(segments: Iterable[Segment], priors: list[PathPrior]) -> Iterator[Segment]:
    """Those that some candidate could have as a regime."""
    total, shortest, most = priors[0].n_layers, priors[0].min_length, max(p.n_breaks for p in priors)
    for start, end in segments:
        outside = [length for length in (start, total - end) if length]
        if min([end - start, *outside]) >= shortest and len(outside) <= most:
            yield start, end


def _spread(fits: Fits, cuts: list[int], improved: set[Segment]) -> None:
    """Restart each segment from the other modes of its neighbours on the grid, until none gains."""
    beside = {cut: cuts[max(k - 1, 0) : k + 2] for k, cut in enumerate(cuts)}
    while improved:
        requests, before = [], fits.scores()
        for start, end in sorted(improved):
            mode = fits.modes[start, end][0]
            near = [(a, end) for a in beside.get(start, ())] + [(start, b) for b in beside.get(end, ())]
            requests += [
                (s, mode.positions) for s in near if s in before and not mode.resembles(fits.modes[s][0])
            ]
        found = fits.fit(requests, QUICK_STEPS)
        improved = {mode.segment for mode in found if mode.score > before[mode.segment] + MARGIN}
