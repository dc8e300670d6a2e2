"""Missing values, against quadrature and closed forms."""

import dataclasses

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import initial
from npica_jax.inputs import validation
from npica_jax.inputs.column_stats import blank_state
from npica_jax.missing import draws

from ..common import KEY, PRESETS, near, noisy, pick

SIM = npica.simulate(2, 500, 3, 2, separation=4)
START, CONFIG = noisy(SIM.labels, 0.02), npica.Config(missing="marginalise")


def hidden(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


INCOMPLETE = hidden(SIM.X, 0.25)


def marginalising(state):
    config = dataclasses.replace(state.config, missing="marginalise")
    return dataclasses.replace(state, config=config)


def integrated(state, x, count):
    """The density of a row's observed values, and the mean of the others, by the trapezoid rule."""
    absent, axis = np.flatnonzero(np.isnan(x)), 3 * np.sinh(np.linspace(-3, 3, count))
    nodes = np.stack(np.meshgrid(*[axis] * len(absent)), -1).reshape(-1, len(absent))
    areas = np.prod(np.meshgrid(*[np.gradient(axis)] * len(absent)), 0).ravel()
    rows = np.tile(x, (len(nodes), 1))
    rows[:, absent] = nodes
    masses = np.exp(np.asarray(npica.log_density(state, rows))) * areas
    return np.log(masses.sum()), masses @ rows / masses.sum()


@pytest.mark.slow
@pytest.mark.parametrize("ica,typical,worst", [("entropy", 0.01, 0.1), ("none", 1e-3, 2e-3)])
def test_against_quadrature(ica, typical, worst):
    state = marginalising(npica.init_from(SIM.X, START, npica.Config(ica=ica)))
    X = INCOMPLETE[np.isin(np.isnan(INCOMPLETE).sum(1), [1, 2])][:40]
    exact = [integrated(state, x, 200**2 if np.isnan(x).sum() == 1 else 200) for x in X]
    errors = abs(np.asarray(npica.log_density(state, X)) - [logs for logs, _ in exact])
    assert np.median(errors) < typical
    assert errors.max() < worst
    filled = np.asarray(npica.impute(state, X))
    np.testing.assert_allclose(filled, [means for _, means in exact], atol=2 * worst)
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)].astype("f4"))


@pytest.mark.slow
@pytest.mark.parametrize("ica", ["entropy", "none"])
def test_complete_and_empty_rows(x64, ica):
    plain = npica.init_from(SIM.X, START, npica.Config(ica=ica))
    state, X = marginalising(plain), np.vstack([INCOMPLETE[:99], np.full(3, np.nan)])
    complete = np.flatnonzero(~np.isnan(X).any(1))
    for function in (npica.predict_proba, npica.log_density):
        found = np.asarray(function(state, X))[complete]
        np.testing.assert_allclose(found, function(plain, X[complete]), atol=1e-10)
    np.testing.assert_allclose(npica.predict_proba(state, X)[-1], state.weights, atol=1e-6)
    assert npica.log_density(state, X)[-1] == near(0, abs=1e-6)
    np.testing.assert_allclose(npica.impute(plain, X)[-1], state.weights @ state.means, atol=1e-4)
    assert np.isfinite(npica.sources(state, X)).all()


@pytest.mark.slow
def test_a_traced_fit_without_missing_values_is_the_plain_fit_and_bad_members_are_isolated(x64):
    config = npica.Config.smoothed(grid_size=256, max_iter=4, missing="marginalise")
    data = np.stack(
        [SIM.X, INCOMPLETE, SIM.X * [1, np.nan, 1], np.nan_to_num(INCOMPLETE, nan=np.inf)]
    )
    results = jax.jit(jax.vmap(lambda X: npica.fit(KEY, X, 2, config)))(data)
    assert list(results.status == npica.Status.INVALID_INPUT) == [False, False, True, True]
    for i in (0, 1):
        alone = npica.fit(KEY, data[i], 2, config)
        assert results.score[i] == near(alone.score, abs=1e-7)
        np.testing.assert_allclose(pick(results, i).state.means, alone.state.means, atol=1e-7)


def test_with_no_unmixing_step_four_is_the_estimate_from_observed_cells(x64):
    config = npica.Config.paper(ica="none", bandwidth=0.4, missing="marginalise")
    old = npica.init_from(INCOMPLETE, START, config)
    new, p = npica.step(old, INCOMPLETE), np.asarray(npica.predict_proba(old, INCOMPLETE))
    u = np.linspace(-4, 4, 41)
    for j, k in np.ndindex(2, 3):
        seen = ~np.isnan(INCOMPLETE[:, k])
        x, shares = INCOMPLETE[seen, k], p[seen, j] / p[seen, j].sum()
        assert new.means[j, k] == near(shares @ x, abs=1e-9)
        exact = shares @ stats.norm.pdf(u + shares @ x, x[:, None], 0.4)
        np.testing.assert_allclose(npica.marginal_density(new, u)[j, k], exact, atol=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "smoothed"])
