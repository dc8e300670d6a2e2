"""Fixed matrices and blended steps."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica

from ..common import PRESETS, SIM, near, noisy, steps
from ..fitting.test_alignment import shuffled

START = noisy(SIM.labels, 0.2)


@pytest.mark.parametrize("preset", PRESETS)
def test_fixed_matrices_keep_their_directions_and_the_rest_is_refitted(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    state = dataclasses.replace(state, config=dataclasses.replace(state.config, ica="fixed"))
    later = steps(state, SIM.X, 10)
    change = np.asarray(later.unmixing @ state.mixing)
    np.testing.assert_allclose(change * (1 - np.eye(3)), 0, atol=1e-10)
    assert np.diagonal(change, 0, 1, 2).min() > 0
    assert npica.smoothed_objective(later, SIM.X) < npica.smoothed_objective(state, SIM.X) - 0.01


@pytest.mark.parametrize("preset", PRESETS)
def test_blend_interpolates_parameters_and_mixes_densities(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    new, rates = npica.step(state, SIM.X), np.array([0, 0.3])
    for rate, end in [(0, state), (1, new)]:
        found = npica.log_density(npica.blend(state, new, rate), SIM.X)
        np.testing.assert_allclose(found, npica.log_density(end, SIM.X), atol=1e-9)
    found = npica.blend(state, new, rates)
    np.testing.assert_allclose(found.weights, 0.7 * state.weights + 0.3 * new.weights)
    np.testing.assert_allclose(found.means[1], 0.7 * state.means[1] + 0.3 * new.means[1])
    frozen = (
        jax.tree.map(lambda a: a[0], (s.means, s.unmixing, s.densities)) for s in (found, state)
    )
    chex.assert_trees_all_equal(*frozen)

    tables = state.densities._replace(log_density=new.densities.log_density)
    other = dataclasses.replace(state, densities=tables)
    old, mixed, new = (
        np.exp(s.densities.log_density) for s in (state, npica.blend(state, other, 0.3), other)
    )
    factors = mixed / (0.7 * old + 0.3 * new)  # which normalise the interpolants
    np.testing.assert_allclose(np.ptp(factors, axis=2), 0, atol=1e-10)
    np.testing.assert_allclose(factors, 1, atol=0.01)


@pytest.mark.parametrize("preset", PRESETS)
def test_components_and_sources_that_were_permuted_or_flipped_are_matched_first(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256))
    chex.assert_trees_all_close(npica.blend(state, shuffled(state), 0.5), state, atol=1e-12)


def test_a_scan_over_batches_survives_one_that_lacks_a_component():
    X = (SIM.X + 100 * SIM.labels[:, None]).astype("f4")
    state = npica.init_from(X, np.eye(2)[SIM.labels], npica.Config.paper(ica="none", grid_size=256))
    batches = np.stack([X[SIM.labels == 0][:100], X[:100] + 0.5])

    def learn(state, batch):
        new = npica.step(state, batch)
        return npica.blend(state, new, 0.5), new.status

    last, statuses = jax.lax.scan(learn, state, batches)
    assert list(statuses) == [npica.Status.EMPTY_COMPONENT, npica.Status.RUNNING]
    assert last.status == npica.Status.RUNNING
    assert (last.means - state.means).mean() == near(0.25, abs=0.1)


def test_bad_rates_and_strangers_are_refused():
    state = npica.init_from(SIM.X, START)
    for rate in (1.5, -0.1, np.nan, [0, 0, 1]):
        with pytest.raises(ValueError, match="rate must"):
            npica.blend(state, state, rate)
    assert jax.jit(npica.blend)(state, state, 1.5).status == npica.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="later step"):
        npica.blend(state, jax.tree.map(lambda a: a[:1] if a.shape[:1] == (2,) else a, state), 0.5)
