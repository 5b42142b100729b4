import numpy as np
import pytest

from hmtm_jax import InputError, simulate


@pytest.mark.parametrize(
    ("scenario", "breaks", "merged"),
    [
        ("constant", (), [True]),
        ("split", (20,), [True, False]),
        ("merge", (20,), [False, True]),
        ("merge-split", (10, 30), [False, True, False]),
        ("split-merge", (10, 30), [True, False, True]),
    ],
)
def test_the_five_scenarios(scenario, breaks, merged):
    truth = simulate(scenario)
    values = truth.network.values
    assert values.shape == (40, 30, 30)
    assert truth.break_index == breaks
    np.testing.assert_array_equal(values, values.transpose(0, 2, 1))
    for layers, groups, joined in zip(np.split(values, breaks), truth.groups, merged, strict=True):
        assert (groups[0] == groups[10]) == joined
        assert layers[:, :10, 10:20].mean() == pytest.approx(0.5 if joined else 0.05, abs=0.05)
        assert layers[:, :20, 20:].mean() == pytest.approx(0.05, abs=0.02)
        assert layers[:, 20:, 20:].mean() == pytest.approx(0.45, abs=0.06)


def test_the_seed_fixes_the_draw():
    first, again, other = (simulate(seed=seed).network.values for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).any()


def test_planted_groups_change_exactly_at_the_break():
    truth = simulate(groups=[list("aabb"), list("abab")], breaks=[3], n_layers=5, within=1, between=0)
    assert truth.groups.tolist() == [[0, 0, 1, 1], [0, 1, 0, 1]]
    assert truth.network.values[:, 0, 1].tolist() == [1, 1, 1, 0, 0]
    assert truth.network.values[:, 0, 2].tolist() == [0, 0, 0, 1, 1]


def test_block_probabilities_give_a_core_and_a_periphery():
    blocks = [[[0.9, 0.4], [0.4, 0.0]], [[0.3, 0.1], [0.1, 0.3]]]
    values = simulate(groups=[np.repeat([0, 1], 15)] * 2, block_probabilities=blocks).network.values
    assert not values[:20, 15:, 15:].any()
    assert values[:20, :15, 15:].mean() == pytest.approx(0.4, abs=0.03)
    assert values[20:, :15, 15:].mean() == pytest.approx(0.1, abs=0.03)


def test_a_gradual_transition_is_centred_on_the_break():
    values = simulate("merge", n_nodes=150, n_layers=8, within=1, between=0, transition=4).network.values
    expected = np.array([0, 0, 1, 3, 5, 7, 8, 8]) / 8
    np.testing.assert_allclose(values[:, :50, 50:100].mean((1, 2)), expected, atol=0.03)


def test_persistence_is_the_autocorrelation_and_keeps_the_density():
    ties = simulate("constant", n_nodes=60, persistence=0.8).network.values[:, :20, 20:40]
    assert np.corrcoef(ties[1:].ravel(), ties[:-1].ravel())[0, 1] == pytest.approx(0.8, abs=0.02)
    assert ties.mean() == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scenario": "fork"}, "Unknown scenario"),
        ({"scenario": "split", "groups": [[0, 1]]}, "one of them"),
        ({"breaks": [40]}, "do not divide"),
        ({"breaks": [10, 20]}, "do not divide"),
        ({"breaks": [2.5]}, "do not divide"),
        ({"n_layers": 1}, "do not fit"),
        ({"n_nodes": 2}, "n_nodes"),
        ({"within": 1.5}, "within"),
        ({"transition": -1}, "transition"),
        ({"groups": [[0, 1], [0, 1, 1]]}, "differ in length"),
        ({"groups": [[0, 1]], "n_nodes": 5}, "n_nodes"),
        ({"block_probabilities": [np.eye(2)]}, "one matrix per regime"),
        ({"block_probabilities": [np.eye(2), np.eye(2)]}, "from 0 to 2"),
    ],
)
def test_bad_input_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**options)


