import dataclasses
import functools

import jax
import numpy as np
import pytest
from scipy import special, stats

import npica_jax as npica
from npica_jax import presets
from npica_jax.algorithm import e_step, grid, guard, kernels
from npica_jax.default import penalty
from npica_jax.runtime import compiling, linalg

from . import reference
from .common import IRIS, KEY, PRESETS, SIM, SPECIES, golden, near, noisy, pick, steps

SMOOTHED, COARSE = npica.Config.smoothed(), npica.Config.smoothed(grid_size=256)


def awkward(seed, n, r, m):
    """Heavy tails, ties, far outliers and uneven weights, in turn."""
    rng = np.random.default_rng(seed)
    X = npica.simulate(seed, n, r, m, separation=3, sources=["t3", "exponential", "uniform"]).X
    if seed % 2:
        X = np.round(X)
    if seed % 3 == 0:
        X[:2] += 300 * rng.normal(size=(2, r))
    weights = [np.ones(n), rng.integers(0, 4, n), rng.exponential(size=n) ** 3 / 4][seed // 2 % 3]
    start = rng.dirichlet(np.full(m, 0.3), n)
    start[X[:, 0].argsort()[: n // 10]] = np.eye(m)[0]  # on many rows, chance alone is a saddle
    return X, start, weights


def descents(config, n, r, m):
    for seed in range(6):
        X, start, weights = awkward(seed, n, r, m)
        state = npica.init_from(X, start, config, sample_weight=weights)
        yield npica.check_descent(state, X, 20, weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    "n,r,m,ica",
    [(40, 1, 2, "entropy"), (90, 6, 4, "entropy"), (5000, 2, 2, "entropy"),
     (300, 3, 2, "fastica"), (300, 3, 2, "ics"), (300, 3, 2, "none")],
)  # fmt: skip
@pytest.mark.parametrize("preset", ["smoothed", "default"])
def test_descent_property(x64, preset, n, r, m, ica):
    for descent in descents(PRESETS[preset](ica=ica, grid_size=256), n, r, m):
        assert descent.status == npica.Status.RUNNING
        assert descent.holds
        assert descent.max_increase <= 1e-10
        assert descent.objective[-1] < descent.objective[0] - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["smoothed", "default"])
def test_without_the_guard_on_step_three_descent_fails(x64, preset, monkeypatch):
    monkeypatch.setattr(guard, "better", lambda proposal, current: (proposal, np.True_))
    config = PRESETS[preset](ica="fastica", grid_size=129)  # a size that is not compiled yet
    assert not all(descent.holds for descent in descents(config, 300, 3, 2))


@pytest.mark.slow
def test_float32_descends_under_jit_and_vmap():
    def check(key):
        return npica.check_descent(npica.init(key, IRIS, 3, COARSE), IRIS, 40)

    descent = jax.jit(jax.vmap(check))(jax.random.split(KEY, 2))
    assert descent.objective.shape == (2, 41)
    assert descent.holds.all()


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"bandwidth": 0.4}], ids=str)
def test_the_default_descends_what_it_reports(x64, settings):
    first = npica.init_from(IRIS, noisy(SPECIES, 0.1), npica.Config(**settings))
    descent, result = npica.check_descent(first, IRIS, 8), npica.run(first, IRIS)
    assert descent.holds
    np.testing.assert_allclose(result.history[:8], descent.objective[1:], atol=1e-9)
    assert result.score == near(-npica.smoothed_objective(result.state, IRIS), abs=1e-10)


def test_the_defaults_objective_against_whole_matrices(x64):
    """Its definition in docs/method.md, in NumPy."""
    start = noisy(SIM.labels, 0.1)
    state = npica.init_from(SIM.X, start)
    v, area, t = grid.nodes(256), grid.quadrature(256), np.arcsinh(grid.nodes(256) / 2)
    ref = stats.t(20, scale=0.9**0.5).pdf(v)
    ref /= ref @ area
    joint, charge = [], 0
    for j in range(2):
        sd = np.asarray(state.densities.scale[j])
        h = 0.5 * start[:, j].sum() ** -0.2
        np.testing.assert_allclose(state.bandwidths[j], h * sd)
        K = np.exp(-((t - t[:, None]) ** 2) / 2 / (h**2 / 4 - (t[1] - t[0]) ** 2 / 6))
        K /= K.sum(1, keepdims=True)
        q = np.exp(state.densities.log_density[j]) * area[None]
        logs = np.log(q / q.sum(1, keepdims=True) / (ref * area @ K)[None]) @ K.T
        W = np.asarray(state.unmixing[j]) / sd[:, None]
        at = (
            W @ (SIM.X - np.asarray(state.means)[j]).T
            + np.asarray(state.densities.origin)[j, :, None]
        )
        fit = sum(
            np.interp(np.arcsinh(u / 2), t, np.log(ref) + g) for u, g in zip(at, logs, strict=True)
        )
        joint.append(np.log(state.weights[j] * abs(np.linalg.det(W))) + fit)
        penalty = pick(state.solver.penalty, j)
        B = np.asarray(state.columns.scale)[:, None] * penalty.root / penalty.share**0.5
        divergence = ((W @ B) ** 2).sum() / 2 - np.linalg.slogdet(W @ B)[1] - 3 / 2
        charge += penalty.share * divergence - 13 / 300 * (logs @ (ref * area)).sum()
    expected = 1 - np.logaddexp(*joint).mean() + charge
    assert charge > 0.01
    assert npica.smoothed_objective(state, SIM.X) == near(expected, abs=1e-6)


