"""Speed and memory, beside an earlier release and NetworkChange where those are at hand.

    python -m experiments.benchmark [PART ...] [--before CHECKOUT]

`real` needs HMTM_DATA_DIR. Those after the first seven take minutes each. Run nothing else meanwhile.
"""

import argparse
import functools
import os
import tempfile
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
os.environ.setdefault(
    "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
)  # the timed commands share a GPU with this process

import jax
import numpy as np

import hmtm_jax as hmtm
from experiments.benchmark import gpu, ours, peer, sparse
from experiments.benchmark.commands import HERE, Timed, command, sweep_timer
from experiments.exactness import identified, run_nuts
from hmtm_jax.correction import correct

VERSIONS = {"now": HERE}  # and "before", if it is given


def planted(nodes: int = 30, layers: int = 40, **options: Any) -> np.ndarray:
    return hmtm.simulate("split", n_nodes=nodes, n_layers=layers, **options).network.values


def say(measure: str, figure: str, detail: str) -> None:
    print(f"{measure}: {figure}  [{detail}]", flush=True)


@functools.cache
def peer_seconds(name: str) -> float:
    """NaN, which then shows in every ratio, when the peer is absent."""
    if not peer.installed():
        print("NetworkChange is not installed in R here, so ratios against it are nan.")
        return np.nan
    version, seconds = peer.sweep_seconds(
        *((planted(), 200) if name == "planted" else (hmtm.datasets.postwar_alliances().values, 16))
    )
    print(
        f"NetworkChange {version}, one process per core: {1e3 * seconds:.1f} ms per sweep on the {name} data"
    )
    return seconds


def sweeps() -> None:
    data = {"planted": planted()}
    try:
        data["postwar"] = hmtm.datasets.postwar_alliances().values
    except (hmtm.InputError, OSError) as error:
        print(f"The postwar data are left out: {error}")
    for name, values in data.items():
        seconds = ours.sweep_seconds(*ours.warmed_up(values, 100, rank=2))
        say(
            f"Sweep, {name}",
            f"{peer_seconds(name) / seconds:.0f} times faster",
            f"{1e6 * seconds:.0f} us per chain",
        )


def compared(measure: str, timed: dict[str, float]) -> None:
    ratio = f", {timed['before'] / timed['now']:.1f} times faster" if "before" in timed else ""
    say(measure, f"{timed['now']:.1f} s{ratio}", ", ".join(f"{name} {x:.1f} s" for name, x in timed.items()))


def from_cold(code: Path, *arguments: Any, values: np.ndarray | None = None) -> Timed:
    """A command with an empty cache, and its data in a file if there are any."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if values is not None:
            np.save(folder / "layers.npy", values)
        place = ["--out", folder / "run"] if values is None else [folder / "layers.npy"]
        return command(code, folder / "cache", *arguments, *place)


def real() -> None:
    paths = sorted(Path(os.environ.get("HMTM_DATA_DIR", ""), "known-changes").resolve().glob("*.npz"))
    if not paths:
        return print("The real networks are left out, since HMTM_DATA_DIR does not lead to them.")
    total = {name: np.zeros(2) for name in VERSIONS}
    for path in paths:
        for name, code in VERSIONS.items():
            with tempfile.TemporaryDirectory() as cache:
                first, again = (command(code, Path(cache), "fit", path) for _ in range(2))
            total[name] += first.seconds, again.seconds
            checks = "FAIL" if "have not converged" in again.printed else "pass"
            say(
                f"{path.stem}, {name}",
                f"{first.seconds:.1f} s, then {again.seconds:.1f} s",
                f"R-hat and ESS {checks}",
            )
    for at, cache in enumerate(("empty", "warm")):
        compared(f"Default fit of them all, {cache} cache", {name: x[at] for name, x in total.items()})


def demo() -> None:
    runs = [[from_cold(code, "demo").seconds for code in VERSIONS.values()] for _ in range(3)]
    compared(
        "Demo from an empty cache, median of three", dict(zip(VERSIONS, np.median(runs, 0), strict=True))
    )


def dense_sweep() -> None:
    """The releases take turns, since a shared machine's speed drifts."""
    if "before" not in VERSIONS:
        return print("dense_sweep compares two releases, and needs --before.")
    for size, turns in ((30, 100), (100, 30), (300, 15)):
        with ExitStack() as running:
            timers = [running.enter_context(sweep_timer(code, size)) for code in VERSIONS.values()]
            now, before = np.array([[timer() for timer in timers] for _ in range(turns)]).T
        low, middle, high = np.quantile(now / before, [0.25, 0.5, 0.75])
        detail = f"{1e6 * np.median(now):.0f} and {1e6 * np.median(before):.0f} us per chain"
        say(
            f"Sweep, N = {size}",
            f"{middle:.2f} times before",
            f"quartiles {low:.2f} and {high:.2f}; {detail}",
        )


