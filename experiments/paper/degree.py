"""Figure 2: finding three groups in one assortative and one disassortative layer."""

import warnings

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.cluster.vq import kmeans, vq

import hmtm_jax as hmtm
from experiments.paper.study import SAMPLERS, Study, grid, share_recovered
from hmtm_jax.plot.canvas import draw_nodes

GROUPS = np.repeat(np.arange(3), 10)
NETWORKS = 20  # the paper shows one, and two layers leave much to chance


def two_layers(seed: int) -> Float[np.ndarray, "2 node node"]:
    """Ties have probability 0.5 within groups and 0.2 between them, and then the reverse."""
    blocks = [0.2 + 0.3 * np.eye(3), 0.5 - 0.3 * np.eye(3)]
    simulation = hmtm.simulate(groups=[GROUPS, GROUPS], block_probabilities=blocks, n_layers=2, seed=seed)
    return simulation.network.values


def positions(study: Study, values: np.ndarray) -> dict[str, Float[np.ndarray, "node rank"]]:
    """The posterior mean positions under each model.

    The uncorrected linear model is a control. The leading eigenvectors of the layers' difference
    show what can be found by someone who is told that the layers have opposite rules.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hmtm.HMTMWarning)
        probit = hmtm.fit_probit(
            values, warmup=study.warmup, draws=study.draws, seed=study.seed, progress=False
        )
    found = {"probit": probit.positions}
    for sampler in SAMPLERS:
        for correction, name in (("none", "uncorrected"), ("eigen", "corrected")):
            found[f"{name}, {sampler}"] = study.fit(values, sampler, 0, correction=correction)[0].U[0]
    return found | {"layers' difference": np.linalg.eigh(values[0] - values[1])[1][:, -2:]}


def three_groups(points: Float[np.ndarray, "node rank"]) -> Int[np.ndarray, " node"]:
    points = points / points.std(dtype=float)  # SciPy stops at an absolute tolerance
    return vq(points, kmeans(points, 3, rng=0)[0])[0]


def run(study: Study, networks: int = NETWORKS) -> None:
    """Tabulate the share of nodes that k-means places rightly, and draw the first network's positions."""
    fits = [positions(study, two_layers(study.seed + index)) for index in range(networks)]
    shares = pd.DataFrame(
        [
            {name: share_recovered(three_groups(points), GROUPS) for name, points in fit.items()}
            for fit in fits
        ]
    )
    summary = shares.agg(["mean", "sem", "min", "max"]).T.assign(first=shares.iloc[0])
    study.write_table("degree-correction", summary.rename_axis("model"))
    shares.rename_axis("network").to_csv(study.folder / "degree-correction-networks.csv")

    shown = ["probit", *(f"corrected, {sampler}" for sampler in SAMPLERS)]
    figure, axes = grid(1, len(shown))
    for ax, name in zip(axes[0], shown, strict=True):
        draw_nodes(ax, fits[0][name], GROUPS)
        ax.set(title=f"{name}: {shares[name][0]:.0%} right", xlabel="dimension 0", ylabel="dimension 1")
    study.write_figure("degree-correction", figure)
