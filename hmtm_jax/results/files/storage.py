"""Saved results: one NetCDF-4 file. docs/files.md describes the format."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import pandas as pd

from hmtm_jax.churn.findings import Findings
from hmtm_jax.churn.scanning import Scan
from hmtm_jax.data import Network
from hmtm_jax.data.covariates import Covariates
from hmtm_jax.data.labels import Label
from hmtm_jax.draws.record import Draws, Evidence
from hmtm_jax.errors import InputError
from hmtm_jax.priors import Priors
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.settings import Settings
from hmtm_jax.stacks import SparseStack
from hmtm_jax.stacks.lowrank import LowRankStack
from hmtm_jax.writing import is_writer, whole_file

FORMAT = "hmtm_jax result"
FORMAT_VERSION = 5

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LAYER_AXES = ("time", "node", "other_node")
# Each field of Draws, and its axes after chain and draw.
_DRAW_AXES = {
    "positions": ("regime", "node", "rank"),
    "rules": ("time", "rank"),
    "rule_mean": ("regime", "rank"),
    "rule_variance": ("regime", "rank"),
    "noise_variance": ("regime",),
    "breaks": ("break",),
    "stay": ("break",),
    "log_likelihood": ("time",),
    "acceptance": (),
    "layer_weight": ("time",),
    "intercept": (),
    "column_positions": ("regime", "other_node", "rank"),
    "reciprocity": ("regime",),
    "coefficients": ("regime", "covariate"),
    "rule_term": ("time",),
}
# The arrays of the scan's findings. Its other fields are attributes.
_SCAN_AXES = {
    "index": ("candidate",),
    "confidence": ("candidate",),
    "strength": ("candidate",),
    "strengths": ("candidate", "view"),
    "log_odds": ("candidate", "time"),
    "passing": ("passing_layer",),
    "states": ("regime",),
    "variation": ("source",),
    "named": ("named_date", "fact"),
}
_TIE_FIELDS = "tie_time", "tie_node", "tie_other_node", "weight", "scaled_weight"
_SCAN_NUMBERS = [name for name in Findings.__dataclass_fields__ if name not in _SCAN_AXES]


def save(result: Comparison, path: str | os.PathLike, overwrite: bool = False) -> None:
    """See `Result.save`."""
    if not is_writer():
        return
    network = result.network
    header = {
        "settings": result.settings.to_dict(),
        "versions": result.versions,
        "command": result.command,
        "nodes": [_encode_label(label) for label in network.nodes],
        "times": [_encode_label(label) for label in network.times],
        "directed": network.directed,
        "column_nodes": network.column_nodes and [_encode_label(label) for label in network.column_nodes],
        "covariates": network.covariates and network.covariates.names,
        "notes": network.notes,
        "warnings": network.warnings,
        "n_breaks": list(result),
    }
    with whole_file(Path(path).expanduser(), overwrite) as partial, h5netcdf.File(partial, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file.attrs.update({name: json.dumps(value) for name, value in header.items()})
        _write_layers(file, result.best)
        for name, covariates in (
            ("covariate", network.covariates),
            ("corrected_covariate", result.best.covariates),
        ):
            for at, covariate in enumerate(covariates.values if covariates else ()):
                fixed = len(covariate) == 1
                _write(file, f"{name}_{at}", _LAYER_AXES[fixed:], covariate[0] if fixed else covariate)
        if (scan := result.best.scan) is not None:
            group = file.create_group("scan")
            group.attrs.update({name: getattr(scan.findings, name) + 0 for name in _SCAN_NUMBERS})
            for name, axes in _SCAN_AXES.items():
                _write(group, name, axes, getattr(scan.findings, name))
        for n_breaks, fit in result.items():
            group = file.create_group(f"breaks_{n_breaks}")
            group.attrs.update(fit.evidence._asdict())
            for name, axes in _DRAW_AXES.items():
                if (values := getattr(fit.draws, name)) is not None:
                    _write(group, name, ("chain", "draw", *axes), values)


def _write_layers(file: h5netcdf.File, fit: Posterior) -> None:
    ties, corrected, packed = fit.network.stack, fit.stack, {"compression": "gzip", "compression_opts": 1}
    if fit.node_scales is not None:
        _write(file, "node_scale", ("scaled_node",), fit.node_scales)
    if not (isinstance(ties, SparseStack) and isinstance(corrected, LowRankStack)):
        _write(file, "network", _LAYER_AXES, ties.dense(), **packed)
        _write(file, "corrected", _LAYER_AXES, corrected.dense())
        return
    group = file.create_group("sparse")
    scaled: Any = corrected.ties
    for name, values in zip(_TIE_FIELDS, (*ties.listed(), scaled.ties.data), strict=True):
        _write(group, name, ("tie",), values, shuffle=True, **packed)
    _write(
        group,
        "present",
        ("time", "either_node"),
        np.hstack(ties.sides[: 1 + ties.two_mode]).astype("i1"),
        **packed,
    )
    if corrected.left.size:
        _write(group, "null_rows", ("time", "term", "node"), corrected.left)
        _write(group, "null_columns", ("time", "term", "other_node"), corrected.right)


def _read_sparse(
    group: h5netcdf.Group, shape: tuple[int, int, int], directed: bool, two_mode: bool
) -> tuple[SparseStack, LowRankStack]:
    time, row, column, weight, scaled = (group[name][...] for name in _TIE_FIELDS)
    ties = SparseStack.of(
        shape, time, row, column, weight, symmetric=not (directed or two_mode), two_mode=two_mode
    )
    ties, others = ties.given(group["present"][...] > 0), ties.ties.copy()
    others.data = scaled
    names = zip(("null_rows", "null_columns"), shape[1:], strict=True)
    factors = (
        group[name][...] if name in group else np.zeros((shape[0], 0, size), "f4") for name, size in names
    )
    return ties, LowRankStack(replace(ties, ties=others), *factors)


def _write(
    group: h5netcdf.Group, name: str, axes: tuple[str, ...], values: np.ndarray, **options: Any
) -> None:
    for axis, size in zip(axes, values.shape, strict=True):
        if axis not in group.dimensions:
            group.dimensions[axis] = size
    group.create_variable(name, axes, data=values, fletcher32=True, **options)


def _encode_label(label: Label) -> Any:
    if not isinstance(label, pd.Timestamp):
        return label
    zone = getattr(label.tz, "key", None) or getattr(label.tz, "zone", None)
    return {"timestamp": label.isoformat(), "unit": label.unit, "zone": zone}


def _decode_label(label: Any) -> Label:
    if not isinstance(label, dict):
        return label
    moment = pd.Timestamp(label["timestamp"]).as_unit(label["unit"])
    return moment.tz_convert(label["zone"]) if label["zone"] else moment


def load(path: str | os.PathLike) -> Comparison:
    """See `hmtm_jax.load`."""
    path = Path(path).expanduser()
    path = path / "result.nc" if path.is_dir() else path
    try:
        with path.open("rb") as raw:
            start = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"{path} cannot be opened ({error.strerror}). Check the path.") from error
    if not _SIGNATURE.startswith(start):
        raise _foreign(path)
    try:
        with h5netcdf.File(path, "r") as file:
            _check_format(path, file.attrs)
            return _read(file)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} is truncated or damaged, and cannot be read. Copy it again, or rerun the fit."
        ) from error


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a saved hmtm_jax result. Give a file written by result.save or `hmtm fit --out`; "
        "networks are read by hmtm_jax.read."
    )


def _check_format(path: Path, attributes: Any) -> None:
    if str(attributes.get("format")) != FORMAT:
        raise _foreign(path)
    if (version := int(attributes["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format version {version}, and this hmtm_jax reads up to version "
            f"{FORMAT_VERSION}. Upgrade hmtm_jax."
        )


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _read(file: h5netcdf.File) -> Comparison:
    def header(name: str) -> Any:
        return json.loads(file.attrs[name])

    def since_version_2(name: str) -> Any:
        return header(name) if file.attrs["format_version"] > 1 else None

    def covariates(stem: str) -> Covariates | None:
        names = since_version_2("covariates") or ()
        values = tuple(np.array(file[f"{stem}_{at}"][...], ndmin=3) for at in range(len(names)))
        return Covariates(tuple(names), values) if names else None

    nodes, times = ([_decode_label(label) for label in header(name)] for name in ("nodes", "times"))
    columns = since_version_2("column_nodes")
    directed = bool(since_version_2("directed"))
    if "sparse" in file:
        shape = len(times), len(nodes), len(columns or nodes)
        values, layers = _read_sparse(file["sparse"], shape, directed, columns is not None)
    else:
        values, layers = file["network"][...], file["corrected"][...]
    network = Network(
        values,
        nodes,
        times,
        time_axis=0,
        directed=directed,
        column_nodes=columns and list(map(_decode_label, columns)),
    )
    network.covariates, corrected = covariates("covariate"), covariates("corrected_covariate")
    network.notes, network.warnings = tuple(header("notes")), tuple(header("warnings"))
    options = {name: _frozen(value) for name, value in header("settings").items()}
    options["priors"] = Priors(**options["priors"])
    settings = Settings(**options)
    scales, fits, scan = file["node_scale"][...] if "node_scale" in file else None, {}, None
    if "scan" in file:
        stored = {name: array[...] for name, array in file["scan"].variables.items()}
        scan = Scan(network, Findings.restored({**file["scan"].attrs, **stored}, settings.common_scale))
    for n_breaks in header("n_breaks"):
        group = file[f"breaks_{n_breaks}"]
        draws = Draws(**{name: group[name][...] for name in _DRAW_AXES if name in group.variables})
        evidence = Evidence(*(float(group.attrs[name]) for name in Evidence._fields if name in group.attrs))
        fits[n_breaks] = Posterior(network, layers, settings, draws, evidence, corrected, scan, scales)
    return Comparison(fits, header("versions"), header("command"))
