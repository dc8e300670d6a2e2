"""The default on ties, rare and tight clusters, skew, broken relations and overlap."""

import jax
import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import npica_jax as npica
from experiments.variants import VARIANTS

from ..common import KEY, near, noisy, steps

N = 600


def two_clusters(seed, gap, n=N):
    """Unit Gaussians that differ only along the first two of three columns."""
    rng = np.random.default_rng(seed)
    labels = rng.binomial(1, 0.35, n)
    return rng.normal(size=(n, 3)) + gap * np.outer(labels, [0.6, 0.8, 0]), labels, rng


def fitted(X, m, **arguments):
    return npica.fit(KEY, X, m, **arguments).state


TIED = {
    "mostly zero": lambda z: np.maximum(z - 0.5, 0) ** 2,
    "saturated": lambda z: np.minimum(z, -0.2),
    "binary": lambda z: z > 0.3,
    "a point mass in the middle": lambda z: np.where(abs(z) < 0.7, 0, z),
    "three levels": lambda z: np.digitize(z, [-0.5, 0.5]),
}


@pytest.mark.parametrize("kind", TIED)
def test_an_uninformative_tied_column_does_not_take_over(kind):
    X, _, _ = two_clusters(1, 5)
    X[:, 2] = 40 * TIED[kind](X[:, 2]) - 7
    best = 2.5 + np.log(0.65 / 0.35) / 5 < X @ [0.6, 0.8, 0]  # Bayes' rule
    assert npica.error_rate(best, npica.predict(fitted(X, 2), X)) < 0.025


def test_a_binary_column_still_counts_when_it_is_informative():
    X, labels, _ = two_clusters(1, 3)
    X[:, 2] = labels
    assert adjusted_rand_score(labels, npica.predict(fitted(X, 2), X)) > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_a_row_of_clusters_among_columns_of_noise(seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=N)
    X = rng.normal(size=(N, 3)) + np.outer(labels, [6, 0, 0])
    assert npica.error_rate(labels, npica.predict(fitted(X, 4), X)) < 0.02


def test_a_rare_distant_cluster():
    X, _, rng = two_clusters(2, 8, 50_000)
    X[-60:] = rng.normal(size=(60, 3)) + np.array([2, 2, -9])
    found = np.asarray(npica.predict(fitted(X, 3), X))
    assert adjusted_rand_score(np.arange(len(X)) >= len(X) - 60, found == found[-1]) > 0.95


def test_large_data_start_on_a_subsample_then_fit_every_row():
    sim = npica.simulate(0, 50_000, 3, 3)
    order = np.argsort(sim.labels)  # the first rows alone would miss a cluster
    state = fitted(sim.X[order], 3)
    assert state.n_rows == near(len(order))
    assert npica.error_rate(sim.labels, npica.predict(state, sim.X)) < 0.02


def test_a_component_too_many_does_not_empty_the_start():
    for seed in range(8):
        X, _, rng = two_clusters(seed, 8, 50_000)
        X[-60:] = rng.normal(size=(60, 3)) + np.array([0, 0, 8])
        assert npica.init(jax.random.key(seed), X, 3).status == npica.Status.RUNNING


@pytest.mark.parametrize("widths", [[1e-2] * 3, [1e-4] * 3, [1e-3, 1, 1]], ids=str)
def test_a_tight_cluster_keeps_its_width(widths):
    X, labels, rng = two_clusters(3, 10)
    axes = stats.ortho_group.rvs(3, random_state=rng)
    X[labels == 0] = X[labels == 0] * np.array([widths]) @ axes
    state = fitted(X, 2)
    covariance = npica.summary(state).covariances[int(npica.predict(state, X)[labels.argmin()])]
    np.testing.assert_allclose(np.linalg.eigvalsh(covariance) ** 0.5, widths, rtol=0.25)


@pytest.mark.parametrize("apart,ratio", [([10, 0, 0], 1e3), ([-9, 9, 9], 50)])
def test_two_tight_clusters_are_parted_beside_a_wide_one(apart, ratio):
    rng = np.random.default_rng(0)
    labels = rng.choice(3, N, p=[0.4, 0.2, 0.4])
    X = rng.normal(size=(N, 3)) * np.array([1, 1, ratio])[labels, None]
    X += np.array([[0, 0, 0], apart, [5 * ratio] * 3])[labels]
    assert npica.error_rate(labels, npica.predict(fitted(X, 3), X)) == 0


