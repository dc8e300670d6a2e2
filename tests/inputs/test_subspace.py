"""Fewer sources than columns, against NumPy's SVD, SciPy's Gaussian and separate PCA."""

import dataclasses
import io
import pickle
import re

import chex
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.plot import by_cluster, by_source

from ..common import KEY, PRESETS, SIM, assert_within_rounding, is_finite, near, noisy

RNG, R = np.random.default_rng(0), 36
BASIS = RNG.choice([-1.0, 1.0], (R, 3))
CLEAN = SIM.X @ BASIS.T + RNG.normal(size=R)
X, START = CLEAN + 0.1 * RNG.normal(size=CLEAN.shape), noisy(SIM.labels, 0.02)
CONFIG = npica.Config(n_sources=3)


@pytest.fixture(scope="module")
def result():
    return npica.fit(KEY, X, 2, CONFIG)


def errors(state, X):
    return npica.error_rate(SIM.labels, npica.predict(state, X))


def test_the_fields_mean_what_they_did(result):
    state = result.state
    assert (state.unmixing.shape, state.mixing.shape) == ((2, 3, R), (2, R, 3))
    assert errors(state, X) < 0.02
    means, unmixing = np.asarray(state.means), np.asarray(state.unmixing)
    np.testing.assert_allclose(
        npica.sources(state, X), (X - means[:, None]) @ unmixing.mT, atol=1e-4
    )
    np.testing.assert_allclose(unmixing @ state.mixing, [np.eye(3)] * 2, atol=1e-5)
    for j, true in enumerate(
        npica.predict(state, SIM.means @ BASIS.T + (CLEAN - SIM.X @ BASIS.T)[0])
    ):
        assert npica.amari_distance(unmixing[true], BASIS @ SIM.mixing[j]) < 0.15
    moved = dataclasses.replace(state, means=means + BASIS[:, 0])
    np.testing.assert_allclose(
        npica.predict_proba(moved, X + BASIS[:, 0]), npica.predict_proba(state, X), atol=0.01
    )


@pytest.mark.parametrize("preset", PRESETS)
def test_it_is_the_fit_to_principal_components_with_a_gaussian_for_the_rest(x64, preset):
    Z, config = scale(X), PRESETS[preset](grid_size=256)
    pca = PCA(3, svd_solver="full").fit(Z)
    Y, rest = pca.transform(Z), Z @ linalg.null_space(pca.components_)
    rest = stats.norm.logpdf(rest, scale=np.sqrt((rest**2).sum() / (300 - 4) / (R - 3))).sum(1)
    ours = npica.init_from(Z, START, dataclasses.replace(config, n_sources=3))
    (ours, info), (apart, own) = (
        npica.step_with_info(ours, Z),
        npica.step_with_info(npica.init_from(Y, START, config), Y),
    )
    np.testing.assert_allclose(
        npica.log_density(ours, Z), npica.log_density(apart, Y) + rest, atol=1e-5
    )
    np.testing.assert_allclose(
        npica.log_joint(ours, Z), npica.log_joint(apart, Y) + rest[:, None], atol=1e-5
    )
    assert info.objective == near(own.objective - rest.mean(), abs=1e-6)
    assert npica.smoothed_objective(ours, Z) == near(
        npica.smoothed_objective(apart, Y) - rest.mean(), abs=1e-6
    )
    parts = npica.m_step(ours, Z, special.softmax(npica.log_joint(ours, Z), 1))
    chex.assert_trees_all_close(parts, npica.step(ours, Z), atol=1e-8)


def test_weights_are_repeats(x64):
    counts, config = np.arange(300) % 3, npica.Config.paper(n_sources=3, grid_size=256)
    weighted = npica.init_from(
        np.where(counts[:, None], X, 1e200), START, config, sample_weight=counts
    )
    repeated = npica.init_from(X.repeat(counts, 0), START.repeat(counts, 0), config)
    np.testing.assert_allclose(
        npica.log_density(weighted, X), npica.log_density(repeated, X), atol=1e-6
    )


@pytest.mark.slow
def test_past_the_rank_sources_are_set_aside_and_named():
    flat = SIM.X[:, :2] @ BASIS[:, :2].T
    state = npica.fit(KEY, flat, 2, CONFIG).state
    assert "rank 2" in npica.summary(state).cautions[0]
    assert "n_sources=2" in npica.summary(state).cautions[0]
    exact = npica.fit(KEY, flat, 2, npica.Config(n_sources=2)).state
    assert npica.error_rate(npica.predict(exact, flat), npica.predict(state, flat)) < 0.02


def test_rows_that_lie_in_the_subspace_may_be_rounded():
    state = npica.fit(KEY, CLEAN, 2, CONFIG).state
    exact, rounded, off = (npica.log_density(state, a).mean() for a in (CLEAN, CLEAN.round(2), X))
    assert exact - 0.5 < rounded
    assert off < exact - 20


