"""Only the rows that lie on a point mass pay for it."""

import dataclasses
import io

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica

from ..common import KEY, SIM, near, noisy

CLIPPED = np.clip(SIM.X, *np.quantile(SIM.X, [0.25, 0.9], axis=0))


def test_the_charge_is_half_the_squared_error_of_the_sources(x64):
    state = npica.init_from(CLIPPED, noisy(SIM.labels, 0.1))
    values, variances = map(np.asarray, state.solver.point_masses)
    np.testing.assert_array_equal(values[:2], [CLIPPED.min(0), CLIPPED.max(0)])
    free = state.solver._replace(
        point_masses=state.solver.point_masses._replace(variances=0 * values)
    )
    free = dataclasses.replace(state, solver=free)
    errors = ((CLIPPED[:, None] == values) * variances).sum(1) * np.array(state.columns.scale) ** 2
    expected = errors @ (np.asarray(state.to_grid) ** 2).sum(1).T / 2
    assert 0.3 < np.mean(expected > 0) < 0.9
    charged = npica.log_joint(free, CLIPPED) - npica.log_joint(state, CLIPPED)
    np.testing.assert_allclose(charged, expected, atol=1e-10)
    np.testing.assert_array_equal(*(npica.log_density(s, CLIPPED) for s in (state, free)))


@pytest.mark.parametrize(
    "settings",
    [{}, {"ica": "ics"}, {"ica": "none", "blocks": (0, 0, 1), "missing": "marginalise"}],
    ids=["entropy", "ics", "blocks and missing values"],
)
def test_no_step_raises_the_objective(x64, settings):
    hidden = ("missing" in settings) & (np.random.default_rng(1).random((300, 3)) < 0.1)
    X, config = np.where(hidden, np.nan, CLIPPED), npica.Config(grid_size=128, **settings)
    weights = 1 + np.arange(300) % 2
    state = npica.init_from(X, noisy(SIM.labels, 0.3), config, sample_weight=weights)
    assert state.solver.point_masses.variances[0].min() > 0
    descent = npica.check_descent(state, X, 60, weights)
    assert descent.holds
    assert descent.objective[-1] < descent.objective[0] - 0.05
    new, info = npica.step_with_info(state, X, weights)
    assert info.objective == near(descent.objective[0], abs=1e-10)
    parts = npica.m_step(state, X, jax.nn.softmax(npica.log_joint(state, X)), weights)
    chex.assert_trees_all_close(parts, new, atol=1e-8)


def test_a_saved_model_remembers_them():
    state = npica.fit(KEY, CLIPPED, 2).state
    npica.save(file := io.BytesIO(), state)
    chex.assert_trees_all_equal(npica.step(npica.load(file), CLIPPED), npica.step(state, CLIPPED))
