"""One table: each function, argument and preset, against finite differences."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica

from .common import KEY, PRESETS, near, noisy

SIM = npica.simulate(1, 120, 3, 2, separation=4)
START = 0.9 * noisy(SIM.labels, 0.1) + 0.05
# A rounded column, one with a floor, a continuous one and a constant one.
FLOORED = np.maximum(SIM.X[:, 1], np.quantile(SIM.X[:, 1], 0.2))
TIED = np.column_stack([SIM.X[:, 0].round(1), FLOORED, SIM.X[:, 2], np.full(120, 3.0)])
WEIGHTS = np.arange(120) % 3 * 1.5
LABELS = np.where(np.arange(120) % 10, -1, SIM.labels)
FIELDS = "weights", "means", "unmixing", "bandwidths"
CASES = {
    "default": ("default", {}),
    "default, a bandwidth": ("default", dict(bandwidth=0.4)),
    "paper": ("paper", dict(bandwidth=0.4)),
    "smoothed": ("smoothed", dict(bandwidth=0.4)),
    "default, ICS": ("default", dict(ica="ics")),
    "smoothed, FastICA": ("smoothed", dict(ica="fastica")),
    "paper, entropy": ("paper", dict(ica="entropy")),
    "default, no unmixing": ("default", dict(ica="none")),
    "default, transformed": ("default", dict(transformation=(None, "arcsinh", "arcsinh", None))),
}


def from_init(state, a):
    return npica.init_from(a["X"], a["posterior"], state.config, sample_weight=a["w"])


# Each takes the state and the other arguments. Only the first five promise reverse mode.
FUNCTIONS = {
    "log_density": lambda state, a: npica.log_density(state, a["X"]),
    "log_joint": lambda state, a: npica.log_joint(state, a["X"], a["w"]),
    "smoothed_objective": lambda s, a: npica.smoothed_objective(s, a["X"], a["w"], labels=LABELS),
    "m_step": lambda state, a: npica.m_step(state, a["X"], a["posterior"], a["w"]),
    "step": lambda state, a: npica.step(state, a["X"], a["w"], labels=LABELS),
    "init_from": from_init,
    "run": lambda state, a: npica.run(state, a["X"], a["w"]),
    "fit": lambda state, a: npica.fit(KEY, a["X"], 2, state.config, sample_weight=a["w"]),
}
REVERSIBLE = list(FUNCTIONS)[:5]
TABLE = [
    (case, name)
    for i, case in enumerate(CASES)
    for name in FUNCTIONS
    if name in ("step", "init_from") or (i < 4 and (name != "fit" or case in ("default", "paper")))
]


def problem(case, name, dtype):
    """A scalar function of all the arguments, where it is taken, and a direction for each."""
    preset, settings = CASES[case]
    X = TIED[:, :3] if preset == "paper" else TIED  # which takes no constant column
    passes = 1 if name in REVERSIBLE else 3
    config = PRESETS[preset](grid_size=64, max_iter=3, tol=0, ica_max_iter=passes, **settings)
    at = {"X": X, "w": WEIGHTS, "posterior": START}
    at = {key: jnp.asarray(a, dtype) for key, a in at.items()}
    # From START itself the sources would have a variance of exactly one, where a step has a kink.
    state = npica.init_from(at["X"], noisy(SIM.labels, 0.2), config, sample_weight=WEIGHTS)
    numbers = ["bandwidth"] * ("bandwidth" in settings) + ["shrinkage"] * (preset == "default")
    at.update({key: jnp.asarray(getattr(config, key), dtype) for key in numbers})
    at.update({key: getattr(state, key) for key in FIELDS})

    def value(a):
        changed = dataclasses.replace(config, **{key: a[key] for key in numbers})
        given = dataclasses.replace(state, config=changed, **{key: a[key] for key in FIELDS})
        found = FUNCTIONS[name](given, a)
        if name in REVERSIBLE[:3]:
            return jnp.cos(jnp.arange(found.size, dtype=dtype)) @ found.ravel()
        new, score = getattr(found, "state", found), getattr(found, "score", 0)
        logs = npica.log_density(new, X[:20])
        return logs.sum() + score + new.weights[0] + new.means.sum() + new.bandwidths.sum()

    rng = np.random.default_rng(0)
    directions = {key: rng.normal(size=a.shape) for key, a in at.items()}
    # Ties stay ties, a constant column keeps its relation, and no weight becomes negative.
    directions["X"] = np.sin(3 * X) * (np.arange(X.shape[1]) < 3)
    if name not in REVERSIBLE and name != "run":  # a start also measures the rounding steps
        directions["X"][:, 0] = X[:, 0]
    directions["means"][:, 3:] = directions["unmixing"][:, 3:] = directions["unmixing"][..., 3:] = 0
    directions["w"] = abs(directions["w"]) * (name != "fit" or WEIGHTS > 0)
    return value, at, {key: jnp.asarray(a, dtype) for key, a in directions.items()}


def only(key, directions):
    return {k: a if k == key else jnp.zeros_like(a) for k, a in directions.items()}


@pytest.mark.slow
@pytest.mark.parametrize("case,name", TABLE)
def test_derivatives_match_finite_differences(x64, usual_promotion, case, name):
    value, at, directions = problem(case, name, "f8")
    both = jax.jit(lambda a, d: jax.jvp(value, (a,), (d,)))
    gradient = jax.jit(jax.grad(value))(at) if name in REVERSIBLE else None
    wrong = {}
    for key, direction in directions.items():
        here, slope = both(at, only(key, directions))
        there, _ = both({**at, key: at[key] + 1e-8 * direction}, directions)
        slopes = [slope] if gradient is None else [slope, (gradient[key] * direction).sum()]
        if not np.allclose(slopes, expected := (there - here) / 1e-8, rtol=1e-3, atol=1e-4):
            wrong[key] = [float(a) for a in (expected, *slopes)]
    assert wrong == {}


@pytest.mark.slow
@pytest.mark.parametrize("case,name", TABLE)
def test_derivatives_are_finite_in_float32(usual_promotion, case, name):
    value, at, directions = problem(case, name, "f4")
    found = {"forward": jax.jit(functools.partial(jax.jvp, value))((at,), (directions,))[1]}
    found.update(jax.jit(jax.grad(value))(at) if name in REVERSIBLE else {})
    assert [key for key, a in found.items() if not np.isfinite(a).all()] == []


@pytest.mark.slow
def test_a_weight_of_zero_has_its_derivative_from_above(x64, usual_promotion):
    state = npica.from_parameters([0.5, 0.5], [[0.0], [1.0]], np.ones((2, 1, 1)), "gaussian")

    @jax.jit
    def values(weight):
        changed, X = dataclasses.replace(state, weights=jnp.stack([1, weight])), [[0.3], [2.0]]
        found = npica.log_density(changed, X), npica.predict_proba(changed, X)
        return jnp.append(jnp.append(*found), npica.smoothed_objective(changed, X))

    expected = (values(1e-8) - values(0.0)) / 1e-8
    assert expected[0] == near(np.exp(0.3 - 0.5), abs=1e-3)  # the ratio of the two densities
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(values))(0.0), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_fit_under_stop_gradient_is_a_constant_and_otherwise_reverse_mode_is_refused():
    X, config = jnp.float32(SIM.X), npica.Config(grid_size=64, max_iter=3, start="kmeans")

    def score(X, through):
        return npica.log_density(through(npica.fit(KEY, X, 2, config).state), X).sum()

    state = jax.jit(lambda X: npica.fit(KEY, X, 2, config).state)(X)
    expected = jax.grad(lambda X: npica.log_density(state, X).sum())(X)
    found = jax.jit(jax.grad(score), static_argnums=1)(X, jax.lax.stop_gradient)
    np.testing.assert_allclose(found, expected, atol=0.01)
    with pytest.raises(ValueError, match="Reverse-mode differentiation does not work"):
        jax.jit(jax.grad(score), static_argnums=1)(X, lambda state: state)


@pytest.mark.slow
@pytest.mark.parametrize("ica", ["entropy", "none"])
def test_a_step_on_incomplete_rows_in_blocks_has_its_derivative(x64, usual_promotion, ica):
    sim = npica.simulate(0, 4200 if ica == "none" else 300, 2, 2)
    X = np.where(np.random.default_rng(0).random(sim.X.shape) < 0.1, np.nan, sim.X)
    config = npica.Config(ica=ica, grid_size=64, missing="marginalise")
    state = npica.init_from(X, noisy(sim.labels, 0.1), config)

    @jax.jit
    def value(shift):
        new = npica.step(dataclasses.replace(state, means=state.means + shift), X)
        return new.unmixing.sum() + new.means.sum()

    assert jax.jit(jax.grad(value))(0.0) == near((value(1e-8) - value(0.0)) / 1e-8, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0.1, 0])
def test_a_subspace_has_its_derivative_unless_the_rows_lack_rank(x64, usual_promotion, noise):
    rng, config = np.random.default_rng(0), npica.Config(grid_size=64, n_sources=3)
    X = SIM.X @ rng.normal(size=(3, 20)) + noise * rng.normal(size=(120, 20))
    X[:, 0] = 1

    def value(t):
        state = npica.init_from(X, START, config, sample_weight=2 + t * np.cos(np.arange(120)))
        return npica.log_density(state, X[:9]).sum()

    both = jax.jit(lambda t: jax.jvp(value, (t,), (1.0,)))
    (here, slope), (there, _) = both(0.1), both(0.1 + 1e-8)
    assert slope == near((there - here) / 1e-8 if noise else np.nan, rel=1e-3, nan_ok=True)
