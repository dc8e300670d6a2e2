"""What each process of the distributed tests runs. Asserts that sharding changes nothing."""

import dataclasses
import functools
import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import npica_jax as npica
from experiments.gallery import ROOT, examples
from npica_jax import distributed
from npica_jax.algorithm import grid
from npica_jax.runtime import rows

from . import conftest
from .rules import fourth_moments, scott

conftest.compile_less()


def compare(config, n, r, mine):
    """Fit all rows on one device, and the slice `mine` as this process's part of the mesh."""
    sim, key = npica.simulate(0, n, r, 2, separation=4), jax.random.key(0)
    weights = 1.0 + np.arange(n) % 3
    single = npica.fit(key, sim.X, 2, config, sample_weight=weights)
    X, w = distributed.shard_rows(sim.X[mine], weights[mine])
    assert len(X.sharding.device_set) == jax.device_count() > 1
    result = npica.fit(key, X, 2, config, sample_weight=w)

    assert int(result.n_iter) == int(single.n_iter) > 2
    np.testing.assert_allclose(result.score, single.score, atol=1e-8)
    np.testing.assert_allclose(result.state.unmixing, single.state.unmixing, atol=1e-7)
    posterior = distributed.local_rows(npica.predict_proba(result.state, X), len(sim.X[mine]))
    np.testing.assert_allclose(posterior, npica.predict_proba(single.state, sim.X[mine]), atol=1e-7)
    return (single, sim.X, weights), (result, X, w)


def go_on(whole, spread):
    """What follows a fit, from what `compare` returned."""
    (single, rows, weights), (result, X, w) = whole, spread
    stepped = jax.jit(npica.step)(result.state, X, w)
    np.testing.assert_allclose(
        stepped.means, npica.step(single.state, rows, weights).means, atol=1e-7
    )
    parts = jax.jit(lambda s, X, w: npica.m_step(s, X, jax.nn.softmax(npica.log_joint(s, X)), w))
    np.testing.assert_allclose(parts(result.state, X, w).means, stepped.means, atol=1e-7)
    moved = dataclasses.replace(single.state, means=single.state.means + 1)
    other = dataclasses.replace(single, state=moved)
    expected = npica.agreement([single, other], rows, weights)
    assert expected.min() < 0.99
    np.testing.assert_allclose(npica.agreement([single, other], X, w), expected, atol=1e-8)
    tested = (npica.check_independence(single.state, *each) for each in [(X, w), (rows, weights)])
    np.testing.assert_allclose(*(each.pairs for each in tested), atol=1e-5)
    sizes = jax.jit(lambda X, w: w @ npica.consensus([single, other], X, w))
    np.testing.assert_allclose(sizes(X, w), sizes(rows, weights), atol=1e-7)
    # The fitted state also serves ordinary rows, in several blocks.
    many = np.resize(rows, (4200, rows.shape[1]))
    expected = npica.log_density(single.state, many)
    np.testing.assert_allclose(npica.log_density(result.state, many), expected, atol=1e-6)


def presets():
    """Each preset, the default on a subsample first; and a user's rules."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    rows.SUBSAMPLE, small = 512, {"grid_size": 32, "max_iter": 10}
    compare(npica.Config(**small), 703, 3, slice(None))
    compare(npica.Config.smoothed(**small), 703, 3, slice(None))
    go_on(*compare(npica.Config.paper(**small, n_sources=3), 703, 5, slice(None)))
    ruled = npica.Config.smoothed(ica=fourth_moments, bandwidth=scott, **small)
    compare(ruled, 703, 3, slice(None))
    print("equal", flush=True)


def copies():
    """Each device fits a subsample alone, and rounds in its own way, as a GPU's scatter does."""
    jax.config.update("jax_num_cpu_devices", 4)
    rows.SUBSAMPLE, exact = 512, grid.bin_rows

    def noisy(v, *others):
        return exact(v + 1e-3 * jax.lax.axis_index("rows").astype(v.dtype), *others)

    grid.bin_rows, sim = noisy, npica.simulate(0, 701, 2, 2)
    X, _ = distributed.shard_rows(sim.X + 50)  # without its weights, the padding is fitted too
    state = npica.init(jax.random.key(0), X, 2, npica.Config(grid_size=32, start="kmeans"))
    assert len({shard.data.tobytes() for shard in state.unmixing.addressable_shards}) == 1
    assert npica.error_rate(sim.labels, npica.predict(state, X)[:701]) < 0.02
    print("equal", flush=True)


