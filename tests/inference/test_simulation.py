import jax
import numpy as np
import pytest

import npica_jax as npica


@pytest.mark.parametrize("family", ["uniform", "laplace", "exponential", "bimodal", "gaussian"])
def test_simulation_has_its_stated_parameters(family):
    sim = npica.simulate(0, 40000, 2, 2, separation=5, sources=[family])
    assert np.linalg.norm(sim.means[0] - sim.means[1]) == pytest.approx(5)
    assert sim.labels.mean() == pytest.approx(sim.weights[1], abs=0.01)
    S = np.linalg.solve(sim.mixing[0], (sim.X[sim.labels == 0] - sim.means[0]).T)
    np.testing.assert_allclose(S @ S.T / S.shape[1], np.eye(2), atol=0.06)


def test_a_jax_key_seeds_a_simulation():
    typed, raw, other = (
        npica.simulate(key, 5, 2, 2).X
        for key in (jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2))
    )
    np.testing.assert_array_equal(typed, raw)
    assert (typed != other).all()
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda key: npica.simulate(key, 5, 2, 2).X)(jax.random.key(1))
    with pytest.raises(ValueError, match="n must be an integer"):
        npica.simulate(0, jax.random.key(1), 2, 2)
