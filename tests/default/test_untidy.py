"""Rows that break a relation between columns, and the warnings on weights and bandwidths."""

import jax
import numpy as np
import pytest

import npica_jax as npica

from ..common import KEY

N = 600


def two_clusters(seed, apart, n=N):
    """Unit Gaussians that differ only along the first two of three columns."""
    rng = np.random.default_rng(seed)
    labels = rng.binomial(1, 0.35, n)
    return rng.normal(size=(n, 3)) + apart * np.outer(labels, [0.6, 0.8, 0]), labels, rng


def fitted(X, m, **arguments):
    return npica.fit(KEY, X, m, **arguments).state


@pytest.mark.slow
@pytest.mark.parametrize("config", [npica.Config(), npica.Config.smoothed(grid_size=256)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("relation", [[0, 0], [2, -1]], ids=["constant", "redundant"])
def test_a_row_that_breaks_a_relation_is_an_outlier(config, unit, relation):
    X, _, _ = two_clusters(5, 5)
    X[:, 2] = X[:, :2] @ relation
    state = fitted(unit * X, 2, config=config)
    usual, broken = (npica.log_density(state, unit * (X + np.array([0, 0, d]))) for d in (0, 0.05))
    assert broken.max() < usual.min()
    np.testing.assert_array_equal(
        npica.predict(state, unit * X), npica.predict(state, unit * X * (1 + 1e-7))
    )


@pytest.mark.parametrize("whole", [False, True])
def test_survey_weights_warn_and_counts_do_not(whole):
    X, _, rng = two_clusters(6, 5)
    weights = rng.uniform(300, 900, N).round(0 if whole else 9)
    with pytest.warns(UserWarning, match=r"sample_weight / sample_weight\.mean\(\)"):
        fitted(X, 2, sample_weight=weights)
    fitted(X, 2, sample_weight=weights / weights.mean())
    fitted(X.round(), 2, sample_weight=weights.round())


def test_a_bandwidth_finer_than_the_grid_warns():
    X, labels, _ = two_clusters(7, 5)
    config = npica.Config.paper(ica="none", bandwidth=0.3, grid_size=256)
    npica.init_from(X, np.eye(2)[labels], config)
    with pytest.warns(UserWarning, match="finer than the grid"):
        npica.init_from(100 * X, np.eye(2)[labels], config)
    with pytest.warns(UserWarning, match="acts as 0.039"):
        jax.eval_shape(lambda X: npica.fit(KEY, X, 2, npica.Config(bandwidth=0.01)), X)
