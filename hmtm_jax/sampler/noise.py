"""All the random numbers of one sweep, from one call to the generator.

At the paper's size a sweep costs kernel launches, not arithmetic, and each call to the generator
is several kernels. Blocks therefore take a `Noise` in place of a key.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from hmtm_jax.sampler.state import State

GAMMA_UNIFORMS = 3
PEAKS = 12  # the most that a regime may hop between


class Noise(NamedTuple):
    """Independent Uniform(0, 1) variates. Each field serves one block once."""

    intercept: Float[Array, ""]
    rules: Float[Array, "rank time"]
    layer_weight: Float[Array, "3 time"]
    momentum: Float[Array, "regime rank node"]
    leapfrog: Float[Array, "regime rank 2"]
    turn: Float[Array, "regime 4"]
    hop: Float[Array, "regime 2 peak"]
    rule_mean: Float[Array, "regime rank"]
    rule_spread: Float[Array, "regime 4 rank"]
    stay: Float[Array, "regime 3 2"]
    path: Float[Array, " regime"]
    noise_variance: Float[Array, "regime 3"]
    reciprocity: Float[Array, "regime 2"] | None = None
    coefficients: Float[Array, "regime covariate"] | None = None


def draw_noise(key: PRNGKeyArray, state: State) -> Noise:
    """Draw one sweep's variates. Regimes come last in the stream, so padding changes none of the rest."""
    regimes, rank, nodes = state.positions.shape
    times = state.layer_weight.shape[0]
    shared = [(), (rank, times), (GAMMA_UNIFORMS, times)]
    each = [
        (rank, nodes),
        (rank, 2),
        (4,),
        (2, PEAKS),
        (rank,),
        (4, rank),
        (GAMMA_UNIFORMS, 2),
        (),
        (GAMMA_UNIFORMS,),
    ]
    if state.reciprocity is not None or state.coefficients is not None:
        each += [(2,), (0,) if state.coefficients is None else state.coefficients.shape[1:]]
    n_shared, n_each = (sum(map(math.prod, shapes)) for shapes in (shared, each))
    uniform = open_uniform(key, (n_shared + regimes * n_each,), state.positions.dtype)
    head, tail = jax.lax.split(uniform, (n_shared, regimes * n_each))
    return Noise(*_cut(head, shared), *_cut(tail.reshape(regimes, n_each), each))


def _cut(stream: Float[Array, "... variate"], shapes: list[tuple[int, ...]]) -> list[Array]:
    pieces = jax.lax.split(stream, [math.prod(shape) for shape in shapes], axis=stream.ndim - 1)
    return [piece.reshape(*stream.shape[:-1], *shape) for piece, shape in zip(pieces, shapes, strict=True)]


def open_uniform(key: PRNGKeyArray, shape: tuple[int, ...], dtype: jnp.dtype) -> Float[Array, "..."]:
    """Uniform variates that are never 0 or 1."""
    half = jnp.finfo(dtype).eps / 2  # JAX's own may lie on a grid of this step, or of twice it
    return jnp.minimum(jax.random.uniform(key, shape, dtype) + half, 1 - half)


def normal(uniform: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """A standard normal variate, by inversion."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform - 1)


def gamma(
    uniform: Float[Array, "3 *batch"], shape: Float[Array, "*#batch"]
) -> tuple[Float[Array, "*batch"], Bool[Array, "*batch"]]:
    """One try of Marsaglia and Tsang's Gamma(shape, 1) sampler, and whether it succeeded.

    At least 95% of tries succeed. A block keeps its old value after a failure. That is exact, since
    failure does not depend on the old value, and it spares the loop inside `jax.random.gamma`.
    """
    d = shape + 2 / 3  # for shape + 1; the last factor of the result lowers it to shape
    y = normal(uniform[0]) * jax.lax.rsqrt(9 * d)
    log_ratio = 3 * d * (jnp.log1p(y) - y + y**2 / 2 - y**3 / 3)
    value = d * (1 + y) ** 3 * jnp.exp(jnp.log(uniform[2]) / shape)
    return jnp.maximum(value, 1e-20), (y > -1) & (jnp.log(uniform[1]) < log_ratio)
