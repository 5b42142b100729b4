"""Draw the figures of the README and of docs/figures.md from simulated data.

Run it as `python -m experiments.readme_figure`.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import hmtm_jax as hmtm

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def overview(result: hmtm.Result) -> None:
    """The timeline above the latent positions of each regime."""
    figure = plt.figure(figsize=(10, 5.2), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[1, 1.9])
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    axes = [
        hmtm.plot.timeline(result, ax=top.subplots()),
        *hmtm.plot.positions(result, labels=False, ax=bottom.subplots(1, result.best.n_breaks + 1)),
    ]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=8)
    figure.savefig(IMAGES / "overview.png", dpi=110)


def main() -> None:
    IMAGES.mkdir(parents=True, exist_ok=True)
    result = hmtm.fit(hmtm.simulate("split-merge").network, progress=False)
    overview(result)
    hmtm.plot.rules(result).figure.savefig(IMAGES / "rules.png", dpi=100)
    hmtm.plot.matrices(result)[0].figure.savefig(IMAGES / "matrices.png", dpi=80)


if __name__ == "__main__":
    main()
