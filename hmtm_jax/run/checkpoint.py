"""Checkpoints: one .npz file with a run's progress and its draws so far."""

import hashlib
import json
import os
import tempfile
import time
import warnings
import zipfile
from contextlib import suppress
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from hmtm_jax.churn.findings import Findings
from hmtm_jax.correction.balance import Scales, scales_of_version_4
from hmtm_jax.data.network import Network
from hmtm_jax.dates.segmentations import Segment
from hmtm_jax.errors import InputError, RunWarning
from hmtm_jax.evidence.chart import Chart
from hmtm_jax.evidence.gaussian import Gaussian
from hmtm_jax.evidence.table import Entries
from hmtm_jax.run.engine import Plan, Progress
from hmtm_jax.run.store import Store
from hmtm_jax.sampler.chain import Adaptation, Chain
from hmtm_jax.sampler.state import Candidate, State, switched_on
from hmtm_jax.settings import Settings
from hmtm_jax.stacks import SparseStack
from hmtm_jax.writing import is_writer, whole_file

FORMAT_VERSION = 6
SECONDS_APART = 1.0  # less is not worth saving
COST_SHARE = 0.05  # of the run's time that writing may take
_MAY_CHANGE = ("draws", "criterion", "evidence")


def read_checkpoint(
    path: Path, only: tuple[str, ...] = ("",)
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, and the arrays whose names begin in one of these ways."""
    try:
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            version, arrays = (
                header["checkpoint_version"],
                {name: file[name] for name in file if name.startswith(only)},
            )
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a checkpoint, or is damaged. It was left as it is; choose another path."
        ) from error
    if version > FORMAT_VERSION:
        raise InputError(f"The checkpoint {path} has the newer format {version}. Upgrade hmtm-jax.")
    # The first two came with version 4, and the last with version 6.
    header["identity"] = {"balance": False, "sparse": False, "anchored": False} | header["identity"]
    if version < 6:  # a chain then left its given dates now and then, and kept its state at them apart
        arrays |= {name.replace("anchor.", "state."): x for name, x in arrays.items() if "anchor." in name}
    return header, arrays


def _digest(network: Network) -> str:
    stack, kind = network.stack, "directed" * network.directed + "two-mode" * network.two_mode
    digest = hashlib.sha256(f"{stack.shape}{kind}".encode())
    arrays = (*stack.listed(), *stack.sides) if isinstance(stack, SparseStack) else stack.dense()
    for array in chain(arrays, *(network.covariates.values if network.covariates else ())):
        digest.update(np.nan_to_num(array.astype("<f8") + 0.0, nan=np.inf).tobytes())
    return digest.hexdigest()


class Checkpoint:
    """Reads and writes one run's checkpoint, and refuses any other run's."""

    def __init__(
        self,
        path: str | os.PathLike,
        network: Network,
        settings: Settings,
        dtype: np.dtype,
        dates: dict[int, tuple[int, ...]] | None = None,
        findings: Findings | None = None,
    ) -> None:
        self.path, self._findings = Path(path).expanduser(), findings
        options = {name: value for name, value in settings.to_dict().items() if name not in _MAY_CHANGE}
        # In place of the labels that a user may have named, the indices for every number of breaks
        options["dates"] = dates and [list(map(int, dates[k])) for k in settings.breaks]
        self.identity = json.loads(
            json.dumps(
                {"data": _digest(network), "sparse": network.sparse, "precision": dtype.name, **options}
            )
        )
        self._next, self._failing = 0.0, False
        self._saved = self._open() if os.path.exists(self.path) else None
        self.scales: Scales | None = None  # the nodes', with which a balanced run began
        if self._saved is not None and settings.balance:
            kept = self._saved[1].get("node_scales")
            self.scales = scales_of_version_4(network.stack) if kept is None else kept
        if is_writer():
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=self.path.parent).close()
                with suppress(FileNotFoundError):
                    self.path.stat()  # which refuses a name that is too long
            except OSError as error:
                raise InputError(
                    f"The checkpoint {self.path} cannot be written ({error}). Choose another path."
                ) from error

    def _open(self, only: tuple[str, ...] = ("",)) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header, arrays = read_checkpoint(self.path, only)
        if differing := [
            name for name, value in self.identity.items() if header["identity"].get(name) != value
        ]:
            raise InputError(
                f"The checkpoint {self.path} is from another run: it differs in {', '.join(differing)}. "
                "Use the same data and settings (draws may grow), or choose another path."
            )
        return header, arrays

    def ranks(self) -> tuple[int, dict[Segment, int]] | None:
        """The saved chains' number of columns and, at given dates, how many of them each regime uses."""
        if self._saved is None:
            return None
        arrays, own = self._saved[1], {}
        given = zip(arrays["state.ends"], arrays["state.rule_variance"], strict=True)
        for ends, variances in given if self.identity["dates"] else ():
            for segment, on in zip(pairwise([0, *ends.tolist()]), switched_on(variances), strict=True):
                own[segment] = int(on.sum())
        return arrays["state.positions"].shape[-2], own

    def restore(self, store: Store) -> Progress | None:
        """The saved progress, with its draws copied into the store; None if nothing is saved yet."""
        if self._saved is None:
            return None
        (header, arrays), self._saved = self._saved, None
        store.thin = header["thin"]
        done = store.count(header["sweeps"])
        if done > store.settings.draws:
            raise InputError(
                f"The checkpoint {self.path} already holds {done} draws. Ask for at least that many."
            )
        for k, kept in store.kept(header["sweeps"]).items():
            for name, array in kept.items():
                lacking = name == "rule_term" and header["checkpoint_version"] < 6
                array[...] = np.nan if lacking else arrays.pop(f"draws.{k}.{name}")

        def read(kind: Any, prefix: str) -> Any:
            return kind(*(arrays.get(f"{prefix}.{name}") for name in kind._fields))

        seeds: Any = arrays["seed"]
        peaks: Any = arrays["peaks"], arrays["peak_weights"]
        anchors: Any = arrays.get("anchors")
        parts = read(Candidate, "candidate"), read(State, "state"), read(Adaptation, "adaptation")
        chains = Chain(seeds, *parts, peaks, anchors)
        # Version 1 held charts of another kind. Its chains go on, and the table is made again.
        if header["plan"] is None or header["checkpoint_version"] == 1:
            return Progress(header["sweeps"], chains)
        rows = (arrays[f"table.{name}"] for name in Entries._fields[2:])
        table = Entries(read(Chart, "chart"), read(Gaussian, "gaussian"), *rows)
        return Progress(header["sweeps"], chains, table, Plan(*header["plan"]), arrays["jumps"])

    def save(self, progress: Progress, store: Store, now: bool = False) -> None:
        """Write if it is time. A failure leaves the previous file whole, and the run goes on."""
        began = time.monotonic()
        if not is_writer() or not (now or began >= self._next):
            return
        try:
            # Another job may have written here since: another run, or this one further on.
            there = self._open(only=())[0]["sweeps"] if os.path.exists(self.path) else 0
            if there <= progress.sweeps:
                self._write(progress, store)
            self._failing = False
        except InputError as error:
            if not self._failing:
                warnings.warn(f"The run goes on, but is not being saved. {error}", RunWarning, stacklevel=2)
            self._failing = True
        ended = time.monotonic()
        self._next = ended + max(SECONDS_APART, (ended - began) / COST_SHARE)

    def _write(self, progress: Progress, store: Store) -> None:
        header = {"checkpoint_version": FORMAT_VERSION, "identity": self.identity, "sweeps": progress.sweeps}
        groups = progress.chains._asdict() | {
            f"draws.{k}": kept for k, kept in store.kept(progress.sweeps).items()
        }
        arrays = {"seed": groups.pop("seed")}
        arrays["peaks"], arrays["peak_weights"] = groups.pop("peaks")
        if (anchors := groups.pop("anchors")) is not None:
            arrays["anchors"] = anchors
        if self.scales is not None:
            arrays["node_scales"] = self.scales
        if progress.table is not None:
            groups["table"], arrays["jumps"] = progress.table._asdict(), progress.jumps
            groups |= {name: groups["table"].pop(name) for name in ("chart", "gaussian")}
        if self._findings is not None:
            groups["scan"] = vars(self._findings)
        for prefix, group in groups.items():
            arrays |= {
                f"{prefix}.{name}": x
                for name, x in (group if isinstance(group, dict) else group._asdict()).items()
                if x is not None
            }
        with whole_file(self.path, overwrite=True) as partial, partial.open("wb") as file:
            np.savez(file, header=json.dumps(header | {"plan": progress.plan, "thin": store.thin}), **arrays)
