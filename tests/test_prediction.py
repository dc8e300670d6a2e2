import contextlib
import dataclasses
import pickle

import jax
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica

from .common import KEY, PRESETS, near, noisy, steps

SIM = npica.simulate(3, 400, 2, 2, sources=["exponential", "t3"])


@pytest.fixture(params=[*PRESETS, "npem"])
def state(x64, request):
    config = (
        PRESETS[request.param]() if request.param in PRESETS else npica.Config.paper(ica="none")
    )
    return steps(npica.init_from(SIM.X, noisy(SIM.labels, 0.05), config), SIM.X, 5)


@pytest.mark.slow
def test_density_integrates_to_one_and_samples_follow_it(state):
    axis = np.sinh(np.linspace(-4.5, 4.5, 800)) * 2
    points = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1).reshape(-1, 2)
    density = np.exp(npica.log_density(state, points)).reshape(800, 800)
    masses = density * np.outer(np.gradient(axis), np.gradient(axis))
    assert masses.sum() == near(1, abs=2e-3)

    X, labels = npica.sample(KEY, state, 20000)
    assert np.mean(labels) == near(state.weights[1], abs=0.015)
    for k in (0, 1):
        marginal = masses.sum(1 - k)
        cdf = np.interp(X[:, k], axis, np.cumsum(marginal) - marginal / 2)
        assert stats.kstest(cdf, "uniform").statistic < 0.015


@pytest.mark.slow
def test_density_is_the_product_of_its_parts(state):
    X = SIM.X[:20]
    S = np.asarray(npica.sources(state, X))
    joint = []
    for j in range(2):
        np.testing.assert_allclose(S[j] @ state.mixing[j].T + state.means[j][None], X, atol=1e-10)
        q = [npica.marginal_density(state, S[j, :, k])[j, k] for k in range(2)]
        joint.append(state.weights[j] * abs(np.linalg.det(state.unmixing[j])) * q[0] * q[1])
    np.testing.assert_allclose(np.log(sum(joint)), npica.log_density(state, X), atol=1e-9)
    if state.config != npica.Config.smoothed():
        np.testing.assert_allclose(
            joint[0] / sum(joint), npica.predict_proba(state, X)[:, 0], atol=1e-9
        )


@pytest.mark.slow
def test_gradient_matches_finite_differences(state):
    X = np.concatenate([SIM.X[:16], state.means, [[500.0, -900.0], [1e7, 1e7]]])
    gradient = jax.grad(lambda X: npica.log_density(state, X).sum())(X)
    for k, shift in enumerate(1e-7 * np.eye(2)):
        slope = (npica.log_density(state, X + shift) - npica.log_density(state, X - shift)) / 2e-7
        np.testing.assert_allclose(gradient[:, k], slope, rtol=1e-4, atol=1e-5)


def test_far_points_in_float32():
    rng, labels = np.random.default_rng(0), np.arange(400) % 2
    X = rng.laplace(size=(400, 2)) + 1000 * labels[:, None]
    state = npica.init_from(X, np.eye(2)[labels], npica.Config.paper())
    far = np.array([[-70, -70], [1070, 1070], [200, 200], [1e9, 0], [-3e38, 3e38]])
    assert list(npica.predict(state, far)[:3]) == [0, 1, 0]
    assert np.isfinite(npica.log_density(state, far)).all()
    assert np.isfinite(
        jax.grad(lambda X: npica.log_density(state, X).sum())(far.astype("f4"))
    ).all()
    np.testing.assert_allclose(npica.predict_proba(state, far).sum(1), 1, atol=1e-6)
    assert npica.predict(state, far[:0]).shape == (0,)


@pytest.mark.slow
def test_replacing_a_public_field_changes_the_model(state):
    X, shift, A = SIM.X[:20], np.array([[3.0, -1.0]]), np.array([[2.0, 0.5], [0.0, 1.5]])
    before = npica.log_density(state, X)
    moved = dataclasses.replace(state, means=state.means + shift)
    np.testing.assert_allclose(npica.log_density(moved, X + shift), before, atol=1e-9)
    np.testing.assert_allclose(
        npica.sample(KEY, moved, 20000)[0], npica.sample(KEY, state, 20000)[0] + shift, atol=1e-9
    )
    sheared = dataclasses.replace(
        state, means=state.means @ A.T, unmixing=state.unmixing @ np.linalg.inv(A)[None]
    )
    np.testing.assert_allclose(npica.log_density(sheared, X @ A.T), before - np.log(3), atol=1e-9)
    first_only = dataclasses.replace(state, weights=jax.numpy.array([1.0, 0.0]))
    assert not npica.predict(first_only, X).any()
    wider = dataclasses.replace(state, bandwidths=state.bandwidths.at[:, 1].multiply(2))
    assert npica.smoothed_objective(wider, SIM.X) > npica.smoothed_objective(state, SIM.X)
    changed = not np.array_equal(npica.predict_proba(wider, X), npica.predict_proba(state, X))
    assert changed == (state.config == npica.Config.smoothed())


@pytest.mark.slow
def test_no_prediction_reads_the_solver(state):
    forgetful = dataclasses.replace(state, solver=jax.tree.map(lambda a: a * np.nan, state.solver))
    for function in (npica.predict_proba, npica.log_density):
        np.testing.assert_array_equal(function(forgetful, SIM.X[:20]), function(state, SIM.X[:20]))


@pytest.mark.parametrize("traced", [False, True])
def test_a_state_that_was_never_fitted_predicts_nothing(traced):
    X = SIM.X.astype("f4")
    state = jax.jit(npica.init_from)(X * np.nan, np.eye(2)[SIM.labels])

    def uses(state):
        drawn, components = npica.sample(KEY, state, 3)
        numbers = npica.predict_proba, npica.log_density, npica.sources, npica.log_joint
        return [npica.predict(state, X), components], [drawn, *(use(state, X) for use in numbers)]

    with contextlib.nullcontext() if traced else pytest.warns(UserWarning, match="never fitted"):
        labels, numbers = jax.jit(uses)(state) if traced else uses(state)
    assert all((each == -1).all() for each in labels)
    assert all(np.isnan(each).all() for each in numbers)


def test_a_bad_batch_leaves_a_fitted_state_its_predictions():
    state = npica.init_from(SIM.X, np.eye(2)[SIM.labels])
    failed = jax.jit(npica.step)(state, SIM.X * np.nan)
    assert failed.status == npica.Status.INVALID_INPUT
    np.testing.assert_array_equal(npica.predict(failed, SIM.X), npica.predict(state, SIM.X))


def test_a_model_that_needs_float64_is_refused_in_float32():
    with jax.enable_x64():
        state = npica.init_from(far := SIM.X + np.array([1.7e9, 0]), np.eye(2)[SIM.labels])
        near = npica.init_from(SIM.X, np.eye(2)[SIM.labels])
        sent = pickle.dumps(state)
    for each, rows in [(state, far), (pickle.loads(sent), far[:1])]:
        with pytest.raises(ValueError, match="destroy the variation in column 0"):
            npica.predict(each, rows)
    assert npica.error_rate(SIM.labels, npica.predict(near, SIM.X)) < 0.02
