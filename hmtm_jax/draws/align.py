"""Aligning draws by the signs and order of their columns, which leaves every fitted value as it was."""

import numpy as np
from jaxtyping import Bool, Float

from hmtm_jax.draws.columns import match_columns
from hmtm_jax.draws.record import Draws

REFERENCE_DRAWS = 200


def match(
    positions: Float[np.ndarray, "draw node rank"], reference: Float[np.ndarray, "node rank"]
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "draw node rank"]]:
    """The order and signs that bring each draw's columns closest to the reference, and the result."""
    order, sign = match_columns(positions.mT @ reference)
    return order, sign, (positions.mT[np.arange(len(order))[:, None], order] * sign).mT


def _reference(
    draws: Draws, regime: int, member: Bool[np.ndarray, "draw time"], previous: np.ndarray | None
) -> Float[np.ndarray, "node rank"]:
    """A mean of aligned draws: strongest column first, and facing the way that the previous regime's do."""
    positions = draws.positions[0, :, regime]
    lengths = (positions**2).sum(1) * (draws.partners[0, :, regime] ** 2).sum(1)
    strength = (member[:, None] @ draws.rules[0] ** 2)[:, 0] * lengths
    best = draws.log_likelihood[0].sum(1).argmax()
    reference = positions[best][:, np.argsort(-strength[best])]
    for _ in range(3):
        order, _, aligned = match(positions, reference)
        reference = aligned.mean(0)[:, np.argsort(-np.take_along_axis(strength, order, 1).mean(0))]
    facing = (reference**3).sum(0) if previous is None else (reference * previous).sum(0)
    return np.where(facing < 0, -reference, reference)


def align(draws: Draws) -> None:
    """Align in place, regime by regime."""
    few, regimes, reference = draws.sample(REFERENCE_DRAWS), draws.regimes(), None
    orders, sampled = np.empty(draws.rule_mean.shape, int), few.regimes()[0]
    for regime in range(draws.positions.shape[2]):
        reference = _reference(few, regime, sampled == regime, reference)
        for chain in range(len(orders)):
            order, sign, draws.positions[chain, :, regime] = match(
                draws.positions[chain, :, regime], reference
            )
            if draws.column_positions is not None:
                partners = draws.column_positions[chain, :, regime]
                partners[:] = np.take_along_axis(partners, order[:, None], 2) * sign.mT
            orders[chain, :, regime] = order
    for values, order in (
        (draws.rule_mean, orders),
        (draws.rule_variance, orders),
        (draws.rules, draws.by_layer(orders)),
    ):
        values[:] = np.take_along_axis(values, order, -1)
    if draws.column_positions is not None:
        for regime in range(draws.positions.shape[2]):
            _face_partners(draws, regime, regimes == regime)


def _face_partners(draws: Draws, regime: int, member: Bool[np.ndarray, "chain draw time"]) -> None:
    """A column of W can change sign with its rule. Make the draws agree, and the mean rule positive."""
    partners, rules = draws.partners[:, :, regime], (draws.rules * member[..., None]).sum(2)
    reference = partners[0, draws.log_likelihood[0].sum(1).argmax()]
    for _ in range(3):
        sign = np.where(np.einsum("cdnr,nr->cdr", partners, reference) < 0, -1, 1).astype(partners.dtype)
        reference = np.einsum("cdnr,cdr->nr", partners, sign)
    sign[..., (rules * sign).sum((0, 1)) < 0] *= -1
    partners *= sign[:, :, None]
    draws.rule_mean[:, :, regime] *= sign
    np.multiply(draws.rules, sign[:, :, None], out=draws.rules, where=member[..., None])
