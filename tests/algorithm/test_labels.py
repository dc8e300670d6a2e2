"""Partial labels."""

import dataclasses

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import subsample

from ..common import IRIS, KEY, PRESETS, SPECIES, assert_within_rounding, near, noisy

SIM = npica.simulate(1, 300, 3, 2, separation=2.5)
X, SOME = SIM.X, np.where(np.arange(300) % 5 == 0, SIM.labels, -1)
BRIEF = {"grid_size": 256, "tol": 1e-3}


def known(labels, every):
    return np.where(np.arange(len(labels)) % every == 0, labels, -1)


def test_step_one_pins_and_the_objective_matches(x64):
    config = npica.Config.smoothed(grid_size=256)
    state = npica.init_from(X, noisy(SIM.labels, 0.2), config)
    p = np.asarray(npica.predict_proba(state, X))
    pinned = np.where(SOME[:, None] < 0, p, np.eye(2)[SOME])
    stepped = npica.step(state, X, labels=SOME)
    np.testing.assert_allclose(stepped.weights, pinned.mean(0), atol=1e-12)
    np.testing.assert_allclose(stepped.means[0], pinned[:, 0] @ X / pinned[:, 0].sum(), atol=1e-10)
    cost = -logsumexp(np.log(p), 1, b=pinned > 0).mean()
    expected = npica.smoothed_objective(state, X) + cost
    assert npica.smoothed_objective(state, X, labels=SOME) == near(expected, abs=1e-12)
    unknown = npica.step(state, X, labels=np.full(300, -1))
    chex.assert_trees_all_close(unknown, npica.step(state, X), atol=1e-12)


@pytest.mark.parametrize("preset", ["default", "smoothed"])
def test_descent_with_wrong_labels_and_weights(x64, preset):
    for seed in range(3):
        labels, weights = known(noisy(SIM.labels, 0.3, seed).argmax(1), 3), np.arange(300) % 4
        state = npica.init_from(X, noisy(SIM.labels, 0.4), PRESETS[preset](grid_size=256))
        descent = npica.check_descent(state, X, 20, weights, labels=labels)
        assert descent.holds
        assert descent.objective[-1] < descent.objective[0] - 1e-3


@pytest.mark.slow
def test_a_subsample_keeps_a_few_labels(monkeypatch):
    monkeypatch.setattr(subsample, "SUBSAMPLE", 512)
    sim, config = npica.simulate(0, 5000, 1, 2), npica.Config(max_iter=20)
    for truth in (sim.labels, 1 - sim.labels):
        labels = np.where(np.isin(np.arange(5000), [truth.argmin(), truth.argmax()]), truth, -1)
        state = npica.init(KEY, sim.X, 2, config, labels=labels)
        assert np.mean(npica.predict(state, sim.X) == truth) > 0.97
        assert state.weights[1] == near(truth.mean(), abs=0.05)


@pytest.mark.slow
def test_vmap_over_labels_isolates_a_bad_one(x64):
    config = npica.Config.paper(ica="none", grid_size=256, max_iter=3)
    fit = jax.jit(jax.vmap(lambda labels: npica.fit(KEY, X, 2, config, labels=labels)))
    results = fit(np.stack([SOME, np.where(SOME < 0, -1, 1 - SOME), SOME + 1, SOME - 1]))
    assert list(results.status == npica.Status.INVALID_INPUT) == [False, False, True, True]
    np.testing.assert_allclose(results.state.weights[0], results.state.weights[1, ::-1], atol=0.05)
    assert results.score[0] == near(npica.fit(KEY, X, 2, config, labels=SOME).score, abs=1e-9)


@pytest.mark.parametrize(
    "labels,message",
    [
        (SOME[1:], r"shape \(300,\)"),
        (SOME[:, None], r"shape \(300,\)"),
        (np.where(np.arange(300) == 7, 2, SOME), "row 7 has 2"),
        (np.where(np.arange(300) == 8, -2, SOME), "row 8 has -2"),
        (np.where(np.arange(300) == 9, 0.5, SOME), "row 9 has 0.5"),
        (np.where(SOME < 0, np.nan, SOME), "row 1 has nan"),
        (SOME.astype(str), "NPICAMixture takes classes by name"),
    ],
)
def test_refusals(labels, message):
    with pytest.raises(ValueError, match=message):
        npica.fit(KEY, X, 2, labels=labels)


def iris_model(m=3):
    return NPICAMixture(m, **BRIEF, random_state=0)


@pytest.mark.parametrize(
    "names,unknown,wrap",
    [(["c", "a", "b"], None, list), (["c", "a", "b"], np.nan, pd.Series),
     ([30, 10, 20], -1, np.array), ([2.0, 0.0, 1.0], np.nan, np.array),
     (["c", "a", "b"], pd.NA, pd.Categorical)],
)  # fmt: skip
def test_the_estimator_takes_any_names(names, unknown, wrap):
    model, truth = iris_model(), np.array(names, object)[SPECIES]
    labels = wrap([name if i % 10 == 0 else unknown for i, name in enumerate(truth)])
    assert np.mean(model.fit_predict(IRIS, labels=labels) == truth) > 0.9
    assert list(model.classes_) == sorted(names)
    assert list(model.labels_[::10]) == list(truth[::10])
    assert set(model.predict(IRIS)) == set(names)


def test_the_estimator_names_a_class_without_labels_and_refuses_one_too_many():
    labels = np.array(["setosa", "virginica", None])[known(np.array([0, 2, 1])[SPECIES], 10)]
    model = iris_model().fit(IRIS, labels=labels)
    assert list(model.classes_) == ["setosa", "virginica", "cluster 2"]
    assert np.mean(model.labels_[50:100] == "cluster 2") > 0.8
    with pytest.raises(ValueError, match="'virginica' at row 100"):
        iris_model(1).fit(IRIS, labels=labels)
    with pytest.raises(ValueError, match="'rose' at row 0"):
        model.set_params(warm_start=True).fit(IRIS, labels=["rose", *labels[1:]])


def test_rows_of_no_weight_may_bear_the_label_of_an_unused_component():
    state = npica.init_from(X, np.eye(2)[SIM.labels])
    state = dataclasses.replace(state, weights=np.array([0, 1], "f4"))
    expected, first = npica.smoothed_objective(state, X[1:]), np.arange(300) == 0
    padded = npica.smoothed_objective(state, X[1:], labels=np.full(299, -1))
    given = X, 1 - first
    weightless = npica.smoothed_objective(state, *given, labels=first - 1)
    stepped = npica.step_with_info(state, *given, labels=first - 1)[1].objective
    assert_within_rounding([padded, weightless, stepped], expected, 32)
