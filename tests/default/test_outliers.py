"""One wild value spoils nothing else."""

import io

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.fitting import initial
from npica_jax.inputs import validation

from ..common import KEY, near

Y = np.arange(500) % 2
CLEAN = np.random.default_rng(0).laplace(size=(500, 3)) / 2**0.5 + 6 * Y[:, None]


def spoilt(count, *values):
    X = CLEAN.copy()
    X[:count, 1] = np.resize(values, count)
    return X


@pytest.mark.parametrize("start", ["search", "kmeans"])
@pytest.mark.parametrize(
    "count,values",
    [(1, [100]), (1, [-1e6]), (1, [9.97e36]), (2, [1e3, -1e9]), (4, [-999]),
     (25, [-999]), (30, [998, 999, -99])],
    ids=str,
)  # fmt: skip
def test_the_fit_is_that_of_the_other_rows(start, count, values):
    config, others = npica.Config(start=start), np.arange(500) >= count
    found = npica.fit(KEY, spoilt(count, *values), 2, config).state
    expected = npica.fit(KEY, CLEAN, 2, config, sample_weight=others).state
    report = npica.summary(npica.align(found, expected))
    np.testing.assert_allclose(report.means, expected.means, atol=0.01)
    np.testing.assert_allclose(report.covariances, npica.summary(expected).covariances, atol=0.03)
    assert found.n_rows == near(500 - count)
    assert any("x1 has" in words for words in report.cautions) == (count > 2)


@pytest.mark.parametrize("copies,weight", [(5, 1), (1, 4)])
def test_a_code_is_found_however_rare(copies, weight):
    X, weights = np.resize(CLEAN, (9000, 3)), np.ones(9000)
    X[7 : 7 + copies, 2], weights[7] = 65535, weight
    rows = validation.rows_to_fit(X, 2, npica.Config(), weights, None)[0].rows
    stats = initial.described(rows, npica.Config())
    np.testing.assert_allclose(stats.columns.scale, CLEAN.std(0), rtol=0.01)
    assert stats.n_rows == near(9000 - copies)


def test_a_common_code_is_kept_and_gets_a_caution():
    result = npica.fit(KEY, spoilt(150, -999), 2)
    assert result.state.n_rows == near(500)
    assert any("in 30% of the rows" in words for words in npica.summary(result).cautions)


@pytest.mark.parametrize("values", [[0, 0, 0, 1], [-1] + [0] * 18 + [1], [0] * 30 + [1, 2, 9]])
def test_a_sparse_column_holds_no_codes(values):
    state = npica.fit(KEY, spoilt(500, *values), 2).state
    assert state.n_rows == near(500)
    assert not state.solver.limits.codes.any()


def test_a_class_that_the_user_gave_is_never_left_out():
    X, classes = spoilt(25, -999), (np.arange(500) < 25).astype(int)
    for state in (
        npica.init_from(X, np.eye(2)[classes]),
        npica.fit(KEY, X, 2, labels=classes).state,
    ):
        np.testing.assert_array_equal(npica.predict(state, X), classes)


def test_steps_descend_agree_with_their_parts_and_go_on_after_saving(x64):
    X = spoilt(25, -999)
    state = npica.init_from(X, np.eye(2)[(CLEAN[:, 0] > 2) * 1])
    assert npica.check_descent(state, X, 20).holds
    assert npica.smoothed_objective(state, X) == near(npica.smoothed_objective(state, X[25:]))
    npica.save(file := io.BytesIO(), state)
    parts = npica.m_step(npica.load(file), X, jax.nn.softmax(npica.log_joint(state, X)))
    chex.assert_trees_all_close(parts, npica.step(state, X), atol=1e-8)


def test_rows_that_have_all_moved_are_not_outliers():
    state = npica.init_from(CLEAN, np.eye(2)[Y])
    assert npica.m_step(state, CLEAN + 100, np.eye(2)[Y]).n_rows == near(500)
