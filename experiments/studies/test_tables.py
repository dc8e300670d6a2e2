"""The default on real tables, and on small or wide clusters."""

import numpy as np
import pytest
from sklearn.datasets import load_wine

import npica_jax as npica
from experiments.paper import tone
from tests.algorithm.test_labels import BRIEF, known
from tests.common import IRIS, KEY, PRESETS, SPECIES
from tests.default.test_update import cluster, mistakes


@pytest.fixture(scope="module")
def clean():
    return cluster(IRIS, 3)


def test_wine_on_all_columns():
    X, labels = load_wine(return_X_y=True)
    assert mistakes(labels, cluster(X, 3)) <= 2  # 0 or 1, over twelve keys


def test_tone_lines():
    X = tone.load()
    _, _, flat, _, steep = tone.table(npica.fit(KEY, X, 2).state, X)
    assert abs(flat) < 0.15
    assert abs(steep - 1) < 0.15


def test_duplicate_rows(clean):
    assert mistakes(clean, cluster(np.tile(IRIS, (2, 1)), 3)[:150]) <= 3


@pytest.mark.parametrize("small,apart", [(6, 5), (6, 100), (10, 3)], ids=["few", "far", "95:5"])
def test_a_small_cluster(small, apart):
    labels = (np.arange(200) < small).astype(int)
    X = np.random.default_rng(small).normal(size=(200, 10)) + apart * labels[:, None]
    assert mistakes(labels, cluster(X, 2)) == 0


@pytest.mark.parametrize("r", [26, 50])
def test_about_as_many_columns_as_rows(r):
    labels = np.arange(30) % 2
    X = np.random.default_rng(0).normal(size=(30, r)) + 4 * labels[:, None]
    assert mistakes(labels, cluster(X, 2, npica.Config(n_sources=r))) == 0


@pytest.mark.parametrize(
    "X",
    [
        pytest.param(np.column_stack([np.full(150, 7.3), IRIS]), id="constant"),
        pytest.param(np.column_stack([IRIS, IRIS[:, 1]]), id="copy"),
        pytest.param(np.column_stack([IRIS, IRIS.sum(1)]), id="sum"),
        pytest.param(np.column_stack([IRIS[:, 0] + IRIS[:, 2], IRIS]), id="sum first"),
        pytest.param(IRIS * [1e-5, 1e5, 1, 1e10], id="units"),
        pytest.param(IRIS[:, [2, 0, 3, 1]], id="column order"),
        pytest.param(IRIS + 1e4, id="offset"),
        pytest.param(np.round(10 * IRIS).astype(int), id="integers"),
    ],
)
def test_awkward_columns(clean, X):
    assert mistakes(clean, cluster(X, 3)) <= 2


@pytest.mark.parametrize("size", [8, 30, 1e3, 1e9, 1e30])
@pytest.mark.parametrize("direction", [[1, 1, 1, 1], [0, -1, 0, 0]])
def test_a_gross_outlier_takes_no_cluster(clean, size, direction):
    X = IRIS.copy()
    X[0] += size * np.array(direction)
    assert mistakes(clean[1:], cluster(X, 3)[1:]) <= 3  # only borderline rows move


@pytest.mark.parametrize("seed", range(3))
def test_heavy_ties(seed):
    sim = npica.simulate(seed, 150, 4, 3, separation=7)
    assert mistakes(sim.labels, cluster(np.round(sim.X / 2), 3)) <= 5


def test_one_column():
    sim = npica.simulate(0, 200, 1, 2, separation=8, sources=["uniform", "laplace"])
    assert mistakes(sim.labels, cluster(sim.X, 2)) <= 1


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
@pytest.mark.parametrize("unseen", [None, 0, 1])
def test_component_j_is_label_j(preset, order, unseen):
    truth = np.array(order)[SPECIES]
    labels = np.where(unseen == SPECIES, -1, known(truth, 10))
    result = npica.fit(KEY, IRIS, 3, PRESETS[preset](**BRIEF), labels=labels)
    assert np.mean(npica.predict(result.state, IRIS) == truth) > 0.85


def test_every_row_labelled_is_a_classifier():
    state = npica.fit(KEY, IRIS, 3, npica.Config(**BRIEF), labels=SPECIES).state
    np.testing.assert_allclose(state.weights, 1 / 3, atol=1e-6)
    assert np.mean(npica.predict(state, IRIS) == SPECIES) > 0.96