def test_each_kind_of_churn_leaves_its_mark():
    def layers(**churn):
        return simulate("constant", within=0.3, between=0.3, n_layers=200, **churn).network.values

    def measures(values):
        dyads, degrees = values[:, *np.triu_indices(30, 1)], values.sum(2)
        halves = dyads[:100].mean(0) - dyads[100:].mean(0)
        return {
            "pair_effects": dyads.mean(0).std(),
            "drift": halves.std(),
            "swell": dyads.mean(1).std(),
            "busy": degrees.std(1).mean(),
            "gatherings": np.linalg.eigvalsh(values - values.mean())[:, -1].max(),
        }

    plain = measures(layers())
    for name, size in {"pair_effects": 1, "drift": 1, "swell": 0.5, "busy": 0.2, "gatherings": 1}.items():
        assert measures(layers(**{name: size}))[name] > 1.05 * plain[name], name
    correlations = layers(samples=50)[:, *np.triu_indices(30, 1)]
    np.testing.assert_allclose([correlations.mean(), correlations.std()], [0.3, 0.13], atol=0.02)


def test_a_reversal_leaves_the_summed_network_as_it_was():
    values = simulate("reversal", n_layers=200).network.values
    before, after = values[:100].mean(0), values[100:].mean(0)
    assert (before[:10, 10:20].mean(), after[:10, 10:20].mean()) == pytest.approx((0.5, 0.05), abs=0.02)
    assert np.abs((before + before.T) - (after + after.T)).max() < 0.3


def test_reciprocity_is_the_correlation_of_a_pairs_ties():
    values = simulate(groups=[0] * 30, directed=True, reciprocity=0.6).network.values
    i, j = np.triu_indices(30, 1)
    assert np.corrcoef(values[:, i, j].ravel(), values[:, j, i].ravel())[0, 1] == pytest.approx(0.6, abs=0.03)


def test_two_modes_have_groups_of_their_own():
    blocks = [[[1, 0, 1], [0, 1, 0]]] * 2
    made = simulate(groups=[[0, 1], [1, 1]], column_groups=[0, 1, 2], block_probabilities=blocks, n_layers=2)
    assert made.network.two_mode
    assert made.network.values.tolist() == [[[1, 0, 1], [0, 1, 0]], [[0, 1, 0], [0, 1, 0]]]


def test_covariates_add_their_effect():
    size = np.arange(30) / 30
    options = {"covariates": {"size": ("sum", size)}, "coefficients": {"size": [1, -2]}}
    made = simulate("constant", noise=0, **options)
    assert (made.break_index, made.network.covariates.names) == ((20,), ("size",))
    np.testing.assert_allclose(made.network.values[19:21, 0, 15], [1.0, -0.5])
    with pytest.raises(InputError, match="outside 0 to 1"):
        simulate("constant", **options)
    with pytest.raises(InputError, match="does not suit the covariates"):
        simulate(covariates=options["covariates"])


def log_ties(**habits):
    """The log of the expected ties, as counts so large that they have no noise to speak of."""
    options = {"groups": [np.arange(30) // 10], "within": 0.5, "between": 0.5, "counts": 2e9, "n_layers": 200}
    return np.log(simulate(**options, **habits).network.values[:, *np.triu_indices(30, 1)] / 1e9)


@pytest.mark.parametrize(
    ("part", "rank"), [("volume", 1), ("groups", 6), ("nodes", 30), ("attachments", 87), ("pairs", 200)]
)
def test_a_habit_moves_its_own_part(part, rank):
    assert np.linalg.matrix_rank(log_ties(fluctuation={part: 0.3}), tol=0.05) == rank


def test_each_habit_has_its_course_in_time():
    def carried(x):
        return np.corrcoef(x[1:].ravel(), x[:-1].ravel())[0, 1]

    lasting, remembered = log_ties(lasting={"pairs": 0.5}), log_ties(fluctuation={"pairs": 0.5}, memory=0.7)
    np.testing.assert_allclose([lasting.std(), lasting.std(0).max()], [0.5, 0], atol=0.05)
    np.testing.assert_allclose([remembered.std(), carried(remembered)], [0.5, 0.7], atol=0.02)
    creep, trend = (np.diff(log_ties(**{name: {"pairs": 0.01}}), axis=0) for name in ("creep", "trend"))
    np.testing.assert_allclose([creep.std(), trend.std()], 0.01, rtol=0.1)
    assert abs(carried(creep)) < 0.05 and carried(trend) > 0.9
    weekly = log_ties(rhythm={"nodes": 0.5}, cycle=[0, 0, 0, 0, 0, 1, 1])
    np.testing.assert_allclose(weekly[7:], weekly[:-7], atol=1e-3)
    assert weekly[5].std() > 0.5 > 0.01 > weekly[4].std()
    calm, restless = (np.log(log_ties(fluctuation={"pairs": 0.1}, unrest=x).std(1)).std() for x in (0, 0.5))
    assert calm < 0.1 < 0.5 < restless


def test_renewal_makes_a_sticky_change_sudden():
    slow, sudden = (
        simulate("merge", within=1, between=0, persistence=0.9, renewal=renewal).network.values[
            20, :10, 10:20
        ]
        for renewal in (False, True)
    )
    assert slow.mean() < 0.3 and sudden.all()


def test_votes_give_shares_of_agreement():
    values = simulate("constant", within=0.9, between=0.2, votes=50).network.values
    assert 0 <= values.min() <= values.max() <= 1
    expected = 0.5 + np.arcsin([0.8, -0.6]) / np.pi  # that two normal variables have one sign
    np.testing.assert_allclose(
        [values[:, :10, 10:20].mean(), values[:, :20, 20:].mean()], expected, atol=0.05
    )


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"creep": {"edges": 1}}, "volume, groups"),
        ({"lasting": -1}, "at least 0"),
        ({"memory": 1}, "under 1"),
        ({"rhythm": 1}, "each phase"),
        ({"counts": 3, "noise": 1}, "Give one of"),
        ({"votes": 5, "directed": True}, "undirected"),
    ],
)
def test_bad_habits_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        simulate(**options)