def traffic() -> None:
    calls, fetched, kept = ours.traffic(hmtm.datasets.major_powers())
    say("Waits for the devices, major powers", str(calls), "a default fit")
    say("Bytes brought back, over those of the draws", f"{fetched / kept:.2f}", f"{fetched / 1e6:.1f} MB")
    distinct, launches, copies = ours.kernels(ours.warmed_up(planted(), 4)[0])
    say(
        "Kernels in a sweep",
        str(distinct),
        f"{launches} launches with its inner loops; {copies} plain copies",
    )


def efficiency() -> None:
    import arviz

    def slowest(draws: dict[str, np.ndarray], apart: bool = False) -> float:
        """Taking the chains `apart` and adding their sizes forgives one that settles in another mode."""
        quantities = np.moveaxis(identified(draws, (np.arange(40) >= 20).astype(int)), -1, 0)
        return min(float(sum(map(arviz.ess, x[:, None] if apart else [x]))) for x in quantities)

    values = planted()
    result, seconds = ours.timed_fit(values, rank=2)
    ess = slowest({name: x.values for name, x in result[1].to_arviz().posterior.data_vars.items()})
    rate = ess / seconds
    print(f"Ours, all four candidates: ESS {ess:.0f} in {seconds:.1f} s")
    if np.isfinite(peer_seconds("planted")):
        theirs, seconds = peer.one_break_draws(values, 1000), peer_seconds("planted") * ours.CHAINS * 1000
        ess = max(slowest(theirs), slowest(theirs, apart=True))
        say(
            "Effective draws per second, against NetworkChange",
            f"{rate * seconds / ess:.0f} times",
            f"its ESS {ess:.0f} in {seconds:.0f} s",
        )
    layers, chains = correct(values, "eigen"), max(min(jax.local_device_count(), 4), 2)

    def nuts(warmup: int, draws: int) -> dict[str, np.ndarray]:
        return jax.device_get(run_nuts(layers, result[1], chains, warmup, draws).get_samples(True))

    kept: dict[str, np.ndarray] = {}
    nuts(2, 2)
    seconds = ours.best_of(1, lambda: kept.update(nuts(300, 500))) - ours.best_of(1, lambda: nuts(2, 2))
    ess = slowest(kept)
    say(
        "Effective draws per second, against NUTS",
        f"{rate * seconds / ess:.0f} times",
        f"its ESS {ess:.0f} in {seconds:.0f} s, for the true break alone",
    )


def products() -> None:
    for name, breaks in (("0 to 3 breaks", range(4)), ("one break", 1)):
        sweeper, chains = ours.warmed_up(planted(500, 50), 10, breaks)
        whole_sweep, bare = ours.sweep_seconds(sweeper, chains), ours.product_seconds(sweeper, chains)
        say(
            f"Sweep at 500 x 500 x 50 with {name}, over its two products",
            f"{whole_sweep / bare:.2f}",
            f"{1e3 * whole_sweep:.1f} and {1e3 * bare:.1f} ms per chain",
        )


