"""Large fits at a high rank, on a hub, and with several optima."""

import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from hmtm_jax.results.checks.convergence import has_converged, worst
from hmtm_jax.run import chains, length, problem, sampling
from tests.fitting.shared import fit

NODES = 1200
ONE_COLUMN = {"criterion": "churn", "breaks": 0, "rank": 1, "correction": "none", "warmup": 50}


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


def among_noise(ties):
    """These ties among the first 41 of 3,000 nodes. Those of the others fall at random, in 40 layers."""
    noise = np.random.default_rng(0).integers([0, 41, 41], [40, 3000, 3000], (16_000, 3))
    table = pd.DataFrame(np.vstack([noise, ties]), columns=["time", "source", "target"])
    return hmtm.read(table, directed="sum", sparse=True)


@pytest.mark.slow
def test_a_fit_whose_column_sits_on_a_hub_converges():
    star = [(t, 0, partner) for t in range(40) for partner in range(1, 41)]
    best = fit(among_noise(star), draws=200, **ONE_COLUMN).best
    assert (np.abs(best.draws.positions).max(3) > 0.8).all()
    assert has_converged(*worst(best.diagnostics()))


@pytest.mark.slow
@pytest.mark.parametrize(("busy", "rank"), [([7], 1), (range(40), 2)], ids=["burst", "lasting"])
def test_no_dimension_fits_one_layer(busy, rank):
    """Without a correction, one dimension is the mean of the random ties."""
    clique = [(t, i, j) for t in busy for i in range(40) for j in range(i)]
    best = fit(among_noise(clique), draws=20, **ONE_COLUMN | {"rank": "auto"}).best
    assert np.count_nonzero(best.draws.rule_variance[0, 0]) == rank
