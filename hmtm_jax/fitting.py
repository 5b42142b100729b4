"""`fit`: from a network to a result."""

import os
import platform
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from hmtm_jax._version import __version__
from hmtm_jax.api import Fit, Result
from hmtm_jax.churn.scanning import Scan
from hmtm_jax.churn.search import find
from hmtm_jax.correction.balance import is_uneven
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import read_with_covariates
from hmtm_jax.data.labels import find_times, json_label
from hmtm_jax.data.network import as_dense, undirected_only
from hmtm_jax.devices.cache import LIBRARIES
from hmtm_jax.devices.hosts import default_devices, lead, needs_leader
from hmtm_jax.errors import HMTMWarning, InputError
from hmtm_jax.priors import Priors
from hmtm_jax.results.answer.words import list_times
from hmtm_jax.results.checks.convergence import meets_aims
from hmtm_jax.run.engine import MACHINE_FAULTS, warn_of_evidence
from hmtm_jax.run.given import Given
from hmtm_jax.run.length import ANCHORED_WARMUP, dense_warmup, sparse_warmup
from hmtm_jax.run.resumed import as_begun, begun_with
from hmtm_jax.run.sampling import sample
from hmtm_jax.sampler.prepare import float_type
from hmtm_jax.settings import Settings, is_crowded, is_large, listed, whole_number


class _EveryColumn(int):
    """A rank whose columns are all fitted, supported or not, as a comparison of ranks needs."""


