"""Figures, tables and reports of thousands of nodes, from results made without sampling."""

import csv
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from hmtm_jax import plot
from hmtm_jax.plot.blocks import block_means
from hmtm_jax.report.sheets import LONGEST_CELL, SHEETS, write_csv
from hmtm_jax.results.checks.predictive import residual_check
from hmtm_jax.results.structure.space import mean_layer
from hmtm_jax.stacks import DenseStack, SparseStack
from tests.presentation.layout import drawn_texts, layout_faults
from tests.presentation.synthetic import large_result, synthetic

LENGTH = 4  # layers of a regime
# Prints the bytes by which a report raises the peak of a fresh process.
MEASURED = """
import pathlib, sys, hmtm_jax, hmtm_jax.report.page
def peak(): return 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
folder = pathlib.Path(sys.argv[1])
result, before = hmtm_jax.load(folder), peak()
hmtm_jax.report.folder.rebuild(result, folder)
print(peak() - before)
"""


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def ties(groups, kind="undirected", degree=16, absent=False):
    """A network with hubs whose regimes have these groups. A node of group -1 has no tie."""
    rng, size, found = np.random.default_rng(0), len(groups[0]), []
    activity = np.minimum(rng.pareto(1.5, size) + 1, 20)
    for t, own in enumerate(np.repeat(groups, LENGTH, 0)):
        for members in [own >= 0, *(own == group for group in np.unique(own[own >= 0]).repeat(3))]:
            weights = activity * members / max(activity @ members, 1)
            if count := members.sum() * degree // 8:
                found.append(np.c_[np.full(count, t), rng.choice(size, (count, 2), p=weights)])
    time, row, column = np.concatenate(found).T
    two_mode, shape = kind == "two-mode", (LENGTH * len(groups), size, size + 7 * (kind == "two-mode"))
    kept = (row != column) | two_mode
    listed = time[kept], row[kept], column[kept], np.ones(kept.sum(), np.float32)
    stack = SparseStack.of(shape, *listed, symmetric=kind == "undirected", two_mode=two_mode)
    if absent:
        present = rng.random((shape[0], size + shape[2] * two_mode)) > 0.1
        present[:LENGTH, :20] = False
        stack = stack.given(present)
    return hmtm.Network(stack, [f"node {i}" for i in range(size)])


