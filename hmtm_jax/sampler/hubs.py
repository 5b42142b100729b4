"""An exact move for a column that sits on one hub.

Such a column hides most of its pattern on the unobserved diagonal. Shrinking its other entries, and raising
its rules to match, then keeps the hub's ties and changes little else. The positions and the rules hold each
other in place, so the other blocks would need thousands of sweeps to travel along that ridge.
"""

from functools import partial

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hmtm_jax.sampler.kind import join
from hmtm_jax.sampler.noise import open_uniform
from hmtm_jax.sampler.padding import Pool, for_real_regimes
from hmtm_jax.sampler.positions import log_prior_of
from hmtm_jax.sampler.projection import measure, weigh
from hmtm_jax.sampler.state import Layers, Regimes, State, Target, match_rules, switched_on

ON_HUB = 0.5  # of |u_i w_i|, which no second node can then pass
POINTS = 256  # of the grid, which resolves the spread of log c, about 1 / √(2N), up to a million nodes
WIDEST = 0.5  # the grid's span in log c; farther out float32 would round the likelihood by many nats

Column = Float[Array, "regime node"]
Grid = Float[Array, "regime point"]


def slide_along_ridges(key: PRNGKeyArray, state: State, target: Target, pool: Pool | None = None) -> State:
    """In each regime, a Gibbs draw of the factor c by which one column on a hub has its other entries scaled.

    The column u = h + r, where h is the hub's own direction, becomes (h + cr) / n, for a length n, and w
    likewise. V, μ_v and √ψ_v are multiplied by n_u n_w / c. These maps form a group, so c is drawn in
    proportion to the posterior times their Jacobian, from a grid that is placed at random around one.
    """
    size, rank, _ = state.positions.shape
    uniform = open_uniform(key, (size, 2 + rank + POINTS), state.positions.dtype)
    regimes = Regimes.of(state, target)
    positions, stretch = for_real_regimes(partial(_slide, target), pool, regimes, uniform)
    return match_rules(state._replace(positions=positions), stretch)


def _slide(target: Target, regimes: Regimes, uniform: Array) -> tuple[Array, Float[Array, "regime rank"]]:
    kind, prior, positions = target.layers.kind, target.prior, regimes.positions
    rank, nodes = positions.shape[1], kind.ends(positions)[0].shape[2]
    place, span, for_column, for_point = jnp.split(uniform, (1, 2, 2 + rank), 1)

    # One of the columns that are on a hub. The move keeps it there, so the choice cancels.
    diagonal = jnp.abs(jnp.multiply(*kind.ends(positions)))
    eligible = (diagonal.max(2) > ON_HUB) & switched_on(regimes.rule_variance)
    luck = jnp.where(eligible, for_column, 0)
    chosen = eligible & (jnp.arange(rank)[None] == luck.argmax(1, keepdims=True))

    def pick(values: Array) -> Array:
        return jnp.where(chosen.reshape(*chosen.shape, *[1] * (values.ndim - 2)), values, 0).sum(1)

    hub = (pick(diagonal) > ON_HUB).astype(positions.dtype)
    parts = [_hub_and_rest(pick(x), jnp.where(chosen[..., None], 0, x), hub) for x in kind.split(positions)]
    log_c = (jnp.arange(POINTS, dtype=place.dtype)[None] - jnp.floor(place * POINTS)) * span * WIDEST / POINTS
    rests = [(rest**2).sum(1, keepdims=True) for _, rest in parts]
    log_lengths = [jnp.log1p(jnp.expm1(2 * log_c) * rest) / 2 for rest in rests]
    log_both = log_lengths[0] + log_lengths[-1]
    log_growth = log_both - log_c  # of the rules

    both = join([jnp.stack(part, 1) for part in parts])
    log_weight = _likelihood_change(target.layers, regimes, both, pick(regimes.rules), log_c)
    variance = pick(regimes.rule_variance)[:, None]
    log_weight -= prior.v0 * log_growth + prior.v1 / variance * jnp.expm1(-2 * log_growth) / 2
    log_weight += sum((nodes - rank) * (log_c - length) - length for length in log_lengths)  # on the spheres
    of_hub, of_rest = (part.sum(1, keepdims=True) for part in parts[0])
    total = (of_hub + jnp.exp(log_c) * of_rest) * jnp.exp(-log_lengths[0])
    sums = jnp.where(chosen[:, None], total[..., None], kind.ends(positions)[0].sum(2)[:, None])
    log_weight += log_prior_of(kind, sums, nodes)

    stays = pick(diagonal.max(2))[:, None] > ON_HUB * jnp.exp(log_both)
    point = jnp.where(stays, log_weight - jnp.log(-jnp.log(for_point)), -jnp.inf).argmax(1, keepdims=True)

    def drawn(grid: Grid) -> Float[Array, "regime 1"]:
        return jnp.exp(jnp.take_along_axis(grid, point, 1))

    moved = join([(h + drawn(log_c) * r) / drawn(n) for (h, r), n in zip(parts, log_lengths, strict=True)])
    return jnp.where(chosen[..., None], moved[:, None], positions), jnp.where(chosen, drawn(-log_growth), 1)


def _hub_and_rest(
    column: Column, others: Float[Array, "regime rank node"], hub: Column
) -> tuple[Column, Column]:
    """The column's part along the hub, as far as the `others` leave that direction free, and the rest."""
    free = hub - (others * (others * hub[:, None]).sum(2, keepdims=True)).sum(1)
    along = free * (column * free).sum(1, keepdims=True) / (free**2).sum(1, keepdims=True).clip(ON_HUB**2)
    return along, column - along


def _likelihood_change(
    layers: Layers,
    regimes: Regimes,
    parts: Float[Array, "regime 2 node"],
    rule: Float[Array, "regime time"],
    log_c: Grid,
) -> Grid:
    """Of the column's pattern, h_u h_w' is divided by c and r_u r_w' is multiplied by it. The rest stays."""
    rank = regimes.rules.shape[1]
    forms = jnp.pad(measure(layers, parts).forms, ((0, 0), (0, 0), (0, 0), (rank, 0), (0, 0)))  # only theirs
    statistics = measure(layers, jnp.concatenate([regimes.positions, parts], 1), forms)
    projection = weigh(layers, statistics, regimes.effects)
    gram, pull = projection.gram[:, rank:], regimes.weight * rule
    fitted = (gram[:, :, :rank] * regimes.rules[:, None]).sum(2)
    residual = projection.signal(regimes.intercept)[:, rank:] - fitted
    slope = (pull[:, None] * residual).sum(2)
    curvature = ((pull * rule)[:, None, None] * gram[:, :, rank:]).sum(3)
    change = jnp.expm1(jnp.stack([-log_c, log_c], 1))
    return (change * (slope[..., None] - (curvature[..., None] * change[:, None]).sum(2) / 2)).sum(1)
