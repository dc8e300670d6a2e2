import dataclasses
import io
import itertools
import pickle

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import subsample

from ..common import IRIS, KEY, SIM, assert_within_rounding
from ..extensions.test_reconstruction import WIDE
from .test_ranking import CONFIG, FLAT, stacked


def oracle(runs, best, X):
    """The mean memberships, each in the order that is nearest the best run's."""
    target, found = np.asarray(npica.predict_proba(best.state, X)), []
    for run in runs:
        p = np.asarray(npica.predict_proba(run.state, X))
        orders = [p[:, order] for order in itertools.permutations(range(p.shape[1]))]
        found.append(min(orders, key=lambda q: ((q - target) ** 2).sum()))
    return np.mean(found, 0)


@pytest.fixture(scope="module")
def runs():
    return [npica.fit(key, FLAT, 2, CONFIG) for key in jax.random.split(KEY, 4)]


def test_it_is_the_mean_of_the_matched_memberships(runs):
    expected = oracle(runs, npica.best(runs), FLAT)
    assert abs(expected - npica.predict_proba(npica.best(runs).state, FLAT)).max() > 0.2
    assert_within_rounding(npica.consensus(runs, FLAT), expected, 80)
    X = np.vstack([FLAT[:-1], np.full(3, np.nan, "f4")])
    found = jax.jit(npica.consensus)(stacked(runs), X)
    assert_within_rounding(found[:-1], expected[:-1], 80)
    assert np.isnan(found[-1]).all()


@pytest.mark.slow
def test_three_components_in_every_order_and_a_single_run():
    starts = [np.eye(3)[np.array(order).repeat(50)] for order in itertools.permutations(range(3))]
    runs = [npica.run(npica.init_from(IRIS, start), IRIS) for start in starts]
    for some in (runs, runs[3:4]):
        expected = npica.predict_proba(npica.best(some).state, IRIS)
        np.testing.assert_allclose(npica.consensus(some, IRIS), expected, atol=0.02)


def test_a_rows_doubt_does_not_depend_on_the_other_rows(runs):
    together = np.asarray(npica.consensus(runs, FLAT))
    doubtful = together.max(1).argsort()[:20]
    assert together[doubtful].max() < 0.7
    for rows in (doubtful, doubtful[:1]):
        assert_within_rounding(npica.consensus(runs, FLAT[rows]), together[rows], 8)


def test_failed_runs_are_left_out(runs):
    failed = [dataclasses.replace(run, status=np.int32(npica.Status.SINGULAR)) for run in runs]
    found = npica.consensus([*failed[:2], *runs[2:]], FLAT)
    assert_within_rounding(found, oracle(runs[2:], npica.best(runs[2:]), FLAT), 80)
    with pytest.raises(ValueError, match="Every run failed"):
        npica.consensus(failed, FLAT)
    assert np.isnan(jax.jit(npica.consensus)(stacked(failed), FLAT)).all()


@pytest.mark.slow
def test_the_estimator_keeps_it_saves_it_and_drops_it_when_stale():
    # k-means cuts a round cluster anywhere, so the restarts differ on every processor.
    model, file = NPICAMixture(2, n_init=8, start="kmeans", random_state=0).fit(FLAT), io.BytesIO()
    np.testing.assert_allclose(model.consensus_.sum(1), 1)
    own = model.predict_proba(FLAT)
    assert abs(model.consensus_ - own).max() > 0.1
    assert (model.consensus_ >= own / 8 - 1e-5).all()  # the best run is an eighth of it
    npica.save(file, model)
    for copy in (npica.load(file), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.consensus_, model.consensus_)
    assert not hasattr(copy.partial_fit(FLAT), "consensus_")
    assert not hasattr(model.set_params(n_init=1).fit(FLAT), "consensus_")


@pytest.mark.slow
@pytest.mark.parametrize(
    "X,settings",
    [(SIM.X, {"n_components": [1, 2, 3]}), (WIDE, {"n_sources": 3}), (SIM.X, {})],
    ids=["a chosen m", "a subspace", "a subsample"],
)
def test_the_estimators_restarts_agree_on_clear_clusters(X, settings, monkeypatch):
    if not settings:
        monkeypatch.setattr(subsample, "SUBSAMPLE", 200)
    model = NPICAMixture(**{"n_components": 2, **settings}, n_init=3, random_state=0).fit(X)
    assert model.consensus_.shape == (300, 2)
    # Restarts on a subsample never saw a third of the rows, which alone can account for 0.01.
    assert abs(model.consensus_ - model.predict_proba(X)).mean() < (0.01 if settings else 0.02)