@pytest.mark.parametrize("kind", [{}, {"directed": True}, {"n_columns": 45}])
@pytest.mark.parametrize("ties", [{}, {"counts": 2.0}, {"persistence": 0.6, "renewal": True}])
def test_sparse_ties_have_the_planted_means(kind, ties):
    truth = simulate(n_nodes=60, sparse=True, within=0.4, between=0.1, **kind, **ties)
    assert truth.network.sparse and truth.break_index == (20,)
    for layers, rows, columns in zip(
        np.split(truth.network.values, 2), truth.groups, truth.column_groups, strict=True
    ):
        is_pair = truth.network.two_mode | ~np.eye(len(rows), len(columns), dtype=bool)
        same, means = rows[:, None] == columns, layers.mean(0) / ties.get("counts", 1)
        assert means[same & is_pair].mean() == pytest.approx(0.4, abs=0.02)
        assert means[~same & is_pair].mean() == pytest.approx(0.1, abs=0.01)


def test_a_large_sparse_network_has_its_degree_hubs_and_persistence():
    options = {"n_nodes": 20_000, "n_layers": 4, "sparse": True, "degree": 6, "persistence": 0.3}
    even = simulate(**options).network.stack
    assert even.tied_cells / 20_000 == pytest.approx(6, rel=0.02)
    assert (even.ties[[1]] * even.ties[[2]]).sum() / even.ties[[1]].sum() == pytest.approx(0.3, abs=0.01)
    uneven, again = (
        simulate(**options, hubs=2.5, fluctuation={"nodes": 0.5}).network.stack for _ in range(2)
    )
    assert np.bincount(uneven.listed()[1]).max() > 10 * np.bincount(even.listed()[1]).max()
    assert np.array_equal(uneven.listed(), again.listed())


@pytest.mark.parametrize("part", ["volume", "groups", "nodes", "attachments"])
@pytest.mark.parametrize("kind", [{}, {"directed": True}, {"n_columns": 21}])
def test_sparse_ties_follow_the_same_habits(part, kind):
    options = {"n_layers": 4, "counts": 200.0, "fluctuation": {part: 0.5}, **kind}
    sparse, dense = (simulate(**options, sparse=form).network.values for form in (True, False))
    assert ((sparse - dense) ** 2).sum() / (sparse + dense).sum() == pytest.approx(1, abs=0.2)  # Poisson


def test_sparse_ties_swell_and_have_busy_spells():
    options = {"n_nodes": 3000, "n_layers": 20, "sparse": True, "degree": 20, "transition": 4}
    weights = simulate(**options, swell=0.5).network.layer_weights
    assert weights.max() > 2 * weights.min()
    stacks = (simulate(**options, busy=busy).network.stack.take(slice(1)) for busy in (0, 0.3))
    calm, busy = (np.bincount(np.append(stack.rows, stack.columns)).var() for stack in stacks)
    assert busy > 2 * calm


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drift": 0.5}, "drift needs all pairs"),
        ({"noise": 0.0}, "noise needs all pairs"),
        ({"fluctuation": 0.5}, "Name the other parts"),
        ({"hubs": 1}, "over 1"),
        ({"degree": 3, "sparse": False}, "sparse=True"),
        ({"n_nodes": 100_000}, "smaller degree"),
    ],
)
def test_what_cannot_be_drawn_sparse_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        simulate(**{"sparse": True} | options)