def moving(size):
    """Three groups. Then a twentieth of the nodes moves on, and the last third falls silent."""
    before = np.arange(size) % 3
    after = np.where(np.arange(size) < size // 20, (before + 1) % 3, before)
    after[-size // 3 :] = -1
    return np.array([before, after])


def figure_of(axes):
    return np.ravel(axes)[0].figure


@pytest.fixture(scope="module")
def result():
    return large_result(ties(moving(1200)), [LENGTH], rank=2)


@pytest.fixture(scope="module", params=["undirected", "directed", "two-mode"])
def with_gaps(request):
    """With absent nodes, and a regime with no tie at all."""
    groups = [*moving(1000), np.full(1000, -1)]
    return large_result(ties(groups, request.param, absent=True), [LENGTH, 2 * LENGTH], rank=2)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak of memory from /proc")
def test_the_report_of_20000_nodes_is_small_and_nothing_in_it_is_quadratic(tmp_path):
    size = 20_000
    halves = np.arange(size) % 2
    groups = [halves, np.where(halves, 1, 2 * (np.arange(size) % 4 > 0))]
    result = large_result(ties(groups), [LENGTH], rank=2, ranks=[1, 2])
    result.save(tmp_path / "result.nc")
    run = subprocess.run(
        [sys.executable, "-c", MEASURED, tmp_path], capture_output=True, text=True, check=True
    )
    assert int(run.stdout) < size**2, "less than a byte for each pair"
    html = (tmp_path / "report.html").read_text("utf-8")
    assert len(html) < 2e6 and html.count("node ") < 200
    assert re.search(r"split into groups \d \([\d,]+ nodes\) and \d \([\d,]+ nodes\)", html)
    for text in (repr(result.best.groups()), repr(result.best.changes()), result._repr_html_()):
        assert len(text) < 5000
    assert len(pd.read_csv(tmp_path / "groups.csv")) == 2 * size
    assert "more (see groups.csv)" in pd.read_csv(tmp_path / "group_changes.csv")["nodes"][0]
    for name in SHEETS:
        with (tmp_path / name).open(encoding="utf-8-sig", newline="") as file:
            assert max(len(cell) for row in csv.reader(file) for cell in row) <= LONGEST_CELL


def test_no_cell_is_longer_than_a_spreadsheet_holds(tmp_path):
    cells = ["😀" * 20_000, "=" * 40_000, ["x" * 40_000, "y"], [list(range(9000))] * 12, "x" * 30_000]
    write_csv(pd.DataFrame({"cell": cells}), tmp_path / "long.csv", False)
    written = pd.read_csv(tmp_path / "long.csv")["cell"].tolist()
    assert max(len(cell.encode("utf-16-le")) for cell in written) <= 2 * LONGEST_CELL
    assert written[1].startswith("'=") and written[3].count("more") == 12 and written[4] == cells[4]


def test_nodes_without_a_tie_have_no_group_and_no_movement(result):
    fit, truth = result.best, moving(1200)
    labels, nodes = fit.groups().labels, fit.changes().nodes["node"].str[5:].astype(int)
    assert fit.groups().n_groups == [3, 3] and (labels == truth).mean() > 0.98
    assert (labels[1, 800:] == -1).all() and nodes.max() < 800 and (nodes[:60] < 60).mean() > 0.9
    assert fit.regimes()[["n_nodes", "n_idle"]].to_numpy().tolist() == [[1200, 0], [1200, 400]]
    assert fit.changes().nodes["probability"].round(2).is_monotonic_decreasing
    assert "1,200 before, 800 after" in fit.changes().summary()


def test_a_small_network_keeps_its_nodes_without_a_tie():
    fit = large_result(ties(moving(90)), [LENGTH], rank=2).best
    assert fit.groups().labels.min() == 0 and "n_idle" not in fit.regimes()
    assert plot.matrices(fit)[0].images[0].get_array().shape == (90, 90)


@pytest.mark.parametrize("name", plot.__all__)
def test_every_figure_is_readable(with_gaps, name, monkeypatch):
    monkeypatch.setattr(SparseStack, "dense", None)
    figure = figure_of(getattr(plot, name)(with_gaps))
    assert layout_faults(figure) == []
    assert all(len(marks.get_offsets()) <= 100 for ax in figure.axes for marks in ax.collections)


def test_a_regime_without_ties_is_reported_as_such(with_gaps, tmp_path):
    assert with_gaps.best.groups().n_groups[2] == 0
    assert "All ties stopped." in with_gaps.report(tmp_path).read_text("utf-8")
    for values in ("corrected", "fitted", "residual", "together"):
        assert plot.matrices(with_gaps, values=values)[0].images


def test_the_form_follows_the_size_and_not_the_storage(result):
    dense = large_result(hmtm.read(result.network, sparse=False), [LENGTH], rank=2)
    shown = [plot.matrices(one)[1].images[0].get_array() for one in (result, dense)]
    assert shown[0].shape == (3, 3) and plot.positions(dense)[0].images
    np.testing.assert_allclose(*shown, rtol=0.05)


@pytest.mark.parametrize("kind", ["undirected", "directed", "two-mode"])
def test_block_means_are_those_of_the_observed_cells(kind):
    stack, rng = ties(moving(60), kind, absent=True).stack, np.random.default_rng(0)
    groups = [rng.integers(-1, 3, size) for size in stack.shape[1:]]
    scales = [rng.random(size) for size in stack.shape[1:]]
    cells = np.where(np.eye(*stack.shape[1:]) > stack.two_mode, np.nan, stack.dense() * np.outer(*scales))
    expected = [
        [np.nanmean(cells[:, groups[0] == g][..., groups[1] == h]) for h in range(3)] for g in range(3)
    ]
    for form in (stack, DenseStack(stack.dense(), stack.symmetric, stack.two_mode)):
        np.testing.assert_allclose(block_means(form, groups, scales), expected, rtol=1e-5)


def test_fitted_ties_between_groups_are_in_the_units_of_the_data(result):
    fit = result.best
    own, mean = fit.groups().labels[0] == 0, mean_layer(fit.fitted()[:LENGTH])
    shown = plot.matrices(fit, values="fitted")[0].images[0].get_array()
    assert shown[0, 0] == pytest.approx(1000 * mean[np.ix_(own, own)].mean(), rel=0.05)


def test_named_nodes_and_single_axes(result):
    for options in ({}, {"dimensions": [0]}, {"raw": True}):
        panels = plot.positions(result, labels=["node 3", "node 1100"], **options)
        assert [len(panel.texts) for panel in panels] == [2, 1]
    with pytest.raises(hmtm.InputError, match="no node"):
        plot.graphs(result, labels=["nobody"])
    assert "100 busiest" in plot.layers(result.network, times=[0], kind="matrix")[0].get_title()


def test_the_flows_are_as_wide_as_the_groups(result):
    heights = [bar.get_height() * 1200 for bar in plot.flows(result).patches]
    labels = result.best.groups().labels
    assert heights == pytest.approx([*np.bincount(labels[0]), *np.bincount(labels[1, :800]), 400])


@pytest.mark.parametrize(("persistence", "likeness"), [(0, 0), (0.6, 0.6)])
def test_the_check_of_all_pairs_sees_persistent_ties(persistence, likeness):
    options = {"n_nodes": 1000, "n_layers": 12, "sparse": True, "degree": 20, "persistence": persistence}
    fit = large_result(hmtm.simulate("constant", **options).network, [], rank=1).best
    check = residual_check(fit.segmented.draws, fit.segmented.residuals(), np.ones(12, bool))
    np.testing.assert_allclose(check.observed[0], check.replicated[:, 0].mean(0), rtol=0.05)
    np.testing.assert_allclose(check.observed[1, 1:], likeness, atol=0.05)


def test_one_fit_is_not_compared_with_itself(result):
    texts = [text for text, _ in drawn_texts(figure_of(plot.comparison(result, criteria=["waic", "dic"])))]
    assert "Not worked out" in texts and not any("better" in text for text in texts)


def test_uneven_degrees_are_drawn_as_directions():
    result = synthetic(hmtm.read(ties(moving(60)), sparse=False), [LENGTH])
    groups = [marks.get_offsets() for marks in plot.positions(result)[0].collections[1:]]
    assert len(groups) == 3 and max(own.std(0).max() for own in groups) < 0.2 * np.vstack(groups).std()
