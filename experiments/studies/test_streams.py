"""Long streams, cut in different ways."""

import copy

import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from tests.common import PRESETS, near
from tests.extensions.test_streams import LONG, STREAM, UNSEEN, fed, mixture


@pytest.mark.parametrize("preset", PRESETS)
def test_the_result_hardly_depends_on_how_the_stream_is_cut(preset):
    first, rest = mixture(preset).partial_fit(STREAM[:300]), STREAM[300:1300]
    scores = [fed(copy.deepcopy(first), rest, size).score(UNSEEN) for size in (1, 10, 1000)]
    assert np.ptp(scores) < 0.01
    assert min(scores) > first.score(UNSEEN) + 0.02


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


@pytest.mark.parametrize(
    "settings,relation",
    [({}, [0, 0]), ({"preset": "smoothed"}, [0, 0]), ({"ica": "none"}, [0, 0]),
     ({}, [2, -1]), ({"preset": "smoothed"}, [2, -1])],  # without unmixing, none is redundant
    ids=str,
)  # fmt: skip
def test_a_column_that_begins_to_vary_is_learnt(settings, relation):
    known = {"labels": LONG.labels[:300]}  # or k-means would go by the largest column alone
    X = np.column_stack([LONG.X[:, :2], 1e3 * (LONG.X[:, 2] + 5)])
    first = np.column_stack([X[:300, :2], 1e3 * X[:300, :2] @ relation])
    model = fed(mixture(**settings).partial_fit(first, **known), X[300:3500], 100)
    plain = fed(mixture(**settings).partial_fit(X[:300], **known), X[300:3500], 100)
    assert model.score(X[3500:]) > plain.score(X[3500:]) - 0.3
    assert "rank" not in str(model.summary())


@pytest.mark.parametrize("preset", PRESETS)
def test_sources_keep_their_numbers_and_signs(preset):
    S = np.random.default_rng(0).laplace(size=(3000, 3))  # alike, so that no order is stable
    model = mixture(preset).set_params(n_components=1).partial_fit(S[:300])
    first = model.unmixing_[0]
    for batch in np.split(S[300:], 9):
        assert np.diag(first @ model.partial_fit(batch).mixing_[0]).min() > 0.7
