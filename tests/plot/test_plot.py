import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.inference.selection import ClusterSelection, Selection
from npica_jax.plot import by_cluster, by_source, curves

from ..common import KEY

FRAME = pd.DataFrame(npica.simulate(0, 200, 2, 2).X + 1e9, columns=["east", "north"])


@pytest.fixture(scope="module")
def model():
    yield NPICAMixture(2, n_init=1, random_state=0).fit(FRAME)
    plt.close("all")


def test_clusters(model):
    ax = plt.subplots()[1]
    assert by_cluster.clusters(model, FRAME, columns=["north", "east"], ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("north", "east")
    first, _, contours = ax.collections
    np.testing.assert_array_equal(
        first.get_offsets(), FRAME.to_numpy()[model.predict(FRAME) == 0, ::-1]
    )
    assert len(contours.levels) == 3


@pytest.mark.parametrize("m,own_axes", [(2, False), (7, False), (7, True), (40, False)])
def test_the_legend_hides_no_rows_and_lies_within_the_figure(m, own_axes):
    means = 6 * np.column_stack([np.arange(m) % 3, np.arange(m) // 3])
    state = npica.from_parameters(np.full(m, 1 / m), means, [np.eye(2)] * m, "uniform")
    given = plt.subplots(layout="constrained")[1] if own_axes else None
    ax = by_cluster.clusters(state, means + 0.5, ax=given)
    ax.figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert not legend.overlaps(ax.bbox)
    assert all(ax.figure.bbox.contains(*corner) for corner in legend.corners())
    assert ax.bbox.width > 4 * ax.figure.dpi
    plt.close(ax.figure)


def test_sources_and_marginals(model):
    assert [ax.get_title() for ax in by_source.sources(model, FRAME)] == [
        "component 0",
        "component 1",
    ]
    axes = by_source.marginals(model.result_, FRAME - model.offset_)
    assert axes.shape == (2, 2)
    for ax in axes.flat:
        assert sum(bar.get_width() * bar.get_height() for bar in ax.patches) == pytest.approx(
            1, abs=0.02
        )
        assert np.trapezoid(*ax.lines[0].get_data()[::-1]) == pytest.approx(1, abs=0.05)


def test_objective_scores_and_basis(model):
    np.testing.assert_array_equal(
        curves.objective(model).lines[0].get_ydata(), model.result_.history[: model.n_iter_]
    )
    found = Selection(2, (3, 1, 2), np.array([-np.inf, -2, -1]), np.zeros(3), model.result_)
    assert curves.scores(found).lines[0].get_xydata().tolist() == [[1, -2], [2, -1]]
    assert curves.scores(found).get_ylabel().startswith("held-out log density")
    assert curves.scores(ClusterSelection(*found)).get_ylabel().startswith("cluster score")
    sheet = by_source.basis(model, 1, shape=(2, 1)).images[0].get_array()
    assert (sheet.shape, sheet.min(), sheet.max()) == ((2, 3), 0, 1)


@pytest.mark.slow
def test_reports_show_what_parts_the_clusters():
    rng, labels = np.random.default_rng(0), np.arange(256) % 2
    X = rng.normal(size=(256, 8)) + np.outer(labels, [0, 0, 0, 0, 0, 0, 4, 6])
    X[:, 0] *= 100
    X[:, 3] *= 1 + 3 * labels
    state = npica.init_from(X, np.eye(2)[labels], npica.Config.paper(ica="none", grid_size=256))
    printed = str(npica.summary(state))
    assert re.findall(r"x\d", printed)[:2] == ["x7", "x6"]
    first, second = (
        np.asarray(each.get_offsets()) for each in by_cluster.clusters(state, X).collections
    )
    assert abs(first - second.mean(0))[:, 0].mean() == pytest.approx(52**0.5, rel=0.15)
    assert second[:, 1].std() / first[:, 1].std() == pytest.approx(4, rel=0.25)


def test_directions_name_their_columns_and_chance_is_cautioned():
    rng, labels = np.random.default_rng(0), np.arange(300) % 2
    noise = pd.DataFrame(rng.normal(size=(300, 3)) * [1, 1e-3, 1e3], columns=["Na", "K", "Mg"])
    apart = noise.assign(K=noise.K + 0.01 * labels)
    clear, cut = (by_cluster.clusters(npica.fit(KEY, frame, 2), frame) for frame in (apart, noise))
    points = np.vstack([each.get_offsets() for each in clear.collections])
    upper = np.asarray(npica.predict(npica.fit(KEY, apart, 2).state, apart))[1] == 0
    sign = "+" if (points[0, 0] > 0) == upper else "-"
    assert clear.get_xlabel() == f"direction 1: {sign}K"
    assert (len(clear.texts), "may be chance" in cut.texts[0].get_text()) == (0, True)


def test_sources_are_labelled_with_their_share_and_their_columns():
    truth = npica.from_parameters([1], [[0, 0]], [[[3, 0], [0, -1]]], "uniform")
    X = np.asarray(npica.sample(KEY, truth, 200)[0])
    named = pd.DataFrame(X, columns=["Na", "K"])
    expected = ["source 0: 90% of variance\n+Na", "source 1: 10% of variance\n-K"]
    (ax,) = by_source.sources(truth, named)
    assert [ax.get_xlabel(), ax.get_ylabel()] == expected
    assert [ax.get_xlabel() for ax in by_source.marginals(truth, named)[0]] == expected
    assert by_source.sources(truth, X)[0].get_xlabel() == "source 0: 90% of variance"


def test_columns_shows_each_clusters_quartiles_in_the_users_units(model):
    axes = by_cluster.columns(model, FRAME)
    assert [ax.get_ylabel() for ax in axes] == ["east", "north"]
    own = FRAME.north[model.labels_ == 0]
    box, whisker, _, median = (line.get_ydata() for line in axes[1].lines[:4])
    np.testing.assert_allclose(
        [min(box), median[0], max(box)], own.quantile([0.25, 0.5, 0.75]), 1e-13
    )
    assert own.min() < min(whisker) < min(box)
    X = np.exp(FRAME - 1e9)
    (ax,) = by_cluster.columns(npica.fit(KEY, X, 2), X, ["east"], ax=plt.subplots()[1])
    assert (ax.get_yscale(), axes[0].get_yscale()) == ("log", "linear")


def test_names_stay_text(model):
    names = ["cost_$_per_$", "_$b$"]
    frame = (FRAME - model.offset_).set_axis(names, axis=1)
    state = npica.init_from(frame, model.predict_proba(FRAME))
    points, line = (
        by_cluster.clusters(state, frame.to_numpy()),
        curves.objective(model, label=names[0]),
    )
    curves.objective(model, label=names[1], ax=line)
    for ax in (points, line):
        ax.figure.draw_without_rendering()
    texts = points.xaxis.label, points.yaxis.label, *line.get_legend().get_texts()
    assert [(t.get_text(), t.get_parse_math()) for t in texts] == [(n, False) for n in names * 2]


def test_a_legend_leaves_out_the_users_unlabelled_lines(model):
    ax = plt.subplots()[1]
    ax.errorbar([1, 2], [4, 4], [0.1, 0.1], capsize=2, label="bars")
    ax.plot([1, 2], [3, 3], label="_hidden")
    curves.objective(model, ax=ax)
    curves.objective(model, label="fit", ax=ax)
    assert sorted(text.get_text() for text in ax.get_legend().get_texts()) == ["bars", "fit"]


def test_refusals(model):
    for draw, message in [
        (lambda: by_cluster.clusters(model, FRAME, columns=["east", "up"]), "no column 'up'"),
        (lambda: by_cluster.columns(model, FRAME, [2]), "An integer is a position"),
        (lambda: by_cluster.clusters(model, FRAME[["north", "east"]]), "was fitted to"),
        (lambda: by_cluster.columns(model, FRAME, "east"), "a list of one column or more"),
        (lambda: by_cluster.clusters(NPICAMixture(), FRAME), "fitted NPICAMixture"),
        (lambda: by_source.sources(model, FRAME, ax=plt.subplots()[1]), "1 x 2 axes"),
        (lambda: curves.objective(model.state_), "no history"),
        (lambda: by_source.basis(model), "shape="),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()
