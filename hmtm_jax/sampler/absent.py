"""An exact move for the nodes that no layer of a regime observes.

The likelihood fixes neither their positions nor the share of each column's length that they take
up. Hamiltonian steps, sized for the observed nodes, would need thousands of sweeps to explore that.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from hmtm_jax.sampler.kind import join
from hmtm_jax.sampler.noise import normal, open_uniform
from hmtm_jax.sampler.positions import log_prior_of, orthonormalise
from hmtm_jax.sampler.state import State, Target, match_rules, membership, switched_on

Columns = Float[Array, "regime rank node"]
Square = Float[Array, "regime rank rank"]


def _inner(first: Columns, second: Columns) -> Square:
    return (first[:, :, None] * second[:, None]).sum(-1)


def _combine(weights: Square, columns: Columns) -> Columns:
    return (weights[..., None] * columns[:, None]).sum(2)


def _spin(basis: Columns, noise: Columns, absent: Float[Array, "regime 1 node"]) -> Columns:
    """Turn the absent rows by a uniformly random rotation that keeps their sums."""

    def centred(columns: Columns) -> Columns:
        return columns - absent * columns.sum(-1, keepdims=True) / absent.sum(-1, keepdims=True)

    spread = centred(basis)
    turned = _combine(_inner(spread, orthonormalise(spread)), orthonormalise(centred(noise)))
    return basis - spread + turned


def draw_absent_nodes(key: PRNGKeyArray, state: State, target: Target) -> State:
    """A Metropolis move of each regime's absent rows of U, which leaves every observed fitted value as it is.

    Each column's observed part is stretched to a fresh squared length a, and V, μ_v and ψ_v shrink
    to match. The n absent rows are spun, and given the Gram matrix G that keeps U orthonormal. For
    uniform U, logit a has the density det(G)^((n - R - 1)/2) Π a^((N - n)/2) (1 - a). A regime
    with no more absent nodes than columns is left alone. W moves likewise, after U.
    """
    kind, partners = target.layers.kind, target.layers.partners
    if partners is None:
        return state
    moved = []
    for side, (positions, seen) in enumerate(
        zip(kind.split(state.positions), kind.split(partners), strict=True)
    ):
        state = _draw_side(
            jax.random.fold_in(key, 1 + side), state._replace(positions=positions), target, seen
        )
        moved.append(state.positions)
    return state._replace(positions=join(moved))


def _draw_side(key: PRNGKeyArray, state: State, target: Target, partners: Float[Array, "time node"]) -> State:
    kind, prior, member = target.layers.kind, target.prior, membership(state)
    size, rank, nodes = state.positions.shape
    dtype, on = state.positions.dtype, switched_on(state.rule_variance)
    absent = 1 - (member[..., None] & (partners[None] > 0)).any(1)[:, None].astype(dtype)
    n = absent.sum(-1)
    uniform = open_uniform(key, (size, rank, nodes + 2), dtype)
    noise, place = absent * normal(uniform[..., 2:]), uniform[..., 1]

    # A point fit leaves the absent rows at zero, where they have no direction to turn.
    seen, unseen = state.positions * (1 - absent), state.positions * absent + 1e-7 * noise
    basis, length = orthonormalise(unseen), (seen**2).sum(-1)
    centre, width = jnp.log((nodes - n) / n), jnp.sqrt(1 / (nodes - n) + 1 / (n - rank + 1))
    logit = centre + width * (jnp.log(place) - jnp.log1p(-place))
    stretch = jax.nn.sigmoid(logit) / length
    stretched = seen * jnp.sqrt(stretch)[..., None]
    stretch = jnp.sqrt(stretch) if kind.two_sided else stretch  # of the fitted values
    root = _cholesky(jnp.eye(rank, dtype=dtype)[None] - _inner(stretched, stretched))
    proposal = stretched + _combine(root, _spin(basis, noise, absent))

    def log_weight(positions: Columns, logit: Array, root: Square, variance: Array) -> Array:
        """The log of the target density over the logistic proposal's."""
        z = (logit - centre) / (2 * width)
        terms = (n - rank - 1) * jnp.log(jnp.diagonal(root, axis1=1, axis2=2)) + 2 * jnp.logaddexp(z, -z)
        terms += (nodes - n) / 2 * jax.nn.log_sigmoid(logit) + jax.nn.log_sigmoid(-logit)
        terms -= jnp.where(on, prior.v0 * jnp.log(variance) + prior.v1 / variance, 0) / 2
        return terms.sum(1) + log_prior_of(kind, positions.sum(-1), nodes)

    before = jnp.log(length / (unseen**2).sum(-1)), _inner(unseen, basis), state.rule_variance
    change = log_weight(proposal, logit, root, state.rule_variance / stretch**2)
    change -= log_weight(state.positions, *before)
    accepted = (rank < n) & (n < nodes - rank) & (jnp.log(uniform[:, :1, 0]) < change[:, None])
    moved = state._replace(positions=jnp.where(accepted[..., None], proposal, state.positions))
    return match_rules(moved, jnp.where(accepted & on, stretch, 1))


def _cholesky(matrix: Square) -> Square:
    """The lower factor, unrolled so that XLA fuses it. NaN if the matrix is not positive definite."""
    columns = []
    for k in range(matrix.shape[-1]):
        columns.append(matrix[..., k] * jax.lax.rsqrt(matrix[:, k, k, None]))
        matrix -= columns[-1][:, :, None] * columns[-1][:, None]
    return jnp.tril(jnp.stack(columns, -1))