def kinds() -> None:
    """In processor seconds, which other work on the machine disturbs less than the clock."""
    for size in (30, 100):
        networks = {
            "undirected": planted(size),
            "directed": hmtm.simulate("split", n_nodes=size, directed=True, reciprocity=0.3).network,
            "two-mode": hmtm.simulate("split", n_nodes=size, n_columns=size).network,
        }
        cost = {}
        for name, network in networks.items():
            cost[name] = ours.sweep_seconds(*ours.warmed_up(network, 25), ours.processor_seconds)
            say(
                f"Sweep, {name}, N = {size}",
                f"{cost[name] / cost['undirected']:.2f} times undirected",
                f"{1e6 * cost[name]:.0f} us per chain",
            )


def covariates() -> None:
    """Likewise in processor seconds."""
    for size in (30, 100):
        cost, place = {}, np.random.default_rng(0).random((5, 40, size, 1))
        distance = np.abs(place - place.mT)
        for name, given in {"no": [], "five fixed": distance[:, 0], "five varying": distance}.items():
            named = {f"x{k}": x for k, x in enumerate(given)}
            run = functools.partial(hmtm.fit, planted(size), covariates=named, thin=1, progress=False)
            cost[name] = ours.processor_seconds(2, run)
            say(
                f"Fit with {name} covariates, N = {size}",
                f"{cost[name] / cost['no']:.2f} times",
                f"{cost[name]:.1f} s, compiled, with thin=1",
            )


def layers() -> None:
    """Every ten layers a quarter of the nodes change group."""
    rng, groups, fits = np.random.default_rng(0), [np.arange(30) // 10], []
    while len(groups) < 40:
        groups.append((groups[-1] + (rng.permutation(30) < 8) * rng.integers(1, 3, 30)) % 3)
    for times in (40, 400):
        made = hmtm.simulate(groups=groups[: times // 10], breaks=range(10, times, 10), n_layers=times)
        fits.append(ours.timed_fit(made.network))
    detail = " and ".join(f"{seconds:.1f} s with {result.best.n_breaks} breaks" for result, seconds in fits)
    say("From 40 to 400 changing layers, compiled", f"{fits[1][1] / fits[0][1]:.1f} times slower", detail)


def nodes() -> None:
    timed = {name: from_cold(code, "fit", values=planted(1000, 20)) for name, code in VERSIONS.items()}
    compared("Default fit at N = 1000, T = 20, from cold", {name: x.seconds for name, x in timed.items()})
    for name, run in timed.items():
        print(name, run.printed, sep="\n")


def memory() -> None:
    """A short run, since the draws' store is the only part that grows and its size is known."""
    seconds, peak, *_ = from_cold(
        HERE, "fit", "--warmup", 20, "--draws", 40, values=planted(1000, 100).astype(float)
    )
    store = 4 * 4 * 960 * 10 * 2 * 1000 / 1e9
    say(
        "Peak memory at 1000 x 1000 x 100, from a float64 file",
        f"{peak:.2f} GB",
        f"20 + 40 sweeps in {seconds:.0f} s; 1000 draws would add {store:.2f} GB",
    )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            real,
            demo,
            sweeps,
            efficiency,
            traffic,
            products,
            layers,
            kinds,
            covariates,
            nodes,
            memory,
            dense_sweep,
        )
    }
    parts |= {
        part.__name__: lambda part=part: [say(*measure) for measure in part()]
        for part in (*sparse.PARTS, gpu.gpu)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:7], help=", ".join(parts))
    parser.add_argument(
        "--before", type=Path, help="a checkout of an earlier release, for real, demo, nodes and dense_sweep"
    )
    chosen, before = vars(parser.parse_args()).values()
    VERSIONS.update({"before": before.resolve()} if before else {})
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    hmtm.use_all_cores()
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    for name in chosen:
        parts[name]()
