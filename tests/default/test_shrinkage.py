"""The prior covariances, where one column is nearly the total of others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npica_jax.default import penalty


def with_total(X, error, seed):
    total = X[:, 0] + X[:, 1] + error * np.random.default_rng(seed).normal(size=len(X))
    return np.column_stack([X, total])


@pytest.mark.parametrize("error", [0.3, 0.1, 0.02])
def test_the_target_keeps_a_relation_about_as_thin_as_it_is(error):
    rng, mass, relation = np.random.default_rng(0), [30.0, 90.0], np.array([1, 1, 0, -1])
    deviations = [2, 0.5, 1], [0.5, 1, 1]
    clusters = [with_total(rng.normal(size=(1000, 3)) * each, error, 1) for each in deviations]
    covariances = jnp.asarray([np.cov(X.T) for X in clusters])
    _, widths, pooled = jax.jit(penalty.target)(covariances, jnp.array(mass), jnp.ones(4, bool))
    for along in np.asarray(widths) * relation:
        assert 0.5 < np.sqrt(along @ pooled @ along) / error < 6