def fit(
    network: Any,
    breaks: int | Iterable[int] | None = None,
    *,
    dates: Any = None,
    covariates: Any = None,
    rank: int | str | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    seed: int = 0,
    correction: str = "eigen",
    common_scale: bool = False,
    balance: bool | None = None,
    anchored: bool | None = None,
    error: str = "normal",
    intercept: bool = False,
    min_length: int = 2,
    confidence: float | None = None,
    priors: Priors | Mapping[str, float] | None = None,
    start_breaks: Sequence[int] | Sequence[Sequence[int]] | Mapping[int, Sequence[int]] | None = None,
    criterion: str | None = None,
    evidence: bool | None = None,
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
        breaks: one number of breaks, or several. By default the number that is found and, unless
            the network is large and sparse, 0 to 3.
        dates: the labels of the layers at which new regimes start, to fit there and nowhere else. `breaks()`
            then gives the scan's confidence for each.
        covariates: a dict of name: covariate, or the names of an edge list's columns, besides the
            network's own. Each regime has its own coefficients.
        rank: the most latent dimensions that a regime may use, or "auto" for as many as last in its data.
            The default is "auto", or 2 with a criterion other than "churn", where every regime uses all.
        chains: chains for each number of breaks.
        warmup: sweeps discarded at the start of each chain. By default 200 where churn chooses the
            dates, and 500 where the chains must.
        draws: draws kept from each chain, by default 1,000. Unless you give `draws`, `breaks` or a
            `checkpoint`, the numbers of breaks that churn did not choose keep at most 100. From 1,000 nodes
            or rank 4, a default run ends once it has converged, and a sparse one is capped by its size.
        thin: sweeps per kept draw. By default 1, or up to 7 if warm-up finds that a small network
            mixes slowly.
        seed: fixes all random numbers.
        correction: the null model taken off each layer: "eigen", "modularity" or "none".
        common_scale: give every layer the same mean square, so that volume alone is no change.
        balance: give each node a noise variance that grows with its degree. By default that is done where
            degrees are very uneven and churn chooses the dates.
        anchored: hold each dimension to a pattern that lasts, and each unobserved cell to its expected value.
            By default that is done with rank="auto", if churn chooses the dates and there is no intercept.
        error: "normal", or "student-t" to let single layers be outliers.
        intercept: add a constant shared by all dyads and layers.
        min_length: the fewest layers in a regime.
        confidence: the least probability that a break needs against churn, by default 0.4.
        priors: a `Priors`, or a dict of some of its constants.
        start_breaks: 0-based layer indices at which the chains with that many breaks start, or a
            list of such starts. By default the chains start apart. Dates found by churn have no start.
        criterion: what chooses `best` and the dates. "churn" judges each break against the network's
            ordinary churn, as `scan` does. "marginal" and "waic" take the paper's model at its word. The
            default is "churn", or "waic" for the published sampler.
        evidence: True works out the marginal likelihood at once, and False never. If churn chooses the dates
            it is by default worked out when first asked for, unless the network is large and sparse.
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
    if begun := begun_with(checkpoint):  # a run goes on as it began
        network = network if begun["sparse"] else as_dense(network, "A checkpoint of dense layers")
        options["balance"] = begun["balance"] if balance is None else balance
        options["warmup"] = begun["warmup"] if warmup is None else warmup
        options["rank"] = begun["rank"] if rank is None else rank
        options["anchored"] = begun["anchored"] if anchored is None else anchored
        if criterion is None and sampler == "exact" and begun.get("dates") is None:
            options["criterion"] = "marginal"
    named = None if dates is None else _named_dates(network, options)
    settings = Settings.check(network.n_layers, min(network.stack.shape[1:]), **options)
    if settings.sampler == "published":
        network = as_dense(undirected_only(network, "The published sampler"), "The published sampler")
    scan, given, chosen, own_length = None, None, None, draws is None and checkpoint is None
    if settings.criterion == "churn":
        most = settings.breaks[-1]
        today = partial(
            find, network, settings.min_length, settings.common_scale, settings.confidence, most, named or ()
        )
        findings = as_begun(checkpoint, today) if checkpoint and begun else today()
        settings = _for_given_dates(network, settings, findings.n_breaks, options, own_length)
        scan, chosen = Scan(network, findings), findings.choose(settings.breaks)
        given = {k: findings.dates(k).index if named is None else named for k in settings.breaks}
    result = _sample(
        network,
        settings,
        given,
        chosen,
        scan,
        brief=own_length and breaks is None,
        capped=draws is None and scan is not None and is_large(network),
        enough=meets_aims if own_length and scan else None,
        every_column=isinstance(rank, _EveryColumn),
        checkpoint=checkpoint,
        data_shards=data_shards,
        progress=progress,
    )
    for message in result.warnings:
        warnings.warn(message, HMTMWarning, stacklevel=2)
    return result


def _named_dates(network: Network, options: dict[str, Any]) -> tuple[int, ...]:
    """The indices of the user's `dates`, in order. The options get their labels and their number."""
    index = tuple(sorted(find_times(network.times, listed(options["dates"]))))
    shortest = whole_number("min_length", options["min_length"], 1)
    if np.diff([0, *index, network.n_layers]).min() < shortest:
        raise InputError(
            f"The dates {list_times(network.times[t] for t in index)} leave a regime with fewer than "
            f"min_length={shortest} layers. A date is the first layer of a new regime, so the network's own "
            "first layer is none. Change the dates, or lower min_length."
        )
    if options["breaks"] is not None and listed(options["breaks"]) != [len(index)]:
        raise InputError("dates fixes the number of breaks. Leave out breaks.")
    options.update(breaks=len(index), dates=tuple(json_label(network.times[t]) for t in index))
    return index


def _for_given_dates(
    network: Network, settings: Settings, found: int, asked: dict[str, Any], own_length: bool
) -> Settings:
    """Decide what was not `asked` for and depends on the network, or on the number of breaks `found`."""
    large = is_large(network)
    if asked["breaks"] is None:
        settings = replace(settings, breaks=tuple(sorted({found, *(() if large else settings.breaks)})))
    if asked["balance"] is None:
        settings = replace(settings, balance=is_uneven(network.stack))
    lean: dict[str, Any] = {}
    if large:
        lean = {"warmup": sparse_warmup(network.stack, settings.breaks), "thin": 1, "evidence": False}
    elif own_length and is_crowded(network):
        lean = {"warmup": dense_warmup(network.stack)}
    if settings.anchored and is_crowded(network):
        lean["warmup"] = min(lean.get("warmup", settings.warmup), ANCHORED_WARMUP)
    return replace(settings, **{name: value for name, value in lean.items() if asked[name] is None})


def _sample(
    network: Network,
    settings: Settings,
    dates: Given | None = None,
    chosen: int | None = None,
    scan: Scan | None = None,
    **options: Any,
) -> Result:
    """`sample`, as a result."""
    settings, layers, covariates, scales, found = sample(
        network, settings, dates, chosen, findings=scan.findings if scan else None, **options
    )
    fits = {k: Fit(network, layers, settings, *parts, covariates, scan, scales) for k, parts in found.items()}
    result = Result(fits, _versions())
    if dates is not None and settings.evidence:
        try:
            result.work_out_evidence()
        except KeyboardInterrupt:  # the draws are still worth having
            pass
        except MACHINE_FAULTS as error:
            warn_of_evidence(error)
    return result


def _versions() -> dict[str, str]:
    machine = {"device": default_devices()[0].device_kind, "precision": float_type().name}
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
    options["evidence"] = True
    for rank in sorted(ranks, reverse=True):  # a rank that is too large is refused before any work
        whole = _EveryColumn(rank) if type(rank) is int or isinstance(rank, np.integer) else rank
        result = fit(network, rank=whole, **options)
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
