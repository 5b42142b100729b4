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
from hmtm_jax.errors import InputError
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.checks.criteria import dyad_log_likelihood, dyads
from hmtm_jax.stacks import SparseStack

MOST_DYAD_BYTES = 8e9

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
            if axis != "tie"  # which may be millions long
        }
        datasets[group] = dataset.assign_coords(coordinates)
    return (
        arviz.InferenceData(**datasets)
        if arviz.__version__.startswith("0.")
        else xr.DataTree.from_dict(datasets)
    )


def _dyad_terms(fit: Posterior) -> Variables:
    """The observed cells' log likelihood: by time and dyad, or by cell when some are missing."""
    draws, layers = fit.draws, fit.all_pairs("A log likelihood by dyad")
    shape = (*draws.acceptance.shape, len(layers), len(dyads(draws)[0]))
    if (size := 8 * np.prod(shape, dtype=float)) > MOST_DYAD_BYTES:
        raise InputError(
            f"The dyad-level log likelihood would take {size / 1e9:.0f} GB. Keep fewer draws (see thin), "
            "or use fit.waic('dyad'), which works in pieces."
        )
    values, done = np.empty(shape), 0
    for piece in dyad_log_likelihood(draws, layers, fit.covariates):
        values[..., done : done + piece.shape[-1]] = piece
        done += piece.shape[-1]
    if (observed := ~np.isnan(values[0, 0])).all():
        return {"layers": (("chain", "draw", "time", "dyad"), values)}
    return {"layers": (("chain", "draw", "cell"), values[:, :, observed])}


def _observed(fit: Posterior) -> Variables:
    """The corrected layers or, of a sparse network, the list of its ties."""
    if not isinstance(stack := fit.network.stack, SparseStack):
        return {"layers": (("time", "node", "other_node"), fit.layers)}
    names = "tie_time", "tie_node", "tie_other_node", "tie_weight"
    return {name: (("tie",), values) for name, values in zip(names, stack.listed(), strict=True)}


def to_arviz(fit: Posterior, log_likelihood: str) -> Any:
    """See `Fit.to_arviz`."""
    if log_likelihood not in ("layer", "dyad"):
        raise InputError(f"log_likelihood={log_likelihood!r} is not known. Use 'layer' or 'dyad'.")
    draws, sample, network = fit.draws, ("chain", "draw"), fit.network
    posterior: Variables = {
        name: ((*sample, *axes), values)
        for name, (field, axes) in POSTERIOR.items()
        if (values := getattr(draws, field)) is not None and values.size
    }
    posterior["state"] = ((*sample, "time"), draws.regimes())
    by_layer: Variables = {"layers": ((*sample, "time"), draws.log_likelihood)}
    groups: dict[str, Variables] = {
        "posterior": posterior,
        "log_likelihood": by_layer if log_likelihood == "layer" else _dyad_terms(fit),
        "sample_stats": {
            "acceptance_rate": (sample, draws.acceptance),
            "total_log_likelihood": (sample, draws.log_likelihood.sum(-1)),
        },
        "observed_data": _observed(fit),
    }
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
    if log_likelihood == "dyad":
        labels["dyad"] = [
            f"{network.nodes[i]} - {fit.segmented.nodes(1)[j]}" for i, j in zip(*dyads(draws), strict=True)
        ]
    return assemble(groups, labels)