def features():
    """Labels, missing values and the bootstrap together."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    sim, key = npica.simulate(0, 203, 2, 2), jax.random.key(0)
    X = np.where(np.random.default_rng(0).random((203, 2)) < 0.2, np.nan, sim.X)
    labels = np.where(np.arange(203) % 9, -1, sim.labels)
    config = npica.Config(grid_size=32, max_iter=5, missing="marginalise")
    found = []
    spread = distributed.shard_rows(X, labels=labels, missing="marginalise")
    for data, w, known in [(X, None, labels), spread]:
        state = npica.fit(key, data, 2, config, n_restarts=1, sample_weight=w, labels=known).state
        draws = npica.bootstrap(key, state, data, 2, sample_weight=w, labels=known)
        posterior = jax.nn.softmax(npica.log_joint(state, data, labels=known))
        stepped = npica.m_step(state, data, posterior, w, labels=known)
        filled = np.asarray(npica.impute(state, data))[:203]
        drawn = np.asarray(npica.impute(state, data, key=key, n_draws=2))[:, :203]
        found.append((state.unmixing, draws.means, filled, drawn, stepped.unmixing))
    for single, sharded in zip(*found, strict=True):
        np.testing.assert_allclose(sharded, single, atol=1e-6)
    print("equal", flush=True)


def meshes():
    """States and rows on the library's mesh and on the user's, eagerly and under jit."""
    jax.config.update("jax_num_cpu_devices", 4)
    sim, key = npica.simulate(0, 4400, 2, 2), jax.random.key(0)
    X, start = sim.X.astype("f4"), np.eye(2)[sim.labels]
    config = npica.Config.paper(ica="none", grid_size=32, max_iter=2)
    plain = npica.init_from(X, start, config)
    spread, w = distributed.shard_rows(X)
    state = npica.init_from(spread, start, config, sample_weight=w)

    def slope(state, X):
        return jax.grad(lambda X: npica.log_density(state, X).sum())(X)

    def same(found, expected):
        np.testing.assert_allclose(found, expected, atol=2e-3)

    logs, slopes = npica.log_density(plain, X), slope(plain, X)
    means, drawn = npica.step(plain, X).means, npica.sample(key, plain, 5)[0]
    for wrap in (lambda f: f, jax.jit):
        same(wrap(npica.log_density)(state, X), logs)
        same(wrap(functools.partial(npica.log_density, state))(X), logs)
        same(wrap(npica.step)(state, X).means, means)
        same(wrap(lambda state: npica.sample(key, state, 5)[0])(state), drawn)
        same(wrap(lambda state: state.mixing)(state), plain.mixing)
        same(wrap(slope)(plain, spread), slopes)
    same(npica.run(state, X).score, npica.run(plain, X).score)
    same(npica.summary(state).means, plain.means)

    keys, few = jax.random.split(key, 4), X[:256]
    restarts = jax.vmap(lambda key: npica.fit(key, few, 2, config))
    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind,) * 2)
        each = PartitionSpec("a")
        by_hand = jax.shard_map(restarts, mesh=mesh, in_specs=each, out_specs=each)
        program = jax.jit(restarts if kind == AxisType.Auto else by_hand)
        runs = program(jax.device_put(keys, NamedSharding(mesh, each)))
        assert not runs.score.is_fully_replicated
        same(npica.best(runs).score, np.max(np.asarray(runs.score)))
        assert npica.agreement(runs, few).shape == (4, 4)
        mine = jax.device_put(X, NamedSharding(mesh, PartitionSpec("a")))
        same(npica.step(state, mine).means, means)
        same(jax.jit(lambda state, mine=mine: npica.step(state, mine))(plain).means, means)
        program = jax.jit(npica.step).lower(plain, mine).compile()
        assert "all-gather" not in program.as_text()
        assert "all-reduce" in program.as_text()
        same(program(plain, mine).means, means)
        with jax.set_mesh(mesh):
            same(slope(plain, mine), slopes)
            for data in (X, mine, spread):
                same(npica.log_density(state, data), logs)
            for data in (X, mine):
                same(jax.jit(npica.log_density)(plain, data), logs)
                same(npica.fit(key, data, 2, config).state.weights.sum(), 1)
    print("equal", flush=True)


def two_processes(index, port):
    jax.config.update("jax_enable_x64", True)
    sys.argv[1:] = [f"127.0.0.1:{port}", "2", str(index)]
    exec(examples(ROOT / "docs" / "scaling.md")[-1], {})
    go_on(*compare(npica.Config(), 351, 2, [slice(0, 100), slice(100, None)][index]))
    print("equal", flush=True)
    try:
        distributed.shard_rows(np.full((5, 2), np.nan if index else 0.0))
    except ValueError as error:
        print(error)
    jax.distributed.shutdown()


def restarts():
    """Under the user's `shard_map`, with its checks: over keys, and over replicates."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = jax.make_mesh((2, 2), ("runs", "idle"), (AxisType.Auto,) * 2)
    each, keys = PartitionSpec("runs"), jax.random.split(jax.random.key(0), 4)
    data = np.stack([npica.simulate(seed, 256, 2, 2).X for seed in range(4)])

    def spread(function):
        return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=each, out_specs=each))

    def uses(key, X, config, labels=None):
        state = npica.init(key, X, 2, config, labels=labels)
        stepped = jax.lax.scan(lambda state, _: (npica.step(state, X), None), state, length=2)[0]
        result = npica.run(stepped, X)
        return result, npica.check_descent(state, X, 3), npica.predict(result.state, X)

    fit = functools.partial(npica.fit, keys[0], n_components=2)
    fits = spread(fit)
    found = fits(data)
    assert len(found.score.sharding.device_set) == 4
    for i, X in enumerate(data):
        np.testing.assert_allclose(found.score[i], fit(X).score, atol=1e-7)
    assert npica.summary(found).score == found.score.max()
    assert npica.run(npica.best(found).state, data[0]).status == npica.Status.CONVERGED

    # The checks are of types, so tracing is enough for the rest.
    many, wide = np.resize(data, (20_000, 2)), np.resize(data, (300, 40))
    for function in (
        lambda key: uses(key, data[0], npica.Config()),
        lambda key: uses(key, many, npica.Config.smoothed(missing="marginalise"), many[:, 0] > 0),
        lambda key: uses(key, wide, npica.Config.paper(n_sources=2, tol=jax.random.uniform(key))),
    ):
        assert jax.eval_shape(spread(function), keys)[0].score.shape == (4,)

    # These hold optax's solver, whose loops do not pass the checks by themselves.
    truth = npica.from_parameters([0.4, 0.6], [[0, 0], [8, 0]], [np.eye(2)] * 2, "uniform")

    def replicate(key):
        X, labels = npica.sample(key, truth, 256)
        result = npica.fit(key, X, 2, npica.Config.paper(grid_size=32, max_iter=2))
        state = npica.align(result.state, truth)
        unused = npica.bootstrap(key, state, X, 2), npica.consensus([result, result], X)
        return (npica.predict(npica.blend(state, result.state, 0.5), X) == labels).all(), unused

    assert jax.jit(lambda keys: spread(replicate)(keys)[0])(keys).all()

    def factorised(function, X):
        text = function.lower(X).as_text()
        return set(re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", text))

    # Each device takes its runs in turn, so its batches of matrices are those of a single fit.
    assert factorised(fits, data) == factorised(jax.jit(fit), data[0]) != set()
    print("equal", flush=True)
