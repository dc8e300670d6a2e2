"""`partial_fit`."""

import copy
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


@pytest.mark.parametrize("preset", PRESETS)
def test_partial_fit_follows_the_rows_seen(preset):
    sim = npica.simulate(0, 14_000, 3, 2)
    model = NPICAMixture(2, preset=preset, grid_size=256, random_state=0).partial_fit(sim.X[:300])
    first, widths = model.score(sim.X[12_000:]), model.bandwidths_
    for batch in np.split(sim.X[300:12_000], 39):
        model.partial_fit(batch)
    assert model.score(sim.X[12_000:]) > first + 0.05
    assert model.summary().sizes.sum() == near(12_000, rel=1e-4)
    assert np.mean(model.bandwidths_ / widths) == near(40**-0.2, rel=0.1)
    np.testing.assert_allclose(np.sort(model.weights_), np.sort(sim.weights), atol=0.02)

    means = model.means_
    model.partial_fit(sim.X[model.predict_proba(sim.X)[:, 0] < 1e-7][:300])
    stayed, moved = np.linalg.norm(model.means_ - means, axis=1)
    assert stayed == 0 < moved
    assert model.partial_fit(sim.X[:1]).labels_.shape == (1,)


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


@pytest.mark.parametrize("preset", PRESETS)
def test_the_result_hardly_depends_on_how_the_stream_is_cut(preset):
    first, rest = mixture(preset).partial_fit(STREAM[:300]), STREAM[300:1300]
    scores = [fed(copy.deepcopy(first), rest, size).score(UNSEEN) for size in (1, 10, 1000)]
    assert np.ptp(scores) < 0.01
    assert min(scores) > first.score(UNSEEN) + 0.02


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


@pytest.mark.parametrize(
    "settings", [{}, {"preset": "smoothed"}, {"ica": "none"}], ids=["default", "smoothed", "none"]
)
@pytest.mark.parametrize("relation", [[0, 0], [2, -1]], ids=["constant", "redundant"])
def test_a_column_that_begins_to_vary_is_learnt(settings, relation):
    X = np.column_stack([LONG.X[:, :2], 1e3 * (LONG.X[:, 2] + 5)])
    first = np.column_stack([X[:300, :2], 1e3 * X[:300, :2] @ relation])
    model = fed(mixture(**settings).partial_fit(first), X[300:3500], 100)
    plain = fed(mixture(**settings).partial_fit(X[:300]), X[300:3500], 100)
    assert model.score(X[3500:]) > plain.score(X[3500:]) - 0.3
    assert "rank" not in str(model.summary())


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


@pytest.mark.parametrize("preset", PRESETS)
def test_sources_keep_their_numbers_and_signs(preset):
    S = np.random.default_rng(0).laplace(size=(3000, 3))  # alike, so that no order is stable
    model = mixture(preset).set_params(n_components=1).partial_fit(S[:300])
    first = model.unmixing_[0]
    for batch in np.split(S[300:], 9):
        assert np.diag(first @ model.partial_fit(batch).mixing_[0]).min() > 0.7


def test_a_stream_that_is_sorted_by_class_is_refused_with_a_remedy():
    model, names = mixture(), np.array(["p", "q"])[LONG.labels]
    with pytest.raises(ValueError, match="shuffle the rows"):
        model.partial_fit(LONG.X[names == "p"][:300], labels=np.full(300, "p"))
    assert not hasattr(model, "classes_")
    model.partial_fit(LONG.X[:300], labels=np.where(names == "p", "p", None)[:300])
    with pytest.raises(ValueError, match=r"'q' at row .* a labelled row of each"):
        model.partial_fit(LONG.X[:9], labels=np.full(9, "q"))
