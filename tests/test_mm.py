"""The E-step and the M-step apart, and what a step tells of itself."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import npica_jax as npica

from .common import PRESETS, SIM, near, noisy, pick

START, WEIGHTS = noisy(SIM.labels, 0.2), 1.0 + np.arange(300) % 3
LABELS = np.where(np.arange(300) % 7, -1, SIM.labels)
INCOMPLETE = np.where(np.random.default_rng(0).random(SIM.X.shape) < 0.1, np.nan, SIM.X)


def composed(state, X, *weights, **labels):
    posterior = jax.nn.softmax(npica.log_joint(state, X, *weights, **labels))
    return npica.m_step(state, X, posterior, *weights, **labels)


@pytest.mark.parametrize("preset", PRESETS)
def test_composed_they_are_the_step(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    expected = npica.step(state, SIM.X, WEIGHTS, labels=LABELS)
    chex.assert_trees_all_close(composed(state, SIM.X, WEIGHTS, labels=LABELS), expected, atol=1e-9)
    assert abs(expected.weights - state.weights).max() > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("ica", ["entropy", "none"])
def test_composed_with_missing_values(x64, ica):
    state = npica.init_from(INCOMPLETE, START, npica.Config(ica=ica, missing="marginalise"))
    chex.assert_trees_all_close(
        composed(state, INCOMPLETE), npica.step(state, INCOMPLETE), atol=1e-9
    )


def test_composed_under_jit_vmap_and_scan(x64):
    states = [npica.init_from(SIM.X, noisy(SIM.labels, 0.2, seed)) for seed in (0, 1)]

    def two_steps(state):
        return jax.lax.scan(lambda state, _: (composed(state, SIM.X), None), state, length=2)[0]

    found = jax.jit(jax.vmap(two_steps))(jax.tree.map(lambda *a: jnp.stack(a), *states))
    for i, state in enumerate(states):
        expected = npica.step(npica.step(state, SIM.X), SIM.X)
        np.testing.assert_allclose(pick(found, i).unmixing, expected.unmixing, atol=1e-9)


def test_the_papers_log_joint_is_its_density(x64):
    state = npica.init_from(SIM.X, START, npica.Config.paper(grid_size=256))
    joint = npica.log_joint(state, SIM.X)
    np.testing.assert_allclose(logsumexp(joint, 1), npica.log_density(state, SIM.X), atol=1e-10)
    ruled_out = np.isneginf(npica.log_joint(state, SIM.X, labels=LABELS))
    np.testing.assert_array_equal(ruled_out, (LABELS >= 0)[:, None] & (LABELS[:, None] != [[0, 1]]))


@pytest.mark.parametrize("preset", PRESETS)
def test_what_is_not_the_mixtures_counts_as_less_weight(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    kept = np.arange(300) % 3 / 2
    short = npica.m_step(state, SIM.X, START * kept[:, None], np.full(300, 2.0))
    light = npica.m_step(state, SIM.X, START, 2 * kept)
    np.testing.assert_allclose(short.weights, kept @ START / kept.sum(), atol=1e-12)
    for name in ("means", "unmixing", "bandwidths", "densities"):
        chex.assert_trees_all_close(getattr(short, name), getattr(light, name), atol=1e-9)


@pytest.mark.parametrize("preset", PRESETS)
def test_info_holds_the_objective_of_the_state_that_went_in(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    new, info = npica.step_with_info(state, SIM.X)
    chex.assert_trees_all_equal(new, npica.step(state, SIM.X))
    smoothed, plain = (
        npica.smoothed_objective(state, SIM.X),
        -npica.log_density(state, SIM.X).mean(),
    )
    assert info.objective == near(plain if preset == "paper" else smoothed, abs=1e-10)
    assert list(info.accepted) == [True, True]


@pytest.mark.parametrize(
    "posterior,message",
    [
        (START[:, :1], r"shape \(300, 2\)"),
        (SIM.labels, "one_hot"),
        (1.5 * START, "at most 1"),
        (START - 0.1, "non-negative"),
        (START * np.nan, "posterior"),
    ],
)
def test_bad_responsibilities_are_refused(posterior, message):
    state = npica.init_from(SIM.X, START)
    with pytest.raises(ValueError, match=message):
        npica.m_step(state, SIM.X, posterior)


def test_bad_traced_responsibilities_freeze_the_state():
    state, m_step = npica.init_from(SIM.X, START), jax.jit(npica.m_step)
    for posterior in (1.5 * START, START * np.nan):
        new = m_step(state, SIM.X, posterior)
        assert new.status == npica.Status.INVALID_INPUT
        np.testing.assert_array_equal(new.means, state.means)
    assert m_step(state, SIM.X, START * [1, 0]).status == npica.Status.EMPTY_COMPONENT
