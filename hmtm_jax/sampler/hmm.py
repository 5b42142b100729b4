"""Drawing the path of a forward-only Markov chain. Nothing here knows about networks."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

IMPOSSIBLE = -1e30  # a log probability; finite, so that differences need no guard


def draw_ends(
    uniform: Float[Array, " regime"],
    log_likelihood: Float[Array, "regime time"],
    stay: Float[Array, " regime"],
    n_breaks: Int[Array, ""],
    min_length: int,
    anchor: Int[Array, " regime"],
) -> Int[Array, " regime"]:
    """Draw where each regime ends, given that the path visits regimes 0 to `n_breaks` in order.

    The log probability of a path is a sum of one score per break. Scores are summed outward from `anchor`,
    any likely path. That changes no probability, and keeps float32 accurate where the mass is.
    """
    regimes, times = log_likelihood.shape
    if regimes == 1:
        return anchor
    time = jnp.arange(times)
    log_stay = jnp.where(jnp.arange(regimes) < n_breaks, jnp.log(jnp.maximum(stay, 1e-30)), 0)
    lead = (log_likelihood[:-1] - log_likelihood[1:]) + (log_stay[:-1] - log_stay[1:])[:, None]
    before = time[None] < anchor[:-1, None]
    onward = jnp.cumsum(jnp.where(before, 0, lead), 1)
    backward = jax.lax.cumsum(jnp.where(before, lead, 0), 1, reverse=True)
    scores = jnp.pad(onward[:, :-1], ((0, 0), (1, 0))) - backward
    reaches = _filter_dates(scores, min_length)
    return _draw_dates(uniform, reaches, n_breaks, min_length).astype(anchor.dtype)


def _filter_dates(scores: Float[Array, "break time"], min_length: int) -> Float[Array, "break time"]:
    """The log mass of the first m breaks all being made by each layer, if log p = Σ_m scores[m, end_m].

    That takes one cumulative log-sum-exp per break rather than a step per layer.
    """
    times = scores.shape[1]

    def filter_break(reach: Array, score: Array) -> tuple[Array, Array]:
        earlier = jnp.pad(reach[: times - min_length], (min_length, 0), constant_values=IMPOSSIBLE)
        reach = _cumulative_logsumexp(score + earlier)
        return reach, reach

    return jax.lax.scan(filter_break, jnp.zeros(times, scores.dtype), scores)[1]


def _draw_dates(
    uniform: Float[Array, " regime"],
    reaches: Float[Array, "break time"],
    n_breaks: Int[Array, ""],
    min_length: int,
) -> Int[Array, " regime"]:
    """Draw where each regime ends, backward from the last of `n_breaks`, from the filtered masses."""
    regimes, times = len(uniform), reaches.shape[1]
    time, last = jnp.arange(times), jnp.full((), times, jnp.int32)

    def draw_break(following: Array, step: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        index, reach, variate = step
        mass = jnp.where(time == following - min_length, reach, -jnp.inf).max()
        end = jnp.where(reach >= mass + jnp.log(variate), time, following - min_length).min()
        end = jnp.where(index < n_breaks, end, times).astype(last.dtype)
        return end, end

    _, ends = jax.lax.scan(draw_break, last, (jnp.arange(regimes - 1), reaches, uniform[:-1]), reverse=True)
    return jnp.append(ends, last)


def _cumulative_logsumexp(values: Float[Array, " time"]) -> Float[Array, " time"]:
    """By doubling. On a CPU `jax.lax.cumlogsumexp` costs as much as the rest of a small sweep."""
    times = len(values)

    def double(level: Array, total: Array) -> Array:
        padded = jnp.pad(total, (times, 0), constant_values=IMPOSSIBLE)
        earlier = jax.lax.dynamic_slice(
            padded, (times - (1 << level),), (times,), allow_negative_indices=False
        )
        return jnp.maximum(total, earlier) + jnp.log(1 + jnp.exp(-jnp.abs(total - earlier)))

    return jax.lax.fori_loop(0, (times - 1).bit_length(), double, values)
