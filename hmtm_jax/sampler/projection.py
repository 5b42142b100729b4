"""The sufficient statistics of the layers given the positions. No fitted tensor is ever built.

The likelihood sees only inner products <A, B> among the layer, its covariates, a layer of ones and the
patterns u_r w_r'. Each is a sum over the observed dyads. In a directed network it is a weighted sum of
such terms, which `terms` lists and `term_weights` weighs.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.matrices import Matrices, Summed, Vectors, combine, cross_forms, forms, half_forms
from hmtm_jax.sampler.state import Effects, Layers, Scalar, Ties

FEW_REGIMES = 8  # up to here, one product with all their columns is quicker than one for each layer


class Statistics(NamedTuple):
    """Each term of the patterns' inner products. The fields are the layer and then its covariates."""

    forms: Float[Array, "regime term field rank time"]
    ones: Float[Array, "regime term rank #time"]
    gram: Float[Array, "regime term rank rank #time"]


class Excess(NamedTuple):
    """What a regime's reciprocity and coefficients add to each layer's own sums."""

    dyads: Float[Array, "regime time"]  # <1, 1> - D_t
    total: Float[Array, "regime time"]
    energy: Float[Array, "regime time"]
    log_determinant: Float[Array, "regime time"]  # of the errors' correlation matrix

    def squares(self, intercept: Scalar) -> Float[Array, "regime time"]:
        """What they add to `centred_energy`."""
        level = intercept.reshape(-1, 1)
        return self.energy + level * (level * self.dyads - 2 * self.total)


class Projection(NamedTuple):
    """RSS_t = |B_t - β|² - 2 v·(h - β o) + v'Qv, for every regime's positions and every layer.

    B_t is the layer less the effect of its covariates. The last two fields are None without `Effects`.
    """

    linear: Float[Array, "regime rank time"]  # h_r = <B_t, u_r w_r'>
    ones: Float[Array, "regime rank #time"]  # o, the same for a layer of ones
    gram: Float[Array, "regime rank rank #time"]  # Q
    excess: Excess | None = None
    statistics: Statistics | None = None  # what `reweigh` needs

    def signal(self, intercept: Scalar) -> Float[Array, "regime rank time"]:
        """h for the layers less the intercept."""
        return self.linear - intercept * self.ones


def terms(layers: Layers) -> list[tuple[Ties, bool]]:
    """Each term's dyads, and whether it pairs a tie with the one in the other direction."""
    ties = Ties(layers.values, layers.observed, layers.covariates)
    found = [(ties, False), (ties, True)] if layers.kind.directed else [(ties, False)]
    return found if layers.lone is None else [*found, (layers.lone, False)]


def term_weights(layers: Layers, reciprocity: Any) -> Float[Array, "#regime term"]:
    """The inverse of a pair's correlation matrix, and 1 for a tie that is observed without its reverse."""
    if reciprocity is None:
        return jnp.ones((1, 1), layers.values.dtype)
    own = 1 / (1 - reciprocity**2)
    return jnp.stack([own, -reciprocity * own, jnp.ones_like(own)][: len(terms(layers))], 1)


def field_weights(layers: Layers, coefficients: Any) -> Float[Array, "#regime field"]:
    """The layer less the effect of its covariates, as a sum of fields."""
    if coefficients is None:
        return jnp.ones((1, 1), layers.values.dtype)
    return jnp.pad(-coefficients, ((0, 0), (1, 0)), constant_values=1)


def weighted(weights: Float[Array, "#regime item"], values: Float[Array, "#regime item ..."]) -> Array:
    """Each regime's weighted sum over terms or fields."""
    parts = weights.reshape(*weights.shape, *[1] * (values.ndim - 2)) * values
    return reduce(jnp.add, jnp.unstack(parts, axis=1))


def sum_layers(ties: Ties, weight: Float[Array, "regime time"], coefficients: Any) -> Summed:
    """Σ_t weight_t (B_t - Σ_k α_k X_kt)."""
    summed = combine(ties.values, weight)
    for k, covariate in enumerate(ties.covariates):
        share = weight if len(covariate) > 1 else weight.sum(1, keepdims=True)
        summed -= combine(covariate, share * coefficients[:, k, None])
    return summed


def _form(
    layers: Layers, matrices: Matrices | None, left: Vectors, right: Vectors, owner: Array | None
) -> Array:
    """The sum of left_i M_ij right_j over each layer's dyads. None stands for a complete layer of ones."""
    kind = layers.kind
    if matrices is None:
        total = left.sum(-1) * right.sum(-1) - ((left * right).sum(-1) if kind.hollow else 0)
        return (total if kind.two_sided else total / 2)[..., None]
    if not kind.two_sided and owner is None:
        return half_forms(matrices, left)
    return forms(matrices, left, right, owner) * (1 if kind.two_sided else 0.5)


def over_fields(
    layers: Layers, positions: Vectors, form: Callable[[Matrices, Vectors, Vectors, bool], Array]
) -> Array:
    """`form(matrices, left, right, flipped)` for each term and field, which become axes 1 and 2."""
    ends = layers.kind.ends(positions)

    def of_term(ties: Ties, flipped: bool) -> Array:
        left, right = ends[::-1] if flipped else ends
        found = [form(matrices, left, right, flipped) for matrices in (ties.values, *ties.covariates)]
        return jnp.stack(jnp.broadcast_arrays(*found), 1)

    return jnp.stack([of_term(*term) for term in terms(layers)], 1)


