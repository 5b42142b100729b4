"""Drawing the examples and training every network, with one process to a core."""

import math
import multiprocessing
import os
from itertools import chain
from pathlib import Path

import numpy as np

from experiments.churn.planted import KINDS
from experiments.train import calibration
from experiments.train.emphases import EMPHASES
from experiments.train.examples import SHARD, load, shard
from experiments.train.learning import Recipe, learn
from hmtm_jax.churn import judge

RECIPES = {
    "date": Recipe(members=4, per_view=16, hidden=48, rounds=4, epochs=7),
    "period": Recipe(members=1, per_view=16, hidden=32, rounds=1, epochs=10),
    "state": Recipe(members=1, per_view=16, hidden=32, rounds=0, epochs=20),
}
NETWORKS = 56_000  # from the broad prior. Fewer get fewer of the hard cases too.
HELD_OUT = 1500  # examples at most, or a twelfth; only to print how well each network does
STRANGE = 0.005  # the share of simulated networks that get the note on being unlike the others


def _member(broad: list[Path], emphasised: list[Path], task: str, member: int) -> dict[str, np.ndarray]:
    """It learns from the broad prior. A judge of dates goes on with hard cases, among twice as many more."""
    examples, name = load(broad, task), f"{task}{member}"
    held = min(HELD_OUT, len(examples) // 12)
    if not (kept := broad[0].with_name(f"{name}-{len(broad)}.npz")).exists():
        np.savez(kept, **learn(RECIPES[task], examples[held:], examples[:held], member, name))
    weights = dict(np.load(kept))
    if task == "date":
        hard, others = load(emphasised, task), np.random.default_rng(member).permutation(len(examples) - held)
        mixed = hard + [examples[held + at] for at in others[: 2 * len(hard)]]
        weights = learn(
            RECIPES[task]._replace(epochs=3, pace=1.5e-3), mixed, examples[:held], member, name, weights
        )
    return {f"{name}/{part}": array for part, array in weights.items()}


def _usual(shards: list[Path]) -> dict[str, np.ndarray]:
    """The mean and the spread of the simulated networks, against which another is strange."""
    summaries = np.array([judge.summary(judge.Features(*e[:2])) for e in load(shards, "date")])
    mean, spread = summaries.mean(0), np.cov(summaries.T) + 1e-4 * np.eye(summaries.shape[1])
    whitener = np.linalg.inv(np.linalg.cholesky(spread)).T
    edge = np.quantile(np.linalg.norm((summaries - mean) @ whitener, axis=1), 1 - STRANGE)
    return {"usual/mean": mean.astype(np.float32), "usual/whitener": (whitener / edge).astype(np.float32)}


def _take_a_core(cores: "multiprocessing.Queue[int]") -> None:
    """One worker to a core is far quicker than threads that wait for each other."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def train(networks: int, out: Path, folder: Path) -> None:
    os.environ |= {"OPENBLAS_NUM_THREADS": "1", "JAX_PLATFORMS": "cpu"}  # for the workers
    context, shards = multiprocessing.get_context("spawn"), -(-networks // SHARD)
    available = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    cores = context.Queue()
    for core in available:
        cores.put(core)
    folder.mkdir(parents=True, exist_ok=True)
    with context.Pool(len(available), _take_a_core, [cores]) as pool:
        hard = {name: math.ceil(own["shards"] * networks / NETWORKS) for name, own in EMPHASES.items()}
        broad, emphasised = (
            pool.starmap(
                shard, [(folder, n, name) for name in counts for n in range(counts[name])], chunksize=1
            )
            for counts in ({None: shards}, hard)
        )
        jobs = [
            (broad, emphasised, task, m) for task, recipe in RECIPES.items() for m in range(recipe.members)
        ]
        members = [*pool.starmap(_member, jobs, chunksize=1), _usual(broad[:40])]
        arrays = {name: array for member in members for name, array in member.items()}
        np.savez(trial := folder / "uncalibrated.npz", **arrays)
        cases = pool.starmap(calibration.outcomes, [(trial, kind) for kind in KINDS], chunksize=1)
    arrays["calibration/line"] = calibration.line(list(chain(*cases)))
    print("calibration:", arrays["calibration/line"].round(2))
    np.savez_compressed(out, **arrays)
