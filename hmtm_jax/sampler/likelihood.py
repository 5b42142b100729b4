"""The likelihood from the sufficient statistics, with and without the rules integrated out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hmtm_jax.sampler.gaussian import Posterior, condition, multiply
from hmtm_jax.sampler.projection import Projection, centred_energy
from hmtm_jax.sampler.state import Layers, Scalar, State, membership, own


def residual_squares(state: State, layers: Layers, projection: Projection) -> Float[Array, " time"]:
    """RSS_t under each layer's own regime."""
    member = membership(state)
    signal = own(member, projection.signal(state.intercept))
    explained = (state.rules * (2 * signal - multiply(own(member, projection.gram), state.rules))).sum(0)
    if projection.excess is not None:
        explained -= own(member, projection.excess.squares(state.intercept))
    return jnp.maximum(centred_energy(layers, state.intercept) - explained, 0)


def noise_term(
    layers: Layers, intercept: Scalar, precision: Float[Array, "regime #time"]
) -> Float[Array, "regime time"]:
    """The log likelihood of each layer at v = 0, less `baseline`.

    Both halves of the usual formula grow with D and nearly cancel. Measuring the precision against
    the layer's own mean square keeps the difference accurate in float32.
    """
    count = layers.n_dyads[None]
    ratio = precision * (layers.energy[None] + 1) / jnp.maximum(count, 1)
    shift = intercept * (intercept * count - 2 * layers.total[None])
    unobserved = jnp.where(count > 0, 0, precision)
    return (count * (jnp.log(ratio) - (ratio - 1)) + precision * (1 - shift) - unobserved) / 2


def baseline(
    count: Float[np.ndarray, " time"], energy: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " time"]:
    """What `noise_term` leaves out of each layer. It depends on no parameter."""
    count, energy = count.astype(np.float64), energy.astype(np.float64)
    return -count * (np.log(2 * np.pi * (energy + 1) / np.maximum(count, 1)) + 1) / 2


class Collapsed(NamedTuple):
    """What integrating out v_t needs, for every regime and layer. λ is the layer's precision."""

    linear: Float[Array, "regime rank time"]  # λh
    quadratic: Float[Array, "regime rank rank #time"]  # λQ
    variance: Float[Array, "regime rank"]  # ψ_v
    posterior: Posterior  # of v_t given μ_v
    offset: Float[Array, "regime time"] | None = None  # what the regime's `Effects` add to `noise_term`

    def surprise(self, mean: Float[Array, "regime rank"]) -> Float[Array, "regime rank time"]:
        """λ(h - Qμ), the linear term of v_t - μ_v."""
        return self.linear - multiply(self.quadratic, mean[..., None])

    def expected_rules(self, mean: Float[Array, "regime rank"]) -> Float[Array, "regime rank time"]:
        """E[v_t | μ_v]."""
        return mean[..., None] + self.posterior.solve(self.surprise(mean))

    def layer_evidence(self, mean: Float[Array, "regime rank"]) -> Float[Array, "regime time"]:
        """log ∫ N(v | μ, ψ) exp(λ v·h - λ v'Qv / 2) dv, and the offset."""
        surprise = self.surprise(mean)
        terms = mean[..., None] * (self.linear + surprise) + self.posterior.whiten(surprise) ** 2
        value = terms.sum(1) / 2 - self.posterior.log_shrinkage
        return value if self.offset is None else value + self.offset

    def pool(self, member: Bool[Array, "regime time"]) -> tuple[Float[Array, "regime rank"], Posterior]:
        """The mean and covariance of μ_v given a regime's layers, with every v_t integrated out."""
        root = self.posterior.root
        gain = (root[:, :, :, None] * root[:, :, None]).sum(1) / self.variance[:, :, None, None]
        weight = member.astype(root.dtype)[:, None]
        precision = (gain[:, :, :, None] * self.quadratic[:, None]).sum(2) * weight[:, None]
        pooled = condition(precision.sum(-1, keepdims=True), self.variance)
        linear = (multiply(gain, self.linear) * weight).sum(-1, keepdims=True)
        return pooled.solve(linear)[..., 0], pooled

    def regime_evidence(
        self, member: Bool[Array, "regime time"]
    ) -> tuple[Float[Array, "regime time"], Float[Array, " regime"]]:
        """The evidence with μ_v integrated out too, as a term for each layer and one for the regime.

        The terms stay apart so that a caller can take differences before the sum.
        """
        mean, pooled = self.pool(member)
        mean = jax.lax.stop_gradient(mean)  # it maximises the sum, so it adds nothing to the gradient
        return self.layer_evidence(mean), -(mean**2 / self.variance).sum(1) / 2 - pooled.log_shrinkage[:, 0]


def collapse(
    projection: Projection,
    intercept: Scalar,
    precision: Float[Array, "regime #time"],
    variance: Float[Array, "regime rank"],
) -> Collapsed:
    """Prepare the integral over v_t for layers of precision λ and rules of variance ψ_v."""
    quadratic = precision[:, None, None] * projection.gram
    linear = precision[:, None] * projection.signal(intercept)
    excess = projection.excess
    offset = None if excess is None else -(precision * excess.squares(intercept) + excess.log_determinant) / 2
    return Collapsed(linear, quadratic, variance, condition(quadratic, variance), offset)
