import dataclasses
import itertools

import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.state import Densities, components, with_components

from ..common import KEY, PRESETS, SIM, noisy, pick
from ..extensions.test_reconstruction import WIDE

START = noisy(SIM.labels, 0.1)
TRUTH = npica.from_parameters(SIM.weights, SIM.means, SIM.mixing, "gaussian")


def shuffled(state, order=(2, 0, 1), signs=(1, -1, -1)):
    """The same model, with its components reversed, and its sources permuted and flipped."""
    c, signs = jax.tree.map(lambda a: np.asarray(a)[::-1], components(state)), np.int8(signs)
    state = dataclasses.replace(with_components(state, c), weights=state.weights[::-1])
    tables, origin, scale = (a[:, order] for a in state.densities)
    return dataclasses.replace(
        state,
        unmixing=signs[:, None] * c.unmixing[:, order],
        bandwidths=c.bandwidths[:, order],
        densities=Densities(
            np.where(signs[:, None] < 0, tables[..., ::-1], tables), signs * origin, scale
        ),
    )


@pytest.mark.parametrize("preset", PRESETS)
def test_it_is_the_same_model_in_the_references_order_and_goes_on_alike(x64, preset):
    state = npica.step(npica.init_from(SIM.X, START, PRESETS[preset](grid_size=256)), SIM.X)
    chex.assert_trees_all_equal(npica.align(shuffled(state), state), state)
    found = npica.align(state, shuffled(state))
    chex.assert_trees_all_equal(found, shuffled(state))
    for use in (lambda s: s, lambda s: npica.step(s, SIM.X)):
        logs = (npica.log_density(use(each), SIM.X) for each in (state, found))
        np.testing.assert_allclose(*logs, atol=1e-7)
    assert preset == "paper" or npica.check_descent(found, SIM.X, 20).holds


def test_a_batch_is_matched_to_the_truth_and_a_failed_fit_passes_through():
    state = npica.fit(KEY, SIM.X, 2).state
    failed = [dataclasses.replace(s, status=np.int32(4)) for s in (state, shuffled(state))]
    batch = jax.tree.map(lambda *each: np.stack(each), state, shuffled(state), *failed)
    found = jax.jit(jax.vmap(npica.align, (0, None)))(batch, TRUTH)
    chex.assert_trees_all_equal(pick(found, 0), pick(found, 1))
    chex.assert_trees_all_equal([pick(found, 2), pick(found, 3)], jax.device_put(failed))
    assert np.mean(npica.predict(pick(found, 0), SIM.X) == SIM.labels) > 0.98
    assert np.diagonal(np.asarray(found.unmixing[0]) @ SIM.mixing, 0, 1, 2).min() > 0.8


@pytest.mark.parametrize(
    "weights,means",
    [([1 / 3] * 3, [0, 0, 0]), ([0.9998, 1e-4, 1e-4], [0, 3, -3]), ([1 / 3] * 3, [0, 1e4, 2e4])],
    ids=["only their shapes differ", "two are rare", "far apart"],
)
def test_every_order_of_hard_components_is_undone(weights, means):
    given = np.array(weights), np.array(means)[:, None], np.ones((3, 1, 1))
    given += (np.array([["uniform"], ["exponential"], ["bimodal"]]),)
    reference = npica.from_parameters(*given)
    for order in itertools.permutations(range(3)):
        state = npica.from_parameters(*(a[list(order)] for a in given))
        np.testing.assert_array_equal(
            npica.align(state, reference).densities.log_density, reference.densities.log_density
        )


def test_fits_in_different_subspaces():
    config = npica.Config(n_sources=3)
    first = npica.init_from(WIDE, START, config)
    second = npica.init_from(WIDE[20:], START[20:, ::-1], config)
    found = npica.align(shuffled(shuffled(second)), first)
    assert np.mean(npica.predict(found, WIDE) == npica.predict(first, WIDE)) > 0.98
    assert np.diagonal(np.asarray(found.unmixing @ first.mixing), 0, 1, 2).min() > 0.5


@pytest.mark.slow
def test_columns_and_a_source_that_was_set_aside_keep_their_places():
    unmixed = npica.init_from(SIM.X, START[:, ::-1], npica.Config(ica="none"))
    found = npica.align(unmixed, TRUTH)
    np.testing.assert_array_equal(found.unmixing, unmixed.unmixing)
    np.testing.assert_array_equal(found.means, unmixed.means[::-1])
    X = SIM.X * [0, 1, 1]
    state = npica.init_from(X, START)
    for reference in (shuffled(state), shuffled(TRUTH)):
        found = npica.align(state, reference)
        np.testing.assert_array_equal(found.unmixing[::-1, 0], state.unmixing[:, 0])
        np.testing.assert_allclose(*(npica.log_density(s, X) for s in (state, found)), atol=1e-4)


def test_one_component_of_one_source():
    right, left = (npica.from_parameters([1], [[0]], [[[a]]], "exponential") for a in (2, -2))
    assert npica.align(left, right).unmixing.item() == 0.5
    with pytest.raises(ValueError, match="same numbers of components"):
        npica.align(left, TRUTH)
    with pytest.raises(ValueError, match="reference must be a State"):
        npica.align(left, SIM)
