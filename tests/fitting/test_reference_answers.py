"""Mode weights and marginal likelihoods against independent references."""

import numpy as np
import pytest

from hmtm_jax.evidence import survey
from tests.fitting.shared import TINY, fit, reference_problem, variation


def check(result, problem, tolerance=0.05):
    k = problem["multimodal_n_breaks"]
    assert (
        variation(result[k].break_probability, problem["models"][str(k)]["break_probability"], k) < tolerance
    )
    for n, row in result.compare().iterrows():
        expected = problem["models"][str(n)]
        error = np.hypot(row["log_marginal_error"], expected["log_marginal_error"])
        assert abs(row["log_marginal"] - expected["log_marginal"]) < min(1, 4 * error)


@pytest.mark.parametrize("name", ["rank-two", "student-t", "masked"])
def test_separated_modes_get_their_weights(name):
    layers, problem = reference_problem(name)
    check(fit(layers, rank=problem["rank"], error=problem["error"], **TINY), problem)


def test_exact_jumps_alone_leave_a_shared_bad_start():
    layers, problem = reference_problem("rank-two")
    check(fit(layers, warmup=0, start_breaks=[[2], [2, 4]], **TINY), problem)


def test_a_misleading_atlas_costs_no_correctness(monkeypatch):
    tune = survey.Survey._tune

    def mislead(self, atlas):
        atlas, plan = tune(self, atlas)
        atlas.score[:] += 1.2 * (atlas.charts.bounds[:, 1] < 6)  # early breaks are proposed too often
        return atlas, plan

    monkeypatch.setattr(survey.Survey, "_tune", mislead)
    layers, problem = reference_problem("rank-two")
    check(fit(layers, **TINY), problem)
