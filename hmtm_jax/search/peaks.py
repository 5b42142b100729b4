"""The directions on which a regime's weak columns may settle, for the sweep to hop between."""

import numpy as np
from jaxtyping import Float

from hmtm_jax.partition.segmentations import Segment
from hmtm_jax.sampler.noise import PEAKS
from hmtm_jax.search.library import Library, Mode

STARTS = 48
STEPS = 30
SAME = 0.8  # the overlap above which two columns are at one peak
DEPTH = 12.0  # nats below the highest fit at which peaks stop mattering
CHEAP = 200_000  # cells, below which hops are worth trying even for a column that looks free

Found = tuple[Float[np.ndarray, "peak node"], Float[np.ndarray, " peak"]]


def find_peaks(library: Library, segments: list[Segment]) -> dict[Segment, Found]:
    """Refit each segment many times with its weakest column drawn afresh, and see where that lands."""
    requests = []
    for segment in segments:
        fit = library.modes[segment][0].fit
        kept = fit.positions[np.argsort(-fit.moments[2])[:-1]]
        starts = STARTS if library.modes[segment][0].overlap.min() < 0.97 else STARTS // 6
        for fresh in library.rng.normal(size=(starts, 1, kept.shape[1])):
            requests.append((segment, np.linalg.qr(np.concatenate([kept, fresh]).T)[0].T))
    fitted = library.fit(requests, STEPS)
    cheap = library.problem.layers.values.size < CHEAP
    return {
        s: _distinct([*library.modes[s], *(m for m in fitted if m.segment == s)], cheap) for s in segments
    }


def _distinct(modes: list[Mode], cheap: bool) -> Found:
    """The columns that the best fits do not all share, with weights that favour the higher fits."""
    heights = np.array([mode.fit.by_layer[slice(*mode.segment)].sum(dtype=float) for mode in modes])
    heights = np.nan_to_num(heights - np.nanmax(heights), nan=-np.inf)
    order = [k for k in np.argsort(-heights) if heights[k] > -DEPTH]
    fits = np.array([modes[k].fit.positions for k in order], float)
    shared = fits[0][((fits @ fits[0].T) ** 2).sum(1).min(0) > SAME**2]
    directions, weight = np.zeros((PEAKS, fits.shape[2])), np.zeros(PEAKS)
    count, settled = 0, cheap
    for k, columns in zip(order, fits - fits @ shared.T @ shared, strict=True):
        for column, overlap in zip(columns, modes[k].overlap, strict=True):
            length = np.linalg.norm(column)
            if count < PEAKS and length > 0.7 and np.abs(directions @ column).max() < SAME * length:
                directions[count], weight[count] = column / length, np.exp(0.6 * heights[k])
                count, settled = count + 1, settled or overlap > 0
    return directions, weight * (settled and count > 1)
