"""Speed and memory for 4 candidates x 4 chains, beside NetworkChange where it is installed.

    python -m experiments.benchmark [PART ...]

The default parts take about ten minutes on two cores. nodes, memory and precision use N = 1000 and
take longer. Run nothing else meanwhile.
"""

import argparse
import functools
import os
import warnings
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does
os.environ.setdefault(
    "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
)  # the timed commands share a GPU with this process

import jax
import numpy as np

import hmtm_jax as hmtm
from experiments.benchmark import ours, peer
from experiments.exactness import identified, run_nuts
from hmtm_jax.correction import correct

NOMINAL_SWEEPS = 1500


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
        seconds = ours.sweep_seconds(*ours.warmed_up(values, 100), repeats=8)
        say(
            f"Sweep, {name}",
            f"{peer_seconds(name) / seconds:.0f} times faster",
            f"{1e6 * seconds:.0f} us per chain",
        )


def whole() -> None:
    thin = hmtm.fit(planted(), draws=4, progress=False).settings.thin
    made = 500 + 1000 * thin
    (cold, _), *later = ours.command(planted(), 3)
    for name, seconds in [("cold", cold), ("warm cache", min(later)[0])]:
        ratio = peer_seconds("planted") * ours.CHAINS / seconds
        say(
            f"Whole command, {name}",
            f"{ratio * made:.0f} times faster",
            f"{seconds:.1f} s for {made} sweeps; {ratio * NOMINAL_SWEEPS:.0f} times against {NOMINAL_SWEEPS}",
        )
    (cold, _), *later = ours.command(planted(), 3, "--thin", "1")
    for name, seconds in [("cold", cold), ("warm cache", min(later)[0])]:
        ratio = peer_seconds("planted") * ours.CHAINS * NOMINAL_SWEEPS / seconds
        say(f"Whole command with --thin 1, {name}", f"{ratio:.0f} times faster", f"{seconds:.1f} s")
    _, seconds, aside = ours.timed_fit(planted())
    say(
        "Search and marginal likelihood",
        f"{aside / seconds:.2f} of a default fit",
        f"{aside:.1f} of {seconds:.1f} s, compiled",
    )


def efficiency() -> None:
    import arviz

    def slowest(draws: dict[str, np.ndarray]) -> float:
        quantities = identified(draws, (np.arange(40) >= 20).astype(int))
        return min(float(arviz.ess(x)) for x in np.moveaxis(quantities, -1, 0))

    values = planted()
    hmtm.fit(values, warmup=4, draws=4, progress=False)
    result, seconds, _ = ours.timed_fit(values)
    ess = slowest({name: x.values for name, x in result[1].to_arviz().posterior.data_vars.items()})
    rate = ess / seconds
    print(f"Ours, all four candidates: ESS {ess:.0f} in {seconds:.1f} s")
    if np.isfinite(peer_seconds("planted")):
        ess, seconds = (
            slowest(peer.one_break_draws(values, 1000)),
            peer_seconds("planted") * ours.CHAINS * 1000,
        )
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
    sweeper, chains = ours.warmed_up(planted(500, 50), 20)
    whole_sweep, bare = ours.sweep_seconds(sweeper, chains, 1), ours.product_seconds(sweeper)
    say(
        "Sweep at 500 x 500 x 50, over its two products",
        f"{whole_sweep / bare:.2f}",
        f"{1e3 * whole_sweep:.1f} and {1e3 * bare:.1f} ms per chain",
    )


def _growth(measure: str, small: np.ndarray, large: np.ndarray) -> None:
    (before, _), (after, _) = ours.command(small, 1)[0], ours.command(large, 1)[0]
    say(
        measure,
        f"{after / before:.1f} times slower",
        f"{before:.0f} and {after:.0f} s from cold",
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
            sweeper, chains = ours.warmed_up(network, 25, criterion="churn")
            cost[name] = ours.processor_seconds(lambda: sweeper.advance(chains, 0, sweeper.chunk, False), 5)  # noqa: B023
            cost[name] /= sweeper.chunk * ours.CHAINS
            say(
                f"Sweep, {name}, N = {size}",
                f"{cost[name] / cost['undirected']:.2f} times undirected",
                f"{1e6 * cost[name]:.0f} us per chain",
            )
        place = np.random.default_rng(0).random((5, 40, size, 1))
        distance = np.abs(place - place.mT)
        for name, given in {"no": [], "five fixed": distance[:, 0], "five varying": distance}.items():
            covariates = {f"x{k}": x for k, x in enumerate(given)}
            run = functools.partial(
                hmtm.fit, networks["undirected"], covariates=covariates, thin=1, progress=False
            )
            run(warmup=4, draws=4)
            cost[name] = ours.processor_seconds(run, 1)
            say(
                f"Fit with {name} covariates, N = {size}",
                f"{cost[name] / cost['no']:.2f} times",
                f"{cost[name]:.1f} s, compiled, with thin=1",
            )


def layers() -> None:
    _growth("From 40 to 400 layers, N = 30", planted(), planted(30, 400))


def nodes() -> None:
    _growth("From 100 to 1000 nodes, T = 20", planted(100, 20), planted(1000, 20))


def memory() -> None:
    """A short run, since the draws' store is the only part that grows and its size is known."""
    ((seconds, peak),) = ours.command(planted(1000, 100).astype(float), 1, "--warmup", "20", "--draws", "40")
    store = 4 * 4 * 960 * 10 * 2 * 1000 / 1e9
    say(
        "Peak memory at 1000 x 1000 x 100, from a float64 file",
        f"{peak:.2f} GB",
        f"20 + 40 sweeps in {seconds:.0f} s; 1000 draws would add {store:.2f} GB",
    )


def precision() -> None:
    groups = np.arange(1000) % 3
    moved = np.where(np.arange(1000) < 12, (groups + 1) % 3, groups)
    values = hmtm.simulate(groups=[groups, moved], breaks=[5], n_layers=12).network.values
    for x64 in (False, True):
        with jax.enable_x64(x64):
            result = hmtm.fit(values, range(3), chains=2, warmup=80, draws=80, progress=False)
        best, gains = result.best, result.compare()["gain"].round(1).tolist()[1:]
        say(
            f"N = 1000 in {result.versions['precision']}",
            f"breaks {best.break_index} with probability {best.break_probability[best.break_index]}",
            f"gains {gains}; U acceptance {best._draws.acceptance.mean():.2f}",
        )


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (sweeps, whole, efficiency, products, layers, nodes, memory, precision, kinds)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:5], help=", ".join(parts))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts {sorted(unknown)}; choose from {', '.join(parts)}")
    hmtm.use_all_cores()
    warnings.simplefilter("ignore")
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}")
    for name in chosen:
        parts[name]()
