"""The directions on which a regime's weak columns may settle, for the sweep to hop between."""

from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.sampler.kind import join
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.sampler.positions import CHEAP_NODES
from hmtm_jax.starts.fits import FULL_STEPS, MARGIN, QUICK_STEPS, Fits
from hmtm_jax.starts.modes import SAME, Mode, orthonormal

STARTS = 3 * PEAKS  # so that most of the peaks that are kept get a start
LANDINGS = 4  # on the highest peak; a higher one that is as easy to reach would then hardly have been missed
ROUNDS = 8  # of starts, at most, which then cost about a third as much as the chains
SHARP = 0.97  # the overlap beyond which a column is too narrow for a hop to land on

Found = tuple[Float[np.ndarray, "peak node"], Float[np.ndarray, " peak"]]


def find_peaks(fits: Fits, segments: Iterable[Segment]) -> dict[Segment, Found]:
    """Refit each segment with its weakest column drawn afresh, until that keeps landing on the highest peak.

    The more nodes, the fewer starts lead to the highest. With very many, hops seldom land, so one round does.
    """
    seen = {s: list(fits.modes[s]) for s in segments if fits.modes[s][0].rank}
    due = [s for s, (best, *_) in seen.items() if best.overlap[: best.rank].min() < SHARP]
    for _ in range(ROUNDS if fits.problem.n_nodes <= CHEAP_NODES else 1):
        found = fits.fit([(s, start) for s in due for start in _starts(fits, s)], 2 * QUICK_STEPS)
        highest = [max((m for m in found if m.segment == s), key=lambda m: m.height) for s in due]
        for mode in found + fits.fit([(m.segment, m.positions) for m in highest], FULL_STEPS):
            seen[mode.segment].append(mode)
        due = [s for s in due if _landings(seen[s]) < LANDINGS]
    return {s: _distinct(modes) for s, modes in seen.items()}


def _starts(fits: Fits, segment: Segment) -> Iterator[Float[np.ndarray, "rank node"]]:
    best = fits.modes[segment][0]
    kept = best.positions[best.order[: best.rank - 1]]
    for fresh in fits.rng.normal(size=(STARTS, *best.positions[len(kept) :].shape)):
        yield best.kind.each(orthonormal, np.concatenate([kept, fresh]))


def _landings(modes: list[Mode]) -> int:
    """The fits at the highest peak."""
    top = max(modes, key=lambda mode: mode.height)
    sides = top.kind.split(np.array([mode.positions[: mode.rank] for mode in modes]))
    inside = [
        ((side @ own[: top.rank].T) ** 2).sum(1)
        for side, own in zip(sides, top.kind.split(top.positions), strict=True)
    ]
    return int((np.min(inside, (0, 2)) > SAME**2).sum())


def _distinct(modes: list[Mode]) -> Found:
    """The columns that the highest fits do not all share, with weights that favour the higher ones."""
    top = max(mode.height for mode in modes)
    # A peak's mass falls at about half the rate of its height, since lower peaks are wider.
    high = sorted((m for m in modes if (top - m.height) / 2 < MARGIN), key=lambda m: -m.height)
    kind, fits = modes[0].kind, np.array([mode.positions[: mode.rank] for mode in high], float)
    shared = np.mean([((side @ side[0].T) ** 2).sum(1) for side in kind.split(fits)], 0).min(0) > SAME**2
    rest = join([side - side @ side[0][shared].T @ side[0][shared] for side in kind.split(fits)])
    directions, weight, count = np.zeros((PEAKS, fits.shape[2])), np.zeros(PEAKS), 0
    for mode, columns in zip(high, rest, strict=True):
        for column, length in zip(columns, np.sqrt(kind.total(columns**2)), strict=True):
            if count < PEAKS and length.min() > SAME:
                cosines = np.abs(kind.total(directions * column / length))
                if cosines.min(1).max() < SAME:
                    directions[count], weight[count] = column / length, np.exp((mode.height - top) / 2)
                    count += 1
    return directions, weight * (count > 1)
