"""Fits to columns that are mostly missing."""

import dataclasses

import numpy as np
import pytest

import npica_jax as npica
from tests.common import KEY, near
from tests.missing.test_incomplete import CONFIG, INCOMPLETE, SIM, hidden, marginalising

SPARSE = {
    "95% missing": lambda y, u: u < 0.95,
    "99% missing": lambda y, u: u < 0.99,
    "never in one cluster": lambda y, u: y == 1,
    "seldom in one cluster": lambda y, u: (y == 1) & (u < 0.99),
}


@pytest.mark.parametrize("ica", ["entropy", "none"])
@pytest.mark.parametrize("kind", SPARSE)
def test_a_column_that_is_seldom_seen_falls_back_on_the_other_rows(kind, ica):
    rng, y = np.random.default_rng(0), np.arange(600) % 2
    X, absent = rng.normal(size=(600, 3)) + np.outer(y, [5, 5, 0]), SPARSE[kind](y, rng.random(600))
    X[absent, 2] = np.nan
    result = npica.fit(KEY, X, 2, dataclasses.replace(CONFIG, ica=ica))
    assert result.status <= npica.Status.MAX_ITER
    assert npica.error_rate(y, npica.predict(result.state, X)) < 0.01
    # The column is N(0, 1), and says nothing of the others.
    assert abs(np.asarray(npica.impute(result.state, X))[absent, 2]).max() < 3
    assert npica.summary(result).covariances[:, 2, 2].max() ** 0.5 < 1.5


def test_a_fit_nears_that_of_the_complete_data():
    result, whole = npica.fit(KEY, INCOMPLETE, 2, CONFIG), npica.fit(KEY, SIM.X, 2).state
    assert result.status == npica.Status.CONVERGED
    best = npica.predict(marginalising(whole), INCOMPLETE)
    assert npica.error_rate(best, npica.predict(result.state, INCOMPLETE)) < 0.03
    assert (
        npica.log_density(result.state, SIM.X).mean()
        > npica.log_density(whole, SIM.X).mean() - 0.15
    )


def test_missing_values_that_depend_on_an_observed_column_do_not_bias_the_means():
    labels, rng = np.arange(500) % 2, np.random.default_rng(0)
    X = rng.normal(size=(500, 3)) @ [[1, 1, 0], [0, 0.3, 0], [0, 0, 1]] + np.outer(
        labels, [0, 0, 9]
    )
    incomplete = np.where(np.outer(X[:, 0] > 0.4, [0, 1, 0]), np.nan, X)
    assert np.nanmean(incomplete[:, 1]) < -0.4
    state = npica.fit(KEY, incomplete, 2, CONFIG).state
    assert state.weights @ state.means[:, 1] == near(X[:, 1].mean(), abs=0.1)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("relation", [[0, 0], [2, -1]], ids=["constant", "redundant"])
def test_a_gap_in_a_relation_is_filled_by_it(relation, seed):
    X = npica.simulate(2 + seed, 500, 3, 2, separation=4).X[:, :2]
    X = np.column_stack([X, 3 + X @ relation])
    incomplete = hidden(X, 0.15, seed)
    result, one = npica.fit(KEY, incomplete, 2, CONFIG), np.isnan(incomplete).sum(1) == 1
    assert result.status <= npica.Status.MAX_ITER
    filled = np.asarray(npica.impute(result.state, incomplete))
    np.testing.assert_allclose(filled[one, 2], X[one, 2], atol=0.05)
