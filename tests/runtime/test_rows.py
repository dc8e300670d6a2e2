import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.algorithm import grid
from npica_jax.runtime import compiling, linalg
from npica_jax.runtime.rows import Rows

from ..common import near

needs_guard = pytest.mark.skipif(not linalg._MAY_DEADLOCK, reason="this jaxlib needs no guard")


@pytest.mark.parametrize("n", [1, 4096, 4097, 10001])
def test_blocks_visit_every_row_once(x64, n):
    rng = np.random.default_rng(n)
    X, w = rng.normal(size=(n, 3)), rng.random(n)
    total, doubled = Rows(jnp.asarray(X), jnp.asarray(w)).scan(lambda x, w: (x @ w, 2 * x))
    np.testing.assert_allclose(total, w @ X, atol=1e-10)
    np.testing.assert_array_equal(doubled, 2 * X.T)


def test_float32_sums_are_accurate_at_ten_million_rows():
    X = np.full((10**7, 1), 0.1, np.float32)
    total = jax.jit(lambda rows: rows.sum(lambda x, w: (x * w[None]).sum()))(
        Rows(X, np.ones(10**7, "f4"))
    )
    assert total == near(1e6, rel=2e-6)


@pytest.mark.parametrize("platform,low,high", [("cpu", 1000, 10_000), ("cuda", 10**5, 10**6)])
def test_blocks_are_sized_for_the_platform(platform, low, high):
    rows = Rows(*(jax.ShapeDtypeStruct(shape, "f4") for shape in [(10**6, 8), (10**6,)]))
    traced = jax.jit(lambda rows: rows.sum(lambda x, w: x @ w)).trace(rows)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    (block,) = set(re.findall(r"dot_general.*tensor<8x(\d+)xf32>", text))
    assert low <= int(block) <= high


def test_pick_follows_the_masses():
    rows = Rows(jnp.arange(5.0)[:, None], jnp.array([0.0, 1, 0, 3, 0]))
    picked = rows.pick(rows.weights, jnp.array([0, 0.24, 0.25, 0.99, 1]))
    assert list(picked[:, 0]) == [1, 1, 3, 3, 3]


@pytest.mark.parametrize("seed", range(3))
def test_binning_is_the_adjoint_of_interpolation(x64, seed):
    rng = np.random.default_rng(seed)
    v, w = jnp.asarray(10 * rng.standard_cauchy((3, 500))), jnp.asarray(rng.random(500))
    tables = jnp.asarray(rng.normal(size=(3, 32)))
    bins, drop = grid.bin_rows(v, w[None], 32)
    assert drop > 0
    assert (grid.interpolate(tables, v) @ w).sum() == near((bins * tables).sum() - drop)
    np.testing.assert_allclose(bins.sum(1), w.sum())


@pytest.mark.slow
@needs_guard
def test_large_batches_never_reach_lapack_whole(monkeypatch):
    """Two batched calls at once can deadlock jaxlib's thread pool."""
    monkeypatch.setattr(compiling, "_may_shard_batch", lambda *_: True)
    for config in (npica.Config(n_sources=40), npica.Config.smoothed(n_sources=40)):
        fit = jax.vmap(
            functools.partial(npica.fit, X=jnp.eye(60, 40), n_components=3, config=config)
        )
        text = jax.jit(fit).lower(jax.random.split(jax.random.key(0), 2)).as_text()
        operands = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf32>", text)
        assert {shape.count("x") for shape in operands} == {1}


@needs_guard
def test_only_the_cpu_factorises_in_groups():
    traced = jax.jit(linalg.inverse).trace(np.zeros((9, 40, 40), "f4"))
    on_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert re.search(r"getrf.* : \(tensor<9x40x\d+xf32>", on_gpu)
