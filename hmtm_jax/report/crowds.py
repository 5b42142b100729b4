"""The short tables that stand for the lists of nodes in the page of a large network."""

import numpy as np
import pandas as pd

from hmtm_jax.plot.excerpt import busiest
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.groups import list_nodes
from hmtm_jax.results.structure.membership import ABSENT
from hmtm_jax.results.structure.tables import by_side

NAMED = 5  # of a group's nodes, which fit on one line


def group_summary(fit: Posterior, side: str) -> pd.DataFrame:
    """One row per regime and group: its size, its share of the regime's ties, and its busiest nodes."""
    groups, rows = fit.groups(side=side), []
    degrees = fit.segmented.degrees[fit.segmented.side_index(side)]
    for regime, (labels, degree) in enumerate(zip(groups.labels, degrees, strict=True)):
        for group in np.unique(labels[labels != ABSENT]):
            own = degree * (labels == group)
            names = list_nodes([groups.nodes[node] for node in busiest(own, NAMED)])
            rows.append((regime, group, (labels == group).sum(), own.sum() / (degree.sum() or 1), names))
    return pd.DataFrame(rows, columns=["regime", "group", "n_nodes", "share_of_ties", "busiest"])


def busier_and_quieter(fit: Posterior) -> pd.DataFrame:
    """One row per break and side: the nodes whose share of the ties rose most, and fell most.

    That needs no position, so it says something even where the fitted dimensions tell no nodes apart.
    """
    shares, tables = [x / x.sum(1, keepdims=True).clip(1e-300) for x in fit.segmented.degrees], []
    for side, share in enumerate(shares):
        nodes = fit.segmented.nodes(side)
        rows = [
            [number, time]
            + [list_nodes([nodes[at] for at in busiest(x.clip(0), NAMED)]) for x in (change, -change)]
            for number, (time, change) in enumerate(
                zip(fit.break_times, np.diff(share, axis=0), strict=True), 1
            )
        ]
        tables.append(pd.DataFrame(rows, columns=["break", "time", "rose_most", "fell_most"]))
    return by_side(fit.segmented, tables)