def crossed(
    layers: Layers, vectors: Vectors, member: Bool[Array, "regime time"] | None
) -> Float[Array, "regime term field vector vector time"]:
    """The forms of every pattern u_r w_s'. Given `member`, they need be right for its layers alone."""
    owner, two_sided = None, layers.kind.two_sided
    if member is not None and len(member) > FEW_REGIMES:
        owner = member.argmax(0)

    def form(matrices: Matrices, left: Vectors, right: Vectors, flipped: bool) -> Array:
        found = cross_forms(matrices, left, right, not two_sided, owner)
        return found.swapaxes(1, 2) if flipped else found if two_sided else found / 2

    return over_fields(layers, vectors, form)


def net_of_effects(layers: Layers, forms: Float[Array, "regime term field ..."], effects: Effects) -> Array:
    """The forms of the layers less the effect of their covariates, in the errors' own inner product."""
    by_field = weighted(term_weights(layers, effects.reciprocity), forms)
    return weighted(field_weights(layers, effects.coefficients), by_field)


def measure(
    layers: Layers,
    positions: Vectors,
    forms: Float[Array, "regime term field rank time"] | None = None,
    owner: Array | None = None,
) -> Statistics:
    """The statistics for any positions, orthonormal or not. Pass the forms if they are known.

    Given each layer's `owner`, they need be right for that regime alone.
    """
    form = partial(_form, layers, owner=owner)
    if forms is None:
        forms = over_fields(layers, positions, lambda matrices, *ends: form(matrices, *ends[:2]))
    (u, w), rank = layers.kind.ends(positions), positions.shape[1]
    first, second = np.triu_indices(rank)
    place = np.zeros((rank, rank), int)
    place[first, second] = place[second, first] = np.arange(len(first))

    def gram(ties: Ties, flipped: bool) -> Array:
        pairs = ((u, w), (w, u)) if flipped else ((u, u), (w, w))
        if ties.observed is None:
            return form(None, *(a[:, :, None] * b[:, None] for a, b in pairs))
        return form(ties.observed, *(a[:, first] * b[:, second] for a, b in pairs))[:, place]

    # The pairs that are observed both ways are symmetric, so flipping leaves their ones as they are.
    ones = [form(ties.observed, u, w) for ties, _ in terms(layers)]
    return Statistics(forms, jnp.stack(ones, 1), jnp.stack([gram(*term) for term in terms(layers)], 1))


def project_term(
    layers: Layers, statistics: Statistics, weights: Float[Array, "#regime term"], coefficients: Any
) -> Projection:
    """The projection in the inner product with these weights, leaving out its log determinant."""
    assert layers.products is not None
    fields = field_weights(layers, coefficients)
    products = weighted(weights, layers.products[None])
    with_layer = weighted(fields, products[:, 1:])
    count, total, energy = products[:, 0, 0], with_layer[:, 0], weighted(fields, with_layer[:, 1:])
    sums = count - layers.n_dyads[None], total - layers.total[None], energy - layers.energy[None]
    excess = Excess._make([*jnp.broadcast_arrays(*sums), jnp.zeros_like(energy)])
    forms, ones, gram = (weighted(weights, part) for part in statistics)
    return Projection(weighted(fields, forms), ones, gram, excess, statistics)


def weigh(layers: Layers, statistics: Statistics, effects: Effects) -> Projection:
    """The projection for these reciprocities and coefficients."""
    if layers.products is None:
        return Projection(statistics.forms[:, 0, 0], statistics.ones[:, 0], statistics.gram[:, 0])
    reciprocity, coefficients = effects
    projection = project_term(layers, statistics, term_weights(layers, reciprocity), coefficients)
    if reciprocity is None:
        return projection
    assert projection.excess is not None
    log_determinant = layers.pairs[None] * jnp.log1p(-(reciprocity[:, None] ** 2))
    return projection._replace(excess=projection.excess._replace(log_determinant=log_determinant))


def reweigh(layers: Layers, projection: Projection, effects: Effects) -> Projection:
    """The projection on the same positions, after the reciprocities or coefficients have moved."""
    return projection if projection.statistics is None else weigh(layers, projection.statistics, effects)


def project(
    layers: Layers,
    positions: Float[Array, "regime rank node"],
    linear: Float[Array, "regime rank time"] | None = None,
    effects: Effects | None = None,
) -> Projection:
    """The projection on any positions, orthonormal or not.

    A directed network, or one with covariates, needs `effects`. Others may pass a known h as `linear`.
    """
    forms = None if linear is None else linear[:, None, None]
    return weigh(layers, measure(layers, positions, forms), effects or Effects())


def centred_energy(layers: Layers, intercept: Scalar) -> Float[Array, " time"]:
    """|B_t - β|², before any `Excess`."""
    return layers.energy + intercept * (intercept * layers.n_dyads - 2 * layers.total)
