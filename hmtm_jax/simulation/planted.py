"""Block-model networks whose groups change at known layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from hmtm_jax.data import Network
from hmtm_jax.data.covariates import align_covariates
from hmtm_jax.errors import InputError
from hmtm_jax.simulation.churn import Churn, Ties
from hmtm_jax.simulation.habits import Habits, Sizes, by_part, loadings
from hmtm_jax.simulation.pairs import Pairs, effects, planted_coefficients
from hmtm_jax.simulation.sparse import Regimes, SparseTies

# The group of each third of the nodes, regime by regime.
_TWO, _THREE = (0, 0, 1), (0, 1, 2)
SCENARIOS = {
    "constant": (_TWO,),
    "split": (_TWO, _THREE),
    "merge": (_THREE, _TWO),
    "merge-split": (_THREE, _TWO, _THREE),
    "split-merge": (_TWO, _THREE, _TWO),
}
REVERSAL = "reversal"
MOST_SPARSE_GROUPS = 2000  # each layer draws a count for every two groups

Blocks = list[Float[np.ndarray, "group group"]]


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated network and what was planted in it.

    Attributes:
        network: the layers.
        break_index: the 0-based first layer of each new regime.
        groups: each node's group in each regime, numbered from 0.
        column_groups: the same for the receivers or the columns. In an undirected network it is `groups`.
    """

    network: Network
    break_index: tuple[int, ...]
    groups: Int[np.ndarray, "regime node"]
    column_groups: Int[np.ndarray, "regime column"] | None = None


