"""What the observed layers say of a break that stands above churn.

The model sees corrected layers at a limited rank, and so can miss what made a break.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.churn.search import NEEDED, combine
from hmtm_jax.churn.views import NOISE_EDGE
from hmtm_jax.results.structure.geometry import Layers, mean_layer

OVER_ERROR = 3.0  # standard errors by which a node's share of the ties must change, to be named
SILENT = NEEDED / 3  # a z² that views without a change seldom pass


class Verdict(NamedTuple):
    """The kind of a break and, where the model's own sentence would mislead, another."""

    kind: str
    sentence: str | None = None
    shift: Float[np.ndarray, " node"] | None = None  # in each node's degree over the mean degree
    shift_error: Float[np.ndarray, " node"] | None = None

    @property
    def shifted(self) -> Bool[np.ndarray, " node"]:
        """The nodes that clearly went toward the core or away from it."""
        assert self.shift is not None and self.shift_error is not None
        return np.abs(self.shift) > np.maximum(OVER_ERROR * self.shift_error, np.abs(self.shift).max() / 2)


def _core_shift(before: Layers, after: Layers) -> tuple[np.ndarray, np.ndarray] | None:
    """Each node's change of relative degree and its error, if degrees account for most of the change."""
    means, variances = map(np.array, zip(mean_layer(before), mean_layer(after), strict=True))
    known = ~np.isnan(variances.sum(0))
    means, variances = np.where(known, means, 0), np.where(known, variances, 0)
    total = means.sum((1, 2), keepdims=True)
    if means.min() < 0 or not total.all():
        return None
    means, variances = means / total, variances / total**2
    expected = means.sum(2, keepdims=True) * means.sum(1, keepdims=True) * known
    change, of_degrees = means[1] - means[0], expected[1] - expected[0]
    if not 0 < ((change**2).sum() - variances.sum()) / 2 < (change * of_degrees).sum():
        return None
    nodes = known.any(1).sum()
    return nodes * change.sum(1), nodes * np.sqrt(variances.sum((0, 2)))


def _same_dimensions(before: Layers, after: Layers) -> bool:
    """Whether each mean layer has as many dimensions above noise as the two have together."""
    means = np.array([mean_layer(layers)[0] for layers in (before, after)])
    means = np.where(np.isnan(means.sum(0)), 0, means)
    counts = set()
    for matrix in (*means, means.sum(0)):
        sizes = np.linalg.svd(matrix - matrix.mean(0), compute_uv=False)
        counts.add(np.count_nonzero(sizes > NOISE_EDGE * np.median(sizes)))
    return len(counts) == 1


def review(
    kind: str, strengths: Float[np.ndarray, " view"], before: Layers, after: Layers, is_corrected: bool
) -> Verdict:
    """The model's kind of a break, set right by the views in which it stands above churn."""
    ties, positions, rules, _ = strengths
    shape = combine(strengths[:-1])
    if not combine(strengths) >= NEEDED:
        return Verdict(kind)
    if shape < SILENT:
        return Verdict("scale")
    if is_corrected and (shift := _core_shift(before, after)):
        sentence = (
            "Core and periphery changed. The degree correction keeps that out of the latent space; "
            "fit with correction='none' to see it there."
        )
        if (found := Verdict("structure", sentence, *shift)).shifted.any():
            return found
    if ties + positions < SILENT and _same_dimensions(before, after):
        return Verdict("rules")
    if kind in ("noise", "unclear"):
        unseen = "The fitted dimensions hardly show it; a higher rank or correction='none' may."
        if rules > ties + positions:
            return Verdict("rules", f"The ties within and between the groups changed in strength. {unseen}")
        return Verdict("structure", f"Who is tied to whom changed. {unseen}")
    return Verdict(kind)
