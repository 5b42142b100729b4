"""The network itself, as graphs and as matrices: each regime's mean, or single layers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.patches import Rectangle

from hmtm_jax.data import Network
from hmtm_jax.data.labels import label_text
from hmtm_jax.data.layers.covariates import observed_ties
from hmtm_jax.data.network import every_node
from hmtm_jax.errors import InputError
from hmtm_jax.plot import canvas
from hmtm_jax.plot.canvas import as_fit, one_of, panels, regime_title, style
from hmtm_jax.plot.labels import Names, name_nodes, node_ticks, time_texts
from hmtm_jax.results.answer.comparison import Comparison
from hmtm_jax.results.answer.posterior import Posterior
from hmtm_jax.results.structure.geometry import mean_layer
from hmtm_jax.results.structure.groups import ABSENT, GroupCounts

TIES_PER_NODE = 8  # the most that a graph shows
SNAPSHOTS = 6
UNOBSERVED = "#BBBBBB"
_SCALES = {
    "observed": "Mean tie",
    "corrected": "Mean corrected tie",
    "fitted": "Mean fitted value",
    "residual": "Mean residual",
    "together": "Probability of sharing a group",
}

Matrix = Float[np.ndarray, "node node"]
Places = Float[np.ndarray, "node 2"]


def _square(matrix: Matrix, network: Network) -> Matrix:
    """A two-mode layer as an undirected one of its rows and then its columns."""
    if not network.two_mode:
        return matrix
    rows, columns = matrix.shape
    return np.block([[np.zeros((rows, rows)), matrix], [matrix.T, np.zeros((columns, columns))]])


def _labels(fit: Posterior, n_groups: GroupCounts = None) -> list[Int[np.ndarray, "regime node"]]:
    """The groups of the rows and of the columns."""
    return [fit.groups(n_groups, fit.segmented.side_names[side]).labels for side in (0, -1)]


def _of_every_node(groups: list[np.ndarray], network: Network) -> Int[np.ndarray, "regime node"]:
    """A directed graph shows a node's group as a sender, unless it has none."""
    return np.hstack(groups) if network.two_mode else np.where(groups[0] == ABSENT, groups[1], groups[0])


def _strongest(
    matrix: Matrix, directed: bool = False
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " tie"]]:
    """The ends and weights of the strongest ties, weakest first. Among equal ones the choice is random."""
    first, second = np.nonzero(np.nan_to_num(matrix if directed else np.triu(matrix, 1)))
    weights = matrix[first, second].astype(float)
    order = np.lexsort([np.random.default_rng(0).random(len(weights)), np.abs(weights)])
    kept = order[-TIES_PER_NODE * len(matrix) :]
    return first[kept], second[kept], weights[kept]


def _layout(matrix: Matrix, start: Places | None = None) -> Places:
    """A force-directed layout of the positive ties. A hidden hub keeps loose nodes from drifting off."""
    import networkx

    size, (first, second, weights) = len(matrix), _strongest(np.fmax(np.fmax(matrix, matrix.T), 0))
    graph = networkx.empty_graph(size + 1)
    if len(weights):
        graph.add_weighted_edges_from(zip(first, second, weights * 0.8 * size / weights.sum(), strict=True))
    graph.add_weighted_edges_from((node, size, 0.2) for node in range(size))
    first_places = None if start is None else dict(enumerate(np.vstack([start, [0, 0]]) / 2))
    found = networkx.spring_layout(graph, pos=first_places, seed=0, iterations=60 if size < 499 else 30)
    places = np.array([found[node] for node in range(size)])
    places -= (places.min(0) + places.max(0)) / 2
    return places / max(np.abs(places).max(), 1e-12)


def _arrowheads(ax: Axes, tails: Places, tips: Places, colours: Float[np.ndarray, "tie 4"]) -> None:
    """A head two thirds of the way along each tie, where no node hides it."""
    along = (tips - tails) / np.maximum(np.linalg.norm(tips - tails, axis=1, keepdims=True), 1e-12)
    corners = np.array([[0.03, 0], [-0.03, 0.016], [-0.03, -0.016]]) @ np.stack(
        [along, along[:, ::-1] * [-1, 1]], 1
    )
    heads = list((tails + 2 * tips)[:, None] / 3 + corners)
    ax.add_collection(PolyCollection(heads, facecolors=colours, linewidths=0, rasterized=len(heads) > 800))


