"""The two alliance analyses, and how the paper's dates stand in the exact posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.paper.study import SAMPLERS, Study, choices, dates, grid, name_row
from hmtm_jax import plot
from hmtm_jax.api import Fit
from hmtm_jax.correction import correct
from hmtm_jax.data import Network
from hmtm_jax.dates.segmentations import PathPrior, Segment, segments_of

STARTS = 8  # chains of the published sampler from each start
SEGMENT_SWEEPS = 250  # a single regime needs few


@dataclass
class SegmentFits:
    """Single regimes fitted alone, under the priors of a whole series' exact fit.

    Given the breaks the regimes are independent, so these give the evidence for dates that no chain
    visits. The other layers are masked and not cut off, so that one compiled program serves.
    """

    study: Study
    whole: Fit
    _fits: dict[Segment, Fit] = field(default_factory=dict)

    def __getitem__(self, segment: Segment) -> Fit:
        if segment not in self._fits:
            network, settings = self.whole.network, self.whole.settings
            layers = correct(network.values, settings.correction)
            masked = np.full_like(layers, np.nan)
            masked[slice(*segment)] = layers[slice(*segment)]
            alone = Network(masked, network.nodes, network.times, time_axis=0)
            priors = settings.priors.resolve(layers)
            sweeps = min(self.study.draws, SEGMENT_SWEEPS)
            options = {"correction": "none", "priors": priors, "warmup": sweeps, "draws": sweeps}
            self._fits[segment] = self.study.fit(alone, "exact", 0, **options)[0]
        return self._fits[segment]

    def standing(self, breaks: Sequence[int]) -> dict[str, float]:
        """log p(B, S) with its Monte Carlo error, log p(S | B), and the share of the whole fit's draws."""
        settings, times = self.whole.settings, self.whole.network.n_layers
        prior = PathPrior(
            times, len(breaks), settings.min_length, *settings.priors.stay(times, len(breaks) + 1)
        )
        segments = segments_of(breaks, times)
        joint = prior.log_probability(segments) + sum(self[segment].log_marginal for segment in segments)
        visited = self.whole.segmentations()
        return {
            "log_joint": joint,
            "error": float(np.linalg.norm([self[segment].evidence.error for segment in segments])),
            "log_posterior": joint - self.whole.log_marginal,
            "share_of_draws": visited["probability"][visited["break_index"].map(list(breaks).__eq__)].sum(),
        }


def published_dates(study: Study, network: Network, paper: list[int]) -> pd.DataFrame:
    """Each published chain's most frequent dates, from equal regimes and from the paper's dates."""
    rows = []
    for name, start in (("equal regimes", None), ("the paper's dates", paper)):
        fit = study.fit(network, "published", len(paper), start_breaks=start, chains=STARTS).best
        for drawn in fit.draws.breaks:
            found, counts = np.unique(drawn, axis=0, return_counts=True)
            rows.append((name, dates(network, found[counts.argmax()])))
    return pd.DataFrame(rows, columns=["start", "dates"]).value_counts().sort_index().to_frame("chains")


def describe_regime(network: Network, fit: Fit, regime: int, segment: Segment) -> dict[str, object]:
    """A regime's years, mean rules, noise and groups, and the node farthest out on the first dimension."""
    layers = network.values[slice(*segment)]

    def list_groups(n_groups: int | None) -> str:
        """Their members in a small network, and otherwise their sizes."""
        members = sorted(fit.groups(n_groups).members(regime).values(), key=len, reverse=True)
        small = network.n_nodes < 10
        return " | ".join(" ".join(map(str, nodes)) if small else str(len(nodes)) for nodes in members)

    return {
        "years": f"{network.times[segment[0]]}-{network.times[segment[1] - 1]}",
        "distinct_layers": len(np.unique(layers, axis=0)),
        "ties_per_layer": np.count_nonzero(layers) / 2 / len(layers),
        **{f"v{dimension}": value for dimension, value in enumerate(fit.V[slice(*segment)].mean(0))},
        "noise": fit.regimes()["noise"][regime],
        "farthest": network.nodes[np.abs(fit.U[regime, :, 0]).argmax()],
        "chosen_groups": list_groups(None),
        "two_groups": list_groups(2),
    }


def run(study: Study, name: str, network: Network, paper_years: list[int]) -> None:
    """Compare 0 to 3 breaks, then look closely at the paper's number of breaks."""
    results = {sampler: study.fit(network, sampler) for sampler in SAMPLERS}
    comparison = study.compare(name, results)
    study.write_table(name, comparison)
    study.write_table(f"{name}-choices", choices(comparison))

    paper = [network.times.index(year) for year in paper_years]
    fits = {sampler: result[len(paper)] for sampler, result in results.items()}
    study.write_table(f"{name}-published-starts", published_dates(study, network, paper))
    study.write_table(f"{name}-exact-dates", fits["exact"].segmentations().head())

    alone = SegmentFits(study, fits["exact"])
    sources = {"paper": paper, **{sampler: fit.break_index for sampler, fit in fits.items()}}
    standing = {
        source: {"dates": dates(network, breaks), **alone.standing(breaks)}
        for source, breaks in sources.items()
    }
    study.write_table(f"{name}-standing", pd.DataFrame.from_dict(standing, "index").rename_axis("source"))

    regimes = {
        (source, regime): describe_regime(network, fits[source], regime, segment)
        if source in fits
        else describe_regime(network, alone[segment], 0, segment)
        for source, breaks in sources.items()
        for regime, segment in enumerate(segments_of(breaks, network.n_layers))
    }
    table = pd.DataFrame.from_dict(regimes, "index").rename_axis(["source", "regime"])
    study.write_table(f"{name}-regimes", table)

    for sampler, fit in fits.items():
        figure, axes = grid(2, len(paper) + 1, (3.8, 3.2))
        plot.positions(fit, ax=axes[0])
        plot.graphs(fit, ax=axes[1])
        study.write_figure(f"{name}-{sampler}", figure)
    criteria = ["waic_dyad", "chib_deviance", "log_likelihood", "average_loss"]
    figure, axes = grid(len(results), len(criteria))
    for row, (sampler, result) in zip(axes, results.items(), strict=True):
        plot.comparison(result, criteria=criteria, ax=row)
        name_row(row, sampler)
    study.write_figure(f"{name}-criteria", figure)


def run_major_powers(study: Study) -> None:
    run(study, "major-powers", hmtm.datasets.major_powers(), [1854, 1892])


def run_postwar(study: Study) -> None:
    run(study, "postwar", hmtm.datasets.postwar_alliances(), [1980])
