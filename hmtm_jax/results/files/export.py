"""Conversion to ArviZ: InferenceData before version 1, and an xarray DataTree from then on."""

import tempfile
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hmtm_jax._version import __version__
from hmtm_jax.correction.balance import sides_of
from hmtm_jax.data.labels import Label, distinct_nodes, label_text
from hmtm_jax.data.notes import Notes
from hmtm_jax.draws.record import Draws
from hmtm_jax.errors import InputError
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.checks.criteria import checked_unit, dyad_log_likelihood, dyads, pair_log_likelihood
from hmtm_jax.results.checks.replicates import log_priors, prior_draws, replicate
from hmtm_jax.stacks import SparseStack

MOST_DYAD_BYTES = 8e9
MOST_REPLICATED = 64e6  # cells in each predictive group, or 256 MB. Beyond that, the draws are thinned.

# ArviZ name: (field of Draws, axes after chain and draw)
POSTERIOR = {
    "U": ("positions", ("regime", "node", "rank")),
    "V": ("rules", ("time", "rank")),
    "sigma2": ("noise_variance", ("regime",)),
    "mu_v": ("rule_mean", ("regime", "rank")),
    "psi_v": ("rule_variance", ("regime", "rank")),
    "break_index": ("breaks", ("break",)),
    "stay": ("stay", ("break",)),
    "gamma": ("layer_weight", ("time",)),
    "beta": ("intercept", ()),
    "W": ("column_positions", ("regime", "other_node", "rank")),
    "reciprocity": ("reciprocity", ("regime",)),
    "coefficient": ("coefficients", ("regime", "covariate")),
}

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]


def _texts(labels: list[Label]) -> np.ndarray:
    """Distinct texts, with escapes for what HDF5 refuses: a NUL, and bytes that were no text."""
    texts = [label_text(label).encode(errors="backslashreplace").decode() for label in labels]
    return np.array(distinct_nodes([text.replace("\0", r"\x00") for text in texts], Notes()), object)


def coordinate(axis: str, labels: list[Label]) -> xr.Variable:
    """Labels in a form that NetCDF holds and xarray reads back.

    Numbers and times stay what they are. NetCDF knows no zones, so times that have one become UTC, with the
    zone as an attribute. Labels of mixed kinds become text, and so do those that no array holds exactly.
    """
    if any(isinstance(label, str) for label in labels):
        return xr.Variable(axis, _texts(labels))
    index, attributes = pd.Index(labels), {}
    if index.dtype.kind in "iuf" and index.tolist() == labels:
        return xr.Variable(axis, index.to_numpy())
    # xarray reads times as nanoseconds, which reach from 1677 to 2262.
    if not isinstance(index, pd.DatetimeIndex) or index.year.min() <= 1677 or index.year.max() >= 2262:
        return xr.Variable(axis, _texts(labels))
    if index.tz is not None:
        attributes = {"time_zone": "UTC", "original_time_zone": str(index.tz)}
        index = index.tz_convert(None)
    unit = "seconds" if (index == index.floor("s")).all() else "nanoseconds"
    encoding = {"units": f"{unit} since 1970-01-01"}  # counted from the first time, 292 years overflow
    return xr.Variable(axis, index.as_unit("ns").to_numpy(), attributes, encoding)


def _import_arviz() -> Any:
    """ArviZ 0.23 records its daily notice in the user's cache folder, and fails to import if it cannot."""
    try:
        return import_module("arviz")
    except OSError:
        from unittest import mock

        # No environment variable moves that folder on every system.
        with tempfile.TemporaryDirectory() as spare, mock.patch("platformdirs.user_cache_dir") as folder:
            folder.return_value = spare
            return import_module("arviz")


def assemble(groups: dict[str, Variables], labels: dict[str, Any]) -> Any:
    """The installed ArviZ's container for these groups. Axes without labels are numbered from zero."""
    arviz = _import_arviz()
    datasets: dict[str, Any] = {}
    for group, variables in groups.items():
        dataset = xr.Dataset(
            variables, attrs={"inference_library": "hmtm_jax", "inference_library_version": __version__}
        )
        coordinates = {
            axis: coordinate(str(axis), list(labels.get(str(axis), range(n))))
            for axis, n in dataset.sizes.items()
            if axis != "tie" and axis not in dataset.coords  # the ties may be millions
        }
        datasets[group] = dataset.assign_coords(coordinates)
    return (
        arviz.InferenceData(**datasets)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(datasets)
    )


