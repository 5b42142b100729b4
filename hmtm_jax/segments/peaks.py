"""The directions on which a regime's weak columns may settle, for the sweep to hop between."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from hmtm_jax.model.modes import SAME, Mode
from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.sampler.kind import join
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.segments.fits import MARGIN, QUICK_STEPS, Fits, orthonormal

STARTS = 3 * PEAKS  # so that most of the peaks that are kept get a start
SHARP = 0.97  # the overlap beyond which a column is too narrow for a hop to land on

Found = tuple[Float[np.ndarray, "peak node"], Float[np.ndarray, " peak"]]


def find_peaks(fits: Fits, segments: Iterable[Segment]) -> dict[Segment, Found]:
    """Refit each segment many times with its weakest column drawn afresh, and see where that lands."""
    known, requests = {s: fits.modes[s] for s in segments if fits.modes[s][0].rank}, []
    for segment, (best, *_) in known.items():
        kept = best.positions[best.order[: best.rank - 1]]
        starts = STARTS * (best.overlap[: best.rank].min() < SHARP)
        for fresh in fits.rng.normal(size=(starts, *best.positions[len(kept) :].shape)):
            requests.append((segment, best.kind.each(orthonormal, np.concatenate([kept, fresh]))))
    found = fits.fit(requests, 2 * QUICK_STEPS)
    return {s: _distinct([*modes, *(m for m in found if m.segment == s)]) for s, modes in known.items()}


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
