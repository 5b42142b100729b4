"""Drawing one layer as a graph: its strongest ties, and the places of its nodes."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba_array

from hmtm_jax.data import Network
from hmtm_jax.plot import canvas

TIES_PER_NODE = 8  # the most that a graph shows

Matrix = Float[np.ndarray, "node node"]
Places = Float[np.ndarray, "node 2"]


def square(matrix: Matrix, network: Network) -> Matrix:
    """A two-mode layer as an undirected one of its rows and then its columns."""
    if not network.two_mode:
        return matrix
    rows, columns = matrix.shape
    return np.block([[np.zeros((rows, rows)), matrix], [matrix.T, np.zeros((columns, columns))]])


def _strongest(
    matrix: Matrix, directed: bool = False
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, " tie"]]:
    """The ends and weights of the strongest ties, weakest first. Among equal ones the choice is random."""
    first, second = np.nonzero(np.nan_to_num(matrix if directed else np.triu(matrix, 1)))
    weights = matrix[first, second].astype(float)
    order = np.lexsort([np.random.default_rng(0).random(len(weights)), np.abs(weights)])
    kept = order[-TIES_PER_NODE * len(matrix) :]
    return first[kept], second[kept], weights[kept]


def layout(matrix: Matrix, start: Places | None = None) -> Places:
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


def draw_graph(
    ax: Axes, matrix: Matrix, places: Places, groups: np.ndarray, largest: float, network: Network
) -> None:
    first, second, weights = _strongest(square(matrix, network), network.directed)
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
    canvas.draw_nodes(ax, places, groups, len(matrix))
    ax.set(xlim=(-1.25, 1.25), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()


def full_ink(matrices: Sequence[Matrix]) -> float:
    """The weight that gets full ink: nearly the largest, so that one outlier does not hide the rest."""
    sizes = np.concatenate([np.abs(matrix[np.nan_to_num(matrix) != 0]) for matrix in matrices])
    return float(np.quantile(sizes, 0.99, method="higher")) if len(sizes) else 1.0
