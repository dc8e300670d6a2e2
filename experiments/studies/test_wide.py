"""Clusters among many columns of noise."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from tests.common import KEY
from tests.inputs.test_subspace import CONFIG, R, X, errors


@pytest.mark.parametrize("seed", range(3))
def test_few_rows_are_not_cut_along_a_heavy_tail(seed):
    rng, labels = np.random.default_rng(seed), np.arange(40) % 3 // 2
    noise = rng.standard_t(3, (40, 13)) @ rng.normal(size=(13, 300)) / 6
    X = 1.5 * np.outer(labels, rng.normal(size=300)) + noise + rng.normal(size=noise.shape)
    state = npica.init(jax.random.key(seed), X, 2, npica.Config(n_sources="auto"))
    assert npica.error_rate(labels, npica.predict(state, X)) == 0


@pytest.mark.parametrize("r", [500, 5000])
def test_one_marker_for_each_cluster_stands_out_of_any_number_of_columns(r):
    labels = np.arange(100) % 3
    data = np.random.default_rng(0).normal(size=(100, r)) + 20 * np.eye(3, r)[labels]
    state = npica.fit(KEY, data, 3, CONFIG).state
    assert npica.error_rate(labels, npica.predict(state, data)) == 0


AWKWARD = {
    "mixed units": lambda X, rng: X * 10.0 ** np.linspace(-12, 12, R),
    "one huge column of noise": lambda X, rng: np.column_stack(
        [X[:, 1:], 1e6 * rng.normal(size=300)]
    ),
    "small units among noise": lambda X, rng: np.hstack(
        [1e-4 * X[:, :12], rng.normal(size=(300, 24))]
    ),
    "constant": lambda X, rng: np.where(np.arange(R) % 3, 7.0, X),
    "nearly constant": lambda X, rng: np.where(
        np.arange(R) % 3, X, 5 + 1e-9 * rng.normal(size=X.shape)
    ),
    "seldom lit together": lambda X, rng: np.where(
        np.arange(R) < 12, 9.0 * (np.arange(300)[:, None] == np.arange(R) % 3), X
    ),
    "an offset": lambda X, rng: X + 1e4,
    "a gross outlier": lambda X, rng: np.vstack([1e9 * rng.normal(size=R), X[1:]]),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_awkward_columns_need_no_help(kind):
    data = AWKWARD[kind](X, np.random.default_rng(0))
    found = npica.fit(KEY, data, 2, CONFIG)
    assert found.status == npica.Status.CONVERGED
    assert errors(found.state, data) < 0.04
    assert np.isfinite(npica.log_density(found.state, data)).all()


@pytest.mark.parametrize(
    "cells",
    [{(0, 0): -9999}, {(0, 0): -40}, {(0, 0): 1e9, (1, 5): -999, (2, 9): 999}],
    ids=["a code", "mild", "three"],
)
def test_wild_cells_cost_the_other_rows_nothing(cells):
    data, result = X.copy(), npica.fit(KEY, X, 2, CONFIG)
    for place, value in cells.items():
        data[place] = value
    found = npica.fit(KEY, data, 2, CONFIG).state
    assert npica.log_density(found, X).mean() > npica.log_density(result.state, X).mean() - 0.5
    assert errors(found, X) < 0.04
