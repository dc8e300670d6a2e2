import numpy as np
import scipy.linalg

import npica_jax as npica

from ..common import SIM, noisy


def oracle(X, weights):
    """The generalised eigenvectors of the two scatter matrices, with no whitening."""
    shares = weights / weights.sum()
    centred = X - shares @ X
    covariance = (centred.T * shares) @ centred
    distances = (centred @ np.linalg.inv(covariance) * centred).sum(1)
    return scipy.linalg.eigh((centred.T * shares * distances) @ centred, covariance)[1].T[::-1]


def assert_same_sources(unmixing, expected):
    product = np.asarray(unmixing) @ np.linalg.inv(expected)
    np.testing.assert_allclose(np.abs(product), np.eye(len(product)), atol=1e-8)


def test_matches_the_oracle_at_the_start_and_in_a_step(x64):
    start, weights = noisy(SIM.labels, 0.2), 1.0 + np.arange(300) % 3
    config = npica.Config.paper(ica="ics", grid_size=256)
    first = npica.init_from(SIM.X, start, config, sample_weight=weights)
    second = npica.step(first, SIM.X, weights)
    for state, posterior in [(first, start), (second, npica.predict_proba(first, SIM.X))]:
        for unmixing, p in zip(state.unmixing, np.asarray(posterior).T, strict=True):
            assert_same_sources(unmixing, oracle(SIM.X, weights * p))


def test_a_constant_column_is_left_alone(x64):
    start, config = noisy(SIM.labels, 0.2), npica.Config.smoothed(ica="ics", grid_size=256)
    with_constant, without = (
        npica.init_from(X, start, config).unmixing for X in (np.insert(SIM.X, 1, 7, 1), SIM.X)
    )
    kept = np.delete(np.delete(with_constant, 1, 1), 1, 2)
    np.testing.assert_allclose(np.abs(kept), np.abs(without), atol=1e-8)
