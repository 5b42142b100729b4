"""Mode weights and marginal likelihoods against independent references."""

import numpy as np
import pytest

import hmtm_jax as hmtm
from hmtm_jax.run import searched
from hmtm_jax.run.jump import Jumper
from tests.fitting.shared import SHORT, TINY, fit, mentions, reference_problem, variation


def check(result, problem):
    # In "rank-two" a chain can linger at one date, where the effective size is then about 100.
    k, tolerance = (
        problem["multimodal_n_breaks"],
        0.09 if problem == reference_problem("rank-two")[1] else 0.05,
    )
    assert (
        variation(result[k].break_probability, problem["models"][str(k)]["break_probability"], k) < tolerance
    )
    for n, row in result.compare().iterrows():
        expected = problem["models"][str(n)]
        error = np.hypot(row["log_marginal_error"], expected["log_marginal_error"])
        assert abs(row["log_marginal"] - expected["log_marginal"]) < min(1, 4 * error)


@pytest.mark.parametrize("name", ["rank-two", "student-t", "masked"])
@pytest.mark.slow
def test_separated_modes_get_their_weights(name):
    layers, problem = reference_problem(name)
    check(fit(layers, rank=problem["rank"], error=problem["error"], **TINY), problem)


@pytest.mark.slow
def test_exact_jumps_alone_leave_a_shared_bad_start():
    layers, problem = reference_problem("rank-two")
    check(fit(layers, warmup=0, start_breaks=[[2], [2, 4]], **TINY), problem)


@pytest.mark.slow
def test_a_misleading_table_costs_the_jumps_no_correctness(monkeypatch):
    begin = Jumper.__init__

    def mislead(self, table, *rest):
        table.entries.log_evidence[:] += 1.2 * (table.entries.chart.bounds[:, 1] < 6)  # too many early breaks
        begin(self, table, *rest)

    monkeypatch.setattr(Jumper, "__init__", mislead)
    layers, problem = reference_problem("rank-two")
    check(fit(layers, **TINY), problem)


@pytest.mark.slow
def test_a_miss_by_the_search_is_seen_and_moves_no_chain_downhill(monkeypatch):
    """Of two changes, one break belongs at the later. The search is shown only dates near the earlier."""
    groups = [np.arange(30) // 15, np.arange(30) % 2, np.arange(30) // 5 % 2]
    values = hmtm.simulate(groups=groups, breaks=[8, 24], n_layers=40).network.values
    options = SHORT | {"breaks": 1, "rank": 1}
    sound = fit(values, **options)
    assert sound.best.break_index == [24]
    assert not mentions(sound, "independent searches")

    monkeypatch.setattr(searched, "search", lambda fits, _: fits.settle([(0, 8), (8, 40)]))
    missed = fit(values, start_breaks=[[8], [8], [24], [8]], **options)
    assert (missed.best.draws.breaks[2] == 24).mean() > 0.9
    assert missed.best.log_marginal == pytest.approx(sound.best.log_marginal, abs=1)
    assert mentions(missed, "independent searches")
