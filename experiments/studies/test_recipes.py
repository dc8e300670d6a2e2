"""Each of the gallery's recipes, against a known truth and a plain fit."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import cross_val_score

import npica_jax as npica
from experiments.gallery import examples
from npica_jax.estimator import NPICAMixture
from tests.common import KEY, ROOT

pytestmark = pytest.mark.usefixtures("usual_promotion")
OVERLAPPING = npica.simulate(1, 600, 3, 2, separation=2.5)


@pytest.fixture(scope="module")
def recipes():
    namespace = {}
    exec("\n".join(examples(ROOT / "docs" / "gallery" / "recipes.md")), namespace)
    return SimpleNamespace(**namespace)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def known():
    """A truth, many rows of it, and their components."""
    mixing = [[[1, 0.6], [0, 1]], [[1, 0], [-0.6, 1]]]
    shapes = [["uniform", "laplace"], ["bimodal", "exponential"]]
    truth = npica.from_parameters([0.5, 0.5], [[0, 0], [3, 1]], mixing, shapes)
    return truth, *map(np.asarray, npica.sample(KEY, truth, 100_000))


def rows_of(labels, pool, classes, rng):
    """A row of the pool from each of these components."""
    drawn = [rng.choice(pool[classes == j], len(labels)) for j in range(2)]
    return np.where(labels[:, None], drawn[1], drawn[0])


def error(labels, state, X):
    return npica.error_rate(labels, npica.predict(state, X))


def test_a_noise_component(recipes, rng):
    sim = npica.simulate(0, 1500, 3, 2)
    X, unseen = np.vstack([sim.X[:500], rng.uniform(-20, 20, (100, 3))]), sim.X[500:]
    plain = npica.fit(KEY, X, 2).state
    state, share = recipes.with_noise(plain, X)
    assert npica.log_density(state, unseen).mean() > npica.log_density(plain, unseen).mean() + 0.1
    assert share == pytest.approx(100 / 600, abs=0.04)


def test_rows_that_share_a_cluster(recipes):
    order = np.argsort(OVERLAPPING.labels, kind="stable")
    X, labels = OVERLAPPING.X[order], OVERLAPPING.labels[order]
    subjects = np.arange(600) // 5 + labels  # five rows each, and none in both clusters
    state = npica.fit(KEY, X, 2).state
    _, posterior = recipes.by_subject(state, X, subjects)
    assert npica.error_rate(labels, posterior.argmax(1)) < error(labels, state, X) / 2


def test_a_hidden_markov_chain(recipes, rng):
    chain = np.cumsum(rng.random(600) < 0.03) % 2
    X = rows_of(chain, OVERLAPPING.X, OVERLAPPING.labels, rng)
    state = npica.fit(KEY, X, 2).state
    *_, posterior = recipes.hidden_markov(state, X)
    assert npica.error_rate(chain, posterior.argmax(1)) < error(chain, state, X) / 2


def test_a_categorical_column(recipes, rng):
    X, labels = OVERLAPPING.X, OVERLAPPING.labels
    kinds = (2 * labels + rng.choice(4, 600, p=[0.6, 0.3, 0.05, 0.05])) % 4
    state = npica.fit(KEY, X, 2).state
    _, posterior = recipes.with_categories(state, X, np.eye(4)[kinds])
    assert npica.error_rate(labels, posterior.argmax(1)) < error(labels, state, X)


def test_annealed_responsibilities(recipes, rng):
    sim = npica.simulate(0, 300, 30, 2)
    guess = np.where(rng.random(300) < 0.3, 1 - sim.labels, sim.labels)
    start = npica.init_from(sim.X, np.eye(2)[guess])
    plain, freed = (npica.run(s, sim.X).state for s in (start, recipes.annealed(start, sim.X)))
    assert error(sim.labels, freed, sim.X) < error(sim.labels, plain, sim.X) - 0.02


def test_weights_that_depend_on_covariates(recipes, known, rng):
    Z = np.column_stack([np.ones(2000), rng.normal(size=2000)])
    X = rows_of(rng.random(2000) < jax.nn.sigmoid(Z @ [-0.5, 1.5]), *known[1:], rng)
    _, B = recipes.with_covariates(npica.align(npica.fit(KEY, X, 2).state, known[0]), X, Z)
    np.testing.assert_allclose(B[:, 1] - B[:, 0], [-0.5, 1.5], atol=0.25)


def test_a_second_sample(recipes, known, rng):
    truth, pool, classes = known
    state = npica.align(npica.fit(KEY, pool[:2000], 2).state, truth)
    second = rows_of(np.arange(2000) < 100, pool, classes, rng)
    counted = npica.predict(state, second).mean()
    assert abs(recipes.reweighted(state, second).weights[1] - 0.05) < min(0.015, counted - 0.05)


@pytest.mark.parametrize(
    "rule,separation,sources",
    [
        ("symmetric", 6, ["uniform", "laplace", "bimodal"]),
        ("gaussian", 4, ["gaussian"]),
        ("one_mode", 6, ["uniform", "laplace", "t3"]),
    ],
)
def test_densities_of_a_known_shape(recipes, rule, separation, sources):
    X = npica.simulate(0, 5000, 2, 2, separation=separation, sources=sources).X
    configs = npica.Config(), npica.Config(density=getattr(recipes, rule))
    plain, ruled = (npica.fit(KEY, X[:120], 2, config).state for config in configs)
    assert npica.log_density(ruled, X[120:]).mean() > npica.log_density(plain, X[120:]).mean()
    if rule == "gaussian":
        theirs = GaussianMixture(2, means_init=ruled.means, tol=1e-5, max_iter=1000).fit(X[:120])
        assert abs(npica.predict_proba(ruled, X) - theirs.predict_proba(X)).mean() < 0.03


def test_one_unmixing_matrix(recipes):
    sim = npica.simulate(0, 240, 3, 1, sources=["uniform", "exponential"])
    X = sim.X + 12 * np.eye(4, 3)[np.arange(240) % 4]
    state = npica.fit(KEY, X, 4).state
    plain, tied = (
        np.mean([npica.amari_distance(W, sim.mixing[0]) for W in each.unmixing])
        for each in (state, recipes.tied(KEY, state, X))
    )
    assert tied < plain


def test_a_known_background(recipes, rng):
    rows, labels = npica.simulate(0, 1000, 3, 1, sources=["bimodal"]).X, np.arange(240) < 24
    X = np.where(labels[:, None], rng.normal(2, 0.7, (240, 3)), rows[:240])
    plain, frozen = npica.fit(KEY, X, 2).state, recipes.beside(KEY, rows[240:], X)
    assert error(labels, frozen, X) < error(labels, plain, X)


def test_an_encoder(recipes):
    X = np.float32(2 * np.sinh(npica.simulate(0, 51_000, 3, 2).X / 2))
    bend, state = recipes.encoded(KEY, X[:50_000].reshape(200, 250, 3))
    plain = npica.log_density(npica.fit(KEY, X[:5000], 2).state, X[50_000:])
    assert recipes.warped(bend, state, X[50_000:])[1].mean() > plain.mean()


def test_learning_through_the_fit(recipes, known):
    truth, pool, _ = known
    X, held_out, unseen = pool[:1000], pool[1000:2000], pool[2000:22_000]
    start = npica.fit(KEY, X, 2, npica.Config(bandwidth=0.8)).state
    before, after = (
        (npica.log_density(truth, unseen) - npica.log_density(state, unseen)).mean()
        for state in (start, recipes.tuned(start, X, held_out))
    )
    assert after < before / 2


def test_a_classifier(recipes, known):
    (truth, pool, _), y, mirror = known, np.arange(1500) % 2, np.array([1, -1])
    X = np.where(y[:, None], pool[:1500] * mirror, pool[:1500])
    best = roc_auc_score(y, npica.log_density(truth, X * mirror) - npica.log_density(truth, X))
    models = [recipes.MixtureClassifier(NPICAMixture(m, random_state=0)) for m in (1, 2)]
    one, two = (cross_val_score(model, X, y, scoring="roc_auc").mean() for model in models)
    assert two > max(one, best - 0.02)
