"""What works elsewhere in JAX works here."""

import signal

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.inputs import arrays

from .common import KEY, PRESETS, SIM, assert_within_rounding, noisy, python

X, START = SIM.X.astype("f4"), noisy(SIM.labels, 0.1)


def encoded_loss(encoder, state):
    return -npica.log_density(state, SIM.X @ encoder).mean()


def finite_differences(state):
    """The slope of that loss at the identity, with the state held fixed."""
    shifts, eye = 1e-8 * np.eye(9).reshape(9, 3, 3), np.eye(3)
    rises = [encoded_loss(eye + d, state) - encoded_loss(eye - d, state) for d in shifts]
    return np.reshape(rises, (3, 3)) / 2e-8


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_an_encoder_trains_with_a_mixture_behind_it(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))

    def loss(encoder):
        new = npica.step(state, SIM.X @ encoder)
        return encoded_loss(encoder, jax.lax.stop_gradient(new)), new

    slope, new = jax.jit(jax.grad(loss, has_aux=True))(jnp.eye(3))
    np.testing.assert_allclose(new.unmixing, npica.step(state, SIM.X).unmixing, atol=1e-9)
    np.testing.assert_allclose(slope, finite_differences(new), atol=1e-6)


@pytest.mark.slow
def test_a_float64_state_goes_on_in_float32():
    with jax.enable_x64(True):
        state = npica.init_from(SIM.X, START)
        expected = np.asarray(npica.step(state, SIM.X).means)
    for step in (npica.step, jax.jit(npica.step)):
        assert step(state, X).means.dtype == np.float32
        assert_within_rounding(step(state, X).means, expected, 256)
    assert npica.run(state, X).status == npica.Status.CONVERGED
    assert npica.check_descent(state, X, 5).holds
    assert npica.bootstrap(KEY, state, X, 4).n_failed == 0
    assert npica.error_rate(SIM.labels, npica.predict(state, X)) < 0.02
    assert npica.sample(KEY, state, 3)[0].dtype == np.float32


@pytest.mark.slow
def test_a_fit_in_a_thread_that_outlives_the_main_one():
    code = """
import os, sys, threading, jax, npica_jax as npica
def work():
    threading.main_thread().join()
    config = npica.Config.paper(ica="none", grid_size=256, max_iter=3, tol=0)
    print(npica.fit(jax.random.key(0), npica.simulate(0, 300, 3, 2).X, 2, config).n_iter)
    os._exit(0)
threading.Thread(target=work).start()
sys.exit()
"""
    assert python(code).strip() == "3"


def test_under_jit_device_arrays_need_no_transfer():
    state, data, step = npica.init_from(X, START), jnp.asarray(X), jax.jit(npica.step)
    state = jax.device_put(state)  # its settings are Python's numbers
    step(state, data)  # while it is traced, the library lifts the guard
    with jax.transfer_guard("disallow"):
        new = step(step(state, data), data)
        with pytest.raises(jax.errors.JaxRuntimeError, match="Disallowed"):
            step(state, X)
    assert new.status == npica.Status.RUNNING
    assert "callback" not in step.lower(state, data).as_text()


def test_a_transfer_guard_does_not_stop_eager_calls():
    data, weights = jnp.asarray(X), jnp.ones(300)
    with jax.transfer_guard("disallow"):
        result = npica.fit(KEY, data, 2, sample_weight=weights)
        state = npica.step(result.state, data)
        logs, descent = npica.log_density(state, data), npica.check_descent(state, data, 5)
        npica.sample(KEY, state, 3)
    chex.assert_trees_all_equal(result, npica.fit(KEY, data, 2, sample_weight=weights))
    assert np.isfinite(logs).all()
    assert descent.holds


@pytest.mark.slow
def test_clean_rows_make_no_nan_on_the_way():
    state = npica.init_from(X, START)
    with jax.disable_jit(), jax.debug_nans():
        found = npica.log_density(state, X[:5]).sum()
    assert_within_rounding(found, npica.log_density(state, X[:5]).sum(), 32)


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [False, True])
def test_a_whole_fit_inside_a_gradient(x64, restarts):
    config = npica.Config.paper(ica="none", grid_size=256, max_iter=3)

    def loss(encoder):
        def fit(key):
            return npica.fit(key, SIM.X @ encoder, 2, config)

        result = npica.best(jax.vmap(fit)(jax.random.split(KEY, 2))) if restarts else fit(KEY)
        return encoded_loss(encoder, jax.lax.stop_gradient(result.state)), result.state

    slope, state = jax.jit(jax.grad(loss, has_aux=True))(jnp.eye(3))
    np.testing.assert_allclose(slope, finite_differences(state), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The largest candidate")
def test_numbers_may_be_arrays():
    m = jnp.asarray(SIM.labels).max() + 1
    chex.assert_trees_all_equal(npica.fit(KEY, X, m, n_restarts=np.array(1)), npica.fit(KEY, X, 2))
    assert npica.select_n_components(KEY, X, jnp.arange(1, 3)).candidates == (1, 2)
    assert npica.Config(bandwidth=jnp.float32(0.5)) == npica.Config(bandwidth=0.5)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_config_can_be_pasted_back(preset):
    for settings in ({}, {"ica": "none", "blocks": [0, 0], "tol": 0}, {"ica": "fastica"}):
        config = PRESETS[preset](**settings)
        assert eval(repr(config), vars(npica)) == config


def test_an_accelerators_rows_are_padded_and_trimmed_where_they_are(monkeypatch):
    state, data = npica.init_from(X, START), jnp.asarray(X)
    expected = npica.predict_proba(npica.step(state, data), data)
    asarray = np.asarray

    def fetch(array, *given, **settings):
        assert not (isinstance(array, jax.Array) and array.size >= 2 * len(X))
        return asarray(array, *given, **settings)

    with monkeypatch.context() as patch:
        patch.setattr(arrays, "on_host", lambda array: isinstance(array, np.ndarray))
        patch.setattr(np, "asarray", fetch)
        found = npica.predict_proba(npica.step(state, data), data)
    np.testing.assert_array_equal(found, expected)


def test_signal_handlers_are_left_alone(monkeypatch):
    installed = []
    monkeypatch.setattr(signal, "getsignal", lambda _: signal.default_int_handler)
    monkeypatch.setattr(signal, "signal", lambda *given: installed.append(given))
    npica.predict(npica.fit(KEY, X, 2).state, X)
    assert installed == []
