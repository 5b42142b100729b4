"""Saved results: one NetCDF-4 file. docs/files.md describes the format."""

import json
import os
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
from hmtm_jax.errors import InputError
from hmtm_jax.priors import Priors
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.samples.draws import Draws, Evidence
from hmtm_jax.settings import Settings
from hmtm_jax.writing import is_writer, whole_file

FORMAT = "hmtm_jax result"
FORMAT_VERSION = 3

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
}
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
        _write(file, "network", _LAYER_AXES, network.values, compression="gzip", compression_opts=1)
        _write(file, "corrected", _LAYER_AXES, next(iter(result.values())).layers)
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
    network = Network(
        file["network"][...],
        nodes,
        times,
        time_axis=0,
        directed=bool(since_version_2("directed")),
        column_nodes=columns and list(map(_decode_label, columns)),
    )
    network.covariates, corrected = covariates("covariate"), covariates("corrected_covariate")
    network.notes, network.warnings = tuple(header("notes")), tuple(header("warnings"))
    options = {name: _frozen(value) for name, value in header("settings").items()}
    options["priors"] = Priors(**options["priors"])
    settings = Settings(**options)
    layers, fits, scan = file["corrected"][...], {}, None
    if "scan" in file:
        stored = {name: array[...] for name, array in file["scan"].variables.items()}
        scan = Scan(network, Findings.restored({**file["scan"].attrs, **stored}, settings.common_scale))
    for n_breaks in header("n_breaks"):
        group = file[f"breaks_{n_breaks}"]
        draws = Draws(**{name: group[name][...] for name in _DRAW_AXES if name in group.variables})
        evidence = Evidence(*(float(group.attrs[name]) for name in Evidence._fields if name in group.attrs))
        fits[n_breaks] = Posterior(network, layers, settings, draws, evidence, corrected, scan)
    return Comparison(fits, header("versions"), header("command"))
