"""The three main uses as users run them: XLA's own optimiser, and nothing patched."""

import pytest

from .common import python

pytestmark = pytest.mark.slow

CODE = """
import jax, numpy as np, npica_jax as npica
sim, key = npica.simulate(0, 500, 3, 2), jax.random.key(0)

def errors(state):
    return npica.error_rate(sim.labels, npica.predict(state, sim.X))

result = npica.fit(key, sim.X, 2)
assert result.status == npica.Status.CONVERGED and errors(result.state) < 0.02

step, state = jax.jit(npica.step), npica.init(key, sim.X, 2)
values = [npica.smoothed_objective(state, sim.X)]
for _ in range(10):
    state = step(state, sim.X)
    values.append(npica.smoothed_objective(state, sim.X))
assert state.status == npica.Status.RUNNING and errors(state) < 0.02
assert np.diff(values).max() < 1e-5 and values[-1] < values[0]

results = jax.jit(jax.vmap(lambda key: npica.fit(key, sim.X, 2)))(jax.random.split(key, 3))
assert (results.status == npica.Status.CONVERGED).all()
np.testing.assert_allclose(results.score, result.score, atol=0.01)
assert npica.best(results).score >= results.score.max() - 1e-4
assert npica.agreement(results, sim.X).min() > 0.95
print("done")
"""


def test_fit_jit_of_step_and_jit_of_vmap_of_fit():
    assert "done" in python(CODE, XLA_FLAGS="", PJRT_NPROC="2")
