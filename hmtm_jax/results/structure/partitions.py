"""The ways to divide one regime's nodes into groups, and how well each describes the regime's ties.

Two nodes belong together when their rows are alike up to their degrees. That covers groups that tie within,
groups that tie across, and a core with its periphery.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use, so a fit does not wait for them
from jaxtyping import Float, Int

from hmtm_jax.correction.dimensions import FEWEST_FOR_BULK, USUAL_MOST
from hmtm_jax.results.structure.space import Space, unit
from hmtm_jax.settings import CROWD

MOST_POINTS = 1500  # of the best placed nodes, on which k-means runs. The others join the nearest centre.
RESTARTS = 6  # of k-means, beside one from Ward's tree
REFINEMENTS = 3  # rounds in which each node joins the group whose ties are most like its own
SPARE = 2  # groups beyond the number of axes. A few nodes can stand apart without having one.
NEGLIGIBLE = 0.003  # of the expected ties' variance. Groups that explain less are a few quirks in one bloc.
CLEAN = 0.75  # a silhouette width that blocks reach, and that cuts through a continuum do not
FEWEST = 3  # nodes in a group, or two among few nodes. Any hub or heavy pair has an axis.
LEVELS = 0.85  # of the variance of log degrees, between two levels. An even spread gives 0.75.
BENT = 0.6  # of an axis's variance, that a curve in the degrees explains. A bend gives 0.8, and groups 0.1.
LEVELS_RATIO = 1.3  # of the core's degree to the periphery's
LEVELS_APART = 5.0  # standard errors of a node. Two halves of one level lie 1.6 apart.

Labels = Int[np.ndarray, " node"]  # from 0, and -1 for a node without a tie


class Partition(NamedTuple):
    labels: Labels
    profiles: Float[np.ndarray, "node feature"]  # in which a group's members are alike
    errors: Float[np.ndarray, " node"]  # the variance of each feature's estimate
    score: float
    by_direction: bool = False  # and not by the level of the degrees, or as one group


def members(labels: Labels) -> Float[np.ndarray, "node group"]:
    return (labels[:, None] == np.unique(labels[labels >= 0])).astype(float)


def compact(labels: Labels) -> Labels:
    return np.where(labels < 0, -1, np.searchsorted(np.unique(labels[labels >= 0]), labels))


def _k_means(space: Space, points: Float[np.ndarray, "node axis"], k: int) -> Labels:
    vq, rng, tied = scipy.cluster.vq, np.random.default_rng(0), np.flatnonzero(space.tied)
    sureness = (space.mean[tied] ** 2).sum(1) / space.errors[tied].clip(1e-300)
    some = tied[np.argsort(-sureness, kind="stable")[: max(MOST_POINTS, len(tied) // 2, k)]]
    some = rng.permutation(some)[: max(MOST_POINTS, k)]
    labels, few = np.full(len(points), -1), points[some]
    if k >= len(some):
        labels[some] = np.arange(len(some))
        return labels
    start = members(scipy.cluster.hierarchy.fcluster(scipy.cluster.hierarchy.ward(few), k, "maxclust"))
    starts = [start.T @ few / start.sum(0)[:, None]]
    if len(np.unique(few.round(9), axis=0)) > k:  # k-means++ needs as many distinct points
        starts += [vq.kmeans2(few, k, 1, minit="++", rng=rng)[0] for _ in range(RESTARTS)]
    centres = min((vq.kmeans(few, x)[0] for x in starts), key=lambda x: (vq.vq(few, x)[1] ** 2).sum())
    labels[tied] = vq.vq(points[tied], centres)[0]
    return compact(labels)


def _profiles(space: Space, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Each node's ties to each group, up to its degree, and their errors.

    Where the ties lead to another side, each group stands for the partners that its members have.
    """
    groups = members(labels)
    targets = groups if space.is_own_partner else space.partners @ (unit(space.mean).T @ groups)
    targets /= np.sqrt(space.partner_activity @ targets**2).clip(1e-150)
    ties = space.ties @ targets
    errors = space.errors * (targets**2).sum(0).mean()
    return unit(ties), errors / ((ties**2).sum(1) + errors * ties.shape[1]).clip(1e-300)


def _score(space: Space, labels: Labels) -> float:
    """The correlation over pairs, up to a factor, of sharing a group with having alike ties beyond degrees.

    Unlike a likelihood's, its best number of groups does not grow with the precision of the data.
    """
    groups, likeness = members(labels), space.excess
    sizes, tied = groups.sum(0), space.tied.astype(float)[:, None]

    def within(sets: Float[np.ndarray, "node group"]) -> float:
        total = ((sets.T @ likeness) ** 2).sum() - (likeness**2).sum()
        if (
            space.is_own_partner
        ):  # what lasts beyond the model's rank counts too, where it ties a group together
            total += (sets * (space.ties @ sets - space.mean @ (space.partners.T @ sets))).sum()
        return total

    share = (sizes @ (sizes - 1)) / max(tied.sum() * (tied.sum() - 1), 1)
    return (within(groups) - share * within(tied)) / np.sqrt(share * (1 - share)) if 0 < share < 1 else 0.0


def described(space: Space, labels: Labels) -> Partition:
    return Partition(labels, *_profiles(space, labels), _score(space, labels), True)


