"""What each process of the distributed tests runs. Asserts that sharding changes nothing."""

import sys

import jax
import numpy as np

import npica_jax as npica
from npica_jax import distributed
from npica_jax.fitting import initial

from . import conftest  # noqa: F401  (for its settings)
from .pages import LAUNCH, ROOT, examples


def compare(config, n, mine):
    """Fit all rows on one device, and the slice `mine` as this process's part of the mesh."""
    sim, key = npica.simulate(0, n, 3, 2, separation=4), jax.random.key(0)
    weights = 1.0 + np.arange(n) % 3
    single = npica.fit(key, sim.X, 2, config, n_restarts=1, sample_weight=weights)
    X, w = distributed.shard_rows(sim.X[mine], weights[mine])
    assert len(X.sharding.device_set) == jax.device_count() > 1
    result = npica.fit(key, X, 2, config, n_restarts=1, sample_weight=w)

    assert int(result.n_iter) == int(single.n_iter) > 2
    np.testing.assert_allclose(result.score, single.score, atol=1e-8)
    np.testing.assert_allclose(result.state.unmixing, single.state.unmixing, atol=1e-7)
    posterior = distributed.local_rows(npica.predict_proba(result.state, X), len(sim.X[mine]))
    np.testing.assert_allclose(posterior, npica.predict_proba(single.state, sim.X[mine]), atol=1e-7)
    stepped = jax.jit(npica.step)(result.state, X, w)
    np.testing.assert_allclose(
        stepped.means, npica.step(single.state, sim.X, weights).means, atol=1e-7
    )
    # The fitted state also serves ordinary, unsharded rows.
    np.testing.assert_allclose(
        npica.log_density(result.state, sim.X[:5]),
        npica.log_density(single.state, sim.X[:5]),
        atol=1e-6,
    )
    print("equal")


def four_devices(preset, large):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    config = getattr(npica.Config, preset, npica.Config)(grid_size=128, max_iter=10)
    compare(config, initial.SUBSAMPLE + 4001 if large else 1003, slice(None))


def two_processes(index, port):
    jax.config.update("jax_enable_x64", True)
    sys.argv[1:] = [f"127.0.0.1:{port}", "2", str(index)]
    exec(next(code for code in examples(ROOT / "docs" / "scaling.md") if LAUNCH in code), {})
    compare(npica.Config(max_iter=10), 1003, [slice(0, 300), slice(300, None)][index])
    try:
        distributed.shard_rows(np.full((5, 2), np.nan if index else 0.0))
    except ValueError as error:
        print(error)
    jax.distributed.shutdown()
