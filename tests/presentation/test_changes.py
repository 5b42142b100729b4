import numpy as np
import pytest

import hmtm_jax as hmtm
from tests.presentation.synthetic import symmetric_noise, synthetic

THIRDS = np.arange(30) // 10


def four_switch(seed, n_groups):
    rng = np.random.default_rng(seed)
    before = np.arange(30) * n_groups // 30
    after, movers = before.copy(), rng.choice(30, 4, replace=False)
    after[movers] = (before[movers] + rng.integers(1, n_groups, 4)) % n_groups
    return hmtm.simulate(groups=[before, after], seed=seed).network, set(movers)


def assert_movers(fit, movers):
    changes = fit.changes()
    assert set(changes.nodes["node"][:4]) == set(changes.nodes.query("moved")["node"]) == movers
    assert changes.breaks["kind"].tolist() == ["structure"]
    assert changes.groups.empty


@pytest.mark.filterwarnings("ignore::hmtm_jax.HMTMWarning")
@pytest.mark.parametrize(("seed", "n_groups"), [(100, 2), (101, 3), (102, 3)])
def test_four_nodes_that_switch_rank_first_in_a_fit(seed, n_groups):
    network, movers = four_switch(seed, n_groups)
    assert_movers(hmtm.fit(network, warmup=200, draws=200, progress=False)[1], movers)


@pytest.mark.parametrize(("n_groups", "rank"), [(2, 1), (2, 3), (3, 2), (3, 3)])
def test_four_nodes_that_switch_rank_first_at_any_rank(n_groups, rank):
    for seed in range(5):
        network, movers = four_switch(seed, n_groups)
        assert_movers(synthetic(network, [20], rank=rank).best, movers)


def test_movers_stand_out_when_the_correction_shifts_everybody():
    """All four join one of two equal groups, which the eigen correction then takes out almost whole."""
    before = np.arange(30) // 15
    after = (np.arange(30) >= 19).astype(int)
    assert_movers(synthetic(hmtm.simulate(groups=[before, after]).network, [20]).best, {15, 16, 17, 18})


def test_a_split_names_the_group(planted):
    fit = planted[1].best
    changes = fit.changes()
    (event,) = changes.groups.itertuples()
    assert (event.event, event.nodes) == ("split", list(range(20)))
    assert event.nodes == fit.groups().members(0)[event.group]
    assert sorted(event.part_nodes) == [list(range(10)), list(range(10, 20))]
    assert event.probability > 0.9
    assert f"Group {event.group} (20 nodes) split" in changes.summary()
    assert set(changes.nodes["node"][:15]) <= set(range(20))


def test_a_merger_names_the_groups():
    changes = synthetic(hmtm.simulate("merge").network, [20]).best.changes()
    (event,) = changes.groups.itertuples()
    assert (event.event, event.nodes) == ("merge", list(range(20)))
    assert set(changes.nodes["node"][:15]) <= set(range(20))


def gaussian_network(strength, noise):
    mean = (THIRDS[:, None] == THIRDS) * np.repeat(strength, 20)[:, None, None]
    return mean + symmetric_noise(np.random.default_rng(0), 40, 30) * np.repeat(noise, 20)[:, None, None]


@pytest.mark.parametrize("correction", ["eigen", "modularity"])
@pytest.mark.parametrize(
    ("strength", "noise", "kind"),
    [((1, 1), (0.4, 0.8), "noise"), ((1, 2), (0.4, 0.8), "scale"), ((1, 1), (0.4, 0.4), "unclear")],
)
def test_a_break_without_a_change_of_structure_is_told_apart(strength, noise, kind, correction):
    changes = synthetic(gaussian_network(strength, noise), [20], correction=correction).best.changes()
    assert changes.breaks["kind"].tolist() == [kind]
    assert changes.groups.empty and not changes.nodes["moved"].any()
    assert ("Only the noise level changed" in changes.summary()) == (kind == "noise")


@pytest.mark.parametrize("after", [2, -1])
def test_a_change_of_rules_alone(after):
    changes = synthetic(
        gaussian_network((1, after), (0.4, 0.4)), [20], correction="modularity"
    ).best.changes()
    assert changes.breaks["kind"].tolist() == ["rules"]
    np.testing.assert_allclose(changes.rules["after"] / changes.rules["before"], after, rtol=0.15)


def test_the_angle_is_the_planted_one():
    rng = np.random.default_rng(0)
    u, w = np.linalg.qr(rng.normal(size=(30, 2)))[0].T
    turned = np.cos(np.radians(35)) * u + np.sin(np.radians(35)) * w
    mean = np.repeat([np.outer(u, u), np.outer(turned, turned)], 20, 0)
    fit = synthetic(10 * mean + 0.1 * symmetric_noise(rng, 40, 30), [20], rank=1, correction="none").best
    assert fit.changes().breaks.loc[1, "angle"] == pytest.approx(35, abs=3)


def test_no_break_gives_empty_tables_with_the_same_columns(planted):
    none, one = planted[1][0].changes(), planted[1][1].changes()
    for name in ("breaks", "rules", "groups", "nodes"):
        assert getattr(none, name).empty
        assert list(getattr(none, name)) == list(getattr(one, name))


def test_regimes_that_share_no_node_are_not_compared():
    values = hmtm.simulate("split").network.values.copy()
    values[:20, ::2] = values[:20, :, ::2] = values[20:, 1::2] = values[20:, :, 1::2] = np.nan
    changes = synthetic(values, [20]).best.changes()
    assert changes.nodes.empty and "Too few nodes" in changes.summary()


def test_tables_agree_with_the_arrays(planted):
    fit = planted[1].best
    np.testing.assert_allclose(fit.positions()["mean"], fit.U.ravel(), atol=1e-5)
    np.testing.assert_allclose(fit.rules()["mean"], fit.V.ravel(), atol=1e-5)
    assert fit.rules().query("time == 20")["regime"].tolist() == [1] * fit.draws.rank
    in_use = fit.V.ravel() != 0  # the first regime has one dimension, and the others are switched off
    assert (
        in_use.sum() == 20 + 20 * fit.draws.rank
        and ((fit.rules(0.5)["upper"] < fit.rules(0.9)["upper"]) == in_use).all()
    )
    regimes = fit.regimes()
    assert regimes[["start", "end", "n_layers"]].to_numpy().tolist() == [[0, 19, 20], [20, 39, 20]]
    residuals = fit.residuals()[:, *np.triu_indices(30, 1)]
    np.testing.assert_allclose(regimes["noise"], [residuals[:20].std(), residuals[20:].std()], rtol=0.03)
    with pytest.raises(hmtm.InputError, match="level"):
        fit.changes(level=90)
