from dataclasses import replace

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.results.structure.partitions import silhouette
from tests.presentation.synthetic import regrouping, synthetic


def same_partition(first, second):
    return np.array_equal(first[:, None] == first, second[:, None] == second)


def test_fitted_groups_are_the_planted_ones(planted):
    simulation, result = planted
    groups = result.best.groups()
    assert groups.n_groups == [2, 3]
    for regime, truth in enumerate(simulation.groups):
        assert same_partition(groups.labels[regime], truth)
        assert np.abs(groups.together(regime).to_numpy() - (truth[:, None] == truth)).max() < 0.1
    assert (groups.labels[0, 20:] == groups.labels[1, 20:]).all(), "the untouched group keeps its number"


@pytest.mark.parametrize("rank", [2, 4])
def test_spare_dimensions_invent_no_groups(rank):
    simulation = hmtm.simulate("split", seed=1)
    fit = synthetic(simulation.network, [20], rank=rank).best
    assert all(map(same_partition, fit.groups().labels, simulation.groups))
    assert fit.regimes().loc[0, "n_dimensions"] == 1


@pytest.mark.filterwarnings("ignore::hmtm_jax.HMTMWarning")
def test_a_network_without_groups_has_one():
    network = hmtm.simulate("constant", within=0.3, between=0.3).network
    fit = hmtm.fit(network, warmup=200, draws=200, progress=False)[0]
    assert fit.groups().n_groups == [1]


def test_groups_that_are_forced_on_dimensions_of_noise_are_unsure():
    fit = synthetic(hmtm.simulate("constant", within=0.3, between=0.3).network, []).best
    forced = fit.groups(2).together(0).to_numpy()[np.triu_indices(30, 1)]
    assert np.mean((forced > 0.1) & (forced < 0.9)) > 0.5, "groups that were forced are shown to be unsure"


def test_the_number_can_be_given(planted):
    fit = planted[1].best
    assert fit.groups(4).n_groups == [4, 4]
    assert fit.groups([1, None]).n_groups == [1, 3]
    assert fit.groups(30).n_groups == [30, 30]


@pytest.mark.parametrize("n_groups", [0, 31, 2.5, True, "two", [2], [2, 2, 2]])
def test_a_bad_number_is_refused(planted, n_groups):
    with pytest.raises(hmtm.InputError, match="n_groups"):
        planted[1].best.groups(n_groups)


def test_absent_nodes_are_in_no_group():
    simulation = hmtm.simulate("split")
    values = simulation.network.values.copy()
    values[:20, 3] = values[:20, :, 3] = np.nan
    fit = synthetic(values, [20]).best
    groups = fit.groups()
    assert groups.labels[0, 3] == -1 and groups.n_groups == [2, 3]
    assert groups.together(0).loc[3].isna().all()
    assert len(groups.table()) == 59 and len(fit.positions()) == 118
    assert 3 not in fit.changes().nodes["node"].tolist()


def test_groups_and_changes_depend_only_on_the_fitted_layers(planted):
    """Stretch and swap U's columns, as an unconstrained sampler may, and undo it in V."""
    fit = planted[1].best
    stretch = np.random.default_rng(0).uniform(0.1, 10, (*fit.draws.acceptance.shape, 1, fit.draws.rank))
    draws = replace(
        fit.draws,
        positions=(fit.draws.positions * stretch[:, :, None])[..., ::-1],
        rules=(fit.draws.rules / stretch**2)[..., ::-1],
    )
    other = hmtm.Fit(fit.network, fit.layers, fit.settings, draws, fit.evidence)
    assert np.array_equal(other.groups().labels, fit.groups().labels)
    for table, column in (("nodes", "movement"), ("breaks", "angle"), ("breaks", "strength_ratio")):
        first, second = (getattr(one.changes(), table)[column] for one in (fit, other))
        np.testing.assert_allclose(first, second, rtol=1e-3)


@pytest.mark.parametrize("counts", [[3, 6], [10, 1, 2], [14, 1]])
def test_each_regime_has_one_more_group_than_its_rank(counts):
    simulation, result = regrouping(counts, n_nodes=8 * max(counts))
    assert all(map(same_partition, result.best.groups().labels, simulation.groups))
    assert result.best.regimes()["n_dimensions"].tolist() == [count - 1 for count in counts]


def test_silhouette_by_hand():
    points = np.array([0.0, 1.0, 5.0])
    assert silhouette(points[:, None], np.array([0, 0, 1])) == pytest.approx((0.8 + 0.75) / 3)


@pytest.mark.parametrize(
    ("blocks", "sizes"),
    [
        ([[0.05, 0.4], [0.4, 0.05]], [24, 24]),
        ([[0.7, 0.35], [0.35, 0.05]], [12, 36]),
        ([[0.64, 0.32], [0.32, 0.16]], [12, 36]),
        (0.05 + 0.6 * np.eye(5), [20, 12, 8, 5, 3]),
        (0.8 * np.eye(2), [30, 18]),
    ],
    ids=["across", "core and periphery", "two levels of degree", "unequal", "the correction takes one off"],
)
def test_groups_of_every_shape_are_found(blocks, sizes):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    network = hmtm.simulate(groups=[truth], block_probabilities=[blocks], n_layers=20).network
    assert same_partition(synthetic(network, [], rank=len(sizes)).best.groups().labels[0], truth)


def test_nodes_without_a_tie_and_a_lone_pair_join_no_bloc():
    truth = np.repeat(np.arange(4), [14, 10, 2, 4])
    values = np.tile((truth[:, None] == truth) * (truth < 3) * (1 - np.eye(30)), (8, 1, 1))
    assert same_partition(synthetic(values, [], rank=1).best.groups().labels[0], truth)


def test_a_weaker_change_gives_lower_probabilities_and_the_same_nodes_everywhere():
    before = np.arange(30) // 10
    after, surest = np.where(np.arange(30) < 3, 1, before), []
    for within in (0.5, 0.11):
        result = synthetic(hmtm.simulate(groups=[before, after], within=within).network, [20])
        table = result.best.changes().nodes
        surest.append(table.set_index("node")["probability"][[0, 1, 2]].min())
        assert (table["moved"] == (table["probability"] > 0.5)).all()
        named = [str(node) for node in table["node"][table["moved"]][:3]]
        assert f"changed group: {', '.join(named)}" in result.best.changes().summary() or not named
        assert [text.get_text() for text in hmtm.plot.movement(result)[0].get_yticklabels()][
            : len(named)
        ] == named
    assert surest[0] > 0.99 and surest[1] < 0.9


def test_persistent_ties_widen_the_stated_certainty():
    widths = []
    for persistence in (0, 0.8):
        row = (
            synthetic(hmtm.simulate("split", persistence=persistence).network, [20])
            .best.changes()
            .breaks.loc[1]
        )
        widths.append(row["angle_by_chance"])
    assert widths[1] > 1.5 * widths[0]
