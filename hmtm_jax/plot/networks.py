"""The network itself, as graphs and as matrices: each regime's mean, or single layers."""

from typing import Any

import numpy as np
from jaxtyping import Int

from hmtm_jax.correction.balance import sides_of
from hmtm_jax.data import Network
from hmtm_jax.data.labels import label_text
from hmtm_jax.data.layers.covariates import observed_ties
from hmtm_jax.errors import InputError
from hmtm_jax.plot.blocks import block_means
from hmtm_jax.plot.canvas import as_fit, group_legend, notice, one_of, panels, regime_title
from hmtm_jax.plot.drawing import Matrix, draw_graph, full_ink, layout, square
from hmtm_jax.plot.excerpt import Excerpt
from hmtm_jax.plot.heatmaps import (
    arranged,
    draw_blocks,
    draw_matrices,
    mark_groups,
    name_sides,
    outline_groups,
)
from hmtm_jax.plot.labels import Names, name_nodes, node_ticks, time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.groups import GroupCounts
from hmtm_jax.results.structure.membership import ABSENT
from hmtm_jax.results.structure.space import mean_layer
from hmtm_jax.settings import is_crowded

SNAPSHOTS = 6
_SCALES = {
    "observed": "Mean tie",
    "corrected": "Mean corrected tie",
    "fitted": "Mean fitted value",
    "residual": "Mean residual",
    "together": "Probability of sharing a group",
}


def _labels(fit: Posterior, n_groups: GroupCounts = None) -> list[Int[np.ndarray, "regime node"]]:
    """The groups of the rows and of the columns."""
    return [fit.groups(n_groups, fit.segmented.side_names[side]).labels for side in (0, -1)]


def _of_every_node(groups: list[np.ndarray], network: Network) -> Int[np.ndarray, "regime node"]:
    """A directed graph shows a node's group as a sender, unless it has none."""
    return np.hstack(groups) if network.two_mode else np.where(groups[0] == ABSENT, groups[1], groups[0])


def graphs(
    fit: Posterior | Comparison, *, n_groups: GroupCounts = None, labels: Any = True, ax: Any = None
) -> np.ndarray:
    """Each regime's mean observed network as a graph of its strongest ties. Negative ties are orange.

    The columns of a two-mode network are hollow, and the nodes of a directed one are marked as senders.
    `n_groups` and `labels` are as in `positions`. Each layout starts from the one before. From 1,000 nodes
    on, each regime shows its own 100 busiest.
    """
    fit = as_fit(fit)
    network, groups, spans = fit.network, _labels(fit, n_groups), fit.segmented.spans
    excerpts = [Excerpt.of(network, span) for span in spans]
    means = [mean_layer(shown.values(span)) for shown, span in zip(excerpts, spans, strict=True)]
    axes, largest, places = panels(ax, len(means), (4.0, 3.6)), full_ink(means), None
    for regime, (panel, mean, shown) in enumerate(zip(axes, means, excerpts, strict=True)):
        regime_title(panel, fit, regime, shown.caption)
        if not mean.size:
            panel.set_axis_off()
            continue
        group = _of_every_node(shown.groups(groups), network)[regime]
        places = layout(square(mean, network), None if is_crowded(network) else places)
        draw_graph(panel, mean, places, group, largest, network)
        name_nodes(
            panel, np.where(group[:, None] == ABSENT, np.nan, places), shown.nodes, shown.named(labels)
        )
        group_legend(panel, group)
    return axes


def _between_groups(
    fit: Posterior, values: str, labels: list[Int[np.ndarray, "regime node"]]
) -> list[Matrix]:
    """Each regime's mean of these `values` from each group to each other, in the units of the data."""
    if values == "fitted":
        whole, left = (_between_groups(fit, part, labels) for part in ("corrected", "residual"))
        return list(map(np.subtract, whole, left))
    stack = fit.segmented.residuals() if values == "residual" else fit.stack
    scales = None if fit.node_scales is None else sides_of(fit.node_scales, stack.shape)
    if values == "observed":
        stack, scales = fit.network.stack, None
    return [
        block_means(stack.take(span), [side[regime] for side in labels], scales)
        for regime, span in enumerate(fit.segmented.spans)
    ]


def _group_matrices(
    fit: Posterior, values: str, n_groups: GroupCounts, side: str | None, ax: Any
) -> np.ndarray:
    names, at = fit.segmented.side_names, fit.segmented.side_index(side)
    if values == "together":
        groups, names = fit.groups(n_groups, side), names[at : at + 1]
        labels, means = [groups.labels] * 2, list(map(groups._together_by_group, range(fit.n_breaks + 1)))
    else:
        labels = _labels(fit, n_groups)
        means = _between_groups(fit, values, labels)
    axes = panels(ax, len(means), (3.2, 3.4), margin=0.9)
    draw_blocks(axes, means, labels, _SCALES[values])
    for regime, panel in enumerate(axes):
        regime_title(panel, fit, regime)
        for axis, name in ((panel.yaxis, names[0]), (panel.xaxis, names[-1])):
            axis.set_label_text("Group" if name == "node" else f"{name.title()} group", fontsize=9)
    return axes