def _draw_graph(
    ax: Axes, matrix: Matrix, places: Places, groups: np.ndarray, largest: float, network: Network
) -> None:
    first, second, weights = _strongest(_square(matrix, network), network.directed)
    share, crowding = np.minimum(np.abs(weights) / largest, 1), min(1, (60 / max(len(weights), 1)) ** 0.35)
    if len(weights):
        colours = to_rgba_array(np.where(weights > 0, "#555555", "#D55E00"))
        colours[:, 3] = (0.25 + 0.55 * share) * crowding
        ties = LineCollection(
            list(np.stack([places[first], places[second]], 1)),
            colors=colours,
            linewidths=(0.5 + 1.3 * share) * crowding,
            rasterized=len(places) > canvas.DENSE,
        )
        ax.add_collection(ties)
        if network.directed:
            _arrowheads(ax, places[first], places[second], colours)
    canvas.draw_nodes(ax, places, groups, network.n_nodes)
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()


def _largest(matrices: Sequence[Matrix]) -> float:
    """The weight that gets full ink: nearly the largest, so that one outlier does not hide the rest."""
    sizes = np.concatenate([np.abs(matrix[np.nan_to_num(matrix) != 0]) for matrix in matrices])
    return float(np.quantile(sizes, 0.99, method="higher")) if len(sizes) else 1.0


def _draw_matrices(axes: np.ndarray, matrices: Sequence[Matrix], name: str) -> None:
    """Draw on one colour scale, which diverges if some value is negative."""
    largest, signed = _largest(matrices), any((matrix < 0).any() for matrix in matrices)
    colours = colormaps["RdBu" if signed else "Blues"].with_extremes(bad=UNOBSERVED)
    scale = Normalize(-largest * signed, largest)
    for ax, matrix in zip(axes, matrices, strict=True):
        image = ax.imshow(
            matrix,
            cmap=colours,
            norm=scale,
            interpolation="nearest" if max(matrix.shape) < 300 else None,
            aspect=matrix.shape[1] / len(matrix),
        )
        ax.spines[:].set(visible=True, color="0.7")
    beyond = any((np.abs(matrix) > largest).any() for matrix in matrices)
    extend = ("both" if signed else "max") if beyond else "neither"
    shrink = min(0.7, 4 / len(axes))  # no taller than about one panel
    bar = axes[0].figure.colorbar(image, ax=list(axes), shrink=shrink, aspect=25, pad=0.02, extend=extend)
    bar.set_label(name, fontsize=9)
    bar.ax.tick_params(labelsize=canvas.SMALL)


def _by_group(matrix: Matrix, groups: Int[np.ndarray, "regime node"]) -> Int[np.ndarray, " node"]:
    """The nodes by group, with those that have similar ties side by side, and absent nodes last."""
    from scipy.cluster.hierarchy import leaves_list, ward
    from scipy.spatial.distance import pdist

    rows = np.nan_to_num(matrix)
    rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    place = leaves_list(ward(pdist(rows))).argsort() if len(rows) > 1 else np.zeros(1)
    return np.lexsort([place, *np.where(groups == ABSENT, groups.max() + 1, groups)[::-1]])


def _arranged(matrix: Matrix, groups: list[np.ndarray], network: Network) -> list[Int[np.ndarray, " node"]]:
    """The order of the rows and that of the columns, each by its own groups."""
    rows = _by_group(matrix, groups[0])
    if network.two_mode or (groups[0] != groups[1]).any():
        return [rows, _by_group(matrix.T, groups[1])]
    return [rows, rows]


def _name_sides(ax: Axes, order: list[np.ndarray], network: Network) -> None:
    sides = network.nodes, network.column_nodes or network.nodes
    node_ticks(ax, *([nodes[at] for at in places] for nodes, places in zip(sides, order, strict=True)))
    if network.directed:
        ax.set_ylabel("Sender", fontsize=9)
        ax.set_xlabel("Receiver", fontsize=9)


def _mark_groups(ax: Axes, rows: Int[np.ndarray, " row"], columns: Int[np.ndarray, " column"]) -> None:
    """A bar along the right edge for each group of rows, and along the top for each of columns."""
    for groups, draw, edge in ((rows, ax.vlines, len(columns) - 0.5), (columns, ax.hlines, -0.5)):
        for group, start, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
            if group != ABSENT:
                draw(
                    edge,
                    start - 0.5,
                    start + size - 0.5,
                    style(group)["color"],
                    lw=4,
                    zorder=3,
                    clip_on=False,
                )


