"""Our answers against two independent ones: brute-force annealing, and NUTS on the NumPyro model.

python -m experiments.exactness [modes] [nuts] [kinds] [balanced] [precision] [absent]

`absent` needs HMTM_DATA_DIR.
"""

import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.reference_problems import FIXTURE
from hmtm_jax.correction.balance import sides_of

SEEDS = 5
GROUPS = [np.arange(15) // 5, np.arange(15) % 3]


def modes() -> pd.DataFrame:
    """Break probabilities and marginal likelihoods on the small problems with separated modes."""
    rows = []
    for name, problem in json.loads(FIXTURE.read_text())["problems"].items():
        k, variations, gaps, z = problem["multimodal_n_breaks"], [], [], []
        for seed in range(SEEDS):
            options = {"rank": problem["rank"], "error": problem["error"], "correction": "none", "seed": seed}
            options["criterion"] = "marginal"
            result = hmtm.fit(np.array(problem["layers"], float), range(3), progress=False, **options)
            expected = problem["models"][str(k)]["break_probability"]
            variations.append(np.abs(result[k].break_probability - expected).sum() / (2 * k))
            for n, row in result.compare().iterrows():
                known = problem["models"][str(n)]
                gaps.append(row["log_marginal"] - known["log_marginal"])
                z.append(gaps[-1] / np.hypot(row["log_marginal_error"], known["log_marginal_error"]))
        rows.append((name, max(variations), np.abs(gaps).max(), np.sqrt(np.mean(np.square(z)))))
        print(rows[-1], file=sys.stderr, flush=True)
    return pd.DataFrame(
        rows, columns=["problem", "largest variation", "largest gap in nats", "RMS of gap / error"]
    )


def run_nuts(layers: np.ndarray, best: Any, chains: int, warmup: int, draws: int) -> Any:
    """NUTS with the fit's breaks held, from its posterior mean. From random starts it finds poor modes."""
    import jax
    from numpyro.infer import MCMC, NUTS, init_to_value

    from hmtm_jax.numpyro_model import model

    network, start = best.network, {"X": best.U * 2, "V": best.V}
    if best.draws.column_positions is not None:
        start["Z"] = best.W * 2
    mcmc = MCMC(
        NUTS(model, init_strategy=init_to_value(values=start)),
        num_warmup=warmup,
        num_samples=draws,
        num_chains=chains,
        progress_bar=False,
    )
    form = {"directed": network.directed, "two_mode": network.two_mode}
    form["covariates"] = best.covariates.values if best.covariates else ()
    if best.node_scales is not None:  # the twin takes everything in the units of the data
        ties, form["balance"] = np.outer(*sides_of(best.node_scales, layers.shape)), best.node_scales
        form["covariates"] = [x * ties for x in form["covariates"]]
    mcmc.run(jax.random.key(0), layers, best.break_index, rank=best.settings.rank, **form)
    return mcmc


def identified(draws: dict[str, np.ndarray], regime: np.ndarray) -> np.ndarray:
    """σ², any reciprocities and coefficients, and 24 fitted values, as (chain, draw, quantity)."""
    rng, (u, v, w) = np.random.default_rng(0), (draws["U"], draws["V"], draws.get("W", draws["U"]))
    cells = [(rng.integers(len(regime)), *rng.choice(u.shape[3], 2, replace=False)) for _ in range(24)]
    fitted = [(u[:, :, regime[t], i] * v[:, :, t] * w[:, :, regime[t], j]).sum(-1) for t, i, j in cells]
    others = [
        draws[name].reshape(*v.shape[:2], -1) for name in ("reciprocity", "coefficient") if name in draws
    ]
    return np.concatenate([draws["sigma2"], *others, np.stack(fitted, -1)], -1)


def nuts() -> pd.DataFrame:
    """Means and standard deviations of identified quantities, given a break that is certain."""
    return against_nuts(hmtm.simulate(groups=GROUPS, breaks=[10], n_layers=20, within=0.7).network)


def kinds() -> pd.DataFrame:
    """The same for the other kinds of network. A tenth of the directed ties are missing."""
    rng, tables = np.random.default_rng(0), {}
    shared: dict[str, Any] = {"groups": GROUPS, "breaks": [10], "n_layers": 20, "within": 0.7, "noise": 0.4}
    place = rng.random((20, 15, 1))
    covariates = {"fixed": np.abs(place[0] - place[0].T), "varying": np.abs(place - place.mT)}
    directed = hmtm.simulate(directed=True, reciprocity=0.5, **shared).network.values
    effects: dict[str, Any] = {"fixed": [-0.2, -0.5], "varying": 0.2}
    networks = {
        "directed": hmtm.Network(np.where(rng.random(directed.shape) < 0.1, np.nan, directed), directed=True),
        "two-mode": hmtm.simulate(n_columns=21, **shared).network,
        "covariates": hmtm.simulate(covariates=covariates, coefficients=effects, **shared).network,
    }
    for name, network in networks.items():
        tables[name] = against_nuts(network).assign(kind=name)
        print(tables[name], file=sys.stderr, flush=True)
    return pd.concat(tables.values())


def balanced() -> pd.DataFrame:
    """The same with hubs, stored sparse, and a noise variance for each node."""
    options: dict[str, Any] = {"breaks": [10], "n_layers": 20, "degree": 6, "hubs": 2.0, "counts": 1.0}
    return against_nuts(hmtm.simulate(groups=GROUPS, sparse=True, **options).network, balance=True)


def against_nuts(network: hmtm.Network, balance: bool = False) -> pd.DataFrame:
    from numpyro.diagnostics import effective_sample_size

    best = hmtm.fit(network, 1, draws=3000, criterion="marginal", balance=balance, progress=False).best
    assert best.break_probability[10] > 0.995
    layers, regime = best.layers, (np.arange(20) >= 10).astype(int)
    ours = identified({name: x.values for name, x in best.to_arviz().posterior.data_vars.items()}, regime)
    theirs = identified(
        {name: np.asarray(x) for name, x in run_nuts(layers, best, 4, 500, 1500).get_samples(True).items()},
        regime,
    )
    centre, rows = theirs.mean((0, 1)), []
    for name, moment in [("mean", lambda x: x), ("variance", lambda x: (x - centre) ** 2)]:
        a, b = moment(ours), moment(theirs)
        error = np.sqrt(sum(x.var((0, 1)) / effective_sample_size(x) for x in (a, b)))
        z = (a.mean((0, 1)) - b.mean((0, 1))) / error
        rows.append((name, len(z), np.sqrt(np.mean(z**2)), np.abs(z).max()))
    return pd.DataFrame(rows, columns=["moment", "quantities", "RMS of z", "largest |z|"])


def precision() -> pd.DataFrame:
    """The evidence for six layers of rank two with a strong signal, in float32 and in float64."""
    import jax

    rng, rows = np.random.default_rng(0), []
    for nodes, share in [(300, 0.99), (900, 0.98), (1000, 0.5), (1000, 0.99)]:
        u, noise = rng.normal(size=(nodes, 2)), np.triu(rng.normal(size=(6, nodes, nodes)), 1)
        signal = np.einsum("ir,tr,jr->tij", u, rng.normal([1, -0.6], 0.1, (6, 2)), u)
        layers = np.triu(signal / signal.std() * np.sqrt(share / (1 - share)), 1) + noise
        rows.append([nodes, share])
        for x64 in (False, True):
            with jax.enable_x64(x64):
                short: dict[str, Any] = {"chains": 2, "warmup": 20, "draws": 20, "rank": 2, "progress": False}
                rows[-1] += hmtm.fit(layers + layers.mT, 0, correction="none", **short).best.evidence[:2]
    table = pd.DataFrame(rows, columns=["nodes", "signal", "float32", "its error", "float64", "error"])
    return table.assign(gap=table["float32"] - table["float64"])


def absent() -> pd.DataFrame:
    """The evidence for the Senate, where under half of the nodes are present at a time."""
    path = Path(os.environ["HMTM_DATA_DIR"]) / "LegisEdgelist.txt"
    network, tables = hmtm.read(path, time=0, source=1, target=2, weight=3, absent="unlisted"), []
    for criterion, seed in [("churn", 0), ("churn", 1), ("marginal", 0)]:
        result = hmtm.fit(
            network, rank=2, criterion=criterion, seed=seed, warmup=100, draws=100, progress=False
        )
        table = result.compare()[["log_marginal", "log_marginal_error"]].reset_index()
        tables.append(
            table.assign(criterion=criterion, seed=seed, dates=[f.break_index for f in result.values()])
        )
    return pd.concat(tables)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {study.__name__: study for study in (modes, nuts, kinds, balanced, precision, absent)}
    for study in sys.argv[1:] or studies:
        print(studies[study]().round(3).to_string(index=False), flush=True)