def simulate(
    scenario: str | None = None,
    *,
    n_nodes: int | None = None,
    n_layers: int = 40,
    breaks: int | Sequence[int] | None = None,
    within: float = 0.5,
    between: float = 0.05,
    groups: ArrayLike | None = None,
    block_probabilities: Sequence[ArrayLike] | None = None,
    transition: int = 0,
    persistence: float = 0.0,
    pair_effects: float = 0.0,
    drift: float = 0.0,
    swell: float = 0.0,
    busy: float = 0.0,
    gatherings: float = 0.0,
    lasting: float | Sizes = 0.0,
    fluctuation: float | Sizes = 0.0,
    memory: float | Sizes = 0.0,
    creep: float | Sizes = 0.0,
    trend: float | Sizes = 0.0,
    rhythm: float | Sizes = 0.0,
    cycle: ArrayLike | None = None,
    unrest: float = 0.0,
    renewal: bool = False,
    samples: int | None = None,
    noise: float | None = None,
    counts: float | None = None,
    votes: int | None = None,
    directed: bool = False,
    reciprocity: float = 0.0,
    n_columns: int | None = None,
    column_groups: ArrayLike | None = None,
    covariates: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, ArrayLike] | None = None,
    sparse: bool = False,
    degree: float | None = None,
    hubs: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw a binary network whose groups change at known layers, amid any of the kinds of ordinary churn.

    Args:
        scenario: one of the paper's five: ``"constant"``, ``"split"`` (the default), ``"merge"``,
            ``"merge-split"`` or ``"split-merge"``. The nodes form three equal groups, of which the
            first two merge or split. ``"reversal"`` is directed: each of three groups sends to the next with
            the probability ``within``, and then to the one before, so the summed network never changes.
        n_nodes: 30 by default, or the length of the vectors in ``groups``.
        n_layers: the number of layers.
        breaks: the 0-based first layer of each new regime. By default the regimes are equally long,
            except that the paper's two-break scenarios break at one and three quarters.
        within, between: the probability of a tie inside a group and across groups.
        groups: one vector of group labels per regime, in place of a scenario. Labels that are not
            integers from 0 up are numbered in sorted order.
        block_probabilities: one matrix of tie probabilities per regime, indexed by group number, in place
            of ``within`` and ``between``. It is symmetric for an undirected network.
        transition: the number of layers, centred on each break, over which the tie probabilities
            move linearly from one regime's to the next. 0 is an abrupt change.
        persistence: the probability that a dyad keeps its last state instead of being drawn afresh.
        pair_effects: the standard deviation of a lasting term in each pair's log odds. 1 is strong.
        drift: how far each node wanders over the whole series in two further latent dimensions, whose
            products add to the log odds. The nodes start that far apart, and 0.5 is plain to see.
        swell: the amplitude of a slow wave in the log of the volume, which has one to three crests.
        busy: the share of the nodes that are in a busy spell, which lasts five layers on average and
            doubles their ties.
        gatherings: the probability that a random quarter of the nodes gather in a layer.
        lasting, fluctuation, creep, trend, rhythm: standard deviations of terms in the log of the expected
            ties. Each is one number, or a dict for some of the parts that have a term: "volume", "groups"
            (each two), "nodes", "attachments" (of a node to a group) and "pairs". A term lasts, fluctuates,
            creeps by this much in a layer, does so in a direction that it keeps, or follows ``cycle``.
        memory: the share of a fluctuation that is left a layer later, as a number or such a dict.
        cycle: the height of the rhythm in each phase, or a row of heights for several patterns.
        unrest: the standard deviation, over time, of the log size of the fluctuations and the creep.
        renewal: a dyad whose probability changes at a break is drawn afresh, whatever its persistence.
        samples: give correlation matrices of this many observations in place of binary layers. The tie
            probabilities are then the true correlations.
        noise: give weighted ties in place of binary ones: the probability plus a normal error with this
            standard deviation.
        counts: give Poisson counts in place of binary ties. A probability of one has this mean.
        votes: give the shares of agreement in about this many votes, a number that varies by layer.
        directed: draw the two ties of a pair apart.
        reciprocity: the probability that the two ties of a directed pair share their random number.
        n_columns: give a two-mode network with this many columns, whose rows are the nodes.
        column_groups: like ``groups``, for the receivers or the columns. By default receivers are grouped as
            the senders, and columns follow the scenario, or else stay in as many equal groups as the rows.
            Without ``directed`` it implies two modes.
        covariates: as in `fit`. The network carries them.
        coefficients: for each covariate, what a unit adds to the probability of a tie: one number, or one
            per regime. Groups that are given for one regime then hold for all.
        sparse: draw binary ties or counts tie by tie, and store them sparse. What needs all pairs is refused:
            ``pair_effects``, ``drift``, ``gatherings``, the part "pairs", ``samples``, ``noise``, ``votes``,
            ``reciprocity`` and ``covariates``. A seed gives another network than it does without ``sparse``.
        degree: for a sparse network, the mean number of ties of a node in a layer: those that it sends, or
            those of a row. The tie probabilities then count only relative to each other. Terms of the volume
            and ``counts`` multiply it, and a binary pair that is drawn twice counts once.
        hubs: for a sparse network, the exponent of a Pareto tail of lasting activity. It is over 1, and 2.5
            is usual. Activity that varies by layer is ``fluctuation={"nodes": 0.5}``.
        seed: the same seed gives the same network.
    """
    for name, count, least in (("n_layers", n_layers, 1), ("transition", transition, 0), ("seed", seed, 0)):
        _check_count(name, count, least)
    if samples is not None:
        _check_count("samples", samples, 3)
    if votes is not None:
        _check_count("votes", votes, 1)
    if sum(form is not None for form in (noise, counts, votes, samples)) > 1:
        raise InputError("Each form of tie has its own noise. Give one of samples, noise, counts and votes.")
    probabilities = {"within": within, "between": between, "persistence": persistence}
    for name, chance in (
        probabilities | {"busy": busy, "gatherings": gatherings, "reciprocity": reciprocity}
    ).items():
        if not isinstance(chance, Real) or not 0 <= chance <= 1:
            raise InputError(f"{name} is {chance!r}. Give a probability from 0 to 1.")
    for name, size in (
        ("pair_effects", pair_effects),
        ("drift", drift),
        ("swell", swell),
        ("noise", noise or 0),
        ("counts", counts or 0),
        ("unrest", unrest),
    ):
        if not isinstance(size, Real) or not 0 <= size < np.inf:
            raise InputError(f"{name} is {size!r}. Give a number of at least 0.")
    if scenario is not None and groups is not None:
        raise InputError("Both a scenario and groups were given. Give one of them.")
    if isinstance(scenario, str) and scenario == REVERSAL:
        cycle = np.where(np.roll(np.eye(3), 1, 1), within, between)
        directed, block_probabilities = (
            True,
            [cycle, cycle.T] if block_probabilities is None else block_probabilities,
        )
    labels, partners, pairs = _sides(scenario, groups, n_nodes, column_groups, n_columns, bool(directed))
    if reciprocity and not pairs.directed:
        raise InputError("Only a directed network has reciprocity. Give directed=True, or leave it out.")
    if (samples or votes) and not pairs.is_symmetric:
        raise InputError("Correlations and agreement in votes are undirected. Leave out samples or votes.")
    if counts is not None and reciprocity:
        raise InputError("Counts are drawn apart for the two ties of a pair. Leave out reciprocity.")
    sizes = {"lasting": lasting, "fluctuation": fluctuation, "memory": memory, "creep": creep, "trend": trend}
    parts = {name: by_part(name, value) for name, value in (sizes | {"rhythm": rhythm}).items()}
    habits = Habits(**parts, cycle=loadings(cycle, parts["rhythm"]), unrest=unrest)
    of_pairs = {
        "pair_effects": pair_effects,
        "drift": drift,
        "gatherings": gatherings,
        "reciprocity": reciprocity,
    }
    in_use = {name: size or None for name, size in of_pairs.items()}
    forms = {"samples": samples, "noise": noise, "votes": votes, "covariates": covariates}
    _check_sparse(sparse, degree, hubs, in_use | forms, habits)
    aligned = None
    if covariates is not None:
        aligned = align_covariates(pairs.network(np.zeros((n_layers, *pairs.shape))), covariates)
    labels, partners, planted = _by_regime(labels, partners, planted_coefficients(coefficients, aligned))
    if groups is None and breaks is None and len(labels) == 3:
        breaks = (n_layers // 4, 3 * n_layers // 4)
    starts = _break_index(breaks, len(labels), n_layers)
    blocks = _blocks(labels, partners, pairs.is_symmetric, block_probabilities)
    shares = _regime_shares(starts, n_layers, transition)
    regime = np.searchsorted(starts, np.arange(n_layers), "right")
    churn = Churn(pair_effects, drift, swell, busy, gatherings)
    if sparse:
        regimes = Regimes(
            labels, partners, _block_table(blocks, labels, partners, within, between), shares, regime
        )
        stack = SparseTies(degree, hubs, persistence, renewal, counts).draw(
            regimes, pairs, churn, habits, seed
        )
        return Simulation(pairs.network(stack), starts, labels, partners)
    chances = _tie_probabilities(labels, partners, pairs, within, between, blocks)
    stirred = churn.stir((share @ chances for share in shares), pairs, n_layers, seed)
    ties = Ties(persistence, reciprocity, samples, noise, counts, votes)
    stirred = map(ties.bound, habits.apply(stirred, pairs, labels[regime], partners[regime], seed))
    expected = map(np.add, stirred, effects(pairs, aligned, shares @ planted))
    renewed = (
        chances[now] != chances[last] if renewal else np.zeros(1, bool)
        for last, now in pairwise([0, *regime])
    )
    network = pairs.network(pairs.stack(ties.draw(expected, renewed, pairs, seed), n_layers))
    network.covariates = aligned
    return Simulation(network, starts, labels, partners)


def _check_sparse(sparse: Any, degree: Any, hubs: Any, of_pairs: Mapping[str, Any], habits: Habits) -> None:
    """`of_pairs` holds the options that need all pairs, with None for those not in use."""
    if not isinstance(sparse, bool | np.bool_):
        raise InputError(f"sparse is {sparse!r}. Give True or False.")
    for name, size, least in (("degree", degree, 0), ("hubs", hubs, 1)):
        if size is not None and not sparse:
            raise InputError(f"{name} is for networks that are drawn tie by tie. Give sparse=True too.")
        if size is not None and not (isinstance(size, Real) and least < float(size) < np.inf):
            raise InputError(f"{name} is {size!r}. Give a number over {least}.")
    if sparse and (used := [name for name, value in of_pairs.items() if value is not None]):
        raise InputError(f"{used[0]} needs all pairs. Leave it out, or leave out sparse=True.")
    if sparse and habits.touches("pairs"):
        raise InputError(
            "A term for each pair needs all pairs. Name the other parts, as in fluctuation={'nodes': 0.5}, "
            "or leave out sparse=True."
        )


def _sides(
    scenario: str | None,
    groups: Any,
    n_nodes: int | None,
    column_groups: Any,
    n_columns: int | None,
    directed: bool,
) -> tuple[Int[np.ndarray, "#regime node"], Int[np.ndarray, "#regime column"], Pairs]:
    """The groups of the rows and of the columns, and the pairs."""
    scenario = "split" if scenario is None else scenario
    if directed and n_columns is not None:
        raise InputError("The ties of a two-mode network have no direction. Leave out directed or n_columns.")
    labels = partners = (
        _scenario_groups(scenario, n_nodes) if groups is None else _planted_groups(groups, n_nodes)
    )
    if column_groups is not None:
        partners = _planted_groups(column_groups, labels.shape[1] if directed else n_columns)
        n_columns = None if directed else partners.shape[1]
    elif n_columns is not None:
        _check_count("n_columns", n_columns, 3)
        equal = np.arange(n_columns)[None] * (labels.max() + 1) // n_columns
        partners = _scenario_groups(scenario, n_columns) if groups is None else equal
    return labels, partners, Pairs.of(labels.shape[1], n_columns, directed)


def _by_regime(*tables: np.ndarray) -> list[np.ndarray]:
    """The tables with a row for each regime. A single row holds for all."""
    n_regimes = max(map(len, tables))
    if any(len(table) not in (1, n_regimes) for table in tables):
        raise InputError(
            "The groups, column_groups and coefficients differ in their numbers of regimes. Give each "
            "for every regime, or once."
        )
    return [table.repeat(n_regimes // len(table), 0) for table in tables]


def _check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")


def _scenario_groups(scenario: str, n_nodes: int | None) -> Int[np.ndarray, "regime node"]:
    known = SCENARIOS | {REVERSAL: (_THREE, _THREE)}
    if not isinstance(scenario, str) or scenario not in known:
        raise InputError(f"Unknown scenario {scenario!r}. Choose one of {', '.join(known)}.")
    n_nodes = 30 if n_nodes is None else n_nodes
    _check_count("n_nodes", n_nodes, 3)
    return np.array(known[scenario])[:, np.arange(n_nodes) * 3 // n_nodes]


def _planted_groups(groups: ArrayLike, n_nodes: int | None) -> Int[np.ndarray, "regime node"]:
    remedy = "Give one vector of labels per regime, each with one label for each of at least two nodes."
    try:
        labels = np.array(groups, ndmin=2)
    except ValueError:
        raise InputError(f"The vectors in groups differ in length. {remedy}") from None
    if labels.ndim != 2 or labels.shape[1] < 2:
        raise InputError(f"groups has shape {labels.shape}. {remedy}")
    if n_nodes not in (None, labels.shape[1]):
        raise InputError(f"groups labels {labels.shape[1]} nodes but n_nodes is {n_nodes}. Omit n_nodes.")
    if labels.dtype.kind in "iub" and labels.min() >= 0:
        return labels.astype(int)
    return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)


def _break_index(breaks: int | Sequence[int] | None, n_regimes: int, n_layers: int) -> tuple[int, ...]:
    if n_layers < n_regimes:
        raise InputError(f"{n_regimes} regimes do not fit in {n_layers} layers. Raise n_layers.")
    if breaks is None:
        return tuple(regime * n_layers // n_regimes for regime in range(1, n_regimes))
    starts = np.atleast_1d(breaks)
    if (
        starts.shape != (n_regimes - 1,)
        or (starts.size and starts.dtype.kind not in "iu")
        or (np.diff([0, *starts.tolist(), n_layers]) <= 0).any()
    ):
        raise InputError(
            f"The breaks {breaks!r} do not divide {n_layers} layers into {n_regimes} regime(s). "
            f"Give {n_regimes - 1} increasing whole number(s) from 1 to {n_layers - 1}."
        )
    return tuple(starts.tolist())


def _blocks(
    labels: Int[np.ndarray, "regime node"],
    partners: Int[np.ndarray, "regime column"],
    symmetric: bool,
    given: Sequence[ArrayLike] | None,
) -> Blocks | None:
    """The user's `block_probabilities`, checked."""
    if given is None:
        return None
    if len(given) != len(labels):
        raise InputError(
            f"block_probabilities has {len(given)} entries for {len(labels)} regime(s). "
            "Give one matrix per regime."
        )
    return [
        _block_matrix(block, (one.max() + 1, other.max() + 1), symmetric)
        for block, one, other in zip(given, labels, partners, strict=True)
    ]


