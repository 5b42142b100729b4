"""`fit_probit`: from a binary network to a result."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from hmtm_jax.data import read
from hmtm_jax.data.network import undirected_only
from hmtm_jax.draws.align import align
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import HMTMWarning, InputError
from hmtm_jax.paper.probit.chains import CHUNK, Chain, Record, advance, make_probit_target, start_chains
from hmtm_jax.paper.probit.design import Design, make_design, read_covariates, tie_signs
from hmtm_jax.paper.probit.result import ProbitFit
from hmtm_jax.paper.probit.sweep import ProbitTarget
from hmtm_jax.priors import Priors
from hmtm_jax.settings import as_priors, whole_number

COEFFICIENT_VARIANCE = 10.0


def fit_probit(
    network: Any,
    *,
    rank: int = 2,
    covariates: Mapping[str, Any] | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 1000,
    seed: int = 0,
    priors: Priors | Mapping[str, float] | None = None,
    progress: bool = True,
) -> ProbitFit:
    """Fit the static probit model, with an intercept, to a binary network. No degree correction is made.

    Args:
        network: a `Network` or a (T, N, N) array of 0, 1 and NaN for unobserved.
        rank: the number of latent dimensions.
        covariates: symmetric dyadic covariates by name. Each is an (N, N) or (T, N, N) array in the
            network's order, or an (N, N) DataFrame or a `Network`, which are matched by label.
        chains: the number of chains.
        warmup: sweeps discarded at the start of each chain.
        draws: draws kept from each chain.
        seed: fixes all random numbers.
        priors: a `Priors`, or a dict of some of its constants, on the scale of the latent normal.
            Only v0, v1 (default N), b0 and B0 (default 10) apply. The intercept at the covariates'
            means is N(b0, B0), and the effect of one standard deviation of a covariate is N(0, B0).
        progress: show a progress bar.

    Raises:
        InputError: if the data or an option cannot be used, before anything is compiled.
    """
    network = undirected_only(read(network), "fit_probit")
    rank, chains, draws = (
        whole_number("rank", rank, 1),
        whole_number("chains", chains, 1),
        whole_number("draws", draws, 1),
    )
    warmup, seed = whole_number("warmup", warmup, 0), whole_number("seed", seed, 0)
    if rank >= network.n_nodes:
        raise InputError(f"rank={rank} is too large for {network.n_nodes} nodes. Use a lower rank.")
    signs = tie_signs(network)
    named = read_covariates(covariates, network, signs != 0)
    priors = as_priors(priors)
    priors = replace(priors, v1=priors.v1 or network.n_nodes)
    design = make_design(list(named.values()), signs != 0, priors.b0, priors.B0 or COEFFICIENT_VARIANCE)

    target = make_probit_target(network.values, signs, design, priors)
    start = start_chains(target, design, rank, chains, seed)
    records, ties = _run(start, target, design, warmup, draws, progress)
    probabilities = np.zeros(network.values.shape)
    rows, columns = np.triu_indices(network.n_nodes, 1)
    probabilities[:, rows, columns] = probabilities[:, columns, rows] = ties
    coefficients = records.state.coefficients @ design.to_coefficients.T
    result = ProbitFit(network, ("intercept", *named), coefficients, probabilities, _aligned_draws(records))
    for message in result.warnings:
        warnings.warn(message, HMTMWarning, stacklevel=2)
    return result


def _run(
    chains: Chain, target: ProbitTarget, design: Design, warmup: int, draws: int, show: bool
) -> tuple[Any, Float[np.ndarray, "time dyad"]]:
    """The kept records, on the host, and the posterior mean probability of every tie."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # in a notebook without widgets, tqdm warns and prints plain text
        from tqdm.auto import tqdm

    all_terms = jax.device_put(design.terms.astype(target.terms.dtype))
    total, ties = warmup + draws, np.zeros(target.signs.shape)
    pieces: list[Record] = []
    with tqdm(desc="Sampling", total=total, unit="sweep", disable=not show, leave=False) as bar:
        for first in range(0, total, CHUNK):
            chains, record = advance(chains, target, all_terms, first, warmup, total)
            pieces.append(jax.device_get(record))
            ties += np.asarray(chains.tie_total).sum(0, dtype=float)
            bar.update(min(CHUNK, total - first))
    records = jax.tree.map(lambda *parts: np.concatenate(parts, 1)[:, warmup:total], *pieces)
    return records, ties / records.acceptance.size


def _aligned_draws(records: Any) -> Draws:
    factors, nothing = records.state.factors, np.zeros((*records.acceptance.shape, 0), int)
    draws = Draws(
        positions=factors.positions.mT,
        rules=factors.rules.mT,
        rule_mean=factors.rule_mean,
        rule_variance=factors.rule_variance,
        noise_variance=factors.noise_variance,
        breaks=nothing,
        stay=nothing,
        log_likelihood=records.log_likelihood,
        acceptance=records.acceptance,
    )
    align(draws)
    return draws
