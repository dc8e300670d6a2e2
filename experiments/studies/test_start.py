"""The default on rare, overlapping and nearly collinear clusters."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture

import npica_jax as npica
from experiments.comparisons.variants import VARIANTS
from tests.common import KEY, near, noisy, steps
from tests.default.test_shrinkage import with_total
from tests.default.test_untidy import N, fitted, two_clusters
from tests.default.test_update import cluster


def test_a_rare_distant_cluster():
    X, _, rng = two_clusters(2, 8, 50_000)
    X[-60:] = rng.normal(size=(60, 3)) + np.array([2, 2, -9])
    found = np.asarray(npica.predict(fitted(X, 3), X))
    assert adjusted_rand_score(np.arange(len(X)) >= len(X) - 60, found == found[-1]) > 0.95


def test_a_component_too_many_does_not_empty_the_start():
    for seed in range(8):
        X, _, rng = two_clusters(seed, 8, 50_000)
        X[-60:] = rng.normal(size=(60, 3)) + np.array([0, 0, 8])
        assert npica.init(jax.random.key(seed), X, 4).status == npica.Status.RUNNING


# At 200 rows one fit in five is overconfident, and one in eight of GaussianMixture's.
@pytest.mark.parametrize("n,draws,allowed", [(N, 6, 0), (200, 12, 3)])
def test_confidence_is_near_accuracy_on_overlapping_clusters(n, draws, allowed):
    excess = []
    for seed in range(draws):
        (X, _, _), (new, labels, _) = two_clusters(seed, 2, n), two_clusters(seed + 99, 2)
        p = np.asarray(npica.predict_proba(fitted(X, 2), new))
        excess.append(p.max(1).mean() - 1 + npica.error_rate(labels, p.argmax(1)))
    assert np.sum(np.array(excess) > 0.1) <= allowed


def test_converged_labels_stay():
    for seed in range(3):
        X = npica.simulate(seed, N, 3, 2, separation=3).X
        result = npica.fit(KEY, X, 2)
        later = npica.predict(steps(result.state, X, 200), X)
        assert result.status == npica.Status.CONVERGED
        assert adjusted_rand_score(npica.predict(result.state, X), later) > 0.95


def test_challengers_help_where_clusters_overlap_and_are_not_tried_elsewhere():
    def accuracy(seed, config):
        sim = npica.simulate(seed, N, 3, 2, separation=1.5, sources=["bimodal", "uniform"])
        return adjusted_rand_score(
            sim.labels, npica.predict(fitted(sim.X, 2, config=config), sim.X)
        )

    both = npica.Config(), VARIANTS["no_alternatives"]
    offered, alone = (np.mean([accuracy(seed, config) for seed in range(12)]) for config in both)
    assert offered - alone > 0.02
    starts = [npica.init(KEY, two_clusters(0, 6)[0], 2, config).unmixing for config in both]
    np.testing.assert_allclose(*starts, atol=1e-3)


@pytest.mark.parametrize("sources,lead", [(["gaussian"], -0.02), (["exponential", "bimodal"], 0.1)])
def test_against_a_gaussian_mixture(sources, lead):
    gains = []
    for seed in range(4):
        sim = npica.simulate(seed, 1000, 3, 2, separation=3, sources=sources)
        theirs = GaussianMixture(2, n_init=10, random_state=0).fit_predict(sim.X)
        gains.append(
            adjusted_rand_score(sim.labels, cluster(sim.X, 2))
            - adjusted_rand_score(sim.labels, theirs)
        )
    assert np.mean(gains) > lead


def test_a_rounded_total_costs_few_errors():
    extra = []
    for seed in range(100, 110):
        sim = npica.simulate(seed, 120, 5, 2, separation=3)
        errors = []
        for error in (1, 0.01):
            X = with_total(sim.X / sim.X.std(0), error, seed)
            state = npica.fit(jax.random.key(seed), X, 2).state
            errors.append(npica.error_rate(sim.labels, npica.predict(state, X)))
        extra.append(errors[1] - errors[0])
    assert np.mean(extra) < 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_row_of_clusters_among_columns_of_noise(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=N)
    X = rng.normal(size=(N, 3)) + np.outer(labels, [6, 0, 0])
    assert npica.error_rate(labels, npica.predict(fitted(X, 4), X)) < 0.02


def test_large_data_start_on_a_subsample_then_fit_every_row():
    sim = npica.simulate(0, 50_000, 3, 3)
    order = np.argsort(sim.labels)  # the first rows alone would miss a cluster
    state = fitted(sim.X[order], 3)
    assert state.n_rows == near(len(order))
    assert npica.error_rate(sim.labels, npica.predict(state, sim.X)) < 0.02


@pytest.mark.parametrize("apart,ratio", [([10, 0, 0], 1e3), ([-9, 9, 9], 50)])
def test_two_tight_clusters_are_parted_beside_a_wide_one(apart, ratio):
    rng = np.random.default_rng(0)
    labels = rng.choice(3, N, p=[0.4, 0.2, 0.4])
    X = rng.normal(size=(N, 3)) * np.array([1, 1, ratio])[labels, None]
    X += np.array([[0, 0, 0], apart, [5 * ratio] * 3])[labels]
    assert npica.error_rate(labels, npica.predict(fitted(X, 3), X)) == 0


def test_clusters_that_share_a_centre_and_differ_in_spread():
    rng = np.random.default_rng(0)
    labels = rng.binomial(1, 0.5, N)
    X = rng.laplace(size=(N, 3)) * np.where(labels, 6, 1)[:, None]
    best = abs(X).sum(1) * 5 / 6 > 3 * np.log(6)  # Bayes' rule
    assert npica.error_rate(best, npica.predict(fitted(X, 2), X)) < 0.05


@pytest.mark.parametrize("widths", [[1e-2] * 3, [1e-4] * 3, [1e-3, 1, 1]], ids=str)
def test_a_tight_cluster_keeps_its_width(widths):
    X, labels, rng = two_clusters(3, 10)
    axes = stats.ortho_group.rvs(3, random_state=rng)
    X[labels == 0] = X[labels == 0] * np.array([widths]) @ axes
    state = fitted(X, 2)
    covariance = npica.summary(state).covariances[int(npica.predict(state, X)[labels.argmin()])]
    np.testing.assert_allclose(np.linalg.eigvalsh(covariance) ** 0.5, widths, rtol=0.25)


def test_alike_clusters_keep_their_thin_direction():
    X, labels, rng = two_clusters(3, 10)
    axes = stats.ortho_group.rvs(3, random_state=rng)
    state = fitted(X * [[1, 1, 1e-2]] @ axes, 2)
    assert npica.error_rate(labels, npica.predict(state, X * [[1, 1, 1e-2]] @ axes)) == 0
    widths = np.linalg.eigvalsh(npica.summary(state).covariances) ** 0.5
    np.testing.assert_allclose(widths, [[1e-2, 1, 1]] * 2, rtol=0.25)


def test_poor_given_memberships_do_not_hold_the_covariances_together():
    X, labels, _ = two_clusters(4, 6)
    state = npica.run(npica.init_from(X, noisy(labels, 0.3)), X).state
    assert np.linalg.eigvalsh(npica.summary(state).covariances).max() < 2
