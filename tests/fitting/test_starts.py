"""`Config(start=...)`."""

import io

import chex
import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import subsample

from ..common import KEY, PRESETS, SIM

# k-means on the raw columns cuts the wide column of noise in two. The search is blind to units.
LABELS = np.arange(300) % 2
X = np.random.default_rng(0).normal(size=(300, 3)) * [50, 1, 1] + np.outer(LABELS, [0, 9, 0])


@pytest.mark.slow
@pytest.mark.parametrize("preset,own", [("default", "search"), ("paper", "kmeans")])
def test_either_start_serves_any_preset_and_none_is_its_own(preset, own):
    starts = {
        start: npica.init(KEY, X, 2, PRESETS[preset](start=start, grid_size=256))
        for start in ("kmeans", "search", None)
    }
    np.testing.assert_array_equal(starts[None].means, starts[own].means)
    assert npica.error_rate(LABELS, npica.predict(starts["search"], X)) == 0
    assert np.ptp(starts["kmeans"].means[:, 0]) > 50
    for state in starts.values():
        chex.assert_trees_all_equal(npica.run(state, X), npica.fit(KEY, X, 2, state.config))


@pytest.mark.slow
def test_the_search_takes_a_subsample_whatever_the_preset(monkeypatch):
    monkeypatch.setattr(subsample, "SUBSAMPLE", 200)
    result = npica.fit(KEY, X, 2, npica.Config.smoothed(grid_size=256, start="search"))
    assert (result.status, result.state.n_rows) == (npica.Status.CONVERGED, pytest.approx(300))
    # A row in a tail that the subsample missed may stay in the wrong cluster.
    assert npica.error_rate(LABELS, npica.predict(result.state, X)) < 0.01


def test_the_estimator_takes_it_and_a_file_keeps_it():
    model = NPICAMixture(2, start="kmeans", random_state=0).fit(SIM.X)
    npica.save(file := io.BytesIO(), model)
    assert npica.load(file).start == npica.load(file).state_.config.start == "kmeans"
    with pytest.raises(ValueError, match="start must be one of"):
        model.set_params(start="random").fit(SIM.X)


@pytest.mark.parametrize("start", ["kmeans", "search"])
def test_a_traced_fit_holds_the_step_once(start):
    def binnings(jaxpr):
        """Only a step bins the sources, and nothing else is complex."""
        inner = (each for eqn in jaxpr.eqns for each in jaxprs_in_params(eqn.params))
        return sum(eqn.primitive.name == "complex" for eqn in jaxpr.eqns) + sum(
            map(binnings, inner)
        )

    config = npica.Config(start=start)
    fit, result = jax.make_jaxpr(lambda X: npica.fit(KEY, X, 2, config), return_shape=True)(X)
    assert binnings(fit.jaxpr) == binnings(jax.make_jaxpr(npica.step)(result.state, X).jaxpr) > 0
