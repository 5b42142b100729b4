"""rank="auto", and the warning that a fixed rank is too low."""

from dataclasses import replace

import numpy as np
import pytest

import hmtm_jax as hmtm
from experiments.ranks import ranks, same_groups
from hmtm_jax.correction.lasting import Lasting
from tests.fitting.shared import SHORT, fit, fit_at, mentions, reference_problem

GROUPS = [np.arange(30) // 10, np.arange(30) // 5]
NETWORK = hmtm.simulate(groups=GROUPS).network


def supported_rank(layers, most, intercept=False):
    return Lasting.of(layers, (), most, intercept, True).rank


def support(monkeypatch, rank):
    """Make each regime's rank a function of its length."""
    of = Lasting.of
    monkeypatch.setattr(Lasting, "of", lambda own, *rest: replace(of(own, *rest), supported=rank(len(own))))


@pytest.mark.parametrize("criterion", ["churn", "marginal"])
@pytest.mark.slow
def test_three_groups_become_six(criterion, tmp_path):
    options = {
        "warmup": 200,
        "draws": 500,
        "rank": "auto",
        "criterion": criterion,
        "checkpoint": tmp_path / "run.npz",
    }
    fit(NETWORK, breaks=1, **options | {"draws": 5})
    result = fit(NETWORK, breaks=1, **options)
    best = result.best
    assert best.break_index == [20]
    before, after = ranks(best)  # the correction can leave part of the dimension that it takes off
    assert before in (2, 3) and after in (5, 6)
    assert not best.V[:20, before:].any()
    assert all(map(same_groups, best.groups().labels, GROUPS))
    assert best.diagnostics()["r_hat"].max() < 1.05
    assert not mentions(result, "clear structure")
    assert best.to_arviz().posterior["U"].shape[2:] == (2, 30, after)
    result.save(tmp_path / "run.nc")
    assert hmtm.load(tmp_path / "run.nc").summary() == result.summary()
    if criterion == "churn":  # which is sampled again at the paper's rank
        assert np.isfinite(result.compare(chib=True, evidence=False)["chib_deviance"]).all()
    else:
        with pytest.raises(hmtm.InputError, match="one rank"):
            result.compare(chib=True)


def test_a_fixed_rank_that_leaves_structure_names_the_option():
    (warning,) = (w for w in fit(NETWORK, criterion="churn", rank=2, **SHORT).warnings if "rank='auto'" in w)
    assert "regime starting at 20" in warning


@pytest.mark.parametrize("churn", [{}, {"persistence": 0.9}, {"pair_effects": 1}])
@pytest.mark.parametrize(("groups", "expected"), [(1, 0), (3, 2)])
def test_no_dimension_fits_noise_even_if_ties_persist(groups, expected, churn):
    networks = (
        hmtm.simulate(groups=[np.arange(30) % groups], seed=seed, **churn).network for seed in range(20)
    )
    found = [supported_rank(network.stack, 12, intercept=True) for network in networks]
    assert found.count(expected) >= 18


def test_absent_nodes_and_missing_ties_add_no_dimension():
    values = NETWORK.values[:20].astype(float)
    hidden = np.triu(np.random.default_rng(0).random(values.shape) < 0.3, 1)
    values[hidden | hidden.mT] = np.nan
    values[:10, ::5] = values[:10, :, ::5] = values[10:, 1::5] = values[10:, :, 1::5] = np.nan
    values[:, 2] = values[:, :, 2] = np.nan
    assert supported_rank(hmtm.Network(values).stack, 12) == 3
    assert [supported_rank(hmtm.Network(x * values).stack, 12) for x in (0, np.nan)] == [0, 0]


@pytest.mark.slow
def test_columns_that_are_off_leave_the_model_of_the_lower_rank(monkeypatch):
    """One regime is held to rank one, and another to rank two, in a state with two columns."""
    layers, problem = reference_problem("rank-one")
    support(monkeypatch, lambda length: 1 if length == 10 else 2)
    padded, plain = (
        fit_at(layers, [(), (3,)], rank=rank, anchored=False, correction="none", thin=2)[0]
        for rank in ("auto", 1)
    )
    assert padded.U.shape == plain.U.shape
    assert padded.log_marginal == pytest.approx(problem["models"]["0"]["log_marginal"], abs=0.4)
    assert np.abs(padded.fitted() - plain.fitted()).mean() < 0.08 * np.abs(plain.fitted()).mean()
    assert padded.waic() == pytest.approx(plain.waic(), abs=1)


def test_a_given_rank_switches_off_a_dimension_without_support_and_keeps_the_shapes():
    network = hmtm.simulate("split").network
    result = fit(network, criterion="churn", rank=2, **SHORT)
    assert result.best.U.shape == (2, 30, 2) and ranks(result.best) == [1, 2]
    assert any("switched off" in note for note in result.notes)
    chose, others = result.summary().split("did not choose")
    assert "churn_score" in chose and "waic" not in chose and "waic" in others


@pytest.mark.slow
def test_no_loser_has_more_columns_than_the_chosen_fit(monkeypatch):
    support(monkeypatch, lambda length: 2 if length == 20 else 11)
    result = fit_at(NETWORK, [[20], [2, 20]], chosen=1, rank="auto", anchored=False, evidence=False, **SHORT)
    assert [ranks(own) for own in result.values()] == [[2, 2], [2, 2, 2]]
