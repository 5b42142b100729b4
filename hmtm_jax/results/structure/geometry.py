"""Each regime's latent space in terms that the model identifies.

The fitted layers U diag(v_t) U' are identified even where U is not: when two rules are alike, when a
column only fits noise, or when the published sampler leaves U unconstrained. So each draw is rewritten
on the principal axes of its fitted layers, and each axis is weighed against what noise would give.
A directed or two-mode network has a space for each side, the rows of U diag(v_t) W' and its columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.draws.record import Draws
from hmtm_jax.stacks import LayerOperator

GEOMETRY_DRAWS = 200
# How many times the square of the strongest pattern in pure noise an axis needs to get half its weight.
NOISE_MARGIN = 1.5
# Nodes are apart if their scatter is this many times their posterior scatter. Identical nodes give one.
SCATTER_MARGIN = 2.5
# A node is on no side if, for its activity, it lies under this share as far out as the outermost tenth do.
SHORT, OUTERMOST = 0.25, 0.9

Points = Float[np.ndarray, "draw node rank"]
Layers = Float[np.ndarray, "time node node"]


@dataclass(frozen=True)
class Geometry:
    """One regime, draw by draw, with the strongest axis first. Absent and idle nodes lie at the origin."""

    present: Bool[np.ndarray, " node"]  # observed with some partner in some layer, and not idle
    idle: Bool[np.ndarray, " node"]  # observed, but left out for having no tie
    axes: Points  # orthonormal columns, then zeros if the regime has a lower rank than the fit
    strength: Float[np.ndarray, "draw rank"]  # root mean square of the rule along each axis
    signal: Float[np.ndarray, "draw rank"]  # from 0 for an axis that fits noise to 1 for a clear one
    pattern: Float[np.ndarray, "draw rank rank"]  # the mean fitted layer, on these axes by the other side's
    pattern_variance: Float[np.ndarray, " draw"]  # of that mean, from the rules' spread over the layers
    noise: Float[np.ndarray, " draw"]  # standard deviation of a dyad in a typical layer
    # Given where degrees are uneven. Within a group, the distance from the origin is in proportion to it.
    activity: Float[np.ndarray, " node"] | None = None

    @property
    def observed(self) -> Bool[np.ndarray, " node"]:
        return self.present | self.idle

    @property
    def points(self) -> Points:
        """Positions whose distances are those between the nodes' fitted ties, less the axes of noise."""
        return self.axes * (self.strength * self.signal)[:, None]

    def places(self, nodes: Bool[np.ndarray, " node"]) -> Points:
        """What groups and moves are judged by. The draws of these nodes are turned to face each other."""
        points = superimpose(self.axes.compress(nodes, 1) * (self.strength * self.signal)[:, None])
        return points if self.activity is None else directions(points, self.activity[nodes])

    @cached_property
    def rank(self) -> int:
        """The number of axes that are not zero."""
        return int(self.axes.any((0, 1)).sum())

    @property
    def n_dimensions(self) -> int:
        """The number of axes that rise above noise."""
        return int((self.signal.mean(0) > 0.5).sum())

    @property
    def has_signal(self) -> bool:
        return self.n_dimensions > 0

    @property
    def is_steady(self) -> bool:
        """Whether most of the structure is in the mean layer, and not in swings around it."""
        return bool((self.pattern**2).sum() > (self.strength**2).sum() / 2)

    def surely_placed(self, places: Points, fewest: int = 3) -> Bool[np.ndarray, " node"]:
        """Which of these `places` are more signal than error, or clearly at the origin. All if too few are.

        Where degrees are uneven, quiet nodes can be the majority, and would hide the groups of the others.
        """
        sure = places.var(0).sum(1) < np.maximum((places.mean(0) ** 2).sum(1), SHORT**2)
        return sure | (self.activity is None or sure.sum() < fewest)

    @cached_property
    def nodes_differ(self) -> bool:
        """Whether the nodes lie farther apart than their uncertainty explains."""
        if not self.has_signal:
            return False
        points = self.places(self.present)
        points = points.compress(self.surely_placed(points), 1)
        points -= points.mean(1, keepdims=True)
        return bool((points.mean(0) ** 2).sum() > SCATTER_MARGIN * points.var(0).sum())


Sides = tuple[Geometry, ...]  # of one regime: the rows, and the columns if they have positions of their own


def mean_layer(layers: Layers) -> tuple[Float[np.ndarray, "node node"], Float[np.ndarray, "node node"]]:
    """Each dyad's mean over the layers that observe it, and that mean's variance. NaN where too few do."""
    seen, total, squares = np.zeros((3, *layers.shape[1:]))
    for layer in layers:
        values = np.nan_to_num(layer).astype(float)
        seen += ~np.isnan(layer)
        total += values
        squares += values**2
    mean = total / np.where(seen > 0, seen, np.nan)
    return mean, np.maximum(squares - total * mean, 0) / np.where(seen > 1, seen * (seen - 1), np.nan)


