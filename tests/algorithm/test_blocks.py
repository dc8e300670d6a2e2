"""Columns that share a density."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture

from ..common import KEY, PRESETS, SIM, golden, near, noisy

BLOCKS = (0, 1, 0)


@pytest.mark.slow
@pytest.mark.parametrize("name,preset", [("npEM", "paper"), ("npMSL", "smoothed")])
def test_matches_mixtools(name, preset):
    X, _, outputs = golden("mixtools_blocks_h0.3")
    config = PRESETS[preset](ica="none", bandwidth=0.3, blocks=BLOCKS)
    state, found = npica.init_from(X, np.eye(2)[outputs["start"]], config), {}
    for iteration in range(1, 16):
        found[str(iteration)], state = npica.predict_proba(state, X), npica.step(state, X)
    for iteration, expected in outputs[name].items():
        np.testing.assert_allclose(found[iteration][:, 0], expected, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("preset,share", [("smoothed", 0), ("default", 0), ("default", 0.2)])
def test_a_block_has_one_density_and_descends(x64, preset, share):
    config = PRESETS[preset](ica="none", blocks=BLOCKS, grid_size=256, missing="marginalise")
    X = np.where(np.random.default_rng(0).random(SIM.X.shape) < share, np.nan, SIM.X * [1, 50, 2])
    state = npica.init_from(X, noisy(SIM.labels, 0.3), config, sample_weight=np.arange(300) % 3)
    descent = npica.check_descent(state, X, 20, np.arange(300) % 3)
    assert descent.holds
    assert descent.objective[-1] < descent.objective[0] - 1e-3
    for part in (state.means, state.densities.log_density, state.densities.scale):
        np.testing.assert_allclose(part[:, 0], part[:, 2], atol=1e-9)
        assert not np.allclose(part[:, 0], part[:, 1])


@pytest.mark.slow
def test_the_estimator_jit_and_saving(x64, tmp_path):
    settings = {"ica": "none", "blocks": [5, 2, 5], "grid_size": 256, "tol": 1e-3}
    model = NPICAMixture(2, preset="paper", random_state=0, **settings).fit(SIM.X)
    np.testing.assert_allclose(
        model.score_samples(SIM.X[:, ::-1]), model.score_samples(SIM.X), atol=1e-4
    )
    config = npica.Config.paper(**settings)
    traced = jax.jit(lambda X: npica.fit(KEY, X, 2, config))(SIM.X)
    assert traced.score == near(model.result_.score, abs=1e-2)
    npica.save(tmp_path / "model", traced.state)
    assert npica.load(tmp_path / "model").config == config


def test_refusals():
    with pytest.raises(ValueError, match=r'needs ica="none".*no fixed order'):
        npica.Config.paper(blocks=BLOCKS)
    for blocks in (3, "aab", (0, 0.5, 1)):
        with pytest.raises(ValueError, match="blocks"):
            npica.Config(ica="none", blocks=blocks)
    with pytest.raises(ValueError, match="2 entries, but X has 3 columns"):
        npica.fit(KEY, SIM.X, 2, npica.Config(ica="none", blocks=(0, 0)))