def _tie_probabilities(
    labels: Int[np.ndarray, "regime node"],
    partners: Int[np.ndarray, "regime column"],
    pairs: Pairs,
    within: float,
    between: float,
    blocks: Blocks | None,
) -> Float[np.ndarray, "regime dyad"]:
    rows, columns = labels[:, pairs.rows], partners[:, pairs.columns]
    if blocks is None:
        return np.where(rows == columns, within, between)
    return np.array([block[one, other] for block, one, other in zip(blocks, rows, columns, strict=True)])


def _block_table(
    blocks: Blocks | None,
    labels: Int[np.ndarray, "regime node"],
    partners: Int[np.ndarray, "regime column"],
    within: float,
    between: float,
) -> Float[np.ndarray, "regime group group"]:
    if (size := max(labels.max(), partners.max()) + 1) > MOST_SPARSE_GROUPS:
        raise InputError(
            f"The groups are numbered up to {size - 1:,}, and a sparse network has at most "
            f"{MOST_SPARSE_GROUPS:,}. Give fewer, numbered from 0."
        )
    table = np.tile(np.where(np.eye(size, dtype=bool), float(within), between), (len(labels), 1, 1))
    for own, block in zip(table, blocks or [], strict=False):
        own[: block.shape[0], : block.shape[1]] = block[:size, :size]
    return table


def _block_matrix(
    block: ArrayLike, n_groups: tuple[int, int], symmetric: bool
) -> Float[np.ndarray, "group group"]:
    try:
        matrix = np.asarray(block, float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    usable = (
        matrix.ndim == 2
        and (matrix.shape >= np.array(n_groups)).all()
        and 0 <= matrix.min() <= matrix.max() <= 1
    )
    if not usable or (symmetric and not (len(matrix) == len(matrix.T) and np.allclose(matrix, matrix.T))):
        raise InputError(
            f"block_probabilities holds {block!r}. Give each regime a {'symmetric ' * symmetric}matrix of "
            f"probabilities with a row for each group from 0 to {n_groups[0] - 1}, and likewise its columns."
        )
    return matrix


def _regime_shares(
    starts: tuple[int, ...], n_layers: int, transition: int
) -> Float[np.ndarray, "time regime"]:
    """How much of each regime's tie probabilities goes into each layer."""
    since = np.arange(n_layers)[:, None] + 0.5 - np.array([-np.inf, *starts, np.inf])
    begun = np.clip(0.5 + since / max(transition, 1), 0, 1)
    return begun[:, :-1] - begun[:, 1:]
