"""The HMTM written plainly in NumPyro: a model to copy and extend, and a check on the sampler.

It builds every fitted value, so it suits small networks. For example::

    from numpyro.infer import MCMC, NUTS
    from hmtm_jax.correction import correct
    from hmtm_jax.numpyro_model import model

    mcmc = MCMC(NUTS(model), num_warmup=500, num_samples=1000)
    mcmc.run(jax.random.key(0), correct(network.values, "eigen"), [20])

The posterior has local modes, such as a rule of the wrong sign, that NUTS does not leave. Run several
chains, or start ``X`` and ``V`` from a fit with ``numpyro.infer.init_to_value``.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int

from hmtm_jax.correction.balance import node_scales, sides_of
from hmtm_jax.errors import InputError
from hmtm_jax.priors import MOST_RECIPROCITY, Priors, standard_deviation
from hmtm_jax.stacks import DenseStack

__all__ = ["model"]

# The log weight of a forbidden regime. Minus infinity would turn the gradients into NaN.
_FORBIDDEN = -1e30


def model(
    layers: Float[np.ndarray, "time row column"],
    breaks: Sequence[int] | None = None,
    *,
    rank: int = 2,
    priors: Priors | None = None,
    error: str = "normal",
    intercept: bool = False,
    n_breaks: int | None = None,
    min_length: int = 2,
    directed: bool = False,
    two_mode: bool = False,
    covariates: Sequence[Float[np.ndarray, "#time row column"]] = (),
    balance: bool | Float[np.ndarray, " node"] | None = None,
) -> None:
    """The model b_ijt ~ N(β + Σ_r u_ir v_tr u_jr, σ²/γ_t), with U and σ² set by layer t's regime.

    Args:
        layers: degree-corrected layers, as a concrete array. NaN marks an unobserved dyad.
        breaks: the 0-based first layer of each new regime, held fixed. ``[]`` is the static model.
        rank: the number of latent dimensions.
        priors: the prior constants, by default those of ``fit``.
        error: ``"normal"`` or ``"student-t"``.
        intercept: whether to include β.
        n_breaks: in place of ``breaks``, the number of breaks, whose dates are then summed out.
            NUTS stays near the dates it first finds, so this is no substitute for ``fit``'s search.
        min_length: the fewest layers in a regime when the dates are summed out.
        directed, two_mode: put w_jr in place of u_jr. The errors of a directed pair are correlated.
        covariates: corrected as the layers are, each with one layer or all.
        balance: each node's scale s, as in a fit's ``node_scales``, or True to take them from these layers'
            absolute degrees. The noise, the intercept and the latent part of tie (i, j) are multiplied by
            s_i s_j. Two sides list the rows' and then the columns'.

    Sites:
        ``X`` and its orthonormal form ``U`` (regime, node, rank); ``mu_u``, ``psi_u``, ``mu_v`` and
        ``psi_v`` (regime, rank); ``V`` (time, rank); ``sigma2`` (regime); ``gamma`` (time) and ``beta``
        when asked for. Fixed breaks add the observed ``dyads`` (time, dyad), the upper triangle by
        rows. Summed-out breaks add ``break_probability`` (time), given the other parameters.
        Two sides have ``Z`` and its orthonormal form ``W`` in place of ``mu_u`` and ``psi_u``, and list
        all their dyads by rows. ``reciprocity`` (regime) and ``coefficient`` (regime, covariate) follow.
    """
    layers = np.asarray(layers, float)
    _check(layers, rank, error, directed, two_mode)
    n_layers, n_rows, n_columns = layers.shape
    n_regimes = _count_regimes(n_layers, breaks, n_breaks, min_length)
    scale = _tie_scales(balance, layers, directed, two_mode)
    priors = (priors or Priors()).resolve(layers / scale, intercept, two_mode=two_mode)
    assert priors.v1 and priors.d0 and priors.B0
    i, j = np.indices((n_rows, n_columns))
    rows, columns = np.nonzero(two_mode | (i < j) | (directed & (i > j)))
    observed = ~np.isnan(layers[:, rows, columns])
    dyads = np.nan_to_num(layers[:, rows, columns])

    if directed or two_mode:
        senders = _positions("X", "U", dist.Normal(), (n_regimes, n_rows, rank))
        receivers = _positions("Z", "W", dist.Normal(), (n_regimes, n_columns, rank))
    else:
        mu_u, psi_u = _mean_and_variance("u", priors.u0, priors.u1, (n_regimes, rank))
        row_prior = dist.Normal(mu_u[:, None], jnp.sqrt(psi_u[:, None]))
        senders = receivers = _positions("X", "U", row_prior, (n_regimes, n_rows, rank))
    products = senders[:, rows] * receivers[:, columns]

    if len(covariates):
        design = _design(covariates, layers)[:, rows, columns]
        spread = priors.B0**0.5 / np.array([standard_deviation(x / scale, two_mode) for x in covariates])
        alpha = jnp.asarray(
            numpyro.sample("coefficient", dist.Normal(0, np.tile(spread, (n_regimes, 1))).to_event())
        )
    if directed:
        uniform = dist.Uniform(-MOST_RECIPROCITY, MOST_RECIPROCITY)
        rho = jnp.asarray(numpyro.sample("reciprocity", uniform.expand((n_regimes,)).to_event()))
        reverse = np.lexsort((rows, columns))  # where each dyad's other direction is listed

    mu_v, psi_v = _mean_and_variance("v", priors.v0, priors.v1, (n_regimes, rank))
    sigma2 = numpyro.sample(
        "sigma2", dist.InverseGamma(priors.c0 / 2, priors.d0 / 2).expand((n_regimes,)).to_event()
    )
    beta = numpyro.sample("beta", dist.Normal(priors.b0, priors.B0**0.5)) if intercept else 0.0
    gamma = jnp.ones(n_layers)
    if error == "student-t":
        weight_prior = dist.Gamma(priors.nu0 / 2, priors.nu1 / 2)
        gamma = numpyro.sample("gamma", weight_prior.expand((n_layers,)).to_event())

    def rule_prior(state: Int[np.ndarray, "time"]) -> dist.Distribution:
        return dist.Normal(mu_v[state], jnp.sqrt(psi_v[state])).to_event(1)

    def likelihood(state: Int[np.ndarray, "time"], rules: Float[Array, "time rank"]) -> dist.Distribution:
        size = scale[:, rows, columns]
        fitted = size * (beta + (products[state] * rules[:, None]).sum(axis=-1))
        variance = size**2 * (sigma2[state] / gamma)[:, None]
        if len(covariates):
            fitted += (design * alpha[state, None]).sum(axis=-1)
        if directed:  # the second tie of a pair, given the first
            correlation = jnp.where((rows > columns)[None] & observed[:, reverse], rho[state, None], 0)
            fitted += correlation * size * ((dyads - fitted) / size)[:, reverse]
            variance *= 1 - correlation**2
        return dist.Normal(fitted, jnp.sqrt(variance)).mask(observed)

    if breaks is not None:
        state = np.searchsorted(breaks, np.arange(n_layers), side="right")
        rules = numpyro.sample("V", rule_prior(state).to_event())
        with numpyro.plate("time", n_layers, dim=-2), numpyro.plate("dyad", len(rows), dim=-1):
            numpyro.sample("dyads", likelihood(state, rules), obs=dyads)
        return

    # V's prior depends on the regime, so it enters through the sum over paths. This density is
    # masked out and only offers starting values.
    rules = numpyro.sample(
        "V", dist.Normal(0, priors.v1**0.5).expand((n_layers, rank)).to_event().mask(False)
    )
    scores = jnp.stack(
        [
            rule_prior(state).log_prob(rules) + likelihood(state, rules).log_prob(dyads).sum(axis=-1)
            for state in np.repeat(np.arange(n_regimes)[:, None], n_layers, axis=1)
        ]
    )
    _sum_out_breaks(scores, priors.stay(n_layers, n_regimes), min_length)


def _tie_scales(
    balance: Any, layers: np.ndarray, directed: bool, two_mode: bool
) -> Float[np.ndarray, "1 row column"]:
    """s_i s_j."""
    nodes = sum(layers.shape[1 : 2 + (directed or two_mode)])
    if np.ndim(balance) == 0:
        stack = DenseStack(layers, not (directed or two_mode), two_mode)
        balance = node_scales(stack) if balance else np.ones(nodes)
    if np.shape(balance) != (nodes,) or not (np.asarray(balance) > 0).all():
        raise InputError(f"balance cannot be used. Give True, False, or {nodes} scales above zero.")
    return np.outer(*sides_of(np.asarray(balance), layers.shape))[None]


def _positions(
    free: str, name: str, prior: dist.Distribution, shape: tuple[int, int, int]
) -> Float[Array, "regime node rank"]:
    columns = jax.vmap(_gram_schmidt)(jnp.asarray(numpyro.sample(free, prior.expand(shape).to_event())))
    return jnp.asarray(numpyro.deterministic(name, columns))


def _design(
    covariates: Sequence[np.ndarray], layers: np.ndarray
) -> Float[np.ndarray, "time row column covariate"]:
    for covariate in covariates:
        if np.shape(covariate) not in (layers.shape, (1, *layers.shape[1:])):
            raise InputError(
                f"A covariate has shape {np.shape(covariate)}. Give {layers.shape}, or only one layer."
            )
    return np.nan_to_num(np.stack([np.broadcast_to(x, layers.shape) for x in covariates], -1))


def _mean_and_variance(
    symbol: str, count: float, total: float, shape: tuple[int, int]
) -> tuple[Float[Array, "regime rank"], Float[Array, "regime rank"]]:
    """ψ ~ InverseGamma(count/2, total/2) and μ ~ N(0, ψ)."""
    psi = numpyro.sample(f"psi_{symbol}", dist.InverseGamma(count / 2, total / 2).expand(shape).to_event())
    mu = numpyro.sample(f"mu_{symbol}", dist.Normal(0, jnp.sqrt(psi)).to_event())
    return jnp.asarray(mu), jnp.asarray(psi)


def _gram_schmidt(free: Float[Array, "node rank"]) -> Float[Array, "node rank"]:
    done: list[Array] = []
    for column in free.T:
        for earlier in done:
            column = column - (earlier * column).sum() * earlier
        done.append(column / jnp.linalg.norm(column))
    return jnp.stack(done, axis=1)


def _sum_out_breaks(scores: Float[Array, "regime time"], stay: tuple[float, float], min_length: int) -> None:
    """Add the log of the prior-weighted mean, over allowed paths, of the layers' densities."""
    no_bonus = jnp.zeros(scores.shape[1])
    # Taking out what the regimes share keeps the running sums small enough for float32.
    shared = jax.lax.stop_gradient(scores.max(axis=0))
    total, probability = jax.value_and_grad(_log_path_sum)(no_bonus, scores - shared, stay, min_length)
    normaliser = _log_path_sum(no_bonus, jnp.zeros_like(scores), stay, min_length)
    numpyro.factor("paths", shared.sum() + total - normaliser)
    numpyro.deterministic("break_probability", probability)


