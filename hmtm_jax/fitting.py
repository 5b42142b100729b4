"""`fit`: from a network to a result."""

import os
import platform
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from hmtm_jax._version import __version__
from hmtm_jax.api import Fit, Result
from hmtm_jax.churn.scanning import Scan
from hmtm_jax.churn.search import find
from hmtm_jax.correction import correct, correct_with_covariates
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates, read_with_covariates
from hmtm_jax.data.network import undirected_only
from hmtm_jax.devices.cache import LIBRARIES
from hmtm_jax.devices.hosts import lead, needs_leader
from hmtm_jax.errors import HMTMWarning, InputError
from hmtm_jax.partition.dates import Dates
from hmtm_jax.priors import Priors, mean_square
from hmtm_jax.run.checkpoint import Checkpoint
from hmtm_jax.run.drive import run_all
from hmtm_jax.run.given import given_dates
from hmtm_jax.run.problem import check_memory, check_variation, make_problem, with_own_ranks
from hmtm_jax.run.published import Published
from hmtm_jax.run.resumed import as_begun, searched_for_dates
from hmtm_jax.run.searched import SearchedDates
from hmtm_jax.sampler.prepare import float_type
from hmtm_jax.settings import Settings


def fit(
    network: Any,
    breaks: int | Iterable[int] | None = None,
    *,
    covariates: Any = None,
    rank: int | str = 2,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    correction: str = "eigen",
    common_scale: bool = False,
    error: str = "normal",
    intercept: bool = False,
    min_length: int = 2,
    confidence: float | None = None,
    priors: Priors | Mapping[str, float] | None = None,
    start_breaks: Sequence[int] | Sequence[Sequence[int]] | Mapping[int, Sequence[int]] | None = None,
    criterion: str | None = None,
    sampler: str = "exact",
    constraint: str = "orthonormal",
    perturbation: Sequence[float] | None = None,
    checkpoint: str | os.PathLike | None = None,
    data_shards: int | None = None,
    progress: bool = True,
) -> Result:
    """Fit the hidden Markov multilinear tensor model for each number of breaks.

    Args:
        network: a `Network`, a (T, N, N) array, or anything else that `read` takes without options.
        breaks: one number of breaks, or several. By default 0 to 3, and the number that is found.
        covariates: a dict of name: covariate, or the names of an edge list's columns, besides the
            network's own. Each regime has its own coefficients.
        rank: the number of latent dimensions, or "auto" to give each regime those that its data support.
        chains: chains for each number of breaks.
        warmup: sweeps discarded at the start of each chain. By default 200 where churn chooses the
            dates, and 500 where the chains must.
        draws: draws kept from each chain, by default 1,000. Unless you give `draws`, `breaks` or a
            `checkpoint`, the numbers of breaks that churn did not choose keep 100.
        thin: sweeps per kept draw. By default 1, or up to 7 if warm-up finds that a small network
            mixes slowly.
        seed: fixes all random numbers.
        correction: the null model taken off each layer: "eigen", "modularity" or "none".
        common_scale: give every layer the same mean square, so that volume alone is no change.
        error: "normal", or "student-t" to let single layers be outliers.
        intercept: add a constant shared by all dyads and layers.
        min_length: the fewest layers in a regime.
        confidence: the least probability that a break needs against churn, by default 0.45.
        priors: a `Priors`, or a dict of some of its constants.
        start_breaks: 0-based layer indices at which the chains with that many breaks start, or a
            list of such starts. By default the chains start apart. Dates found by churn have no start.
        criterion: what chooses `best` and the dates. "churn" judges each break against the network's
            ordinary churn, as `scan` does. "marginal" and "waic" take the paper's model at its word. The
            default is "churn"; "marginal" if `breaks` is one number and there are no covariates; and
            "waic" for the published sampler.
        sampler: "exact", or "published" for the paper's algorithm.
        constraint: for the published sampler, U is "orthonormal", of "unit" length, or free ("none").
        perturbation: for the published sampler, each regime's weight when warm-up redraws the states.
        checkpoint: a file to save progress in. Calling again resumes, or with more `draws` extends.
        data_shards: the devices over which each layer is split. By default as few as memory allows.
        progress: show a progress bar.

    Raises:
        InputError: if the data or an option cannot be used, before anything is compiled.
    """
    if needs_leader():
        return lead(fit, **locals())
    options = {name: value for name, value in locals().items() if name in Settings.__dataclass_fields__}
    network = read_with_covariates(network, covariates)
    if criterion is None and sampler == "exact" and network.covariates is not None:
        # Even for one number of breaks: a changed effect seldom pays the model's price for new positions.
        options["criterion"] = "churn"
    if criterion is None and sampler == "exact" and checkpoint and searched_for_dates(checkpoint):
        options["criterion"] = "marginal"  # a run goes on as it began
    settings = Settings.check(network.n_layers, min(network.values.shape[1:]), **options)
    if settings.sampler == "published":
        undirected_only(network, "The published sampler")
    scan, dates, chosen = None, None, None
    if settings.criterion == "churn":
        findings = find(
            network, settings.min_length, settings.common_scale, settings.confidence, settings.breaks[-1]
        )
        findings = findings if checkpoint is None else as_begun(checkpoint, findings)
        if breaks is None:
            settings = replace(settings, breaks=tuple(sorted({*settings.breaks, findings.n_breaks})))
        scan, dates = Scan(network, findings), {k: findings.dates(k) for k in settings.breaks}
        chosen = findings.choose(settings.breaks)
    result = _sample(
        network,
        settings,
        dates,
        chosen,
        scan=scan,
        brief=breaks is None and draws is None and checkpoint is None,
        checkpoint=checkpoint,
        data_shards=data_shards,
        progress=progress,
    )
    for message in result.warnings:
        warnings.warn(message, HMTMWarning, stacklevel=2)
    return result