def test_the_check_flags_the_paper_preset_on_iris(x64):
    state = npica.init(KEY, IRIS, 3, npica.Config.paper())
    descent = npica.check_descent(state, IRIS, 15)
    assert not descent.holds
    assert descent.max_increase > 1e-4
    lying = dataclasses.replace(state, solver=jax.tree.map(lambda a: a - 100, state.solver))
    np.testing.assert_array_equal(npica.check_descent(lying, IRIS, 15).objective, descent.objective)
    assert descent.objective[0] == near(npica.smoothed_objective(state, IRIS))


@pytest.mark.slow
@pytest.mark.parametrize("unit,origin", [(2.0**-40, 0), (1, 0), (1e9, 0), (1, 500)])
def test_the_verdict_depends_on_neither_units_nor_origin(unit, origin):
    sim = npica.simulate(1, 250, 2, 2, separation=3)
    X, start = (sim.X * unit + origin).astype("f4"), np.eye(2)[sim.labels]
    rising = steps(npica.init_from(X, start, npica.Config.paper(grid_size=256)), X, 8)
    descent = npica.check_descent(rising, X, 20)
    assert descent.objective[-1] > descent.objective[0] + 1e-3
    assert not descent.holds
    assert npica.check_descent(npica.init_from(X, start), X, 20).holds


@pytest.mark.slow
def test_rises_below_rounding_error_add_up():
    def creep(members, c, marginals):
        return c._replace(unmixing=c.unmixing * (1 - 1e-6)), np.True_

    config = dataclasses.replace(COARSE, _preset=presets.SMOOTHED._replace(update=creep))
    state = npica.run(npica.init_from(SIM.X, noisy(SIM.labels, 0), COARSE), SIM.X).state
    state = dataclasses.replace(state, unmixing=0.9 * state.unmixing, config=config)
    descent = npica.check_descent(steps(state, SIM.X, 9), SIM.X, 100)
    assert descent.max_increase < 5e-6
    assert descent.objective[-1] > descent.objective[0] + 5e-5
    assert not descent.holds


