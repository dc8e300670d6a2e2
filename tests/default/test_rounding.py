"""Rounded rows give a smooth density, and the objective descends on them."""

import numpy as np
import pytest
from scipy import stats

import npica_jax as npica

from ..common import KEY, noisy

N = 600


def clusters(seed):
    """Two round ones, a few deviations apart or many. The second column is skewed."""
    rng = np.random.default_rng(seed)
    labels = rng.binomial(1, 0.4, N)
    X = rng.normal(size=(N, 3)) + np.outer(labels, [(5, 9, 40)[seed % 3], 0, 0])
    X[:, 1] = stats.zscore(rng.gamma(6, size=N))
    return X, labels, rng


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.1, 0.25, 0.5])
def test_a_histogram_gives_a_density_without_spikes(step):
    values = step * np.arange(-5 // step, 5 // step)
    counts = (
        5000 * np.diff(stats.norm.cdf([values - step / 2, values + step / 2]), axis=0)
    ).round()
    state = npica.fit(KEY, values[:, None], 1, sample_weight=counts[0]).state
    u = np.linspace(-1.5, 1.5, 200)
    np.testing.assert_allclose(npica.log_density(state, u[:, None]), stats.norm.logpdf(u), atol=0.1)


@pytest.mark.slow
def test_the_objective_descends_where_rounding_sets_the_bandwidths(x64):
    X, labels, _ = clusters(0)
    X = X.round()
    descent = npica.check_descent(npica.init_from(X, noisy(labels, 0.3)), X, 20)
    assert descent.holds
    assert descent.objective[-1] < descent.objective[0] - 0.01