def _sample(
    network: Network,
    settings: Settings,
    dates: dict[int, Dates] | None = None,
    chosen: int | None = None,
    *,
    scan: Scan | None = None,
    brief: bool = False,
    checkpoint: str | os.PathLike | None = None,
    data_shards: int | None = None,
    progress: bool = False,
) -> Result:
    """Run the chains. With `dates` for each of `settings.breaks`, the model does not choose the dates.

    The thinning then suits the `chosen` number of breaks, or else the largest. The others may be `brief`.
    """
    check_variation(network)
    check_memory(network, settings)
    findings = None if scan is None else scan.findings
    saved = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, network, settings, float_type(), dates, findings)
    )
    layers, covariates = _corrected(network, settings)
    scale = float(np.sqrt(mean_square(layers, network.two_mode)))
    if not scale > 1e-7 * (
        1 if settings.common_scale else max(np.nanmax(network.values), -np.nanmin(network.values))
    ):
        raise InputError(
            f"The {settings.correction!r} correction leaves no variation in these layers. "
            "Use correction='none'."
        )

    problem = make_problem(
        layers,
        scale,
        settings,
        data_shards,
        directed=network.directed,
        two_mode=network.two_mode,
        covariates=covariates.values if covariates else (),
    )
    if settings.rank == "auto":
        problem = with_own_ranks(problem, layers, settings, dates)
    if dates is not None:
        engines = given_dates(
            problem, settings, dates, settings.breaks[-1] if chosen is None else chosen, brief
        )
    else:
        engines = [(SearchedDates if settings.sampler == "exact" else Published)(problem, settings)]
    found = run_all(engines, saved, progress, scale)
    settings = replace(settings, breaks=tuple(sorted(found)), thin=engines[0].store.thin)
    del engines, problem  # frees the devices' copy of the data
    return Result(
        {k: Fit(network, layers, settings, *parts, covariates, scan) for k, parts in found.items()},
        _versions(),
    )


def _corrected(network: Network, settings: Settings) -> tuple[np.ndarray, Covariates | None]:
    options = {
        "common_scale": settings.common_scale,
        "directed": network.directed,
        "two_mode": network.two_mode,
    }
    if network.covariates is None:
        return correct(network.values, settings.correction, **options), None
    named = dict(zip(network.covariates.names, network.covariates.values, strict=True))
    layers, values = correct_with_covariates(network.values, named, settings.correction, **options)
    return layers, Covariates(network.covariates.names, values)


def _versions() -> dict[str, str]:
    machine = {"device": jax.devices()[0].device_kind, "precision": float_type().name}
    return {"hmtm_jax": __version__, "python": platform.python_version(), **LIBRARIES, **machine}


def compare_ranks(network: Any, ranks: Iterable[int] = (1, 2, 3), **options: Any) -> pd.DataFrame:
    """Fit each rank with the same `fit` options, and compare them by marginal likelihood.

    `log_marginal` is that of the breaks that churn chose, which are the same for every rank. With another
    criterion it averages over the fitted numbers of breaks. `leftover` is the strongest pattern
    left in any regime's residuals, where about 1 is noise.
    """
    ranks = list(dict.fromkeys(ranks)) if isinstance(ranks, Iterable) else [ranks]
    if not ranks or {"rank", "checkpoint"} & set(options) or options.get("sampler", "exact") != "exact":
        raise InputError(
            "compare_ranks needs some ranks and the exact sampler, and takes no rank or checkpoint option."
        )
    network, rows = read_with_covariates(network, options.pop("covariates", None)), {}
    for rank in sorted(ranks, reverse=True):  # a rank that is too large is refused before any work
        result = fit(network, rank=rank, **options)
        best, evidence = result.best, result.evidence_table()
        if result.settings.criterion == "churn":
            evidence = evidence.loc[[best.n_breaks]].assign(probability=1.0)
        rows[rank] = {
            "log_marginal": logsumexp(evidence["log_marginal"]) - np.log(len(evidence)),
            "log_marginal_error": np.linalg.norm(evidence["probability"] * evidence["log_marginal_error"]),
            "n_breaks": best.n_breaks,
            "break_times": best.break_times,
            "leftover": best.residual_structure()["leftover"].max(),
        }
    table = pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("rank")
    table.insert(2, "probability", softmax(table["log_marginal"].to_numpy()))
    return table
