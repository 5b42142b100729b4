"""A default fit works in proportion to its answer, and seldom waits for its devices."""

from dataclasses import asdict
from functools import partial

import jax
import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax import settings
from hmtm_jax.results.checks import convergence
from hmtm_jax.run import chains
from hmtm_jax.run.engine import Engine
from hmtm_jax.sampler import turns
from hmtm_jax.sampler.noise import draw_noise
from hmtm_jax.sampler.prepare import make_state, make_target
from hmtm_jax.sampler.projection import FEW_REGIMES
from hmtm_jax.sampler.state import membership
from tests.fitting import shared
from tests.fitting.shared import mentions

fit = partial(shared.fit, criterion="churn")


@pytest.fixture(scope="module")
def network():
    return hmtm.simulate("split").network


def draws_of(result):
    return {k: fitted.draws.acceptance.shape for k, fitted in result.items()}


@pytest.mark.slow
def test_losers_are_brief_unless_asked_for(network, tmp_path):
    brief, full = fit(network), fit(network, breaks=range(4), draws=300)
    assert draws_of(brief) == {0: (4, 100), 1: (4, 1000), 2: (4, 100), 3: (4, 100)}
    assert set(draws_of(full).values()) == {(4, 300)}
    assert not brief.warnings
    for column, tolerance in (("log_marginal", 3), ("log_likelihood", 6)):
        np.testing.assert_allclose(brief.compare()[column], full.compare()[column], atol=tolerance)
    brief.save(tmp_path / "result.nc")
    assert draws_of(hmtm.load(tmp_path / "result.nc")) == draws_of(brief)


def test_a_crowded_run_ends_once_it_has_converged_and_no_sooner(network, monkeypatch, tmp_path):
    monkeypatch.setattr(settings, "CROWD", 30)
    whole, early = fit(network, draws=1000, thin=1), fit(network, thin=1)
    kept = early.settings.draws
    assert draws_of(whole)[1] == (4, 1000) and draws_of(early)[1] == (4, kept) and kept < 1000
    r_hat, ess = convergence.worst(early.best.diagnostics())
    assert r_hat <= 1.01 and ess >= 400 and not early.warnings and set(early) == {0, 1, 2, 3}
    assert any(f"60 + {kept} sweeps" in note for note in early.notes)
    assert (early.best.fitted() - whole.best.fitted()).std() < 0.01  # each is a mean of 100 draws
    early.save(tmp_path / "result.nc")
    assert not hmtm.load(tmp_path / "result.nc").warnings
    monkeypatch.setattr(convergence, "AIMED_ESS", 10_000)
    assert draws_of(fit(network, thin=1))[1] == (4, 1000)


def test_few_calls_bring_back_little_besides_the_draws(network, monkeypatch):
    get, sizes = jax.device_get, []

    def counted(arrays):
        sizes.append(sum(x.nbytes for x in jax.tree.leaves(arrays)))
        return get(arrays)

    monkeypatch.setattr(jax, "device_get", counted)
    result = fit(network)
    kept = sum(4 * x.size for each in result.values() for x in asdict(each.draws).values() if x is not None)
    assert 10 < len(sizes) < 60
    assert kept < sum(sizes) < 4 * kept


def test_ctrl_c_leaves_out_the_losers(network, monkeypatch):
    step = Engine.step

    def interrupted(self, progress):
        if self.store.count(progress.sweeps) >= 200:
            raise KeyboardInterrupt
        return step(self, progress)

    monkeypatch.setattr(Engine, "step", interrupted)
    result = fit(network)
    assert draws_of(result) == {1: (4, 200)} and result.settings.breaks == (1,)
    assert mentions(result, "interrupted after 200 of 1000")
    assert result.best.break_index == [20] and "1 break" in result.summary()


def test_draws_do_not_depend_on_where_a_call_ends(network, monkeypatch):
    """Calls of seven sweeps end inside a scan, and inside the sweeps that lead up to a draw."""
    options, step = {"warmup": 23, "draws": 11, "thin": 3}, Engine.step
    assert 7 % chains.STRETCH
    whole = fit(network, **options)
    monkeypatch.setattr(Engine, "step", lambda self, progress: step(self, progress, progress.sweeps + 7))
    for k, cut in fit(network, **options).items():
        np.testing.assert_equal(asdict(cut.draws), asdict(whole[k].draws))


def test_many_regimes_are_projected_on_their_own_layers_alike(network):
    regimes, rng = FEW_REGIMES + 2, np.random.default_rng(0)
    positions = np.linalg.qr(rng.normal(size=(regimes, 30, 2)))[0].mT
    state, target = make_state(positions, range(4, 40, 4), 40), make_target(network.values, regimes - 1)

    @jax.jit
    def both(state):
        noise = draw_noise(jax.random.key(0), state)
        return [turns.turn_positions(noise, state, target, own_layers=own) for own in (False, True)]

    (moved, projection), (own_moved, own_projection) = both(state)
    member = np.asarray(membership(state))
    assert not np.allclose(moved.positions, state.positions)
    np.testing.assert_allclose(own_moved.positions, moved.positions, atol=1e-5)
    np.testing.assert_allclose(own_projection.linear.mT[member], projection.linear.mT[member], atol=1e-5)
