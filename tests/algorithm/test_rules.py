"""A user's own rules, and the strength of the penalty."""

import dataclasses
import pickle

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica
from experiments.gallery import examples
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import subsample
from npica_jax.inputs import validation

from ..common import IRIS, PRESETS, ROOT, SIM, noisy, steps
from ..rules import fourth_moments, scott

START = noisy(SIM.labels, 0.2)


def nonsense(sources, weights):
    """Now NaN, now singular, now a wild shear, as the data fall."""
    eye, turn = jnp.eye(3, dtype=sources.dtype), (1e4 * weights.sum()).astype(int) % 3
    return jnp.stack([eye * jnp.nan, jnp.ones_like(eye), eye + 50 * jnp.tril(1 - eye)])[turn]


@pytest.mark.slow
def test_a_rule_does_what_the_built_in_one_does(x64):
    own, ours = (
        steps(npica.init_from(SIM.X, START, npica.Config.paper(ica=ica, grid_size=256)), SIM.X, 3)
        for ica in (fourth_moments, "ics")
    )
    np.testing.assert_allclose(abs(own.unmixing), abs(ours.unmixing), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "smoothed"])
def test_nonsense_is_refused_and_the_objective_still_falls(x64, preset):
    state = npica.init_from(SIM.X, START, PRESETS[preset](ica=nonsense, grid_size=256))
    values = []
    for _ in range(12):
        state, info = npica.step_with_info(state, SIM.X)
        values.append(info.objective)
        assert not info.accepted.any()
    assert state.status == npica.Status.RUNNING
    assert np.diff(values).max() < 1e-10
    assert values[-1] < values[0] - 0.01


@pytest.mark.slow
def test_a_rule_that_has_no_effect_is_reported(x64):
    for preset in ("default", "smoothed"):
        state = npica.init_from(SIM.X, START, PRESETS[preset](ica=nonsense, grid_size=256))
        with pytest.warns(UserWarning, match="ica rule had no effect"):
            result = npica.run(state, SIM.X)
        assert "had no effect" in npica.summary(pickle.loads(pickle.dumps(result))).cautions[0]


@pytest.mark.parametrize("entry", [1.0, np.nan])
def test_unguarded_a_singular_rule_fails_the_start(entry):
    config = npica.Config.paper(ica=lambda s, w: jnp.full((3, 3), entry), grid_size=256)
    state = npica.init_from(SIM.X, START, config)
    assert state.status == npica.Status.SINGULAR
    assert "ica rule" in npica.summary(state).cautions[0]
    singular = dataclasses.replace(state, unmixing=jnp.ones_like(state.unmixing))
    assert "singular" in str(npica.summary(singular))


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_a_bandwidth_rule_is_in_source_units(x64, preset):
    config = PRESETS[preset](ica="none", bandwidth=scott, grid_size=256)
    state = npica.init_from(SIM.X, START, config)
    expected = [scott(SIM.X, p) for p in START.T]
    np.testing.assert_allclose(state.bandwidths, expected, rtol=1e-8)
    assert preset == "paper" or npica.check_descent(state, SIM.X, 5).holds


@pytest.mark.parametrize(
    "settings,message",
    [
        ({"ica": lambda s, w: s}, r"ica rule must return a matrix .* shape \(300, 3\)"),
        ({"ica": lambda s, w: None}, "It returned None"),
        ({"ica": lambda s, w: np.linalg.eigh(np.asarray(s))}, "jax.numpy"),
        ({"bandwidth": lambda s, w: 0.3}, "one bandwidth for each source"),
    ],
)
def test_a_wrong_rule_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        npica.init_from(SIM.X, START, npica.Config.paper(grid_size=256, **settings))


def test_icamixs_bandwidth_without_ica_is_in_the_units_of_x():
    (code,) = examples(ROOT / "docs" / "from_r.md")
    exec(code, found := {})
    state = npica.init_from(100 * SIM.X, START, dataclasses.replace(found["config"], grid_size=256))
    np.testing.assert_allclose(state.bandwidths.T, [0.5 * START.sum(0) ** -0.2] * 3, rtol=1e-5)


def test_a_bandwidth_that_is_not_positive_fails_the_fit():
    config = npica.Config.paper(ica="none", bandwidth=lambda s, w: 0 * s[0], grid_size=256)
    assert npica.init_from(SIM.X, START, config).status == npica.Status.SINGULAR


def test_so_does_one_that_fails_only_on_all_the_rows_of_large_data():
    state = npica.init_from(SIM.X, START, npica.Config(ica="none", bandwidth=scott))
    broken = dataclasses.replace(state.config, bandwidth=lambda s, w: 0 * s[0])
    view = validation.rows_to_refit(dataclasses.replace(state, config=broken), SIM.X, None, None)
    found = subsample.for_all_rows(view.rows, view.state)
    assert found.status == npica.Status.SINGULAR
    np.testing.assert_array_equal(found.bandwidths, state.bandwidths)


def test_a_model_with_rules_saves_predicts_and_asks_for_them_back(tmp_path):
    model = NPICAMixture(2, preset="paper", ica=fourth_moments, bandwidth=scott, grid_size=256)
    state = model.fit(SIM.X, init=SIM.labels).state_
    npica.save(tmp_path / "state", state)
    npica.save(tmp_path / "model", model)
    np.testing.assert_array_equal(npica.load(tmp_path / "model").predict(SIM.X), model.labels_)
    loaded, X = npica.load(tmp_path / "state"), SIM.X - model.offset_
    np.testing.assert_array_equal(npica.log_density(loaded, X), npica.log_density(state, X))
    with pytest.raises(ValueError, match="ica rule fourth_moments"):
        npica.step(loaded, X)
    mended = dataclasses.replace(loaded, config=state.config)
    chex.assert_trees_all_equal(npica.step(mended, X), npica.step(state, X))


@pytest.mark.slow
def test_more_shrinkage_fits_the_rows_less_closely(x64):
    start, fits = np.eye(3)[np.arange(150) // 50], []
    for shrinkage in (0, 1, 30, 1e6):
        state = npica.init_from(IRIS, start, npica.Config(shrinkage=shrinkage))
        descent = npica.check_descent(state, IRIS, 8)
        assert descent.holds
        assert descent.max_increase < 1e-8
        fits.append(npica.log_density(state, IRIS).mean())
    assert fits[0] > fits[1] + 0.05 > fits[2] + 0.1


def test_only_the_default_has_a_penalty_to_scale():
    with pytest.raises(ValueError, match="paper preset has none"):
        npica.Config.paper(shrinkage=2)
    with pytest.raises(ValueError, match="shrinkage must be between"):
        npica.Config(shrinkage=-1)
