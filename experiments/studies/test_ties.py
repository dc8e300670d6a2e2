"""Saturated and rounded rows give about the fit of clean ones."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import npica_jax as npica
from tests.common import KEY, near
from tests.default.test_rounding import clusters
from tests.default.test_untidy import N, fitted, two_clusters

RNG, ROUGH = np.random.default_rng(0), np.arange(3000) % 2
# Smooth patches and rough ones, of any brightness.
PATCHES = RNG.uniform(0, 200, (3000, 1)) + (0.3 + 0.6 * ROUGH[:, None]) * RNG.laplace(
    size=(3000, 12)
)
TRAIN, UNSEEN, ROW = PATCHES[:2000], PATCHES[2000:], np.arange(2000)[:, None]
SATURATED = {
    "3% black": np.where(ROW < 60, 0, TRAIN),
    "10% black": np.where(ROW < 200, 0, TRAIN),
    "black and white": np.select([ROW < 60, ROW < 140], [0, 255], TRAIN),
    "clipped": np.clip(TRAIN, 10, 190),
}


@pytest.mark.parametrize("kind", SATURATED)
def test_saturated_rows_leave_the_others_their_fine_structure(kind):
    clean, found = (npica.fit(KEY, X, 2).state for X in (TRAIN, SATURATED[kind]))
    assert npica.log_density(found, UNSEEN).mean() > npica.log_density(clean, UNSEEN).mean() - 0.5
    assert npica.error_rate(ROUGH[2000:], npica.predict(found, UNSEEN)) < 0.06


@pytest.mark.parametrize("step", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_density_memberships_and_score_hardly_change(seed, step):
    X, _, rng = clusters(seed)
    units, offsets = 10 ** rng.uniform(-2, 2, 3), rng.random(3)
    X, rounded = X * units, ((X / step + offsets).round() - offsets) * step * units
    exact, found = (npica.fit(KEY, rows, 2) for rows in (X, rounded))
    assert -0.05 < (found.score - exact.score) / 3 < 0.01  # rounding can only lose detail
    for rows in (X, rounded):  # between the recorded values, and on them
        differences = npica.log_density(found.state, rows) - npica.log_density(exact.state, rows)
        assert abs(differences.mean()) < 0.1
    p, q = (np.sort(npica.predict_proba(fit.state, X)) for fit in (exact, found))
    assert abs(p - q).mean() < 0.01
    assert npica.error_rate(*(npica.predict(fit.state, X) for fit in (exact, found))) < 0.01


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


def test_two_columns_that_are_zero_together_seldom_take_over():
    failures = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        labels, Z = rng.random(N) < 0.35, rng.normal(size=(N, 5))
        X = Z + 4.5 * np.outer(labels, [0.6, 0.8, 0, 0, 0])
        X[:, 3:] = TIED["mostly zero"](Z[:, 3:] @ [[0.44, 0], [0.9, 1]])
        failures += npica.error_rate(labels, npica.predict(fitted(X, 2), X)) > 0.1
    assert failures <= 2


def test_a_binary_column_still_counts_when_it_is_informative():
    X, labels, _ = two_clusters(1, 3)
    X[:, 2] = labels
    assert adjusted_rand_score(labels, npica.predict(fitted(X, 2), X)) > 0.98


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
