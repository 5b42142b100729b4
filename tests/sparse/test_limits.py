"""Large fits at a high rank, on a hub, and with several optima."""

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from hmtm_jax.results.checks.convergence import has_converged, worst
from hmtm_jax.run import chains, given, length, problem, sampling
from tests.fitting.shared import fit

NODES = 1200


class Stopped(Exception):
    pass


@pytest.fixture(scope="module")
def nine_groups():
    options = {"within": 0.9, "between": 0.01, "degree": 12, "n_layers": 12, "sparse": True}
    return hmtm.simulate(groups=[np.arange(NODES) % 9], **options).network


def planned(monkeypatch, network, **options):
    """The engine of a default fit, before it runs or compiles."""

    def stop(engines, *_):
        raise Stopped(engines[0])

    monkeypatch.setattr(sampling, "run_all", stop)
    monkeypatch.setattr("hmtm_jax.devices.program._start", lambda *_: None)
    with pytest.raises(Stopped) as stopped:
        fit(network, criterion="churn", **options)
    return stopped.value.args[0]


def test_a_high_rank_takes_no_more_memory_than_the_usual_one(monkeypatch, nine_groups):
    monkeypatch.setattr(length, "KEPT", 600 * NODES)
    monkeypatch.setattr(chains, "CALL_BYTES", 2_000_000)
    usual, high = (planned(monkeypatch, nine_groups, rank=rank) for rank in (3, "auto"))
    assert high.problem.rank >= 8 and usual.settings.draws == 600
    kept, more = (engine.store.arrays[0]["positions"] for engine in (usual, high))
    assert 0.9 * kept.nbytes < more.nbytes <= kept.nbytes
    assert 1_000_000 < more[:, : high.sweeper.shape.capacity].nbytes <= 2_000_000
    assert planned(monkeypatch, nine_groups, rank="auto", draws=700).settings.draws == 700


def test_draws_that_outgrow_the_memory_at_the_rank_found_are_refused(monkeypatch, nine_groups):
    monkeypatch.setattr(problem, "memory_limit", lambda: 1.2e8)
    assert planned(monkeypatch, nine_groups, rank=2, draws=1000).settings.draws == 1000
    with pytest.raises(hmtm.InputError, match=r"GB for draws.*a rank below"):
        fit(nine_groups, criterion="churn", rank="auto", draws=1000)


@pytest.mark.slow
def test_a_fit_whose_column_sits_on_a_hub_converges():
    """Node 0 keeps its 40 partners, and the other ties fall at random."""
    rng, layers, nodes = np.random.default_rng(0), 40, 3000
    noise = rng.integers([0, 41, 41], [layers, nodes, nodes], (layers * 400, 3))
    star = [(t, 0, partner) for t in range(layers) for partner in range(1, 41)]
    ties = pd.DataFrame(np.vstack([noise, star]), columns=["time", "source", "target"])
    network = hmtm.read(ties, directed="sum", sparse=True)
    best = fit(network, criterion="churn", breaks=0, rank=1, correction="none", warmup=50, draws=200).best
    assert (np.abs(best.draws.positions).max(3) > 0.8).all()
    assert has_converged(*worst(best.diagnostics()))


@pytest.mark.slow
def test_no_chain_starts_at_a_mode_that_holds_no_probability(monkeypatch):
    """The second search is made to stay in noise."""
    settle = given.Fits.settle
    searches = []

    def astray(fits, segments):
        searches.extend([fits] * (not any(fits is known for known in searches)))
        if fits is searches[0]:
            return settle(fits, segments)
        fits.fit([(segment, "random") for segment in segments], 1)

    monkeypatch.setattr(given.Fits, "settle", astray)
    network = hmtm.simulate("split").network
    result = fit(network, criterion="churn", breaks=1, warmup=0, draws=4, thin=1, evidence=False)
    first = result.best.draws.log_likelihood[:, 0].sum(1)
    assert np.ptp(first) < 50 < 500 < result.best.evidence.search_gap
    assert any("different positions" in warning for warning in result.warnings)
