"""Recovering the true unmixing matrices from many rows."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica
from experiments import simulations
from experiments.comparisons import bach_jordan
from npica_jax.estimator import NPICAMixture
from tests.common import KEY, PRESETS, near, noisy
from tests.rules import fourth_moments
from tests.test_objective import COARSE


@pytest.mark.parametrize("config", [npica.Config.paper(), npica.Config()], ids=["paper", "default"])
def test_recovers_a_simulated_mixture(x64, config):
    truth = simulations.truth(2, 3, 2, 6, [["uniform", "laplace", "bimodal"]] * 2)
    X, _ = npica.sample(KEY, truth, 6000)
    state = npica.align(npica.fit(KEY, X, 2, config).state, truth)
    assert abs(state.weights - truth.weights).max() < 0.02
    assert max(map(npica.amari_distance, state.unmixing, truth.mixing)) < 0.05


@pytest.mark.parametrize("preset", ["default", "smoothed"])
@pytest.mark.parametrize("r,count", [(2, 90), (8, 15)])
def test_bach_and_jordans_sources_are_unmixed_far_better_than_by_fastica(preset, r, count):
    def ours(X):
        return npica.fit(KEY, X, 1, PRESETS[preset]()).state.unmixing[0]

    cases = list(bach_jordan.problems(r, 2000, count))
    own, peer = (
        np.mean([bach_jordan.scored(method, *case)["Amari"] for case in cases])
        for method in (ours, bach_jordan.fastica)
    )
    assert own < min(0.03, peer / 2)


def test_entropy_separates_what_tanh_cannot_see():
    """Skewed sources, tuned so that FastICA's stability term E[s g(s) - g'(s)] vanishes."""
    rng = np.random.default_rng(0)
    low, noise = rng.random((4000, 3)), rng.normal(size=(4000, 3))

    def source(share):
        s = (low < share) + 0.2 * noise
        return (s - s.mean(0)) / s.std(0)

    def visibility(share):
        s = source(share)
        return abs((s * np.tanh(s) - 1 + np.tanh(s) ** 2).mean())

    S = source(min(np.linspace(0.05, 0.4, 71), key=visibility))
    errors = {}
    for name, config in {"tanh": npica.Config.paper(grid_size=256), "entropy": COARSE}.items():
        mixings = np.random.default_rng(1).normal(size=(8, 3, 3))
        fits = [npica.fit(KEY, S @ A.T, 1, config).state.unmixing[0] for A in mixings]
        errors[name] = [npica.amari_distance(W, A) for W, A in zip(fits, mixings, strict=True)]
    assert max(errors["entropy"]) < 0.02
    assert np.median(errors["tanh"]) > 0.1


def test_matrices_move_from_wrong_labels_with_scale_pinned():
    sim = npica.simulate(0, 5000, 4, 2)
    state = npica.run(npica.init_from(sim.X, noisy(sim.labels, 0.3), COARSE), sim.X).state
    recovered = np.asarray(npica.sources(state, sim.X))
    for j in range(2):
        assert npica.amari_distance(state.unmixing[j], sim.mixing[j]) < 0.03
        np.testing.assert_allclose(recovered[j, sim.labels == j].std(0), 1, atol=0.25)


@pytest.mark.parametrize("preset", PRESETS)
def test_recovers_sources_of_distinct_kurtosis(preset):
    rng, n = np.random.default_rng(0), 14000
    S = np.column_stack([rng.laplace(size=n), rng.normal(size=n), rng.uniform(-2, 2, n)])
    labels, mixing = np.arange(n) % 2, rng.normal(size=(2, 3, 3)) + 2 * np.eye(3)
    X = np.einsum("iab,ib->ia", mixing[labels], S / S.std(0)) + 30 * labels[:, None]
    config = PRESETS[preset](ica="ics", grid_size=256)
    state = npica.step(npica.init_from(X, np.eye(2)[labels], config), X)
    for unmixing, truth in zip(state.unmixing, mixing, strict=True):
        np.testing.assert_allclose(np.abs(unmixing @ truth), np.eye(3), atol=0.2)
        assert npica.amari_distance(unmixing, truth) < 0.06


def gumbel(nodes, density):
    z = nodes * np.pi / 6**0.5 + np.euler_gamma
    return jnp.exp(-z - jnp.exp(-jnp.maximum(z, -30)))


@pytest.mark.parametrize("preset", PRESETS)
def test_sources_take_the_sign_that_suits_a_skewed_rule(preset):
    S = stats.gumbel_r.rvs(size=(500, 3), random_state=0)
    X = S * [1, -1, -1] @ (np.eye(3) + 0.2)
    config = PRESETS[preset](density=gumbel, grid_size=256, max_iter=60)
    state = npica.fit(KEY, X, 1, config).state
    assert np.corrcoef(npica.sources(state, X)[0].T, S.T)[:3, 3:].max(1).min() > 0.97
    truth = stats.gumbel_r.logpdf(S).sum(1).mean() - np.linalg.slogdet(np.eye(3) + 0.2)[1]
    assert npica.log_density(state, X).mean() == near(truth, abs=0.05)


def test_the_default_takes_a_good_rotation():
    sim = npica.simulate(0, 3000, 3, 1, sources=["uniform", "laplace", "exponential"])
    own, ours, none = (
        npica.amari_distance(
            npica.init_from(sim.X, np.ones((3000, 1)), npica.Config(ica=ica)).unmixing[0],
            sim.mixing[0],
        )
        for ica in (fourth_moments, "ics", lambda sources, _: jnp.eye(3, dtype=sources.dtype))
    )
    assert own == near(ours, abs=1e-3)
    assert own < none / 2


@pytest.mark.parametrize("columns", [4, 36])
def test_excluding_the_source_that_shows_a_glitch_takes_it_out(columns):
    rng = np.random.default_rng(0)
    clean = rng.laplace(size=(300, 3)) @ rng.normal(size=(3, columns))
    clean += rng.normal(0, 0.1, clean.shape)
    X, glitch = clean.copy(), 2000 * np.exp(-np.arange(columns) / 3)
    X[7] += glitch
    model = NPICAMixture(1, n_sources=4, random_state=0).fit(X)
    sizes = abs(model.sources(X)[:, 7])
    errors = np.linalg.norm(model.reconstruct(X, sizes == sizes.max()) - clean, axis=1)
    assert errors[7] < 0.02 * np.linalg.norm(glitch)
    assert np.median(errors) < 0.1 * np.linalg.norm(clean, axis=1).mean()
