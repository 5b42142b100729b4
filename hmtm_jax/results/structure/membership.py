"""Each node's group through the regimes. It keeps its group across a break unless its own ties say otherwise.

That is the idea of Matias and Miele's dynamic block model (2017): a hidden Markov chain for each node.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy  # its parts load on first use, so a fit does not wait for them
from jaxtyping import Float, Int
from scipy.special import softmax

from hmtm_jax.results.structure.partitions import (
    Labels,
    Partition,
    compact,
    described,
    members,
    partitions,
    refined,
    silhouette,
    tidied,
)
from hmtm_jax.results.structure.space import Space, unit

ABSENT = -1
STEADINESS = 0.15  # of a regime's best score, which it gives up to share its groups with a neighbour
UNCHANGED = 0.05  # of the squared distance between two groups' rows. Half of a group that splits moves 0.3.
TAILS = 4  # degrees of freedom of a node's distance from its group, since some nodes fit no group well
CENTRINGS = 4  # rounds in which such a node, as a hub, loses its pull on the group's centre
UNLIKE = 1.0  # the squared distance of profiles that are 60° apart
RARE = 0.05  # nodes that are taken to make a move that none is seen to make
ROUNDS = 15  # of estimating the rates of moves


class Membership(NamedTuple):
    labels: Int[np.ndarray, "regime node"]
    separation: Float[np.ndarray, " regime"]
    drawn: Int[np.ndarray, "regime draw node"]
    moves: Float[np.ndarray, "break node"]  # the probability of having another group after the break


def agreement(first: Labels, second: Labels) -> float:
    """The adjusted Rand index, over the nodes that have a group in both."""
    both = (first >= 0) & (second >= 0)
    table = members(first[both]).T @ members(second[both])
    same, one, other, pairs = ((x * (x - 1)).sum() for x in (table, table.sum(0), table.sum(1), table.sum()))
    chance = one * other / (pairs or 1)
    return (same - chance) / ((one + other) / 2 - chance) if one + other > 2 * chance else 1.0


def _choose(spaces: Sequence[Space], counts: Sequence[int | None]) -> list[Partition]:
    """A partition for each regime, by Viterbi's algorithm. Where two describe it alike, the steadier wins."""
    options = list(map(partitions, spaces, counts))
    best = [max(own, key=lambda option: option.score) for own in options]
    for m, (space, count) in enumerate(zip(spaces, counts, strict=True)):
        for other in best[max(m - 1, 0) : m] + best[m + 1 : m + 2]:
            if (
                count is None
                and best[m].by_direction
                and len(np.unique(other.labels[space.tied & (other.labels >= 0)])) > 1
            ):
                options[m].append(refined(space, other.labels))
    paths: list[tuple[float, list[Partition]]] = [(0.0, [])]
    for own, top in zip(options, best, strict=True):
        paths = [
            max(
                (
                    (
                        total
                        + new.score / (abs(top.score) or 1)
                        + sum(STEADINESS * agreement(x.labels, new.labels) for x in path[-1:]),
                        [*path, new],
                    )
                    for total, path in paths
                ),
                key=lambda pair: pair[0],
            )
            for new in own
            if new.score >= top.score - 2 * STEADINESS * abs(top.score)
        ]
    chosen = max(paths, key=lambda pair: pair[0])[1]
    for m, after in enumerate(spaces):
        if counts[m] or not chosen[m].by_direction:
            continue
        labels = tidied(after, chosen[m].labels)
        if m and chosen[m - 1].by_direction:
            labels = _unless_unchanged(spaces[m - 1], after, chosen[m - 1].labels, labels)
        chosen[m] = described(after, labels)
    return chosen


def _unless_unchanged(before: Space, after: Space, old: Labels, new: Labels) -> Labels:
    """The `new` labels, except for nodes that they regroup although their ties are as they were."""
    new = np.where(new < 0, -1, _numbers(new, old, new.max() + 1, before, after)[new])
    cells = np.where((old >= 0) & (new >= 0), old * (new.max() + 1) + new, -1)
    shared = (before.partner_activity > 0) & (after.partner_activity > 0)
    axes, sizes, _ = np.linalg.svd(
        np.c_[before.partners, after.partners] * shared[:, None], full_matrices=False
    )
    member, (was, now) = members(cells), np.divmod(np.unique(cells[cells >= 0]), new.max() + 1)
    first, second = (member.T @ (space.ties @ (axes * (sizes > 1e-6))) for space in (before, after))
    # Each set of nodes beside the others of its later group before the break, and of its earlier one after it
    mates = (now[:, None] == now) & (was[:, None] != was), (was[:, None] == was) & (now[:, None] != now)
    apart = [
        ((unit(rows) - unit(own @ rows)) ** 2).sum(1) * own.any(1)
        for rows, own in zip((first, second), mates, strict=True)
    ]
    unchanged = ((unit(first) - unit(second)) ** 2).sum(1) < UNCHANGED * np.maximum(*apart)
    return compact(np.where(member @ unchanged > 0, old, new))


