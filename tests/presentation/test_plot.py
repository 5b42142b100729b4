import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import hmtm_jax as hmtm
from hmtm_jax import plot
from hmtm_jax.results.checks.predictive import predictive_check
from tests.presentation.layout import drawn_texts, layout_faults
from tests.presentation.synthetic import synthetic


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def example(n_nodes, rank, breaks):
    values = hmtm.simulate("split", n_nodes=n_nodes, n_layers=16, within=0.8).network.values
    nodes = [f"Kingdom of {'Upper ' * (i % 4)}{i}" for i in range(n_nodes)]
    network = hmtm.Network(values, nodes, pd.date_range("2009-10-01 08:30", periods=16, freq="30min"))
    return synthetic(network, breaks, rank=rank)


@pytest.fixture(scope="module", params=[(7, 3, [2, 8, 12]), (30, 1, [])], ids=["small", "no break"])
def result(request):
    return example(*request.param)


def figure_of(axes):
    return np.ravel(axes)[0].figure


@pytest.mark.parametrize("name", plot.__all__)
def test_no_label_collides_or_is_cut_off(result, name):
    assert layout_faults(figure_of(getattr(plot, name)(result))) == []


def test_a_crowd_of_nodes_is_named_in_part():
    figure = figure_of(plot.positions(example(120, 2, [8])))
    assert layout_faults(figure) == []
    assert 4 < sum(text.startswith("Kingdom") for text, _ in drawn_texts(figure)) < 120


def test_square_panels_leave_room_for_their_titles():
    result = synthetic(hmtm.simulate(n_nodes=7, n_layers=12).network, [6])
    assert layout_faults(figure_of(plot.matrices(result))) == []


def test_the_layout_check_sees_faults():
    figure = plt.figure()
    for x in (0.5, 0.51, 0.99):
        figure.text(x, 0.5, "a label")
    assert len(layout_faults(figure)) == 2


def test_given_axes_are_used_and_returned(planted):
    result = planted[1]
    counts = dict.fromkeys(["timeline", "rules", "movement", "flows"], 1)
    counts |= {"comparison": 4, "predictive": 3, "layers": 6}
    for name in set(plot.__all__) - {"coefficients"}:  # this fit has none
        figure, axes = plt.subplots(1, counts.get(name, 2))
        assert list(np.ravel(getattr(plot, name)(result, ax=axes))) == list(np.ravel(axes))
        assert all(ax.has_data() for ax in np.ravel(axes)) and plt.get_fignums() == [figure.number]
        plt.close(figure)


def test_the_timeline_shows_the_break_probabilities(planted):
    fit = planted[1][2]
    bars = {round(bar.get_center()[0]): bar.get_height() for bar in plot.timeline(fit).containers[0]}
    assert bars == {t: p for t, p in enumerate(fit.break_probability) if p}


def test_regimes_face_the_same_way(planted):
    """The group that does not change stays on its side of the picture."""
    panels = plot.positions(planted[1], labels=False)
    group = planted[1].best.groups().labels[0, 25]
    before, after = (panel.collections[1 + group].get_offsets().mean(0) for panel in panels)
    assert before @ after / np.linalg.norm(before) / np.linalg.norm(after) > 0.95


def test_options(planted):
    result = planted[1]
    names = [text.get_text() for text in plot.positions(result, labels=[3, 25], raw=True)[0].texts]
    assert names == ["3", "25"]
    together = plot.matrices(result, values="together")[1].images[0].get_array()
    np.testing.assert_allclose(together, np.kron(np.eye(3), np.ones((10, 10))), atol=0.1)
    assert plot.matrices(result, values="residual")[0].images[0].norm.vmin < 0
    (panel,) = plot.layers(result.network, times=[7], kind="matrix")
    assert panel.get_title() == "7" and panel.images[0].get_array().sum() == result.network.values[7].sum()


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("positions", {"dimensions": (0, 9)}, "dimensions"),
        ("positions", {"labels": ["nobody"]}, "no node"),
        ("positions", {"ax": []}, "2 panel"),
        ("matrices", {"values": "raw"}, "values"),
        ("layers", {"times": [99]}, "times"),
        ("comparison", {"criteria": "aic"}, "criteria"),
        ("rules", {"level": 2}, "level"),
        ("movement", {"top": 0}, "top"),
    ],
)
def test_bad_options_are_named(planted, name, options, message):
    with pytest.raises(hmtm.InputError, match=message):
        getattr(plot, name)(planted[1], **options)


def test_the_predictive_check_passes_a_right_model_and_fails_persistent_ties(planted):
    def outside(fit):
        check = predictive_check(fit.draws, fit.stack)
        lower, upper = np.quantile(check.replicated, [0.05, 0.95], axis=0)
        return ((check.observed < lower) | (check.observed > upper)).mean(1)

    assert (outside(planted[1].best) < 0.3).all()
    assert outside(synthetic(hmtm.simulate("constant", persistence=0.8).network, []).best)[2] > 0.9
