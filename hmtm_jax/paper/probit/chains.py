"""Starting and running a batch of probit chains."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import ndtri

from hmtm_jax.paper.probit.design import Design
from hmtm_jax.paper.probit.sweep import Dyads, ProbitState, ProbitTarget, regression, structure, sweep
from hmtm_jax.priors import Priors
from hmtm_jax.sampler import make_state, make_target

CHUNK = 25  # sweeps between updates of the progress bar
TARGET_ACCEPTANCE = 0.75  # of a column of U; Hamiltonian steps do best between 0.6 and 0.9
LONGEST_STEP = 0.9  # two steps of π/4 already carry a Gaussian column to an independent point


class Chain(NamedTuple):
    """What one chain carries from sweep to sweep."""

    key: PRNGKeyArray
    state: ProbitState
    log_step: Float[Array, "1"]
    # Σ Φ(x·β + Σ u v u) over the kept draws of this chunk. The host adds up the chunks in float64.
    tie_total: Dyads


class Record(NamedTuple):
    """What is kept of one sweep."""

    state: ProbitState
    log_likelihood: Float[Array, " time"]
    acceptance: Float[Array, ""]


def make_probit_target(
    values: Float[np.ndarray, "time node node"],
    signs: Float[np.ndarray, "time dyad"],
    design: Design,
    priors: Priors,
) -> ProbitTarget:
    """The target for binary layers with these tie signs."""
    arrays = signs, np.where(signs != 0, design.terms, 0), design.prior_precision, design.prior_mean
    signs_, terms, precision, mean = (jnp.asarray(array, float) for array in arrays)
    return ProbitTarget(signs_, terms, precision, mean, make_target(values, 0, priors))


def start_chains(target: ProbitTarget, design: Design, rank: int, n_chains: int, seed: int) -> Chain:
    """Chains scattered around the leading directions of what a linear regression leaves over.

    The directions come from the sum of the squared layers, in which a rule that changes sign adds up.
    """
    signs, terms = np.asarray(target.signs, float), np.asarray(target.terms, float)
    nodes = target.static.layers.values.shape[-1]
    residuals = signs - np.tensordot(np.tensordot(terms, signs), terms, 1)
    power, layer = np.zeros((2, nodes, nodes))
    for dyads in (*residuals, residuals.sum(0) / math.sqrt(len(residuals))):
        layer[np.triu_indices(nodes, 1)] = layer.T[np.triu_indices(nodes, 1)] = dyads
        power += layer @ layer
    np.fill_diagonal(power, 0)
    leading = np.linalg.eigh(power)[1][:, ::-1][:, :rank]
    level = ndtri((signs > 0).sum() / (signs != 0).sum())
    coefficients = np.linalg.solve(design.to_coefficients, level * np.eye(len(terms))[0])
    generator, chains = np.random.default_rng(seed), []
    for _ in range(n_chains):
        positions = np.linalg.qr(leading + generator.normal(0, 0.5 / math.sqrt(nodes), leading.shape))[0]
        factors = make_state(positions.T[None], [], len(signs), rule_variance=np.full((1, rank), nodes))
        chains.append(ProbitState(jnp.asarray(coefficients, float), factors))
    return Chain(
        jax.random.split(jax.random.key(generator.integers(2**31)), n_chains),
        jax.tree.map(lambda *leaves: np.stack(leaves), *chains),
        jnp.full((n_chains, 1), math.log(0.6), float),
        jnp.zeros((n_chains, *signs.shape), float),
    )


@jax.jit
def advance(
    chains: Chain,
    target: ProbitTarget,
    all_terms: Float[Array, "term time dyad"],
    first: Int[Array, ""],
    warmup: Int[Array, ""],
    total: Int[Array, ""],
) -> tuple[Chain, Record]:
    """Run sweeps `first` to `first + CHUNK`, tuning the step size during warm-up.

    `all_terms` covers the unobserved dyads too, whose tie probabilities are predictions.
    """

    def step(chain: Chain, index: Int[Array, ""]) -> tuple[Chain, Record]:
        key = jax.random.fold_in(chain.key, index)
        state, acceptance = sweep(key, chain.state, target, jnp.exp(chain.log_step))
        rate = jnp.where(index < warmup, (index.astype(acceptance.dtype) + 10) ** -0.6, 0)
        log_step = chain.log_step + rate * (acceptance.min() - TARGET_ACCEPTANCE)
        mean = structure(state.factors) + regression(state.coefficients, target._replace(terms=all_terms))
        log_likelihood = jnp.where(target.signs != 0, log_ndtr(target.signs * mean), 0).sum(1)
        tie_total = chain.tie_total + jnp.where((warmup <= index) & (index < total), ndtr(mean), 0)
        moved = Chain(chain.key, state, jnp.minimum(log_step, math.log(LONGEST_STEP)), tie_total)
        return moved, Record(state, log_likelihood, acceptance.mean())

    chains = chains._replace(tie_total=jnp.zeros_like(chains.tie_total))
    return jax.vmap(lambda chain: jax.lax.scan(step, chain, first + jnp.arange(CHUNK)))(chains)