def _cell_terms(fit: Posterior, unit: str) -> Variables:
    """The log likelihood by pair, or by time and dyad. Where some are unobserved, by `cell` of the others."""
    draws, layers = fit.draws, fit.all_pairs(f"A log likelihood by {unit}")
    times = [len(layers)] * (unit == "dyad")
    shape = (*draws.acceptance.shape, *times, len(dyads(draws)[0]))
    if (size := 8 * np.prod(shape, dtype=float)) > MOST_DYAD_BYTES:
        raise InputError(
            f"The {unit}-level log likelihood would take {size / 1e9:.0f} GB. Keep fewer draws (see thin), "
            f"or use fit.waic({unit!r}), which works in pieces."
        )
    values, done = np.empty(shape), 0
    for piece in (dyad_log_likelihood if times else pair_log_likelihood)(draws, layers, fit.covariates):
        values[..., done : done + piece.shape[-1]] = piece
        done += piece.shape[-1]
    if (observed := ~np.isnan(values[0, 0])).all():
        return {"layers": (("chain", "draw", *["time"] * len(times), "dyad"), values)}
    return {"layers": (("chain", "draw", "cell"), values[:, :, observed])}


def _parameters(draws: Draws) -> Variables:
    found: Variables = {
        name: (("chain", "draw", *axes), values)
        for name, (field, axes) in POSTERIOR.items()
        if (values := getattr(draws, field)) is not None and values.size
    }
    return found | {"state": (("chain", "draw", "time"), draws.regimes())}


def _predictive(fit: Posterior) -> dict[str, Variables]:
    """The groups for predictive checks and for the sensitivity to the prior."""
    layers, rng = fit.all_pairs("Predictive draws"), np.random.default_rng(fit.settings.seed)
    chains, length = fit.draws.acceptance.shape
    if (size := 4 * chains * layers.size) > MOST_DYAD_BYTES:
        raise InputError(
            f"One predictive draw from each chain would take {size / 1e9:.0f} GB. Use plot.predictive."
        )
    step = int(min(np.ceil(fit.draws.size * layers.size / MOST_REPLICATED), length))
    priors = fit.settings.priors.resolve(fit.stack, fit.settings.intercept)
    posterior, nodes = fit.draws.thinned(step), list(map(np.arange, layers.shape[1:]))
    prior = prior_draws(fit.draws, priors, fit.covariates, rng)
    unseen = np.where(np.isnan(layers), np.nan, np.eye(*layers.shape[1:]) <= fit.network.two_mode)

    def replicated(draws: Draws) -> Variables:
        values = np.empty((*draws.acceptance.shape, *layers.shape), np.float32)
        for at in np.ndindex(draws.acceptance.shape):
            one = np.zeros(draws.acceptance.shape, bool)
            one[at] = True
            values[at] = (
                fit.segmented.in_data_units(
                    replicate(draws.pick(one, 1), nodes[0], nodes[1], fit.covariates, rng)[0, 0]
                )
                * unseen
            )
        return {
            "layers": (("chain", "draw", "time", "node", "other_node"), values),
            "draw": (("draw",), np.arange(0, length, step)),
        }

    terms = log_priors(fit.draws, priors, fit.covariates)
    return {
        "posterior_predictive": replicated(posterior),
        "prior": _parameters(prior),
        "prior_predictive": replicated(prior.thinned(step)),
        "log_prior": {
            name: (("chain", "draw"), terms[field])
            for name, (field, _) in POSTERIOR.items()
            if field in terms
        },
    }


def _observed(fit: Posterior, predictive: bool) -> Variables:
    """The corrected layers or, of a sparse network, the list of its ties unless replicates are to match."""
    if predictive or not isinstance(stack := fit.network.stack, SparseStack):
        return {"layers": (("time", "node", "other_node"), fit.layers)}
    names = "tie_time", "tie_node", "tie_other_node", "tie_weight"
    return {name: (("tie",), values) for name, values in zip(names, stack.listed(), strict=True)}


def to_arviz(fit: Posterior, log_likelihood: str, predictive: bool = False) -> Any:
    """See `Fit.to_arviz`."""
    unit, draws, sample, network = (
        checked_unit("log_likelihood", log_likelihood),
        fit.draws,
        ("chain", "draw"),
        fit.network,
    )
    by_layer: Variables = {"layers": ((*sample, "time"), draws.layer_terms())}
    groups: dict[str, Variables] = {
        "posterior": _parameters(draws),
        "log_likelihood": by_layer if unit == "layer" else _cell_terms(fit, unit),
        "sample_stats": {
            "acceptance_rate": (sample, draws.acceptance),
            "total_log_likelihood": (sample, draws.log_likelihood.sum(-1)),
        },
        "observed_data": _observed(fit, predictive),
    }
    if predictive:
        groups |= _predictive(fit)
    if fit.node_scales is not None:
        rows, columns = sides_of(fit.node_scales, fit.stack.shape)
        groups["constant_data"] = {
            "node_scale": (("node",), rows),
            "other_node_scale": (("other_node",), columns),
        }
    labels = {
        "time": network.times,
        "node": network.nodes,
        "other_node": network.column_nodes or network.nodes,
        "covariate": fit.covariates and fit.covariates.names,
        "break": range(1, fit.n_breaks + 1),
    }
    if unit != "layer":
        labels["dyad"] = [
            f"{network.nodes[i]} - {fit.segmented.nodes(1)[j]}" for i, j in zip(*dyads(draws), strict=True)
        ]
    return assemble(groups, labels)