def _likelihood(space: Space, partition: Partition) -> Float[np.ndarray, "node group"]:
    """Of each node's profile in each group. The nodes that are present but have no tie form a last one.

    Members scatter by their own errors, and by as much again as is seen. So lasting quirks count as noise.
    """
    labels, profiles, errors = partition[:3]
    groups, untied = members(labels), space.present & ~space.tied
    found = np.ones(groups.shape)
    if groups.shape[1] > 1:
        usual, freedom = np.median(errors[space.tied]), max(profiles.shape[1] - 1, 1)
        weights = plain = groups / (errors + usual + 1e-12)[:, None]
        for _ in range(CENTRINGS):
            centres = weights.T @ profiles / weights.sum(0)[:, None]
            squares = scipy.spatial.distance.cdist(profiles, centres, "sqeuclidean")
            excess = max(np.average((squares * groups).sum(1) / freedom - errors, weights=plain.sum(1)), 0)
            variance = errors + excess + 1e-12
            weights = plain / (TAILS + squares / variance[:, None])
        found = softmax(-(TAILS + freedom) / 2 * np.log1p(squares / (TAILS * variance[:, None])), 1)
        # The partition decides between groups of one profile, as a bloc and its hub's clients have, and
        # for a node that is like no group.
        alike = groups @ (scipy.spatial.distance.cdist(centres, centres, "sqeuclidean") <= excess + usual)
        alike[squares.min(1) > UNLIKE + freedom * errors] = 1
        found = (
            found * (1 - (alike := alike * space.tied[:, None])) + groups * (found * alike).sum(1)[:, None]
        )
    if untied.any() or not found.size:
        found = np.c_[found * ~untied[:, None], untied]
    return np.where(space.present[:, None], found, 1) + 1e-300


def _numbers(
    labels: Labels, previous: Labels, size: int, before: Space, after: Space
) -> Int[np.ndarray, " group"]:
    """Give groups the numbers of their predecessors, and the others free numbers in order of first node."""
    in_order = list(dict.fromkeys([*labels[labels != ABSENT].tolist(), *range(size)]))
    earlier = np.unique(previous[previous != ABSENT])
    # A node that is seldom seen says little of which group is which, and a newly tied one nothing.
    weight = np.minimum(before.presence, after.presence) * (before.tied == after.tied)
    shared = (labels == np.array(in_order)[:, None]) * weight @ members(previous)
    pairs = zip(*scipy.optimize.linear_sum_assignment(shared, maximize=True), strict=True)
    numbers = {in_order[row]: earlier[column] for row, column in pairs if shared[row, column]}
    free = (number for number in range(size + len(earlier)) if number not in earlier)
    numbers |= {group: next(free) for group in in_order if group not in numbers}
    return np.array([numbers[group] for group in range(size)])


def _normal(values: np.ndarray) -> np.ndarray:
    return values / values.sum(-1, keepdims=True)


def _smooth(
    likelihoods: list[np.ndarray], spaces: Sequence[Space]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Baum and Welch's algorithm. Returns each regime's filtered probabilities, and each break's rates."""
    start, filtered = _normal(likelihoods[0]).mean(0), [*map(_normal, likelihoods)]
    shared = [first.present & second.present for first, second in pairwise(spaces)]
    rates = [
        _normal(a[both].T @ b[both] + RARE) for (a, b), both in zip(pairwise(filtered), shared, strict=True)
    ]
    for _ in range(ROUNDS):
        filtered = [_normal(start * likelihoods[0])]
        for rate, likelihood in zip(rates, likelihoods[1:], strict=True):
            filtered.append(_normal(filtered[-1] @ rate * likelihood))
        smoothed = filtered[-1]
        for m, rate in reversed(list(enumerate(rates))):
            ratio = smoothed / (filtered[m] @ rate)
            smoothed = filtered[m] * (ratio @ rate.T)
            new = np.maximum(rate * (filtered[m][shared[m]].T @ ratio[shared[m]]), 0) + RARE
            rates[m] = _normal(new)
        start = _normal(smoothed[spaces[0].present].sum(0) + RARE)
    return filtered, rates


def find_membership(spaces: Sequence[Space], counts: Sequence[int | None]) -> Membership:
    """For one side's spaces, with these numbers of groups where they are given."""
    chosen, rng = _choose(spaces, counts), np.random.default_rng(0)
    filtered, rates = _smooth(list(map(_likelihood, spaces, chosen)), spaces)
    smoothed, ratios = [filtered[-1]], list[np.ndarray]()
    for own, rate in zip(filtered[-2::-1], rates[::-1], strict=True):
        ratios.insert(0, smoothed[0] / (own @ rate))
        smoothed.insert(0, own * (ratios[0] @ rate.T))
    labels, numbers = np.full((len(spaces), len(filtered[0])), ABSENT), []
    for m, (space, chances, partition) in enumerate(zip(spaces, smoothed, chosen, strict=True)):
        own = chances.argmax(1)
        if counts[m]:  # a number that was asked for is kept, even where a group is too unsure to win a node
            own = np.where(space.tied, partition.labels, own)
        numbers.append(
            _numbers(
                np.where(space.present, own, ABSENT),
                labels[max(m - 1, 0)],
                chances.shape[1],
                spaces[m - 1],
                space,
            )
        )
        labels[m, space.present] = numbers[m][own[space.present]]
    moves = np.zeros(labels[1:].shape)
    for m, (rate, ratio) in enumerate(zip(rates, ratios, strict=True)):
        moves[m] = (filtered[m] @ (rate * (numbers[m][:, None] != numbers[m + 1])) * ratio).sum(1)
    drawn = np.empty((len(spaces), len(spaces[0].points), labels.shape[1]), np.int32)
    for draw in range(drawn.shape[1]):
        onward = 1.0
        for m in reversed(range(len(spaces))):
            own = (_normal(filtered[m] * onward).cumsum(1)[:, :-1] < rng.random((labels.shape[1], 1))).sum(1)
            drawn[m, draw], onward = (
                np.where(spaces[m].present, numbers[m][own], ABSENT),
                rates[m - 1].T[own] if m else 1,
            )
    separation = [
        silhouette(own.profiles, np.where(own.labels < 0, -1, x))
        for own, x in zip(chosen, labels, strict=True)
    ]
    return Membership(labels, np.array(separation), drawn, moves.clip(0, 1))