def test_samples_have_the_summarys_moments(result):
    found, (drawn, labels) = npica.summary(result), npica.sample(KEY, result.state, 40_000)
    assert "covariances" not in vars(found)
    own, off = np.asarray(drawn)[labels == 0], linalg.null_space(BASIS.T)
    np.testing.assert_allclose(own.mean(0), found.means[0], atol=0.06)
    np.testing.assert_allclose(np.cov(own.T), found.covariances[0], atol=0.5)
    np.testing.assert_allclose(off.T @ found.covariances[0] @ off, np.cov(off.T @ own.T), atol=5e-4)
    assert np.diag(off.T @ found.covariances[0] @ off).mean() == near(0.01, rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The largest candidate")
def test_what_follows_a_fit(result):
    assert_within_rounding(result.score, -npica.smoothed_objective(result.state, X), 32)
    descent = npica.check_descent(result.state, X, 5)
    assert descent.holds
    assert_within_rounding(descent.objective[0], result.history[-1], 32)
    chosen = npica.select_n_components(KEY, X, [1, 2], CONFIG)
    assert chosen.result.score == near(result.score, abs=1e-3)
    assert result.score - 0.5 < chosen.scores[1] < result.score
    assert npica.agreement([result, chosen.result], X).min() > 0.99
    draws = npica.bootstrap(KEY, result.state, X, 4)
    np.testing.assert_allclose(draws.means.mean(0), result.state.means, atol=0.5)
    assert draws.unmixing.shape == (4, 2, 3, R)
    printed = str(npica.summary([result, result], draws))
    assert "36 columns, 3 sources" in printed
    labels = np.where(np.arange(300) < 9, 1 - npica.predict(result.state, X), -1)
    swapped = npica.fit(KEY, X, 2, CONFIG, labels=labels).state
    np.testing.assert_allclose(swapped.weights, result.state.weights[::-1], atol=0.01)


@pytest.mark.slow
def test_traced_it_forms_nothing_r_by_r_and_isolates_a_bad_member(x64):
    config = npica.Config.paper(ica="none", n_sources=3, grid_size=256, max_iter=5)
    fit = jax.jit(jax.vmap(lambda X: npica.fit(KEY, X, 2, config)))
    data = np.stack([X, np.where(X.max() == X, np.inf, X)])
    assert not re.search(rf"\b(\d+x)*{R}x{R}x", fit.lower(data).as_text())
    results = fit(data)
    assert (results.status[1], results.score[1]) == (npica.Status.INVALID_INPUT, -np.inf)
    assert is_finite(results.state)
    best = npica.best(results)
    assert best.score == near(npica.log_density(best.state, X).mean(), abs=1e-9)
    flawed = np.isnan(jax.jit(npica.log_density)(best.state, data[1]))
    np.testing.assert_array_equal(flawed, np.isinf(data[1]).any(1))


def test_the_estimator_its_files_and_its_plots():
    frame = pd.DataFrame(X + 1e9).add_prefix("c")
    model, file = (
        NPICAMixture(2, n_sources=3, random_state=0, warm_start=True).fit(frame),
        io.BytesIO(),
    )
    assert "covariances_" not in vars(model)
    assert model.covariances_.shape == (2, R, R)
    assert npica.error_rate(SIM.labels, model.labels_) < 0.02
    npica.save(file, model)
    for copy in (npica.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(model))):
        chex.assert_trees_all_equal(copy.state_, model.state_)
        assert copy.fit(frame).n_iter_ < 10
    with np.load(io.BytesIO(file.getvalue())) as arrays:
        for name, message in [("subspace.noise", "holds a zero"), ("subspace.basis", "undo")]:
            np.savez(bad := io.BytesIO(), **{**arrays, name: 0 * arrays[name]})
            with pytest.raises(ValueError, match=message):
                npica.load(bad)
    assert by_source.basis(model).images[0].get_array().shape == (13, 13)
    assert by_source.marginals(model, frame).shape == (2, 3)
    assert by_cluster.clusters(model, frame).get_xlabel().startswith("direction 1: ")
    plt.close("all")


@pytest.mark.parametrize(
    "n,r,m,k", [(600, 100, 2, 24), (30, 100, 2, 11), (600, 5, 2, 5), (90, 99, 40, 39)]
)
def test_auto_goes_by_the_shape(n, r, m, k):
    config = npica.Config.paper(ica="none", n_sources="auto", grid_size=256)
    given = [jax.ShapeDtypeStruct(shape, "float32") for shape in [(n, r), (n, m)]]
    assert jax.eval_shape(lambda *a: npica.init_from(*a, config), *given).unmixing.shape == (
        m,
        k,
        r,
    )


def test_refusals_and_the_warning(result):
    for call, message in [
        (lambda: npica.Config(n_sources=0), "n_sources must be between"),
        (lambda: npica.Config(n_sources="all"), '"auto"'),
        (lambda: npica.Config(n_sources=2, missing="marginalise"), "n_sources .* missing"),
        (lambda: npica.Config(n_sources=2, ica="none", blocks=[0, 0]), "n_sources .* blocks"),
        (lambda: npica.fit(KEY, X[:, :2], 2, CONFIG), "n_sources=3 needs"),
        (lambda: npica.fit(KEY, X[:3], 2, CONFIG), "n_sources=3 needs"),
        (lambda: npica.fit(KEY, np.eye(9, 2049), 2), 'Set n_sources="auto"'),
        (lambda: npica.fit(KEY, np.eye(9, 100_001), 2, CONFIG), "at most 100000 columns"),
        (lambda: npica.fit(KEY, X + 1e9, 2, CONFIG), "most columns"),
        (lambda: npica.fit(KEY, X * np.nan, 2, CONFIG), "With n_sources .* fill it in"),
        (lambda: npica.predict(result.state, X * np.nan), "With n_sources .* fill it in"),
        (lambda: npica.impute(result.state, X), "n_sources cannot take missing"),
        (lambda: npica.log_density(result.state, X, given=X[0] > 0), "be given columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(UserWarning, match=r'few rows for its columns.*n_sources="auto"'):
        npica.fit(KEY, X[:40], 2)
