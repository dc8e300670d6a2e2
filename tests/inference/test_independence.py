"""`check_independence`, on known truths."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture

from ..common import IRIS, KEY, SIM, SPECIES, near

A = np.array([np.eye(3), [[1, 0.5, 0], [0, 1, 0.5], [0.5, 0, 1]]])
TRUTH = npica.from_parameters(
    [0.4, 0.6], [[0] * 3, [9] * 3], A, [["uniform", "laplace", "gaussian"]] * 2
)


def drawn(seed, n=500):
    X, labels = npica.sample(jax.random.key(seed), TRUTH, n)
    return np.array(X), np.array(labels)


def bent(X, labels, amount=0.5):
    """In the first component, the third source depends on the first."""
    return X + np.outer(amount * (labels == 0) * (X[:, 0] ** 2 - 1), [0, 0, 1])


def test_under_the_truth_p_values_are_no_smaller_than_uniform():
    p, dependence = np.transpose(
        [npica.check_independence(TRUTH, drawn(i)[0])[:2] for i in range(200)]
    )
    assert 0.005 < np.mean(p < 0.05) < 0.08
    assert 0.2 < np.mean(p < 0.5) < 0.55
    assert abs(dependence.mean()) < 0.002


def test_a_curve_is_found_in_its_pair_and_the_summary_names_it():
    X, labels = drawn(0)
    found = npica.check_independence(TRUTH, bent(X, labels))
    assert found.p_value < 1e-3
    assert np.unravel_index(np.argmax(found.pairs), (2, 3, 3)) == (0, 0, 2)
    np.testing.assert_array_equal(found.pairs, found.pairs.mT)
    assert np.triu(found.pairs).sum() == near(found.dependence, rel=1e-5)
    (words,) = npica.summary(TRUTH, X=bent(X, labels)).cautions
    assert "sources 0 and 2 of component 0" in words
    assert npica.summary(TRUTH, X=X).cautions == ()


@pytest.mark.slow
def test_the_dependence_is_the_mutual_information_and_a_slight_one_gets_no_caution():
    rows = np.random.default_rng(0).normal(size=(100_000, 2))
    state = npica.init_from(rows, np.ones((100_000, 1)), npica.Config(ica="none"))
    for correlation in (0.05, 0.3):
        X = rows @ [[1, correlation], [0, (1 - correlation**2) ** 0.5]]
        found = npica.check_independence(state, X)
        assert found.p_value < 1e-20
        assert found.dependence == near(-np.log(np.linalg.det(np.corrcoef(X.T))) / 2, rel=0.15)
        assert ("does not fit" in str(npica.summary(state, X=X))) == (correlation > 0.1)


@pytest.mark.slow
def test_iris_needs_its_unmixing():
    fits = (
        npica.init_from(IRIS, np.eye(3)[SPECIES], npica.Config(ica=ica))
        for ica in ("none", "entropy")
    )
    without, unmixed = (npica.check_independence(state, IRIS, labels=SPECIES) for state in fits)
    assert without.p_value < 1e-10 < 0.05 < unmixed.p_value


def test_weights_are_repeats_and_add_no_evidence():
    X, counts = bent(*drawn(1), 0.2), np.arange(500) % 3 // 2 * 2
    found = npica.check_independence(TRUTH, X, counts)
    for rows in (X.repeat(counts, 0), X[counts > 0]):
        np.testing.assert_allclose(npica.check_independence(TRUTH, rows)[:2], found[:2], rtol=0.02)


def test_equal_rows_of_coarse_columns_are_evidence():
    x = np.random.default_rng(0).integers(0, 4, (500, 3))
    x[:150, 1] = x[:150, 0]
    state = npica.init_from(x, np.ones((500, 1)), npica.Config(ica="none"))
    assert npica.check_independence(state, x).p_value < 1e-3


@pytest.mark.slow
def test_under_jit_and_vmap_with_bad_rows_gaps_and_one_column():
    X = np.stack([bent(*drawn(2)), drawn(2)[0] * np.inf]).astype("f4")
    found = jax.jit(jax.vmap(npica.check_independence, (None, 0)))(TRUTH, X)
    assert found.dependence[0] == near(npica.check_independence(TRUTH, X[0]).dependence, abs=1e-4)
    assert all(np.isnan(each[1]).all() for each in found)

    gaps = np.where(np.arange(900).reshape(300, 3) % 7, SIM.X, np.nan)
    model = NPICAMixture(2, missing="marginalise", random_state=0).fit(gaps)
    whole = gaps[~np.isnan(gaps).any(1)]
    assert model.check_independence(gaps).p_value == near(
        model.check_independence(whole).p_value, rel=0.01
    )
    assert model.check_independence(gaps[:1]).p_value == 1
    assert npica.check_independence(npica.fit(KEY, SIM.X[:, :1], 2).state, SIM.X[:, :1])[:2] == (
        1,
        0,
    )
