"""The bootstrap's spreads, against standard errors."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from tests.common import KEY, near
from tests.inference.test_bootstrap import LABELS, N, bootstrapped


@pytest.fixture(scope="module")
def fitted():
    return bootstrapped(60)


def test_spreads_are_the_standard_errors(fitted):
    X, state, draws = fitted
    assert (draws.n_failed, draws.unmixing.shape) == (0, (60, 2, 3, 3))
    assert np.std(draws.weights[:, 0]) == near((2 / 9 / N) ** 0.5, rel=0.25)
    for j in range(2):
        own = X[j == LABELS]
        np.testing.assert_allclose(
            np.std(draws.means[:, j], 0), own.std(0) / len(own) ** 0.5, rtol=0.3
        )
    np.testing.assert_allclose(draws.unmixing[:, 0].mean(0), state.unmixing[0], atol=0.1)
    for name in ("weights", "means"):
        traced = jax.jit(lambda draws, name=name: draws.interval(name, 0.8))(draws)
        np.testing.assert_allclose(traced, draws.interval(name, 0.8), rtol=1e-5)


def test_gaussian_sources_are_not_stable(fitted):
    distinct, (*gaussian, flat) = np.sort(fitted[2].source_stability)
    assert min(*distinct, flat) > 0.75
    assert max(gaussian) < 0.5


def test_weights_count_rows(fitted):
    X, state, draws = fitted
    heavier = npica.bootstrap(KEY, state, X, 60, sample_weight=np.full(N, 4))
    assert np.std(heavier.weights[:, 0]) / np.std(draws.weights[:, 0]) == near(0.5, abs=0.15)