HARD_TO_ROUND = {
    "correlated": lambda X, z: np.column_stack([X[:, :2], X[:, 0] + 0.05 * z]),
    "collinear": lambda X, z: np.column_stack([X[:, :2], X[:, 0] - X[:, 1]]),
    "offset": lambda X, z: X + 1e5,
    "an outlier": lambda X, z: np.vstack([1e6 * X[:1], X[1:]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("config", [npica.Config(), COARSE], ids=["default", "smoothed"])
@pytest.mark.parametrize("kind", HARD_TO_ROUND)
def test_float32_raises_no_false_alarm(kind, config):
    for seed in range(4):
        sim, z = npica.simulate(seed, 300, 3, 2), np.random.default_rng(seed).normal(size=300)
        X = HARD_TO_ROUND[kind](sim.X, z).astype("f4")
        assert npica.check_descent(npica.init_from(X, np.eye(2)[sim.labels], config), X, 20).holds


@pytest.mark.slow
@pytest.mark.parametrize("config", [npica.Config(), COARSE], ids=["default", "smoothed"])
def test_where_float32_cannot_tell_descent_is_not_shown(config):
    z, start = np.random.default_rng(0).normal(size=300), np.eye(2)[SIM.labels]
    X = np.column_stack([SIM.X[:, :2], SIM.X[:, 0] + 1e-3 * z]).astype("f4")
    for x64 in (False, True):
        with jax.enable_x64(x64):
            state = npica.run(npica.init_from(X.astype(float), start, config), X).state
            assert npica.check_descent(state, X, 20).holds == x64


def shifted(function, by):
    return lambda *arguments: function(*arguments) + by


FAULTS = {
    "nothing": (e_step, "pinned", e_step.pinned),
    "the smoother": (kernels, "_BINNING_VARIANCE", 1),
    "the log determinant": (e_step, "log_det", lambda a, right=linalg.log_det: 0.99 * right(a)),
    "the labels": (e_step, "pinned", lambda joint, _: joint),
    "the penalty": (penalty, "of_component", shifted(penalty.of_component, 0.001)),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("preset", ["default", "smoothed"])
def test_a_step_that_descends_a_wrong_objective_fails(preset, fault, monkeypatch):
    labels = np.where(np.arange(300) % 9, -1, noisy(SIM.labels, 0.3).argmax(1))
    state = npica.init_from(SIM.X, noisy(SIM.labels, 0.3), PRESETS[preset](grid_size=256))
    expected = npica.smoothed_objective(state, SIM.X, labels=labels)
    monkeypatch.setattr(*FAULTS[fault])
    monkeypatch.setattr(compiling, "_stored", functools.cache(compiling._stored.__wrapped__))
    descent = npica.check_descent(state, SIM.X, 2, labels=labels)
    assert descent.objective[0] == near(expected, abs=1e-5)
    assert descent.max_increase < 0
    assert descent.holds == (fault == "nothing" or (fault, preset) == ("the penalty", "smoothed"))


AWKWARD = {
    "ties": np.clip(SIM.X, *np.quantile(SIM.X, [0.25, 0.9], axis=0)).round(1),
    "a redundant column and an outlier": np.vstack([1e3 * SIM.X[:1], SIM.X[1:]])
    @ [[1, 0, 1], [0, 1, 2], [0, 0, 0]],
    "gaps": np.where(np.random.default_rng(0).random((300, 3)) < 0.2, np.nan, SIM.X),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{}, {"ica": "none", "bandwidth": 0.5, "grid_size": 65}], ids=str
)
@pytest.mark.parametrize("preset", ["default", "smoothed"])
@pytest.mark.parametrize("kind", AWKWARD)
@pytest.mark.filterwarnings("ignore:bandwidth=0.5 is finer")
def test_the_formula_is_what_a_step_reports(x64, kind, preset, settings):
    X, weights = AWKWARD[kind], np.arange(1, 301) % 3
    config = PRESETS[preset](**{"grid_size": 256, **settings}, missing="marginalise")
    state = npica.init_from(X, noisy(SIM.labels, 0.1), config)
    labels = np.where(np.arange(300) % 9, -1, SIM.labels)
    _, info = npica.step_with_info(state, X, weights, labels=labels)
    assert npica.smoothed_objective(state, X, weights, labels=labels) == near(
        info.objective, abs=1e-10
    )


def test_a_step_of_ones_own():
    X, weights = SIM.X.astype("f4"), 1 + np.arange(300) % 3
    state = npica.init_from(X, noisy(SIM.labels, 0.2), COARSE, sample_weight=weights)

    def parts(state, X):
        return npica.m_step(state, X, jax.nn.softmax(npica.log_joint(state, X)), weights)

    def heavy(state, X):
        tables = (new := parts(state, X)).densities.log_density.at[0, 0].add(np.log(804).item())
        return dataclasses.replace(new, densities=new.densities._replace(log_density=tables))

    def in_numpy(state, X):
        return dataclasses.replace(state, means=np.asarray(state.means) + X.std())

    found, expected = (npica.check_descent(state, X, 5, weights, step=s) for s in (parts, None))
    assert found.holds
    np.testing.assert_allclose(found.objective, expected.objective, atol=1e-3)
    for wrong in (heavy, in_numpy):
        assert not npica.check_descent(state, X, 3, weights, step=wrong).holds
    with pytest.raises(ValueError, match="What step returns must be a State"):
        npica.check_descent(state, X, 3, step=npica.step_with_info)


@pytest.mark.slow
def test_a_step_of_ones_own_under_jit_and_vmap_in_a_subspace():
    X = np.hstack([SIM.X, np.random.default_rng(0).normal(size=(300, 3))]).astype("f4")
    state = npica.init_from(X, noisy(SIM.labels, 0.2), npica.Config(n_sources=3))

    def check(shift):
        def own(state, X):
            return npica.step(dataclasses.replace(state, means=state.means + shift), X + shift)

        return npica.check_descent(state, X, 3, step=own)

    found = jax.jit(jax.vmap(check))(np.float32([0, 1]))
    assert list(found.holds) == [True, False]
    np.testing.assert_allclose(
        found.objective[0], npica.check_descent(state, X, 3).objective, atol=1e-3
    )


def test_the_papers_objective_at_a_default_state(x64):
    state = npica.init_from(SIM.X, noisy(SIM.labels, 0.1), npica.Config(grid_size=1024))
    z, joint = np.linspace(-6, 6, 49), []
    for j, sources in enumerate(np.asarray(npica.sources(state, SIM.X))):
        logs = np.log(state.weights[j] * abs(np.linalg.det(state.unmixing[j])))
        for k, (s, h) in enumerate(zip(sources.T, np.asarray(state.bandwidths[j]), strict=True)):
            q = np.asarray(npica.marginal_density(state, (s[:, None] + h * z).ravel()))[j, k]
            logs = logs + np.log(q).reshape(300, -1) @ special.softmax(-(z**2) / 2)
        joint.append(logs)
    papers = npica.smoothed_objective(dataclasses.replace(state, config=SMOOTHED), SIM.X)
    assert papers == near(1 - np.logaddexp(*joint).mean(), abs=1e-3)


def test_a_frozen_state_does_not_pass(x64):
    empty = np.eye(3)[np.arange(150) % 2]
    descent = npica.check_descent(npica.init_from(IRIS, empty, npica.Config.paper()), IRIS, 15)
    assert not descent.holds
    assert descent.status == npica.Status.EMPTY_COMPONENT


def test_agrees_with_quadrature(x64):
    start, differences = noisy(SIM.labels, 0.1), []
    for size in (128, 512, 2048):
        state = npica.init_from(SIM.X, start, npica.Config.paper(grid_size=size))
        exact = reference.smoothed_objective(reference.from_state(state, SIM.X, start), SIM.X)
        differences.append(abs(npica.smoothed_objective(state, SIM.X) - exact))
    assert differences[0] > differences[1] > differences[2]
    assert differences[2] < 1e-4


def test_weights_are_repeats(x64):
    state = npica.init_from(SIM.X, noisy(SIM.labels, 0.1), SMOOTHED)
    counts = np.arange(300) % 3
    repeated = npica.smoothed_objective(state, np.repeat(SIM.X, counts, axis=0))
    assert npica.smoothed_objective(state, SIM.X, counts) == near(repeated, abs=1e-12)


def test_a_step_is_proposition_one(x64):
    old = npica.init_from(SIM.X, noisy(SIM.labels, 0.2), SMOOTHED)
    new = npica.step(old, SIM.X)
    np.testing.assert_array_equal(new.bandwidths, old.bandwidths)
    exact = reference.from_state(new, SIM.X, npica.predict_proba(old, SIM.X))
    u = np.linspace(-10, 10, 2001)
    q = np.asarray(npica.marginal_density(new, u))
    for j, c in enumerate(exact):
        expected = np.exp(reference.log_kde(u, c.sources[:, 0], c.shares, c.bandwidth))
        np.testing.assert_allclose(q[j, 0], expected, atol=2e-3)
    assert np.asarray(new.weights) @ np.trapezoid(q, u).prod(1) == near(1, abs=1e-3)


def test_the_majoriser_touches_and_lies_above(x64):
    current = npica.init_from(SIM.X, noisy(SIM.labels, 0.2), SMOOTHED)
    w = np.asarray(npica.predict_proba(current, SIM.X)).T

    def majoriser(state):
        joint = npica.log_joint(state, SIM.X).T
        return (w * (np.log(w) - joint)).sum(0).mean() + state.weights.sum()

    assert majoriser(current) == near(npica.smoothed_objective(current, SIM.X), abs=1e-12)
    following, rng = npica.step(current, SIM.X), np.random.default_rng(0)
    assert majoriser(following) < majoriser(current)
    others = [following, steps(following, SIM.X, 5)]
    for _ in range(5):
        unmixing = current.unmixing + 0.1 * rng.normal(size=(2, 3, 3))
        others.append(
            dataclasses.replace(current, unmixing=unmixing, weights=rng.uniform(0.1, 1, 2))
        )
    for other in others:
        assert majoriser(other) > npica.smoothed_objective(other, SIM.X)


def test_matches_npmsl(x64, usual_limits):
    X, start, outputs = golden("npmsl_h0.3")
    first = npica.init_from(X, start, npica.Config.smoothed(ica="none", bandwidth=0.3))
    for expected in outputs.values():
        state = steps(first, X, expected["iterations"] - 1)
        np.testing.assert_allclose(npica.predict_proba(state, X), expected["posterior"], atol=5e-3)
        objective = -len(X) * (npica.smoothed_objective(state, X) - 1)
        assert objective == near(expected["objective"], abs=0.1)
