"""`partial_fit`."""

import io
import pickle

import chex
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

import npica_jax as npica
from npica_jax.estimator import NPICAMixture

from ..common import PRESETS, SIM, near

LONG = npica.simulate(0, 4000, 3, 2)
STREAM, UNSEEN = np.split(LONG.X, [2300])
WIDE = LONG.X @ np.random.default_rng(0).normal(size=(3, 36))
WIDE += np.random.default_rng(1).normal(0, 0.1, WIDE.shape)


def mixture(preset="default", **settings):
    return NPICAMixture(2, preset=preset, grid_size=256, random_state=0, **settings)


def fed(model, X, size):
    for i in range(0, len(X), size):
        model.partial_fit(X[i : i + size])
    return model


@pytest.mark.slow
def test_partial_fit_takes_sources_weights_and_classes_and_survives_a_bad_batch():
    X = np.hstack([SIM.X, SIM.X @ np.ones((3, 33))]) + np.random.default_rng(0).normal(
        0, 0.1, (300, 36)
    )
    names = np.array(["q", "p"])[SIM.labels]
    model = NPICAMixture(2, n_sources=3, random_state=0).partial_fit(X, labels=names)
    model.partial_fit(X, sample_weight=np.full(300, 2), labels=names)
    assert model.state_.n_rows == near(900)
    with pytest.raises(ValueError, match="NaN"):
        model.partial_fit(X * np.nan)
    assert np.mean(model.predict(X) == names) > 0.98
    half = npica.blend(model.state_, npica.step(model.state_, X - model.offset_), 0.5)
    assert npica.log_density(half, X - model.offset_).mean() == near(model.score(X), abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_a_stream_may_begin_with_single_rows(preset):
    model = mixture(preset).partial_fit(STREAM[:1])
    with pytest.raises(NotFittedError):
        model.predict(UNSEEN)
    fed(fed(model, STREAM[1:4], 1), STREAM[4:100], 32)
    assert model.labels_.shape == (32,)
    chex.assert_trees_all_equal(model.state_, mixture(preset).fit(STREAM[:100]).state_)
    assert fed(model, STREAM[100:110], 1).state_.n_rows == near(110)


def test_held_rows_survive_a_bad_batch_and_a_pickle_but_are_not_saved():
    model = fed(mixture(), STREAM[:330], 300)
    with pytest.raises(ValueError, match="NaN at row 1,"):
        model.partial_fit([STREAM[0], STREAM[0] * np.nan])
    npica.save(file := io.BytesIO(), model)
    chex.assert_trees_all_equal(npica.load(file).state_, model.state_)
    assert npica.load(file).partial_fit(STREAM[:5]).state_.n_rows == near(335)
    found = pickle.loads(pickle.dumps(model)).partial_fit(STREAM[330:360])
    chex.assert_trees_all_equal(found.state_, fed(mixture(), STREAM[:360], 300).state_)
    assert model.fit(STREAM[:300]).partial_fit(STREAM[:5]).state_.n_rows == near(305)


@pytest.mark.parametrize("unit", [1, 1 / 300])
def test_weights_keep_the_unit_of_the_first_batch(unit):
    first = mixture().partial_fit(STREAM[:300], sample_weight=np.full(300, unit))
    npica.save(file := io.BytesIO(), first)
    moved = []
    for weight in (0, 0.001, 1):
        model = npica.load(file)
        model.partial_fit(STREAM[300:556] + 1, sample_weight=np.full(256, weight * unit))
        assert model.state_.n_rows == near(300 + 256 * weight, rel=1e-5)
        moved.append(abs(model.means_ - first.means_).max())
    assert moved[0] == 0 < moved[1] < 0.01 * moved[2]


def test_one_stray_value_leaves_a_constant_column_aside():
    X = STREAM[:600] * [1, 1, 0]
    X[400, 2] = 5
    assert "rank 2" in str(fed(mixture(), X, 300).summary())


def test_a_late_column_beside_a_subspace_is_learnt_as_noise():
    X = WIDE.copy()
    X[:, 0] = np.where(np.arange(4000) < 300, 0, np.random.default_rng(2).normal(5, 2, 4000))
    model = fed(mixture(n_sources=3), X[:3600], 300)
    np.testing.assert_allclose(model.means_[:, 0], 5, atol=0.2)
    np.testing.assert_allclose(model.covariances_[:, 0, 0], 4, rtol=0.1)


@pytest.mark.slow
def test_a_stream_that_is_sorted_by_class_is_refused_with_a_remedy():
    model, names = mixture(), np.array(["p", "q"])[LONG.labels]
    with pytest.raises(ValueError, match="add rows that are unlabelled or of the other classes"):
        model.partial_fit(LONG.X[names == "p"][:300], labels=np.full(300, "p"))
    assert not hasattr(model, "classes_")
    model.partial_fit(LONG.X[:300], labels=np.where(names == "p", "p", None)[:300])
    with pytest.raises(ValueError, match=r"'q' at row .* a labelled row of each"):
        model.partial_fit(LONG.X[:9], labels=np.full(9, "q"))


Y = np.random.default_rng(1).integers(2, size=3572)
PLAIN = np.random.default_rng(2).laplace(size=(3572, 3)) / 2**0.5 + 3.0 * Y[:, None]
NOISE = np.random.default_rng(3).normal(size=500)


@pytest.mark.slow
@pytest.mark.parametrize(
    "first",
    [0 * NOISE, 1e-3 * NOISE, 0.1 * NOISE, 90 + 1e-3 * NOISE, PLAIN[:500, 0] + 1e-3 * NOISE],
    ids=["constant", "quiet", "narrow", "elsewhere", "nearly redundant"],
)
def test_a_column_that_outgrows_its_first_batch_is_learnt(first):
    model = mixture().partial_fit(np.column_stack([PLAIN[:500, :2], first]))
    before = model.means_[:, 0].argmax()
    fed(model, PLAIN[500:], 256)
    assert np.mean((model.predict(PLAIN) == before) != Y) < 0.03
    np.testing.assert_allclose(np.sort(model.means_, 0), [[0] * 3, [3] * 3], atol=0.15)
    np.testing.assert_allclose(model.covariances_, [np.eye(3)] * 2, atol=0.35)
    assert model.state_.n_rows == near(3572, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("share,value", [(0.001, 1e6), (0.05, -999)])
def test_wild_cells_in_a_stream_spoil_nothing(share, value):
    X = PLAIN.copy()
    X[np.random.default_rng(4).random(len(X)) < share, 0] = value
    model = fed(mixture().partial_fit(X[:500]), X[500:], 256)
    np.testing.assert_allclose(model.covariances_, [np.eye(3)] * 2, atol=0.35)


@pytest.mark.slow
def test_other_columns_keep_their_ties_and_no_cell_is_stored():
    X = np.column_stack([PLAIN[:, 0].round(), PLAIN[:, 1:]]).astype("f4")
    model = mixture().partial_fit(X[:500] * np.float32([1, 1, 1e-3]))
    for batch in (X[500:505], X[505:800]):
        state = model.partial_fit(batch).state_
        assert state.columns.scale[2] > 0.1
        assert state.columns.rounding[0] == near(12**-0.5, rel=1e-5)
        assert not state.solver.point_masses.values[:, 1:].any()
