"""What the observed layers say of a break that stands above churn.

The model sees corrected layers at a limited rank, and so can miss what made a break.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.churn.findings import CLEAR
from hmtm_jax.results.structure.geometry import Layers, mean_layer

OVER_ERROR = 3.0  # standard errors by which a node's share of the ties must change, to be named
SAME_PATTERN = 0.8  # a squared correlation; the split of one group in two of three leaves 0.4
SILENT = CLEAR / 3  # a z² that views without a change seldom pass


class Shift(NamedTuple):
    """The change in each node's degree over the mean degree."""

    change: Float[np.ndarray, " node"]
    error: Float[np.ndarray, " node"]

    @property
    def is_clear(self) -> Bool[np.ndarray, " node"]:
        """The nodes that clearly went toward the core or away from it."""
        return np.abs(self.change) > np.maximum(OVER_ERROR * self.error, np.abs(self.change).max() / 2)


class Verdict(NamedTuple):
    """The kind of a break and, where the model's own sentence would mislead, another."""

    kind: str
    sentence: str | None = None
    shifts: tuple[Shift, ...] = ()  # of the rows and of the columns


def _core_shift(before: Layers, after: Layers) -> tuple[Shift, ...]:
    """The shifts of the rows and of the columns, if degrees account for most of the change."""
    means, variances = map(np.array, zip(mean_layer(before), mean_layer(after), strict=True))
    known = ~np.isnan(variances.sum(0))
    means, variances = np.where(known, means, 0), np.where(known, variances, 0)
    total = means.sum((1, 2), keepdims=True)
    if means.min() < 0 or not total.all():
        return ()
    means, variances = means / total, variances / total**2
    expected = means.sum(2, keepdims=True) * means.sum(1, keepdims=True) * known
    change, of_degrees = means[1] - means[0], expected[1] - expected[0]
    if not 0 < ((change**2).sum() - variances.sum()) / 2 < (change * of_degrees).sum():
        return ()
    sides = [(known.any(axis).sum(), axis) for axis in (1, 0)]
    return tuple(Shift(n * change.sum(axis), n * np.sqrt(variances.sum((0, axis + 1)))) for n, axis in sides)


def _same_pattern(before: Layers, after: Layers) -> bool:
    """Whether one mean layer is the other, shifted and stretched, once their noise is allowed for.

    A regime's two halves share its pattern and not its noise, so their product is the pattern's size.
    """
    if min(len(before), len(after)) < 2:
        return False
    parts = [*np.array_split(before, 2), *np.array_split(after, 2)]
    halves = np.array([mean_layer(part)[0] for part in parts])
    known = ~np.isnan(halves.sum(0)) & np.not_equal(*np.indices(halves.shape[1:]))
    cells = halves[:, known] - halves[:, known].sum(1, keepdims=True) / max(known.sum(), 1)
    products = cells @ cells.T
    return bool(0 < SAME_PATTERN * products[0, 1] * products[2, 3] < products[:2, 2:].mean() ** 2)


def review(
    kind: str, strengths: Float[np.ndarray, " view"], before: Layers, after: Layers, is_corrected: bool
) -> Verdict:
    """The model's kind of a break, set right by the views in which it stands above churn."""
    ties, positions, rules, _, effects = strengths
    shape = ties + positions + rules
    if not strengths.sum() >= CLEAR or effects >= CLEAR / 2:
        return Verdict(kind)
    if shape < SILENT:
        return Verdict("scale")
    if is_corrected and positions > rules and (shifts := _core_shift(before, after)):
        sentence = (
            "Core and periphery changed. The degree correction keeps that out of the latent space; "
            "fit with correction='none' to see it there."
        )
        if any(shift.is_clear.any() for shift in shifts):
            return Verdict("structure", sentence, shifts)
    if ties + positions < SILENT and _same_pattern(before, after):
        return Verdict("rules")
    if kind in ("noise", "unclear"):
        unseen = "The fitted dimensions hardly show it; a higher rank or correction='none' may."
        if rules > ties + positions:
            return Verdict("rules", f"The ties within and between the groups changed in strength. {unseen}")
        return Verdict("structure", f"Who is tied to whom changed. {unseen}")
    return Verdict(kind)
