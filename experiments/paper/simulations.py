"""The five simulation tables, and the recovery of groups."""

from functools import cache

import numpy as np
import pandas as pd

import hmtm_jax as hmtm
from experiments.paper.study import SAMPLERS, Study, choices, grid, name_row, share_recovered
from hmtm_jax import plot
from hmtm_jax.api import Result
from hmtm_jax.simulation import Simulation


@cache
def fits(study: Study, scenario: str) -> tuple[Simulation, dict[str, Result]]:
    """One network of 30 nodes and 40 layers, fitted with 0 to 3 breaks by each sampler."""
    simulation = hmtm.simulate(scenario, seed=study.seed)
    return simulation, {sampler: study.fit(simulation.network, sampler) for sampler in SAMPLERS}


def run_table(study: Study, scenario: str) -> None:
    """The criteria, and as in the paper a row of positions and rules for each number of breaks."""
    simulation, results = fits(study, scenario)
    comparison = study.compare(scenario, results)
    study.write_table(scenario, comparison)
    study.write_table(f"{scenario}-choices", choices(comparison).assign(planted=len(simulation.break_index)))
    for sampler, result in results.items():
        figure, axes = grid(len(result), len(result) + 1)
        for row, fit in zip(axes, result.values(), strict=True):
            plot.positions(fit, labels=False, ax=row[: fit.n_breaks + 1])
            plot.rules(fit, ax=row[-1])
            for unused in row[fit.n_breaks + 1 : -1]:
                unused.remove()
        study.write_figure(f"{scenario}-{sampler}", figure)


def run_groups(study: Study) -> None:
    """k-means on the two-break fit of the merge-split network, with the number of groups given and chosen."""
    simulation, results = fits(study, "merge-split")
    planted = [len(np.unique(labels)) for labels in simulation.groups]
    figure, axes = grid(len(results), len(planted))
    tables = {}
    for row, (sampler, result) in zip(axes, results.items(), strict=True):
        fit = result[len(simulation.break_index)]
        rules = [part.mean(0) for part in np.split(fit.V, fit.break_index)]
        columns = {
            "start": [0, *fit.break_index],
            "planted_groups": planted,
            "chosen_groups": fit.groups().n_groups,
            "recovered": list(map(share_recovered, fit.groups(planted).labels, simulation.groups)),
            **{f"v{dimension}": values for dimension, values in enumerate(np.transpose(rules))},
        }
        tables[sampler] = pd.DataFrame(columns).rename_axis("regime")
        plot.positions(fit, n_groups=planted, labels=False, ax=row)
        name_row(row, sampler)
    study.write_table("groups", pd.concat(tables, names=["sampler"]))
    study.write_figure("groups", figure)
