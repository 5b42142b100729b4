"""Large sparse networks, beside a truncated SVD of their degree-scaled layers laid side by side."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import scipy

import hmtm_jax as hmtm
from experiments.benchmark import ours
from experiments.benchmark.commands import HERE, Timed, command
from experiments.churn.scores import adjusted_rand
from experiments.large import with_hubs
from hmtm_jax.results.checks.convergence import worst
from hmtm_jax.sampler.chain import Schedule
from hmtm_jax.simulation import Simulation

Measure = tuple[str, str, str]  # its name, the figure, and details


@contextmanager
def _on_disk(made: Simulation) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as scratch:
        columns = dict(zip(("time", "source", "target"), made.network.stack.listed(), strict=False))
        pd.DataFrame(columns, copy=False).to_parquet(path := Path(scratch, "ties.parquet"))
        del columns
        yield path


def _run(path: Path, name: str, *options: object) -> Timed:
    return command(HERE, path.with_name("cache"), name, path, *options)


def peer_seconds(network: hmtm.Network) -> float:
    """SciPy's `svds` at rank 4. Reading the ties and building its matrix are not counted."""
    layers = [network.stack.layer(t) for t in range(network.n_layers)]
    degree = sum(layer.sum(1) for layer in layers) / len(layers)
    scale = scipy.sparse.diags_array((degree + degree.mean() / 4) ** -0.5)
    wide = scipy.sparse.hstack([scale @ layer @ scale for layer in layers], "csr")
    return ours.best_of(2, lambda: scipy.sparse.linalg.svds(wide, 4, rng=0))


def large_scan() -> Iterator[Measure]:
    made = with_hubs(100_000, 0)
    with _on_disk(made) as path:
        own, peer = ours.best_of(2, lambda: hmtm.scan(hmtm.read(path))), peer_seconds(made.network)
        small = _run(path, "scan")
    yield (
        "Reading and scanning 100,000 nodes",
        f"{own / peer:.2f} times the SVD",
        f"{own:.1f} and {peer:.1f} s",
    )
    ties = made.network.layer_weights.sum()
    made = with_hubs(1_000_000, 0)
    with _on_disk(made) as path:
        more = made.network.layer_weights.sum() / ties
        del made
        huge = _run(path, "scan")
    detail = ", ".join(f"{run.seconds:.1f} s and {run.gigabytes:.1f} GB" for run in (small, huge))
    yield (
        f"hmtm scan of {more:.1f} times the ties",
        f"{huge.seconds / small.seconds:.1f} times as long",
        detail,
    )
    print(huge.printed)


def large_fit() -> Iterator[Measure]:
    """The command, from an empty cache. A shared machine's speed drifts, so the SVD runs before and after."""
    for nodes in (20_000, 100_000):
        made = with_hubs(nodes, 0)
        with _on_disk(made) as path:
            before = peer_seconds(made.network)
            run = _run(path, "fit", "--rank", "auto", "--out", path.with_name("run"))
            after = peer_seconds(made.network)
            best = hmtm.load(path.with_name("run")).best
        known = made.groups[:, best.network.nodes]
        moves = best.changes().nodes
        moved = (made.groups[0] != made.groups[1])[moves["node"]]
        auc = scipy.stats.mannwhitneyu(moves["movement"][moved], moves["movement"][~moved]).statistic
        detail = (
            f"{run.answered:.0f} s, and {run.seconds:.0f} s and {run.gigabytes:.1f} GB with the report; "
            f"SVD {before:.1f} and {after:.1f} s; "
            f"R-hat and ESS {np.round(worst(best.diagnostics()), 3)}; "
            f"Rand {min(map(adjusted_rand, best.groups().labels, known)):.3f}; "
            f"AUC {auc / moved.sum() / (~moved).sum():.4f}"
        )
        ratios = np.array([run.answered, run.seconds]) / np.mean([before, after])
        yield (
            f"Fit of {nodes:,} nodes",
            "{:.0f} times the SVD, {:.0f} with the report".format(*ratios),
            detail,
        )


def large_sweep() -> Iterator[Measure]:
    """Against SciPy's products with as many columns, in processor seconds, since those use one core.

    A shared machine's speed drifts within a minute, so the two take turns, each for several sweeps' worth.
    """
    network, rank, regimes = with_hubs(100_000, 0).network, 3, 2
    sweeper, chains = ours.warmed_up(network, 2, 1, rank=rank)
    sweeps = 2 * sweeper.shape.capacity  # in two calls
    stacked = scipy.sparse.hstack(
        [network.stack.layer(t) for t in range(network.n_layers)], "csr", np.float32
    )
    ties = scipy.sparse.csr_array((stacked.data, stacked.indices % network.n_nodes, stacked.indptr))
    one, two, pairs = (
        np.ones((network.n_nodes, columns * regimes * len(chains.seed)), np.float32)
        for columns in (1, 2, rank * (rank + 1) // 2)
    )

    def products() -> None:
        # Each column's move multiplies five times. The turn reads each tie once, for every pair of columns,
        # which is half a product. So does the move of a hub, for two columns.
        for vectors in [one] * (5 * rank * sweeps) + [two, pairs] * (sweeps // 2):
            ties @ vectors

    def sweep() -> None:
        for _ in range(2):
            sweeper.advance(chains, Schedule._make((0, sweeps // 2, 0, 0, 1)))

    both = sweep, products
    own, bare = np.array([[ours.processor_seconds(1, work) / sweeps for work in both] for _ in range(7)]).T
    least, middle, most = np.quantile(own / bare, [0, 0.5, 1])
    detail = f"from {least:.2f} to {most:.2f}; {np.median(own):.2f} and {np.median(bare):.2f} s"
    yield "Sweep at 100,000 nodes, over its products", f"{middle:.2f}", detail


def auto_rank() -> Iterator[Measure]:
    for nodes in (300, 1200):
        with _on_disk(with_hubs(nodes, 0, 0.25)) as path:
            fixed, auto = (
                command(HERE, path.with_name(f"cache-{rank}"), "fit", path, "--rank", rank).seconds
                for rank in (3, "auto")
            )
        yield (
            f'rank="auto" at {nodes:,} nodes with hubs',
            f"{auto / fixed:.2f} times rank 3",
            f"{auto:.0f} and {fixed:.0f} s",
        )


PARTS = large_scan, large_fit, large_sweep, auto_rank