@pytest.mark.parametrize(
    "draw",
    [lambda g: g.poisson(4, N) * (g.random(N) < 0.1), lambda g: -g.lognormal(0, 1.5, N)],
    ids=["mostly zero", "lognormal"],
)
def test_moments_are_the_densitys_and_follow_the_data(draw):
    x = draw(np.random.default_rng(4))
    state = fitted(x[:, None], 1)
    mean, variance = npica.summary(state).means.item(), npica.summary(state).covariances.item()
    assert mean == near(x.mean(), abs=x.std() / N**0.5)
    assert variance == near(x.var(), rel=0.25)
    u = mean + variance**0.5 * np.sinh(np.linspace(-11, 11, 16000))
    density = np.exp(np.asarray(npica.log_density(state, u[:, None]), float))
    assert np.trapezoid(u * density, u) == near(mean, abs=0.01 * x.std())
    assert np.trapezoid((u - mean) ** 2 * density, u) == near(variance, rel=0.05)
    far = abs(u) > 2.5
    assert np.trapezoid(density * far, u) == near(np.mean(abs(x) > 2.5), abs=0.02)


@pytest.mark.parametrize("config", [npica.Config(), npica.Config.smoothed(grid_size=128)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("relation", [[0, 0], [2, -1]], ids=["constant", "redundant"])
def test_a_row_that_breaks_a_relation_is_an_outlier(config, unit, relation):
    X, _, _ = two_clusters(5, 5)
    X[:, 2] = X[:, :2] @ relation
    state = fitted(unit * X, 2, config=config)
    usual, broken = (npica.log_density(state, unit * (X + np.array([0, 0, d]))) for d in (0, 0.05))
    assert broken.max() < usual.min()
    np.testing.assert_array_equal(
        npica.predict(state, unit * X), npica.predict(state, unit * X * (1 + 1e-7))
    )


# At 200 rows one fit in five is overconfident, and one in eight of GaussianMixture's.
@pytest.mark.parametrize("n,draws,allowed", [(N, 6, 0), (200, 12, 3)])
def test_confidence_is_near_accuracy_on_overlapping_clusters(n, draws, allowed):
    excess = []
    for seed in range(draws):
        (X, _, _), (new, labels, _) = two_clusters(seed, 2, n), two_clusters(seed + 99, 2)
        p = np.asarray(npica.predict_proba(fitted(X, 2), new))
        excess.append(p.max(1).mean() - 1 + npica.error_rate(labels, p.argmax(1)))
    assert np.sum(np.array(excess) > 0.1) <= allowed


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


def test_converged_labels_stay():
    for seed in range(3):
        X = npica.simulate(seed, N, 3, 2, separation=3).X
        result = npica.fit(KEY, X, 2)
        later = npica.predict(steps(result.state, X, 200), X)
        assert result.status == npica.Status.CONVERGED
        assert adjusted_rand_score(npica.predict(result.state, X), later) > 0.95


@pytest.mark.parametrize("whole", [False, True])
def test_survey_weights_warn_and_counts_do_not(whole):
    X, _, rng = two_clusters(6, 5)
    weights = rng.uniform(300, 900, N).round(0 if whole else 9)
    with pytest.warns(UserWarning, match=r"sample_weight / sample_weight\.mean\(\)"):
        fitted(X, 2, sample_weight=weights)
    fitted(X, 2, sample_weight=weights / weights.mean())
    fitted(X.round(), 2, sample_weight=weights.round())


def test_a_bandwidth_finer_than_the_grid_warns():
    X, labels, _ = two_clusters(7, 5)
    config = npica.Config.paper(ica="none", bandwidth=0.3, grid_size=128)
    npica.init_from(X, np.eye(2)[labels], config)
    with pytest.warns(UserWarning, match="finer than the grid"):
        npica.init_from(100 * X, np.eye(2)[labels], config)
    with pytest.warns(UserWarning, match="acts as 0.039"):
        jax.eval_shape(lambda X: npica.fit(KEY, X, 2, npica.Config(bandwidth=0.01)), X)


def test_challengers_help_where_clusters_overlap_and_are_not_tried_elsewhere():
    def accuracy(seed, config):
        sim = npica.simulate(seed, N, 3, 2, separation=1.5, sources=["bimodal", "uniform"])
        return adjusted_rand_score(
            sim.labels, npica.predict(fitted(sim.X, 2, config=config), sim.X)
        )

    both = npica.Config(), VARIANTS["no_challengers"]
    challenged, alone = (np.mean([accuracy(seed, config) for seed in range(12)]) for config in both)
    assert challenged - alone > 0.02
    starts = [npica.init(KEY, two_clusters(0, 6)[0], 2, config).unmixing for config in both]
    np.testing.assert_allclose(*starts, atol=1e-3)


def test_clusters_that_share_a_centre_and_differ_in_spread():
    rng = np.random.default_rng(0)
    labels = rng.binomial(1, 0.5, N)
    X = rng.laplace(size=(N, 3)) * np.where(labels, 6, 1)[:, None]
    best = abs(X).sum(1) * 5 / 6 > 3 * np.log(6)  # Bayes' rule
    assert npica.error_rate(best, npica.predict(fitted(X, 2), X)) < 0.05