def refined(space: Space, labels: Labels) -> Partition:
    """From labels that may come from another regime. The axes miss quiet nodes, whose own ties place them."""
    labels = np.where(space.tied, labels, -1)
    for _ in range(REFINEMENTS):
        profiles = _profiles(space, labels)[0]
        labels = compact(
            np.where(space.tied, (profiles @ unit(members(labels).T @ profiles).T).argmax(1), -1)
        )
    return described(space, labels)


def tidied(space: Space, labels: Labels) -> Labels:
    """Nodes that no path joins share no group, and too small a group joins the one that it is most tied to.

    In a crowd such fragments are too many to matter.
    """
    if not (space.is_own_partner and isinstance(space.ties, np.ndarray)) or len(labels) >= CROWD:
        return labels
    parts = scipy.sparse.csgraph.connected_components(np.abs(space.ties) > 1e-6 * np.abs(space.ties).max())[1]
    labels = compact(np.where(labels < 0, -1, labels * len(labels) + parts))
    for group in range(labels.max() + 1):
        own = labels == group
        others = (labels >= 0) & ~own & np.isin(parts, parts[own])
        if own.sum() < FEWEST - (len(labels) < FEWEST_FOR_BULK) and others.any():
            labels[own] = np.bincount(labels[others], space.ties[own].sum(0)[others].clip(0) + 1e-12).argmax()
    return compact(labels)


def _on_one_axis(space: Space) -> Partition:
    """Rows then differ in sign or in size alone. That is one group, unless they fall in two clear levels."""
    place, one = space.mean[:, :1], np.where(space.tied, 0, -1)
    errors = space.errors
    if space.rank and space.tied.sum() > 3:
        signs = np.sign(place[space.tied & (place[:, 0] ** 2 > LEVELS_APART**2 * errors)])
        if len(np.unique(signs)) < 2:
            size = np.sqrt(place**2 + errors[:, None] + 1e-300)
            place, errors = np.log(size), errors / size[:, 0] ** 2
        groups = members(labels := _k_means(space, place / (place[space.tied].std() or 1), 2))
        levels = place[:, 0] @ groups / groups.sum(0)
        between, gap = (groups @ levels)[space.tied].var(), np.ptp(levels)
        sure = gap**2 > LEVELS_APART**2 * np.median(errors[space.tied]) and groups.sum(0).min() > 1
        sure &= len(np.unique(signs)) > 1 or gap > np.log(LEVELS_RATIO)
        if sure and between > LEVELS * place[space.tied].var():
            return Partition(labels, place, errors, 1.0)
    return Partition(one, place, errors, 1.0)


def _follows_degree(space: Space, halves: Labels) -> bool:
    """Whether a second axis only bends the first, as where ties add up the ends' activity or saturate."""
    excess, busy = space.excess[space.tied, 0], space.activity[space.tied]
    place, groups = excess / busy, members(halves[space.tied])
    if space.rank > 2 or (groups @ (place @ groups / groups.sum(0))).var() >= LEVELS * place.var():
        return False
    curves = np.vander(np.log(busy), 3) * busy[:, None]
    return bool(excess @ curves @ np.linalg.lstsq(curves, excess)[0] > BENT * excess @ excess)


def partitions(space: Space, n_groups: int | None) -> list[Partition]:
    """Candidates for each number of groups, or for the one given. k groups are sought on the first k axes."""
    if n_groups == 1 or space.tied.sum() < 2:
        return [Partition(np.where(space.tied, 0, -1), space.mean, space.errors, 1.0)]
    if n_groups is None and space.rank < 2:
        return [_on_one_axis(space)]
    embedded, found = space.mean @ space.metric / np.sqrt(space.normal_sizes.clip(1e-150)), []
    for k in [n_groups] if n_groups else range(2, max(min(space.rank + SPARE, space.tied.sum() // 2), 2) + 1):
        points = unit(embedded[:, :k]) if space.rank > 1 else embedded / (embedded.std() or 1)
        found += [described(space, labels := _k_means(space, points, k)), refined(space, labels)]
    if n_groups:
        return [own for own in found if own.labels.max() == found[0].labels.max()]
    explained = max(own.score for own in found) ** 2 / space.tied.sum() ** 2
    if not explained > NEGLIGIBLE * space.scatter or _follows_degree(space, found[0].labels):
        return [_on_one_axis(space)]
    # As many clean groups as axes stay apart, though the score hardly sees two small ones beside a large.
    clean = space.rank < USUAL_MOST and any(
        own.labels.max() + 1 == space.rank
        and members(own.labels).sum(0).min() >= FEWEST
        and silhouette(unit(embedded), own.labels, worst=True) > CLEAN
        for own in found
    )
    return [own for own in found if own.labels.max() + 1 >= space.rank * clean]


def silhouette(profiles: Float[np.ndarray, "node feature"], labels: Labels, worst: bool = False) -> float:
    """The mean silhouette width, or the `worst` group's: near 1 for tight groups far apart. NaN for one."""
    some = np.random.default_rng(0).permutation(np.flatnonzero(labels >= 0))[:MOST_POINTS]
    if (member := members(labels[some]) > 0).shape[1] < 2:
        return np.nan
    totals, sizes = scipy.spatial.distance.cdist(profiles[some], profiles[some]) @ member, member.sum(0)
    others = member @ sizes - 1
    own, nearest = totals[member] / np.maximum(others, 1), np.where(member, np.inf, totals / sizes).min(1)
    widths = (others > 0) * (nearest - own) / np.maximum(np.maximum(own, nearest), 1e-300)
    return float((widths @ member / sizes).min() if worst else widths.mean())
