"""What the observed layers say of a break that stands above churn.

The model sees corrected layers at a limited rank, and so can miss what made a break.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.churn.findings import CLEAR
from hmtm_jax.results.structure.means import margins, pair_means
from hmtm_jax.stacks import LayerStack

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


def _core_shift(stack: LayerStack, date: int) -> tuple[Shift, ...]:
    """The shifts of the rows and of the columns, if degrees account for most of the change."""
    found = pair_means(stack, [slice(date), slice(date, None)], 2)
    total = stack.cells_per_pair * found.means.sum(1, keepdims=True)
    if found.means.min(initial=0) < 0 or not total.all():
        return ()
    means, variance = found.means / total, (found.variances / total**2).sum(0)
    before, after = (margins(stack, mean) for mean in means)
    change, of_degrees = means[1] - means[0], stack.outer(*after) - stack.outer(*before)
    if not 0 < (change @ change - variance.sum()) / 2 < change @ of_degrees:
        return ()
    sides = zip(found.nodes, before, after, margins(stack, variance), strict=True)
    return tuple(Shift(own.sum() * (new - old), own.sum() * np.sqrt(error)) for own, old, new, error in sides)


def _same_pattern(stack: LayerStack, date: int) -> bool:
    """Whether one mean layer is the other, shifted and stretched, once their noise is allowed for.

    A regime's two halves share its pattern and not its noise, so their product is the pattern's size.
    """
    if min(date, len(stack) - date) < 2:
        return False
    ends = 0, (date + 1) // 2, date, (date + len(stack) + 1) // 2, len(stack)
    found = pair_means(stack, [slice(*half) for half in pairwise(ends)], 1)
    totals = stack.cells_per_pair * found.means.sum(1)
    products = stack.cells_per_pair * found.means @ found.means.T - np.outer(totals, totals) / max(
        found.cells, 1
    )
    return bool(0 < SAME_PATTERN * products[0, 1] * products[2, 3] < products[:2, 2:].mean() ** 2)


def review(
    kind: str, strengths: Float[np.ndarray, " view"], stack: LayerStack, date: int, is_corrected: bool
) -> Verdict:
    """The model's kind of a break, set right by the views in which it stands above churn."""
    ties, positions, rules, _, effects = strengths
    shape = ties + positions + rules
    if not strengths.sum() >= CLEAR or effects >= CLEAR / 2:
        return Verdict(kind)
    if shape < SILENT:
        return Verdict("scale")
    if is_corrected and positions > rules and (shifts := _core_shift(stack, date)):
        sentence = (
            "Core and periphery changed. The degree correction keeps that out of the latent space; "
            "fit with correction='none' to see it there."
        )
        if any(shift.is_clear.any() for shift in shifts):
            return Verdict("structure", sentence, shifts)
    if ties + positions < SILENT and _same_pattern(stack, date):
        return Verdict("rules")
    if kind in ("noise", "unclear"):
        unseen = "The fitted dimensions hardly show it; a higher rank or correction='none' may."
        if rules > ties + positions:
            return Verdict("rules", f"The ties within and between the groups changed in strength. {unseen}")
        return Verdict("structure", f"Who is tied to whom changed. {unseen}")
    return Verdict(kind)