def _outline_groups(ax: Axes, groups: Int[np.ndarray, " node"]) -> None:
    for group, start, size in zip(*np.unique(groups, return_index=True, return_counts=True), strict=True):
        if group != ABSENT:
            corner = (start - 0.5, start - 0.5)
            ax.add_patch(
                Rectangle(
                    corner, size, size, fill=False, ec=style(group)["color"], lw=1.4, zorder=3, clip_on=False
                )
            )


def graphs(
    fit: Posterior | Comparison, *, n_groups: GroupCounts = None, labels: Any = True, ax: Any = None
) -> np.ndarray:
    """Each regime's mean observed network as a graph of its strongest ties. Negative ties are orange.

    The columns of a two-mode network are hollow, and the nodes of a directed one are marked as senders.
    `n_groups` and `labels` are as in `positions`. Each layout starts from the one before.
    """
    fit = as_fit(fit)
    network, groups = fit.network, _of_every_node(_labels(fit, n_groups), fit.network)
    means = [mean_layer(network.values[span])[0] for span in fit.segmented.spans]
    axes, largest, places = panels(ax, len(means), (4.0, 3.6)), _largest(means), None
    for regime, (panel, mean, group) in enumerate(zip(axes, means, groups, strict=True)):
        places = _layout(_square(mean, network), places)
        _draw_graph(panel, mean, places, group, largest, network)
        name_nodes(panel, np.where(group[:, None] == ABSENT, np.nan, places), every_node(network), labels)
        canvas.group_legend(panel, group)
        regime_title(panel, fit, regime)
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
    of one `side` share a group.
    """
    fit = as_fit(fit)
    one_of("values", values, tuple(_SCALES))
    network, groups, labels = fit.network, fit.groups(n_groups, side), _labels(fit, n_groups)
    if values == "together":
        means = [groups.together(regime).to_numpy() for regime in range(fit.n_breaks + 1)]
    else:
        stored = {"observed": fit.network.values, "corrected": fit.layers}
        stack = (
            stored[values] if values in stored else fit.fitted() if values == "fitted" else fit.residuals()
        )
        means = [mean_layer(stack[span])[0] for span in fit.segmented.spans]
    axes = panels(ax, len(means), (3.7, 4.1), margin=0.9)
    for regime, (panel, span) in enumerate(zip(axes, fit.segmented.spans, strict=True)):
        order = _arranged(mean_layer(network.values[span])[0], [x[regime, None] for x in labels], network)
        if values == "together" or fit.draws.is_symmetric:
            order = [order[fit.segmented.side_index(side)]] * 2
            node_ticks(panel, *[[groups.nodes[node] for node in order[0]]] * 2)
            _outline_groups(panel, groups.labels[regime, order[0]])
        else:
            _name_sides(panel, order, network)
            _mark_groups(panel, labels[0][regime, order[0]], labels[1][regime, order[1]])
        regime_title(panel, fit, regime)
        means[regime] = means[regime][np.ix_(*order)]
    _draw_matrices(axes, means, _SCALES[values])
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
    groups = _labels(fit) if fit else [np.zeros((1, size), int) for size in network.values.shape[1:]]
    snapshots, overall = [network.values[t] for t in chosen], mean_layer(network.values)[0]
    axes = panels(
        ax, len(chosen), (3.2, 3.2) if kind == "graph" else (3.4, 3.7), margin=0.9 * (kind == "matrix")
    )
    for panel, t, regime in zip(axes, chosen, regimes, strict=True):
        panel.set_title(texts[t] + (f" (regime {regime})" if fit else ""), fontsize=9)
    if kind == "matrix":
        order = _arranged(overall, groups, network)
        for panel in axes:
            _name_sides(panel, order, network)
        _draw_matrices(axes, [snapshot[np.ix_(*order)] for snapshot in snapshots], "Tie")
        return axes
    places, largest, nodes = _layout(_square(overall, network)), _largest(snapshots), every_node(network)
    labels, marks = len(nodes) <= Names.FEW if labels is None else labels, _of_every_node(groups, network)
    for panel, snapshot, regime in zip(axes, snapshots, regimes, strict=True):
        seen = _square(observed_ties(snapshot[None], network.two_mode)[0], network)
        absent = seen.sum(0) + seen.sum(1) == 0
        _draw_graph(panel, snapshot, places, np.where(absent, ABSENT, marks[regime]), largest, network)
        name_nodes(panel, np.where(absent[:, None], np.nan, places), nodes, labels)
    return axes
