"""Only the rows that lie on a point mass pay for it."""

import dataclasses
import io

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.io import legacy, schema

from ..common import KEY, SIM, assert_within_rounding, near, noisy, pick

CLIPPED = np.clip(SIM.X, *np.quantile(SIM.X, [0.25, 0.9], axis=0))


def test_the_charge_is_half_the_squared_error_of_the_sources(x64):
    state = npica.init_from(CLIPPED, noisy(SIM.labels, 0.1))
    values, variances = map(np.asarray, state.solver.point_masses)
    np.testing.assert_array_equal(values[:2], [CLIPPED.min(0), CLIPPED.max(0)])
    free = state.solver._replace(
        point_masses=state.solver.point_masses._replace(variances=0 * values)
    )
    free = dataclasses.replace(state, solver=free)
    cells, expected = ((CLIPPED[:, None] == values) * variances).sum(1), np.zeros((300, 2))
    for j, root in enumerate(np.asarray(state.solver.penalty.root)):
        first = np.linalg.inv(root)  # gives the first sources, at a scale that cancels
        change = np.asarray(state.to_grid[j]) * np.asarray(state.columns.scale) @ root
        for i, own in enumerate(cells):
            independent = np.diag(np.diag(first @ np.diag(own) @ first.T))
            expected[i, j] = np.trace(change @ independent @ change.T) / 2
    assert 0.3 < np.mean(expected > 0) < 0.9
    charged = npica.log_joint(free, CLIPPED) - npica.log_joint(state, CLIPPED)
    np.testing.assert_allclose(charged, expected, atol=1e-10)
    np.testing.assert_array_equal(*(npica.log_density(s, CLIPPED) for s in (state, free)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"ica": "ics"}, {"ica": "none", "blocks": (0, 0, 1), "missing": "marginalise"}],
    ids=["entropy", "ics", "blocks and missing values"],
)
def test_no_step_raises_the_objective(x64, settings):
    hidden = ("missing" in settings) & (np.random.default_rng(1).random((300, 3)) < 0.1)
    X, config = np.where(hidden, np.nan, CLIPPED), npica.Config(**settings)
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


@pytest.mark.parametrize("third", [[0, 0, 1], [0, 0, 0], [1, -2, 0]], ids=str)
def test_a_model_that_was_stored_without_its_exposure_recovers_it(third):
    X = np.column_stack([CLIPPED[:, :2], CLIPPED @ third])
    state = npica.init_from(X, noisy(SIM.labels, 0.1))
    batch = jax.tree.map(lambda a: np.stack([a, a]), state)
    arrays = {k: v for k, v in schema.to_arrays(batch).items() if k != "solver.exposure"}
    found = pick(legacy.restored(state.config, arrays), 1)
    assert_within_rounding(*(npica.log_joint(each, X) for each in (found, state)), 32)


ROW = np.arange(2000)[:, None]
# Each takes a generator and a shape, and returns sources whose mixtures have many equal values.
TIED = {
    "half zeroed": lambda g, shape: g.laplace(size=shape) * (ROW % 2),
    "flat and half zeroed": lambda g, shape: g.uniform(-1, 1, shape) * (ROW % 2),
    "spikes": lambda g, shape: g.normal(size=shape) * (g.random(shape) < 0.05),
    "equal spikes": lambda g, shape: g.random(shape) < 0.05,
    "binary": lambda g, shape: g.choice([-1, 1], shape),
    "counts": lambda g, shape: g.poisson(0.3, shape),
}
MIXINGS = [[[1, 0.85], [0.8, 1]], [[1, 0], [0.9, 0.6]], [[0.3, -1.2], [0.9, 0.5]]]


@pytest.mark.parametrize("kind", TIED)
def test_tied_values_do_not_pull_the_unmixing_toward_the_columns(kind):
    rng = np.random.default_rng(0)
    for mixing in np.array(MIXINGS):
        fits = [npica.fit(KEY, TIED[kind](rng, (2000, 2)) @ mixing.T, 1) for _ in range(5)]
        assert np.mean([npica.amari_distance(fit.state.unmixing[0], mixing) for fit in fits]) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["half zeroed", "spikes"])
def test_nor_do_they_in_clusters_that_are_mixed_differently(kind):
    rng, mixings = np.random.default_rng(0), np.array(MIXINGS)
    X = np.vstack([TIED[kind](rng, (2000, 2)) @ A.T + 40 * j for j, A in enumerate(mixings)])
    state = npica.fit(KEY, X, 3).state
    assert npica.error_rate(np.arange(6000) // 2000, npica.predict(state, X)) == 0
    found = state.unmixing[state.means[:, 0].argsort()]
    assert max(map(npica.amari_distance, found, mixings)) < 0.06