def rotation(points: np.ndarray, target: np.ndarray) -> Float[np.ndarray, "... rank rank"]:
    """The rotation or reflection that brings the points closest to the target (orthogonal Procrustes)."""
    left, _, right = np.linalg.svd(points.mT @ target)
    return left @ right


def superimpose(points: Points) -> Points:
    """Turn every draw to face their common mean."""
    for reference in range(3):
        points = points @ rotation(points, points.mean(0) if reference else points[0])
    return points


def directions(points: Points, activity: Float[np.ndarray, " node"]) -> Points:
    """Each node's draws over their root mean square distance from the origin.

    Two kinds of node stay near the origin: a quiet one, within its own error of it, and a busy one whose ties
    no axis describes, as in a bloc that the correction took off.
    """
    lengths, tied = np.sqrt(np.einsum("dnr,dnr->n", points, points) / len(points)), activity > 0
    if tied.any():
        far = np.quantile(
            lengths[tied] / activity[tied], OUTERMOST, weights=activity[tied], method="inverted_cdf"
        )
        lengths = np.maximum(lengths, SHORT * far * activity)
    return points / lengths.clip(1e-150)[:, None]


def geometry(
    draws: Draws,
    layers: LayerOperator,
    regime: int,
    span: slice,
    activity: Sequence[Float[np.ndarray, " node"]] | None = None,
    only_tied: bool = False,
) -> Sides:
    """Of a regime with these layers, from one chain of draws in all of which it covers `span`.

    With `only_tied`, the nodes of each side that have no `activity` are idle.
    """
    cells = layers.observed_cells
    present = [np.asarray(side.any(0)) for side in layers.partners()[: 2 - draws.is_symmetric]]
    possible = present[0].sum() * present[-1].sum() - (
        0 if layers.two_mode else (present[0] & present[-1]).sum()
    )
    observed = np.maximum(cells / max(possible, 1), 1e-12)
    size = np.mean([np.sqrt(max(side.sum(), 2)) for side in present]) ** 2
    variance = draws.layer_variance()[0, :, span].astype(float)
    precision = observed / variance
    weight, unit = precision / precision.sum(1, keepdims=True), precision.mean(1, keepdims=True)

    tied = [own > 0 for own in activity] if activity and only_tied else None
    idle = [seen & ~own for seen, own in zip(present, tied or present, strict=True)]
    present = [seen & ~own for seen, own in zip(present, idle, strict=True)]
    positions = [side[0, :, regime].astype(float) for side in (draws.positions, draws.partners)]
    in_use = np.arange(draws.rank) < positions[0].any(1).sum(1, keepdims=True)
    if tied:  # a space has no more dimensions than nodes, and QR would invent the rest
        in_use &= np.arange(draws.rank) < min(side.sum() for side in present)
    factors = [np.linalg.qr(side * nodes[:, None]) for side, nodes in zip(positions, present, strict=False)]
    cores = (factors[0].R[:, None] * draws.rules[0, :, span, None]) @ factors[-1].R[:, None].mT
    spectra = [
        np.linalg.eigh(np.einsum("dt,dtrs->drs", weight, x @ x.mT)) for x in (cores, cores.mT)[: len(present)]
    ]
    turns = [spectrum.eigenvectors[..., ::-1] * in_use[:, None] for spectrum in spectra]
    mean = turns[0].mT @ np.einsum("dt,dtrs->drs", weight, cores) @ turns[-1]

    def side(at: int) -> Geometry:
        squares, pattern = np.maximum(spectra[at].eigenvalues[:, ::-1], 0) * in_use, mean.mT if at else mean
        steady = (pattern**2).sum(2)
        signal = _signal(steady * unit, squares * unit, size / len(cells))
        return Geometry(
            present=present[at],
            idle=idle[at],
            axes=factors[at].Q @ turns[at],
            strength=np.sqrt(squares),
            signal=signal,
            pattern=pattern,
            pattern_variance=(np.maximum(squares - steady, 0) * signal).sum(1) / max(len(cells) - 1, 1),
            noise=np.exp(np.average(np.log(variance), 1, observed) / 2),
            activity=activity[at] if activity else None,
        )

    return tuple(map(side, range(len(present))))


def _signal(steady: np.ndarray, squares: np.ndarray, nodes_per_layer: float) -> np.ndarray:
    """A smooth step in how far an axis rises above noise, steadily or in single layers; both in units of σ².

    The mean of T layers of noise has eigenvalues up to 2 sqrt(N / T). A column that chases single layers
    reaches a root mean square of about 2 sqrt(N / T) + sqrt(2), and drawing v_t adds 2 to its square.
    """
    edge = 2 * np.sqrt(nodes_per_layer)
    above = np.maximum(steady / edge**2, squares / ((edge + np.sqrt(2)) ** 2 + 2)) / NOISE_MARGIN
    return 1 / (1 + np.clip(above, 1e-6, 1e6) ** -4.0)
