"""Phrases that the warnings share with the summaries."""

from collections.abc import Iterable
from typing import Any

from hmtm_jax.data import Network
from hmtm_jax.data.labels import label_text


def count_breaks(n: int) -> str:
    return "1 break" if n == 1 else f"{n} breaks"


def count_nodes(network: Network) -> str:
    """The size of a network, and its kind unless that is undirected."""
    if network.column_nodes is not None:
        return f"{network.n_nodes:,} by {len(network.column_nodes):,} nodes (two-mode)"
    return f"{network.n_nodes:,} nodes" + " (directed)" * network.directed


def list_times(labels: Iterable[Any]) -> str:
    return ", ".join(map(label_text, labels))
