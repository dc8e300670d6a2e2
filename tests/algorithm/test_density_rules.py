"""A user's own densities."""

import dataclasses
import io

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica

from ..common import KEY, PRESETS, SIM, near, noisy, steps
from ..rules import gaussian

START, U = noisy(SIM.labels, 0), np.linspace(-8, 8, 801)


def erratic(nodes, density):
    """Now near the estimate, now far from it, now no density at all, as the data fall."""
    chance = 1e6 * density.max() % 1
    return density * jnp.exp(chance**6 * jnp.sin(9 * nodes)) * jnp.sqrt(0.95 - chance)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_a_rule_holds_from_the_first_state_on(x64, preset):
    first = npica.init_from(SIM.X, START, PRESETS[preset](density=gaussian, grid_size=256))
    later = steps(first, SIM.X, 20)
    for state in (first, later):
        q = np.asarray(npica.marginal_density(state, U))
        deviations = np.sqrt(np.trapezoid(q * U**2, U))[..., None]
        np.testing.assert_allclose(q, stats.norm.pdf(U, 0, deviations), atol=2e-3)
    for j, p in enumerate(np.asarray(npica.predict_proba(later, SIM.X)).T):
        np.testing.assert_allclose(later.means[j], p @ SIM.X / p.sum(), atol=0.03)
        np.testing.assert_allclose(
            npica.summary(later).covariances[j], np.cov(SIM.X.T, aweights=p), rtol=0.1, atol=0.05
        )


def test_nodes_are_in_source_units():
    config = npica.Config(ica="none", density=lambda s, q: q * (s**2 < 100**2))
    state = npica.init_from(100 * SIM.X, START, config)
    q = np.asarray(npica.marginal_density(state, [-160, 0, 160]))
    assert q[..., ::2].max() < 1e-12 < 1e-3 < q[..., 1].min()


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset,ica", [("default", "entropy"), ("default", "ics"), ("smoothed", "entropy")]
)
def test_whatever_it_returns_the_objective_never_rises(x64, preset, ica):
    plain = npica.init_from(SIM.X, noisy(SIM.labels, 0.2), PRESETS[preset](ica=ica, grid_size=256))
    state = dataclasses.replace(plain, config=dataclasses.replace(plain.config, density=erratic))
    descent = npica.check_descent(state, SIM.X, 60)
    assert descent.holds
    assert descent.objective[-1] < descent.objective[0] - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["smoothed", "paper"])
def test_nonsense_is_reported(preset):
    config = PRESETS[preset](ica="none", grid_size=256, density=lambda nodes, density: -density)
    start = npica.init_from(SIM.X, START, config)
    if preset == "paper":
        result = npica.run(start, SIM.X)
        assert result.status == npica.Status.SINGULAR
    else:
        with pytest.warns(UserWarning, match="density rule had no effect"):
            result = npica.run(start, SIM.X)
    assert "density rule" in npica.summary(result).cautions[0]


def test_a_wrong_rule_is_named():
    with pytest.raises(ValueError, match="density must be a function"):
        npica.Config(density="gaussian")
    with pytest.raises(ValueError, match=r"density rule must return .* shape \(256,\)"):
        npica.init_from(SIM.X, START, npica.Config(density=lambda nodes, density: density[1:]))


@pytest.mark.slow
def test_such_a_model_saves_predicts_and_samples(x64):
    state, file = npica.init_from(SIM.X, START, npica.Config(density=gaussian)), io.BytesIO()
    npica.save(file, state)
    loaded = npica.load(io.BytesIO(file.getvalue()))
    np.testing.assert_array_equal(npica.log_density(loaded, SIM.X), npica.log_density(state, SIM.X))
    drawn, labels = npica.sample(KEY, loaded, 20_000)
    assert abs(stats.kurtosis(np.asarray(drawn)[labels == 0])).max() == near(0, abs=0.2)
    with pytest.raises(ValueError, match="density rule gaussian"):
        npica.step(loaded, SIM.X)
