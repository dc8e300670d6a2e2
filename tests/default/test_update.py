"""The default on iris, and with its settings changed."""

import dataclasses

import jax
import numpy as np
import pytest

import npica_jax as npica

from ..common import IRIS, KEY, SIM, SPECIES, is_finite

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


def test_row_order(clean):
    # Another order draws other seeds, and two keys can differ on one borderline row.
    assert mistakes(clean[ORDER], cluster(IRIS[ORDER], 3)) <= 1


def test_one_component():
    described = npica.summary(npica.fit(KEY, IRIS, 1))
    # The means are those of the fitted densities, which the prior moves by far less than chance.
    assert (abs(described.means[0] - IRIS.mean(0)) < 0.05 * IRIS.std(0) / 150**0.5).all()
    np.testing.assert_allclose(described.covariances[0], np.cov(IRIS.T), rtol=0.15, atol=0.02)


def test_samples_keep_constant_and_redundant_columns():
    X = np.column_stack([IRIS[:, :2], np.full(150, 7.0), IRIS[:, 0] + IRIS[:, 1]])
    drawn = np.asarray(npica.sample(KEY, npica.fit(KEY, X, 3).state, 100)[0])
    np.testing.assert_allclose(drawn[:, 2], 7, atol=1e-5)
    np.testing.assert_allclose(drawn[:, 3], drawn[:, 0] + drawn[:, 1], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"ica": "none"}, {"ica": "fastica"}, {"bandwidth": 0.4}], ids=str
)
def test_overrides(settings):
    sim = npica.simulate(0, 300, 3, 2, separation=8)
    state = npica.fit(jax.random.PRNGKey(0), sim.X, 2, npica.Config(**settings), n_restarts=1).state
    assert mistakes(sim.labels, npica.predict(state, sim.X)) <= 2
    assert np.allclose(state.bandwidths, 0.4) == ("bandwidth" in settings)
    assert np.allclose(state.unmixing, np.eye(3)) == (settings == {"ica": "none"})


@pytest.mark.slow
def test_ica_tol_ends_the_passes(x64):
    first = npica.init_from(SIM.X, np.eye(2)[np.arange(300) % 2])

    def stepped(**settings):
        config = dataclasses.replace(first.config, **settings)
        return npica.step(dataclasses.replace(first, config=config), SIM.X).unmixing

    np.testing.assert_allclose(stepped(ica_max_iter=9, ica_tol=10), stepped(), atol=1e-10)
    assert abs(stepped(ica_max_iter=9) - stepped()).max() > 1e-3
