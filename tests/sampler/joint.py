"""A joint-distribution test: one sweep must map exact posterior draws to exact posterior draws.

Parameters drawn from the prior, with data drawn from them, are an exact posterior draw given those
data. Each replicate is independent, so the means of any statistic before and after some sweeps can
be compared with a plain paired z-score. The generator is plain NumPy and follows the paper's
hierarchy (X, mu_u, psi_u, Gram-Schmidt), not the sampler's collapsed form.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from hmtm_jax.priors import MOST_RECIPROCITY, Priors
from hmtm_jax.sampler import State, Target, Tuning
from hmtm_jax.sampler.kind import Kind
from hmtm_jax.sampler.prepare import make_candidate, make_prior
from hmtm_jax.sampler.state import Layers, Ties
from hmtm_jax.sampler.turns import Peaks

UNDIRECTED = Kind()
PRIORS = Priors(v0=8, v1=24, c0=12, d0=6, b0=0.3, B0=0.5, nu0=8, nu1=8, a=3, b=1.5)


def inverse_gamma(rng, degrees, scale, shape):
    return scale / rng.chisquare(degrees, shape)


def draw_paths(rng, n, times, n_breaks, min_length, priors):
    """(ends, stay) from the Markov chain, keeping only the paths that are allowed."""
    stay = rng.beta(priors.a, priors.b, (40 * n, n_breaks))
    lengths = rng.geometric(1 - stay)
    allowed = (lengths >= min_length).all(1) & (lengths.sum(1) <= times - min_length)
    assert allowed.sum() >= n
    return lengths[allowed][:n].cumsum(1), stay[allowed][:n]


def gram_schmidt(x):
    q, r = np.linalg.qr(x)
    return (q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[:, :, None]).swapaxes(2, 3)


def draw_positions(rng, kind, batch, sides, rank, priors):
    if kind.two_sided:
        return np.concatenate([gram_schmidt(rng.normal(size=(*batch, k, rank))) for k in sides], -1)
    psi_u = inverse_gamma(rng, priors.u0, priors.u1, (*batch, 1, rank))
    return gram_schmidt(
        np.sqrt(psi_u) * (rng.normal(size=psi_u.shape) + rng.normal(size=(*batch, sides[0], rank)))
    )


def draw_joint(
    n,
    model,
    *,
    nodes=5,
    times=8,
    rank=2,
    n_breaks=2,
    padding=1,
    hidden=0.0,
    absent=0,
    priors=PRIORS,
    directed=False,
    columns=None,
    covariates=0,
    anchored=False,
):
    """`columns` makes the network two-mode. The first covariate is fixed in time, and the others vary.

    `anchored` layers are whole: they have a diagonal, on which an error has both of its ends.
    """
    rng, kind = np.random.default_rng(0), Kind(nodes if directed or columns else None, directed, anchored)
    regimes, shape = n_breaks + 1 + padding, (times, nodes, columns or nodes)
    positions, anchors = draw_positions(rng, kind, (n, regimes), shape[1:], rank, priors), None
    if anchored:  # by rejection
        anchors = gram_schmidt(rng.normal(size=(1, regimes, positions.shape[3], rank)))[0] * 1.2
        bound, due = (
            np.sqrt(kind.total(anchors**2))[..., [0, -1][: len(kind.sides)]].sum((1, 2)),
            np.ones((n, regimes), bool),
        )
        while due.any():
            fresh = draw_positions(rng, kind, (n, regimes), shape[1:], rank, priors)
            positions[due] = fresh[due]
            due &= np.log(rng.random(due.shape)) > (fresh * anchors).sum((2, 3)) - bound
    breaks, stay = draw_paths(rng, n, times, n_breaks, model.min_length, priors)
    regime = (np.arange(times)[None, :, None] >= breaks[:, None]).sum(2)
    pick = np.arange(n)[:, None], regime
    psi_v = inverse_gamma(rng, priors.v0, priors.v1, (n, regimes, rank))
    mu_v = np.sqrt(psi_v) * rng.normal(size=psi_v.shape)
    rules = mu_v[pick] + np.sqrt(psi_v[pick]) * rng.normal(size=(n, times, rank))
    sigma2 = inverse_gamma(rng, priors.c0, priors.d0, (n, regimes))
    gamma = rng.chisquare(priors.nu0, (n, times)) / priors.nu1 if model.student_t else np.ones((n, times))
    beta = rng.normal(priors.b0, np.sqrt(priors.B0), n) * model.intercept
    pad = ((0, 0), (0, 1 + padding))
    ends = np.pad(breaks, pad, constant_values=times).astype(np.int32)
    stay = np.pad(stay, pad, constant_values=1)
    state = State(positions, rules.swapaxes(1, 2), mu_v, psi_v, sigma2, gamma, beta, ends, stay)
    if directed:
        state = state._replace(reciprocity=rng.uniform(-MOST_RECIPROCITY, MOST_RECIPROCITY, (n, regimes)))
    if covariates:
        state = state._replace(coefficients=rng.normal(0, np.sqrt(priors.B0), (n, regimes, covariates)))

    def mirrored(cells):
        return cells if kind.two_sided else np.triu(cells, 1) + np.triu(cells, 1).mT

    seen = mirrored(rng.random(shape) >= hidden) & (~np.eye(*shape[1:], dtype=bool) | (not kind.hollow))
    if hidden:
        seen[3] = False
    seen[:5, :absent] = seen[5:, :, shape[2] - absent :] = False
    seen = mirrored(seen)
    fields = [mirrored(0.3 + 0.4 * rng.normal(size=shape)[: times if k else 1]) for k in range(covariates)]
    errors = mirrored(rng.normal(size=(n, *shape)))
    if directed:
        rho = state.reciprocity[pick][..., None, None]
        errors = np.triu(errors, anchored) + np.tril(
            rho * errors.mT + np.sqrt(1 - rho**2) * errors, -anchored
        )
    if anchored and not columns:
        errors += np.eye(nodes) * rng.normal(size=errors.shape) * np.sqrt(1 + (rho if directed else 1))
        seen |= np.eye(nodes, dtype=bool)
    values = fitted(state, kind, fields) + np.sqrt(sigma2[pick] / gamma)[..., None, None] * errors
    layers = batch_of_layers(kind, values, fields, seen, complete=not (hidden or absent))
    if absent:
        layers = layers._replace(partners=np.hstack([seen.sum(2), seen.sum(1)][: len(kind.sides)]) * 1.0)
    if anchored and not kind.two_sided:
        layers = layers._replace(n_dyads=layers.n_dyads + nodes / 2)
    return state, Target(layers, make_prior(priors), make_candidate(priors, times, n_breaks), model, anchors)


def batch_of_layers(kind, values, covariates, seen, complete):
    """`Layers` whose values have a leading axis of replicates."""

    def ties(cells):
        masked = tuple(x * (cells[: len(x)] if complete else cells) for x in covariates)
        return Ties(values * cells, None if complete else cells * 1.0, masked)

    def products(cells, flipped=False):
        fields = np.stack(np.broadcast_arrays(1.0, values, *covariates), 1) * cells
        return np.einsum("nftij,ngtij->nfgt", fields, fields.mT if flipped else fields) / (2 - kind.two_sided)

    paired = seen & seen.mT if kind.directed else seen
    lone, terms, whole = seen & ~paired, [products(paired)], products(seen)
    if kind.directed:
        terms += [products(paired, True), *([products(lone)] if lone.any() else [])]
    main, sums = ties(paired), (whole[0, 0, 0], whole[:, 0, 1], whole[:, 1, 1])
    terms = np.stack(terms, 1) if kind.directed or covariates else None
    return Layers(*main[:2], *sums, None, kind, main.covariates, terms, ties(lone) if lone.any() else None)


def regimes_of(state):
    times = np.arange(state.rules.shape[-1])
    return np.arange(len(state.ends))[:, None], (times[None, :, None] >= state.ends[:, None]).sum(2)


def fitted(state, kind=UNDIRECTED, covariates=()):
    u, w = kind.ends(state.positions[regimes_of(state)])
    mean = state.intercept[:, None, None, None] + np.einsum("ntri,nrt,ntrj->ntij", u, state.rules, w)
    for k, covariate in enumerate(covariates):
        mean = mean + state.coefficients[regimes_of(state)][..., k, None, None] * covariate
    return mean


def statistics(state, target):
    """Functions of the parameters, and of the parameters with the data, whose means must not move."""
    layers, real, kind = target.layers, int(target.candidate.n_breaks) + 1, target.layers.kind
    seen = 1 - kind.hollow * np.eye(*layers.values.shape[2:]) if layers.observed is None else layers.observed
    mean = fitted(state, kind, layers.covariates)
    precision = state.layer_weight / state.noise_variance[regimes_of(state)]
    u, mu, psi = state.positions[:, :real], state.rule_mean, state.rule_variance
    standard = (state.rules.mT - mu[regimes_of(state)]) ** 2 / psi[regimes_of(state)]
    lengths = np.diff(state.ends, prepend=0)[:, :real]
    found = {
        "scaled residuals": precision * (seen * (layers.values - mean) ** 2).sum((2, 3)),
        "fit": np.tanh((layers.values * mean).mean((2, 3))),
        "column sums": np.stack([side.sum(-1) ** 2 for side in kind.split(u)], -1),
        "at peaks": (u @ np.asarray(random_peaks(state, kind).directions[:real]).mT) ** 2,
        "length on the last nodes": (u[..., -3:] ** 2).sum(-1),
        "length on the first nodes": (u[..., :3] ** 2).sum(-1),
        "sum on the first nodes": u[..., :3].sum(-1) ** 2,
        "kurtosis": (u**4).sum(-1),
        "overlap": (u[:, :, 0] ** 2 * u[:, :, -1] ** 2).sum(-1),
        "rules": np.log1p(state.rules**2),
        "standardised rules": standard,
        "rule mean": (mu**2 / psi)[:, :real],
        "rule variance": np.log(psi[:, :real]),
        "noise": np.log(state.noise_variance[:, :real]),
        "noise spread": np.log(state.noise_variance[:, :real]) ** 2,
        "weights": np.log(state.layer_weight),
        "weight spread": np.log(state.layer_weight) ** 2,
        "intercept": np.stack([state.intercept, state.intercept**2], 1),
        "lengths": lengths,
        "stay": np.concatenate([state.stay[:, :real], state.stay[:, :real] * lengths], 1),
    }
    residuals = seen * (layers.values - mean) * np.sqrt(precision)[..., None, None]
    if kind.directed:
        rho = state.reciprocity[regimes_of(state)][..., None, None]
        found["reciprocity"] = np.hstack([state.reciprocity[:, :real], state.reciprocity[:, :real] ** 2])
        found["unreciprocated"] = ((residuals - rho * residuals.mT) ** 2 / (1 - rho**2)).sum((2, 3))
        found["senders as receivers"] = np.multiply(*kind.ends(u)).sum(-1) ** 2
    if target.anchors is not None:
        found["at the anchors"] = (u * target.anchors[:real]).sum(-1)
    if layers.lone is not None:
        lone = layers.lone.values - layers.lone.observed * fitted(state, kind, layers.lone.covariates)
        found["lone residuals"] = precision * (lone**2).sum((2, 3))
    if layers.covariates:
        found["coefficients"] = np.hstack([state.coefficients[:, :real], state.coefficients[:, :real] ** 2])
        found["left to explain"] = np.hstack(
            [(residuals * x).sum((1, 2, 3))[:, None] ** 2 for x in layers.covariates]
        )
    flat = {name: value.reshape(len(value), -1) for name, value in found.items()}
    return {name: np.column_stack([value, value.mean(1)]) for name, value in flat.items()}


def random_peaks(state, kind=UNDIRECTED):
    rng, (_, regimes, _, nodes) = np.random.default_rng(1), state.positions.shape
    directions = rng.normal(size=(regimes, 4, nodes))
    directions /= np.sqrt(kind.total(directions**2))
    return Peaks(
        jnp.asarray(directions), jnp.tile(jnp.array([1, 0.5, 0.1, 0]), (regimes, 1)), jnp.array(True)
    )


def run_sweeps(sweep, state, target, replicated=0, sweeps=6):
    """`replicated` says which of the layers' arrays have an axis of replicates."""
    layers = target.layers
    peaks = random_peaks(state, layers.kind)
    tuning = Tuning(np.full(state.ends.shape[1], 0.7, np.float32), np.False_, np.False_, peaks)

    def chain(key, state, target):
        step = lambda state, key: (sweep(key, state, target, tuning)[0], None)  # noqa: E731
        return jax.lax.scan(step, state, jax.random.split(key, sweeps))[0]

    lone = layers.lone and Ties(0, None, None)
    axes = Target(
        Layers(replicated, None, None, 0, 0, None, layers.kind, None, 0, lone), None, None, target.model
    )
    keys = jax.random.split(jax.random.key(1), len(state.ends))
    return jax.device_get(jax.jit(jax.vmap(chain, (0, 0, axes)))(keys, state, target))


def z_scores(before, after, target):
    """The largest |z| of each statistic."""
    scores = {}
    for (name, a), b in zip(
        statistics(before, target).items(), statistics(after, target).values(), strict=True
    ):
        change = b - a
        scores[name] = np.abs(change.mean(0) / (change.std(0) / np.sqrt(len(a)) + 1e-9)).max()
    return scores


def allowed_paths(times, n_breaks, min_length):
    for breaks in itertools.combinations(range(1, times), n_breaks):
        if np.diff([0, *breaks, times]).min() >= min_length:
            yield breaks