def _log_path_sum(
    bonus: Float[Array, "time"],
    scores: Float[Array, "regime time"],
    stay: tuple[float, float],
    min_length: int,
) -> Float[Array, ""]:
    """Sum over paths, a regime at a time. The gradient in ``bonus`` is the chance of each break."""
    from scipy.special import betaln

    a, b = stay
    edges = np.arange(scores.shape[1] + 1)
    length = edges[None, :] - edges[:, None]
    leaving = betaln(a + np.maximum(length, 1) - 1, b + 1) - betaln(a, b)
    reached = jnp.where(edges == 0, 0.0, _FORBIDDEN)
    for regime, score in enumerate(scores):
        running = jnp.pad(jnp.cumsum(score), (1, 0))
        segment = running[None, :] - running[:, None]
        if regime < len(scores) - 1:
            segment += leaving + jnp.pad(bonus, (0, 1))[None, :]
        reached = logsumexp(reached[:, None] + jnp.where(length >= min_length, segment, _FORBIDDEN), axis=0)
    return reached[-1]


def _check(layers: Float[np.ndarray, "..."], rank: int, error: str, directed: bool, two_mode: bool) -> None:
    if layers.ndim != 3 or not (two_mode or layers.shape[1] == layers.shape[2]):
        raise InputError(f"The layers have shape {layers.shape}. Give an array of shape (time, node, node).")
    if np.isinf(layers).any():
        raise InputError("The layers hold an infinite weight. Replace it, or mark it as NaN.")
    unit = np.abs(np.nan_to_num(layers if directed or two_mode else np.triu(layers, 1))).max(initial=0)
    if unit == 0:
        raise InputError("Every dyad is zero or unobserved. Give layers with some ties.")
    if not (
        directed
        or two_mode
        or np.allclose(layers, layers.transpose(0, 2, 1), atol=1e-6 * unit, equal_nan=True)
    ):
        raise InputError("The layers are not symmetric. Add each to its transpose, or give directed=True.")
    if not isinstance(rank, Integral) or not 1 <= rank < min(layers.shape[1:]):
        raise InputError(f"The rank is {rank!r}. Give a whole number from 1 to {min(layers.shape[1:]) - 1}.")
    if error not in ("normal", "student-t"):
        raise InputError(f"Unknown error {error!r}. Choose normal or student-t.")


def _count_regimes(n_layers: int, breaks: Sequence[int] | None, n_breaks: int | None, min_length: int) -> int:
    if breaks is not None and n_breaks is None:
        whole = np.ndim(breaks) == 1 and all(isinstance(start, Integral) for start in np.asarray(breaks))
        if not whole or (np.diff([0, *breaks, n_layers]) <= 0).any():
            raise InputError(
                f"The breaks are {breaks!r}. Give a list of increasing layer indices from 1 to "
                f"{n_layers - 1}, or give their number as n_breaks."
            )
        return len(breaks) + 1
    if breaks is not None or n_breaks is None:
        raise InputError("Give either breaks, the fixed dates, or n_breaks, their number.")
    if not isinstance(min_length, Integral) or min_length < 1:
        raise InputError(f"min_length is {min_length!r}. Give a whole number of at least 1.")
    if not isinstance(n_breaks, Integral) or not 0 <= n_breaks < n_layers // min_length:
        raise InputError(
            f"{n_breaks!r} breaks do not fit in {n_layers} layers with regimes of at least {min_length}. "
            "Lower n_breaks or min_length."
        )
    return n_breaks + 1