def matrices(
    fit: Posterior | Comparison,
    *,
    values: str = "observed",
    n_groups: GroupCounts = None,
    side: str | None = None,
    ax: Any = None,
) -> np.ndarray:
    """Each regime's mean layer as a matrix ordered by group. Unobserved pairs are grey.

    `values` is "observed", "corrected", "fitted", "residual", or "together" for how often two nodes
    of one `side` share a group. From 1,000 nodes on, a cell is the mean over the pairs of two groups.
    """
    fit = as_fit(fit)
    one_of("values", values, tuple(_SCALES))
    if is_crowded(fit.network):
        return _group_matrices(fit, values, n_groups, side, ax)
    network, groups, labels = fit.network, fit.groups(n_groups, side), _labels(fit, n_groups)
    if values == "together":
        means = [groups.together(regime).to_numpy() for regime in range(fit.n_breaks + 1)]
    else:
        stored = {"observed": fit.network.values, "corrected": fit.layers}
        stack = (
            stored[values] if values in stored else fit.fitted() if values == "fitted" else fit.residuals()
        )
        means = [mean_layer(stack[span]) for span in fit.segmented.spans]
    axes = panels(ax, len(means), (3.7, 4.1), margin=0.9)
    for regime, (panel, span) in enumerate(zip(axes, fit.segmented.spans, strict=True)):
        order = arranged(mean_layer(network.values[span]), [x[regime, None] for x in labels], network)
        if values == "together" or fit.draws.is_symmetric:
            order = [order[fit.segmented.side_index(side)]] * 2
            node_ticks(panel, *[[groups.nodes[node] for node in order[0]]] * 2)
            outline_groups(panel, groups.labels[regime, order[0]])
        else:
            name_sides(panel, order, Excerpt.of(network))
            mark_groups(panel, labels[0][regime, order[0]], labels[1][regime, order[1]])
        regime_title(panel, fit, regime)
        means[regime] = means[regime][np.ix_(*order)]
    draw_matrices(axes, means, _SCALES[values])
    return axes


def _chosen_layers(network: Network, times: Any) -> list[int]:
    if times is None:
        return (
            np.linspace(0, network.n_layers - 1, min(SNAPSHOTS, network.n_layers))
            .round()
            .astype(int)
            .tolist()
        )
    known = {
        text: t
        for texts in (time_texts(network.times), map(label_text, network.times))
        for t, text in enumerate(texts)
    }
    wanted = [
        label_text(time) for time in (times if np.iterable(times) and not isinstance(times, str) else [times])
    ]
    if not wanted or not set(wanted) <= set(known):
        raise InputError(
            f"times={times!r} does not name layers of this network. Give labels from network.times, which "
            f"run from {label_text(network.times[0])} to {label_text(network.times[-1])}."
        )
    return [known[text] for text in wanted]


def layers(
    data: Posterior | Comparison | Network,
    *,
    times: Any = None,
    kind: str = "graph",
    labels: Any = None,
    ax: Any = None,
) -> np.ndarray:
    """Snapshots of single layers, all with the nodes in the same places. A `Network` needs no fit.

    From 1,000 nodes on, they show the 100 that are busiest over all layers.

    Args:
        times: the labels of the layers; by default six, evenly spaced.
        kind: "graph" or "matrix".
        labels: as in `positions`, for graphs. By default only a network of up to 15 nodes is named.
    """
    one_of("kind", kind, ("graph", "matrix"))
    fit = None if isinstance(data, Network) else as_fit(data)
    network = data if isinstance(data, Network) else data.network
    chosen, texts = _chosen_layers(network, times), time_texts(network.times)
    regimes = np.searchsorted(fit.break_index if fit else [], chosen, "right")
    if not (shown := Excerpt.of(network)).nodes:
        return notice(panels(ax, 1, (3.3, 1.5)), "No ties")
    groups = shown.groups(_labels(fit) if fit else [np.zeros((1, n), int) for n in network.stack.shape[1:]])
    values = shown.values()
    snapshots, overall = [values[t] for t in chosen], mean_layer(values)
    axes = panels(
        ax, len(chosen), (3.2, 3.2) if kind == "graph" else (3.4, 3.7), margin=0.9 * (kind == "matrix")
    )
    for panel, t, regime in zip(axes, chosen, regimes, strict=True):
        panel.set_title(texts[t] + (f" (regime {regime})" if fit else "") + shown.caption, fontsize=9)
    if kind == "matrix":
        order = arranged(overall, groups, network)
        for panel in axes:
            name_sides(panel, order, shown)
        draw_matrices(axes, [snapshot[np.ix_(*order)] for snapshot in snapshots], "Tie")
        return axes
    places, largest, nodes = layout(square(overall, network)), full_ink(snapshots), shown.nodes
    labels = len(nodes) <= Names.FEW if labels is None else shown.named(labels)
    marks = _of_every_node(groups, network)
    for panel, snapshot, regime in zip(axes, snapshots, regimes, strict=True):
        seen = square(observed_ties(snapshot[None], network.two_mode)[0], network)
        absent = seen.sum(0) + seen.sum(1) == 0
        draw_graph(panel, snapshot, places, np.where(absent, ABSENT, marks[regime]), largest, network)
        name_nodes(panel, np.where(absent[:, None], np.nan, places), nodes, labels)
    return axes
