"""The default clusters well, and gives awkward data the clean data's clusters."""

import dataclasses

import jax
import numpy as np
import pytest
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments import tone

from ..common import IRIS, KEY, SPECIES, is_finite

RNG = np.random.default_rng(0)
ORDER = RNG.permutation(150)


def cluster(X, m, config=None):
    result = npica.fit(KEY, X, m, config or npica.Config())
    assert result.status == npica.Status.CONVERGED
    assert is_finite(result)
    return np.asarray(npica.predict(result.state, X))


def mistakes(a, b):
    return round(len(a) * npica.error_rate(a, b))


@pytest.fixture(scope="module")
def clean():
    return cluster(IRIS, 3)


def test_iris(clean):
    assert mistakes(SPECIES, clean) <= 5


def test_wine_on_all_columns():
    X, labels = load_wine(return_X_y=True)
    assert mistakes(labels, cluster(X, 3)) <= 2  # 0 or 1, over twelve keys


def test_tone_lines():
    X = tone.load()
    _, _, flat, _, steep = tone.table(npica.fit(KEY, X, 2).state, X)
    assert abs(flat) < 0.15
    assert abs(steep - 1) < 0.15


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


def test_row_order(clean):
    # Another order draws other seeds, and two keys can differ on one borderline row.
    assert mistakes(clean[ORDER], cluster(IRIS[ORDER], 3)) <= 1


def test_duplicate_rows(clean):
    assert mistakes(clean, cluster(np.tile(IRIS, (2, 1)), 3)[:150]) <= 3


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


def test_one_component():
    described = npica.summary(npica.fit(KEY, IRIS, 1))
    # The means are those of the fitted densities, which the prior moves by far less than chance.
    assert (abs(described.means[0] - IRIS.mean(0)) < 0.05 * IRIS.std(0) / 150**0.5).all()
    np.testing.assert_allclose(described.covariances[0], np.cov(IRIS.T), rtol=0.15, atol=0.02)


@pytest.mark.parametrize("small,gap", [(6, 5), (6, 100), (10, 3)], ids=["few", "far", "95:5"])
def test_a_small_cluster(small, gap):
    labels = (np.arange(200) < small).astype(int)
    X = np.random.default_rng(small).normal(size=(200, 10)) + gap * labels[:, None]
    assert mistakes(labels, cluster(X, 2)) == 0


@pytest.mark.parametrize("r", [26, 50])
def test_about_as_many_columns_as_rows(r):
    labels = np.arange(30) % 2
    X = np.random.default_rng(0).normal(size=(30, r)) + 4 * labels[:, None]
    assert mistakes(labels, cluster(X, 2, npica.Config(n_sources=r))) == 0


def test_samples_keep_constant_and_redundant_columns():
    X = np.column_stack([IRIS[:, :3], np.full(150, 7.0), IRIS[:, 0] + IRIS[:, 1]])
    drawn = np.asarray(npica.sample(KEY, npica.fit(KEY, X, 3).state, 100)[0])
    np.testing.assert_allclose(drawn[:, 3], 7, atol=1e-5)
    np.testing.assert_allclose(drawn[:, 4], drawn[:, 0] + drawn[:, 1], atol=1e-3)


@pytest.mark.parametrize("sources,lead", [(["gaussian"], -0.02), (["exponential", "bimodal"], 0.1)])
def test_against_a_gaussian_mixture(sources, lead):
    gains = []
    for seed in range(4):
        sim = npica.simulate(seed, 1000, 3, 2, separation=3, sources=sources)
        theirs = GaussianMixture(2, n_init=10, random_state=0).fit_predict(sim.X)
        gains.append(
            adjusted_rand_score(sim.labels, cluster(sim.X, 2))
            - adjusted_rand_score(sim.labels, theirs)
        )
    assert np.mean(gains) > lead


@pytest.mark.parametrize(
    "settings", [{"ica": "none"}, {"ica": "fastica"}, {"bandwidth": 0.4}], ids=str
)
def test_overrides(settings):
    sim = npica.simulate(0, 300, 3, 2, separation=8)
    state = npica.fit(jax.random.PRNGKey(0), sim.X, 2, npica.Config(**settings), n_restarts=1).state
    assert mistakes(sim.labels, npica.predict(state, sim.X)) <= 2
    assert np.allclose(state.bandwidths, 0.4) == ("bandwidth" in settings)
    assert np.allclose(state.unmixing, np.eye(3)) == (settings == {"ica": "none"})


def test_ica_tol_ends_the_passes():
    sim = npica.simulate(0, 300, 3, 2)
    first = npica.init_from(sim.X, np.eye(2)[np.arange(300) % 2])

    def stepped(**settings):
        return npica.step(
            dataclasses.replace(first, config=npica.Config(**settings)), sim.X
        ).unmixing

    np.testing.assert_allclose(stepped(ica_max_iter=9, ica_tol=10), stepped(), atol=1e-5)
    assert abs(stepped(ica_max_iter=9) - stepped()).max() > 1e-3
