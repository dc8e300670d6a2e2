"""Derivatives, export, and traced rows that an eager call would refuse."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from jax.test_util import check_grads

import npica_jax as npica

from .common import KEY, PRESETS, SIM, assert_within_rounding, noisy

START = noisy(SIM.labels, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_two_derivatives_in_every_public_parameter(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))

    @jax.jit
    def values(fields):
        changed = dataclasses.replace(state, **fields)
        return npica.log_density(changed, SIM.X[:6]), npica.smoothed_objective(changed, SIM.X[:6])

    fields = {name: getattr(state, name) for name in ("weights", "means", "unmixing", "bandwidths")}
    with jax.numpy_dtype_promotion("standard"):
        check_grads(values, (fields,), order=2, modes=["rev"], eps=1e-7, atol=1e-4, rtol=1e-4)


@pytest.mark.slow
def test_forward_mode_and_hessians_through_inverses(x64):
    state = npica.init_from(SIM.X, START, npica.Config.paper(grid_size=256))

    def value(W):
        changed = dataclasses.replace(state, unmixing=W)
        drawn, logs = npica.sample(KEY, changed, 4)[0], npica.log_density(changed, SIM.X[:6])
        return (changed.mixing**2).sum() + (drawn**2).sum() + logs.sum()

    W, slope = np.asarray(state.unmixing), jax.jit(jax.grad(value))
    change = 1e-7 * np.random.default_rng(0).normal(size=W.shape)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(value))(W), slope(W), rtol=1e-9)
    np.testing.assert_allclose(
        (slope(W) * change).sum(), (value(W + change) - value(W - change)) / 2, rtol=1e-5
    )
    curved = np.tensordot(jax.jit(jax.hessian(value))(W), change, 3)
    np.testing.assert_allclose(curved, (slope(W + change) - slope(W - change)) / 2, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["raise", "marginalise"])
def test_export_with_any_number_of_rows(missing):
    state = npica.init_from(SIM.X, START, npica.Config(missing=missing))

    def predictions(state, X):
        return [f(state, X) for f in (npica.predict_proba, npica.predict, npica.log_density)]

    rows = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 3"), "float32")
    stored = jax.export.export(jax.jit(predictions))(state, rows).serialize()
    X = SIM.X[:7].astype("f4")
    X[0, 1] = 0 if missing == "raise" else np.nan
    found = jax.export.deserialize(stored).call(state, X)
    for ours, expected in zip(found, predictions(state, X), strict=True):
        assert_within_rounding(ours, expected, 64)


@pytest.mark.slow
def test_a_step_with_its_info_can_be_serialised():
    state, X = npica.init_from(SIM.X, START), SIM.X.astype("f4")
    stored = jax.export.export(jax.jit(npica.step_with_info))(state, X).serialize()
    assert jax.export.deserialize(stored).out_tree == jax.tree.structure(
        npica.step_with_info(state, X)
    )


def test_a_bad_traced_row_gets_nan_and_no_label():
    state, X = npica.init_from(SIM.X, START), SIM.X[:4].copy()
    X[1:, 0] = np.nan, np.inf, -np.inf
    labels, p, logs, sources = (
        jax.jit(functools.partial(f, state))(X)
        for f in (npica.predict, npica.predict_proba, npica.log_density, npica.sources)
    )
    assert labels.tolist() == [npica.predict(state, X[:1])[0], -1, -1, -1]
    for values in (p.T, logs, sources.mT):
        assert np.isfinite(values[..., 0]).all()
        assert np.isnan(values[..., 1:]).all()


def test_every_product_has_full_precision():
    state = npica.init_from(SIM.X, START)

    def use(state):
        return (
            npica.sample(KEY, state, 5),
            npica.marginal_density(state, [0.0]),
            npica.step(state, SIM.X),
        )

    products = [
        line for line in jax.jit(use).lower(state).as_text().splitlines() if "dot_general" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)
