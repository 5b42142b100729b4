"""k-means on many draws of the same nodes at once, and the choice of k."""

import numpy as np
from jaxtyping import Float, Int
from scipy.cluster.hierarchy import fcluster, ward
from scipy.spatial.distance import cdist

MOST_GROUPS = 12  # when the number is chosen
MOST_STEPS = 50

Batch = Float[np.ndarray, "draw node rank"]
Centres = Float[np.ndarray, "draw group rank"]


def _centres(points: Batch, labels: Int[np.ndarray, "draw node"], k: int) -> Centres:
    member = (labels[:, None] == np.arange(k)[:, None]).astype(float)
    return member @ points / np.maximum(member.sum(2, keepdims=True), 1)


def _lloyd(
    points: Batch, centres: Centres
) -> tuple[Int[np.ndarray, "draw node"], Float[np.ndarray, " draw"]]:
    """Lloyd's iteration: the labels, and the within-group sum of squares up to a constant."""
    labels, cost = np.full(points.shape[:2], -1), np.zeros(len(points))
    active = np.arange(len(points))
    for _ in range(MOST_STEPS):
        distance = (centres**2).sum(2)[:, None] - 2 * points[active] @ centres.mT
        nearest = distance.argmin(2)
        moving = (nearest != labels[active]).any(1)
        labels[active], cost[active] = (
            nearest,
            np.take_along_axis(distance, nearest[..., None], 2).sum((1, 2)),
        )
        if not len(active := active[moving]):
            break
        centres = _centres(points[active], labels[active], centres.shape[1])
    return labels, cost


def _spread_centres(points: Batch, k: int, rng: np.random.Generator) -> Centres:
    """The k-means++ start."""
    centres, nearest = [], np.ones(points.shape[:2])
    for group in range(k):
        pick = (nearest / rng.exponential(size=nearest.shape)).argmax(1)
        centres.append(points[np.arange(len(points)), pick])
        distance = ((points - centres[-1][:, None]) ** 2).sum(2)
        nearest = np.minimum(nearest, distance) if group else distance
    return np.stack(centres, 1)


def cluster_draws(
    points: Batch, start: Int[np.ndarray, " node"], restarts: int = 2
) -> Int[np.ndarray, "draw node"]:
    """Each draw's best partition, from the given one and from random starts with as many groups."""
    k, rng = int(start.max()) + 1, np.random.default_rng(0)
    starts = [_centres(points, start[None], k), *(_spread_centres(points, k, rng) for _ in range(restarts))]
    labels, costs = zip(*(_lloyd(points, centres) for centres in starts), strict=True)
    return np.array(labels)[np.argmin(costs, 0), np.arange(len(points))]


def silhouette(distance: Float[np.ndarray, "node node"], labels: Int[np.ndarray, " node"]) -> float:
    """The mean silhouette width: near 1 for tight groups far apart, and NaN for a single group."""
    member = labels[:, None] == np.unique(labels)
    if member.shape[1] < 2:
        return np.nan
    totals, sizes = distance @ member, member.sum(0)
    others = member @ sizes - 1
    own = totals[member] / np.maximum(others, 1)
    nearest = np.where(member, np.inf, totals / sizes).min(1)
    return float(np.mean((others > 0) * (nearest - own) / np.maximum(np.maximum(own, nearest), 1e-300)))


def cluster(points: Float[np.ndarray, "node rank"], k: int | None) -> tuple[Int[np.ndarray, " node"], float]:
    """The partition into k groups, or the one with the widest silhouette, and that width."""
    if k == 1 or len(points) < (3 if k is None else 2):
        return np.zeros(len(points), int), np.nan
    tree, distance, found = ward(points), cdist(points, points), []
    for number in [k] if k else range(2, min(MOST_GROUPS, len(points) - 1) + 1):
        start = fcluster(tree, number, "maxclust") - 1 if number < len(points) else np.arange(len(points))
        labels = np.unique(cluster_draws(points[None], start, restarts=8)[0], return_inverse=True)[1]
        found.append((labels, silhouette(distance, labels)))
    return max(found, key=lambda pair: np.nan_to_num(pair[1], nan=-1.0))
