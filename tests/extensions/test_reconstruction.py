import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture

from ..common import PRESETS, SIM, assert_within_rounding, noisy

START, MARKS = noisy(SIM.labels, 0.1), np.array([[True, False, False], [False, True, True]])
WIDE = np.hstack([SIM.X, SIM.X @ np.ones((3, 33))]) + np.random.default_rng(0).normal(
    0, 0.1, (300, 36)
)


@pytest.mark.parametrize("preset", PRESETS)
def test_ordered_is_the_same_model_and_goes_on_alike(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    found, u = npica.ordered(state), np.linspace(-30, 30, 6001)
    assert abs(found.unmixing - state.unmixing).max() > 0.1
    q, mixing = np.asarray(npica.marginal_density(found, u)), np.asarray(found.mixing)
    explained = (np.trapezoid(q * u**2, u) - np.trapezoid(q * u, u) ** 2) * (mixing**2).sum(1)
    assert (np.diff(explained) < 0).all()
    np.testing.assert_array_equal(mixing.max(1), abs(mixing).max(1))
    for use in (lambda s: s, lambda s: npica.step(s, SIM.X)):
        np.testing.assert_allclose(
            *(npica.log_density(use(s), SIM.X) for s in (state, found)), atol=1e-7
        )
    chex.assert_trees_all_equal(jax.jit(npica.ordered)(found), found)


def test_a_source_that_was_set_aside_keeps_its_place():
    X = np.column_stack([np.full(300, 7.0), SIM.X[:, 0], 9 * SIM.X[:, 1]])
    state = npica.init_from(X, START)
    found = npica.ordered(state)
    np.testing.assert_array_equal(found.unmixing[:, 0], state.unmixing[:, 0])
    assert (np.diff(np.linalg.norm(found.mixing, axis=1)[:, 1:]) < 0).all()
    np.testing.assert_allclose(npica.log_density(found, X), npica.log_density(state, X), atol=1e-4)
    assert "rank 2" in str(npica.summary(found))


@pytest.mark.parametrize("X,k", [(SIM.X, None), (WIDE, 3)], ids=["square", "wide"])
def test_reconstruct_takes_out_the_marked_sources_by_membership(X, k):
    state, X = npica.init_from(X, START, npica.Config(n_sources=k)), X.astype("f4")
    p, S, A = map(
        np.asarray, (npica.predict_proba(state, X), npica.sources(state, X), state.mixing)
    )
    expected = X - sum(p[:, [j]] * (S[j][:, MARKS[j]] @ A[j][:, MARKS[j]].T) for j in (0, 1))
    for reconstruct in (npica.reconstruct, jax.jit(npica.reconstruct)):
        assert_within_rounding(reconstruct(state, X, MARKS), expected, 32)
    np.testing.assert_array_equal(npica.reconstruct(state, X, MARKS & False), X)
    for wrong in (MARKS[0], 1 * MARKS, [0, 2]):
        with pytest.raises(ValueError, match=r"booleans of shape \(2, 3\)"):
            npica.reconstruct(state, X, wrong)


def test_the_estimators_sources_come_ordered_and_keep_their_precision():
    X = SIM.X + 1e9
    model = NPICAMixture(2, random_state=0).fit(X)
    assert (np.diff(np.linalg.norm(model.mixing_, axis=1)) < 0).all()
    np.testing.assert_allclose(
        model.sources(X), (X - model.means_[:, None]) @ model.unmixing_.mT, atol=1e-4
    )
    bare = model.reconstruct(X, np.ones((2, 3), bool))
    np.testing.assert_allclose(bare - 1e9, model.predict_proba(X) @ (model.means_ - 1e9), atol=1e-4)