def test_with_no_unmixing_descent_holds(x64, preset):
    config = PRESETS[preset](ica="none", grid_size=256, missing="marginalise")
    for seed in range(3):
        X, weights = hidden(SIM.X, 0.3, seed), np.arange(500) % 3
        state = npica.init_from(X, noisy(SIM.labels, 0.3), config, sample_weight=weights)
        descent = npica.check_descent(state, X, 20, weights)
        assert descent.holds
        assert descent.objective[-1] < descent.objective[0] - 1e-3


@pytest.mark.slow
def test_weights_are_repeats(x64):
    config, counts = npica.Config.paper(grid_size=256, missing="marginalise"), np.arange(500) % 3
    X, start = np.repeat(INCOMPLETE, counts, 0), np.repeat(START, counts, 0)
    a = npica.step(
        npica.init_from(INCOMPLETE, START, config, sample_weight=counts), INCOMPLETE, counts
    )
    b = npica.step(npica.init_from(X, start, config), X)
    chex.assert_trees_all_close((a.means, a.unmixing), (b.means, b.unmixing), atol=1e-7)


@pytest.mark.slow
def test_rows_grouped_by_their_missing_values_give_what_all_rows_together_do(x64):
    sim = npica.simulate(0, 200, 6, 2, separation=4)
    X, labels = hidden(sim.X, 0.02), np.where(np.arange(200) % 9, -1, sim.labels)
    X[:2, :5], weights = np.nan, 1.0 + np.arange(200) % 3
    state = marginalising(npica.init_from(sim.X, np.eye(2)[sim.labels]))
    assert validation.rows_to_refit(state, X, None, None).rows.groups == ((0, 256), (4, 32), (6, 8))

    def uses(X):
        return npica.step(state, X, weights, labels=labels), npica.impute(state, X)

    chex.assert_trees_all_close(uses(X), jax.jit(uses)(X), atol=1e-8)


def test_no_draw_is_extreme_in_every_coordinate():
    points = draws.sobol(8, 4096)[1]
    assert abs(points).min(0).max() < 3
    np.testing.assert_allclose(np.cov(points), np.eye(8), atol=0.06)


def test_the_gaussians_that_fill_missing_values_do_not_collapse_onto_a_few_rows():
    few, config = np.arange(500) < 2, npica.Config.smoothed(grid_size=256, missing="marginalise")
    view, _ = validation.rows_to_fit(SIM.X, None, config, None, None, np.eye(2)[1 * few])
    rows = dataclasses.replace(view.rows, max_missing=3, draws_missing=True)  # as under jit
    blank = blank_state(2, np.int32(2), initial.described(rows, config), config)
    roots = np.asarray(jax.jit(initial._first_moments)(rows, view.posterior, blank)[0].mixing)
    many, two = roots @ roots.mT
    np.testing.assert_allclose(many, np.cov(SIM.X[2:].T, bias=True), atol=1e-3)
    assert np.linalg.cond(np.linalg.solve(many, two)) < 10


def test_memory_is_linear_in_the_rows():
    state = marginalising(npica.init_from(SIM.X, START))
    program = jax.jit(npica.step).lower(state, jax.ShapeDtypeStruct((100_000, 3), "float32"))
    completed = 2 * 16 * 100_000 * (3 + 1) * 4
    assert program.compile().memory_analysis().temp_size_in_bytes < 2.5 * completed


@pytest.mark.slow
def test_the_estimator_and_its_refusals():
    frame = pd.DataFrame(INCOMPLETE + 1e9, columns=list("abc")).astype("Float64")
    model = NPICAMixture(2, missing="marginalise", random_state=0).fit(frame)
    assert npica.error_rate(SIM.labels, model.labels_) < 0.15
    errors = (model.impute(frame) - 1e9 - SIM.X)[np.isnan(INCOMPLETE)]
    assert errors.std() < 0.8 * (SIM.X - SIM.X.mean(0))[np.isnan(INCOMPLETE)].std()
    with pytest.raises(ValueError, match="no observed value in column 'b'"):
        model.fit(frame.assign(b=None))
    with pytest.raises(ValueError, match="infinity at row 0, column 'c'"):
        model.fit(frame.assign(c=np.inf))
    with pytest.raises(ValueError, match='missing="marginalise"'):
        NPICAMixture(2).fit(frame)
