import dataclasses
import functools
import io
import signal
import subprocess
import sys
from contextlib import redirect_stderr

import chex
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import tqdm.auto
import tqdm.notebook

import npica_jax as npica
from npica_jax import mm, presets
from npica_jax.fitting import fit, subsample
from npica_jax.inputs import placement
from npica_jax.plot import by_source
from npica_jax.runtime import compiling, messages
from npica_jax.state import Status

from ..common import (
    KEY,
    PRESETS,
    ROOT,
    SIM,
    assert_within_rounding,
    is_finite,
    near,
    noisy,
    pick,
    python,
    steps,
)

X = SIM.X.astype(np.float32)
PAPER = npica.Config.paper(grid_size=256)


@pytest.mark.parametrize("preset", PRESETS)
def test_weights_equal_repeated_and_dropped_rows(x64, preset):
    config, counts = PRESETS[preset](grid_size=256), np.arange(300) % 3
    start, wild = noisy(SIM.labels, 0.2), np.where(counts[:, None] > 0, SIM.X, 1e200)
    repeated = np.repeat(SIM.X, counts, axis=0)
    a = steps(npica.init_from(wild, start, config, sample_weight=counts), wild, 4, counts)
    b = steps(npica.init_from(repeated, np.repeat(start, counts, axis=0), config), repeated, 4)
    np.testing.assert_allclose(npica.log_density(a, SIM.X), npica.log_density(b, SIM.X), atol=1e-7)
    assert a.status == Status.RUNNING
    assert a.means.dtype == np.float64


def test_weights_that_sum_to_one_do_not_mean_one_row(x64):
    plain = npica.fit(KEY, SIM.X, 2, PAPER)
    scaled = npica.fit(KEY, SIM.X, 2, PAPER, sample_weight=np.full(300, 1 / 300))
    np.testing.assert_allclose(scaled.state.bandwidths, plain.state.bandwidths, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The largest candidate")
def test_every_function_takes_light_weights_for_whole_rows():
    start = noisy(SIM.labels, 0.2)
    result = npica.run(npica.init_from(X, start, PAPER), X)
    state, other = result.state, npica.init_from(X, noisy(np.arange(300) % 2, 0), PAPER)

    def uses(w):
        return (
            npica.agreement([result, dataclasses.replace(result, state=other)], X, w),
            npica.init(KEY, X, 2, PAPER, sample_weight=w).bandwidths,
            npica.init_from(X, start, PAPER, sample_weight=w).bandwidths,
            npica.step(state, X, w).bandwidths,
            npica.m_step(state, X, start, w).bandwidths,
            npica.run(state, X, w).score,
            npica.smoothed_objective(state, X, w),
            npica.check_descent(state, X, 20, w).objective,
            npica.bootstrap(KEY, state, X, 4, sample_weight=w).weights,
            npica.select_n_components(KEY, X, [1, 2], PAPER, sample_weight=w)[2:4],
            len(by_source.marginals(state, X, which=[0], sample_weight=w)[0, 0].patches),
        )

    expected = uses(np.ones(300))
    assert expected[0][0, 1] < 0.9
    for each in (1 / 300, 0.01, 1e-9):
        chex.assert_trees_all_close(uses(np.full(300, each)), expected, atol=1e-3)
    plt.close("all")


def test_float32_input_stays_float32_under_x64(x64):
    result = npica.fit(KEY, X, 2, n_restarts=1)
    new = dataclasses.replace(
        result.state, weights=jax.numpy.array([0.5, 0.5]), means=np.zeros((2, 3))
    )
    npica.save(file := io.BytesIO(), new)
    stepped = npica.step(new, X)
    for state in (result.state, stepped, npica.load(file), npica.blend(new, stepped, 0.5)):
        arrays = jax.tree.leaves(dataclasses.replace(state, config=None, names=None))
        assert {leaf.dtype.name for leaf in arrays} == {"float32", "int32", "bool"}
    assert result.score.dtype == npica.log_density(new, X).dtype == "f4"


@pytest.mark.slow
@pytest.mark.parametrize("config,in_turn", [(npica.Config(), False), (PAPER, True)])
def test_vmap_over_keys_and_data_isolates_a_bad_member(x64, config, in_turn, monkeypatch):
    monkeypatch.setattr(compiling, "_may_shard_batch", lambda *_: not in_turn)
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def fit(key, X, weights):
        return npica.fit(key, X, 2, config, n_restarts=2, sample_weight=weights)

    X = SIM.X
    data, weights = np.stack([X, X[::-1], X, X, 0 * X]), np.ones((5, 300))
    data[2, 7, 1], weights[3, 0] = np.nan, -1
    keys = jax.random.split(KEY, 5)
    fit(keys[::-1], data, weights)
    results = fit(keys, data, weights)
    assert list(results.status[2:4]) == [Status.INVALID_INPUT] * 2
    assert results.status[4] > Status.RUNNING
    assert is_finite(results.state)
    for i in (0, 1):
        alone = npica.fit(keys[i], data[i], 2, config, n_restarts=2)
        assert results.status[i] == alone.status == Status.CONVERGED
        assert results.score[i] == near(alone.score, abs=1e-7)
        assert (
            npica.error_rate(
                npica.predict(alone.state, X), npica.predict(pick(results.state, i), X)
            )
            < 0.01
        )


def test_eager_calls_do_not_retrace(monkeypatch):
    npica.step(npica.fit(KEY, X, 2, PAPER).state, X)
    monkeypatch.setattr(mm, "iterate", None)
    monkeypatch.setattr(fit, "Task", None)
    result = npica.fit(jax.random.key(1), X + 1, 2, npica.Config.paper(grid_size=256), n_restarts=2)
    assert npica.step(result.state, X + 1).status == Status.RUNNING


def test_every_field_describes_the_best_restart():
    flat = np.random.default_rng(0).normal(size=X.shape).astype(np.float32)
    config = npica.Config.paper(grid_size=256, max_iter=10, ica_max_iter=5)
    results = [npica.fit(KEY, flat, 2, config, n_restarts=count) for count in (1, 3, 6)]
    assert results[0].score <= results[1].score <= results[2].score
    assert results[0].score < results[2].score
    for result in results:
        density = npica.log_density(result.state, flat).mean()
        assert_within_rounding(result.score, density, 16)
        assert_within_rounding(result.history[result.n_iter - 1 :], -density, 16)


def test_run_is_repeated_step(x64):
    X = SIM.X
    first = npica.init(KEY, X, 2, PAPER)
    result = npica.run(first, X)
    chex.assert_trees_all_equal(result, npica.fit(KEY, X, 2, PAPER))
    np.testing.assert_allclose(
        steps(first, X, int(result.n_iter)).weights, result.state.weights, atol=1e-10
    )
    assert result.history[0] == near(-npica.log_density(npica.step(first, X), X).mean(), abs=1e-10)


def test_fit_is_init_then_run():
    result, whole = npica.run(npica.init(KEY, X, 2), X), npica.fit(KEY, X, 2, n_restarts=1)
    chex.assert_trees_all_equal(result, whole)


def test_max_iter():
    result = npica.fit(
        KEY, X, 2, npica.Config.paper(grid_size=256, max_iter=10, ica_max_iter=5, tol=0)
    )
    assert (result.status, result.n_iter, result.history.shape) == (Status.MAX_ITER, 10, (10,))


def test_failure_keeps_the_last_finite_state():
    collinear = np.column_stack([X[:, :2], X[:, 0] + X[:, 1]])
    result = npica.fit(KEY, collinear, 2, PAPER)
    assert result.status == Status.SINGULAR
    assert is_finite(result.state)

    healthy = npica.init(KEY, X, 2, PAPER)
    one_cluster = (np.asarray(npica.predict_proba(healthy, X))[:, 1] < 1e-9).astype(float)
    for data, weights, status in [
        (X, one_cluster, Status.EMPTY_COMPONENT),
        (collinear, None, Status.SINGULAR),
    ]:
        result = npica.run(healthy, data, weights)
        assert (result.status, result.n_iter) == (status, 0)
        np.testing.assert_array_equal(result.state.unmixing, healthy.unmixing)
        assert npica.step(result.state, X).status == status


def test_jit_may_close_over_concrete_data_and_weights():
    data, weights = jax.numpy.asarray(X), jax.numpy.arange(300) % 2
    result = jax.eval_shape(lambda key: npica.fit(key, data, 2, PAPER, sample_weight=weights), KEY)
    assert result.state.means.shape == (2, 3)


def test_too_few_rows_under_jit_is_a_status():
    assert jax.jit(lambda X: npica.fit(KEY, X, 3, PAPER).status)(X[:2]) == Status.INVALID_INPUT


@pytest.mark.slow
def test_no_array_grows_faster_than_n():
    n = 200_000
    program = jax.jit(lambda X: npica.fit(KEY, X, 2, PAPER)).lower(
        jax.ShapeDtypeStruct((n, 3), "float32")
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 30 * n * 4


def test_progress_changes_nothing():
    with redirect_stderr(io.StringIO()) as shown:
        silent = npica.fit(KEY, X, 2, PAPER, n_restarts=2)
        assert not shown.getvalue()
        loud = npica.fit(KEY, X, 2, PAPER, n_restarts=2, progress=True)
    assert "start 2/2" in shown.getvalue()
    chex.assert_trees_all_equal(silent, loud)
    with pytest.warns(UserWarning, match="under jit"):
        jax.eval_shape(lambda: npica.run(silent.state, X, progress=True))


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 16, 37])
def test_a_run_takes_exactly_its_steps_however_they_are_grouped(x64, count):
    rows = np.float64(X)
    state = npica.init(KEY, rows, 2, npica.Config.paper(grid_size=256, tol=0, max_iter=count))
    result = npica.run(state, rows)
    assert result.n_iter == count
    np.testing.assert_allclose(result.state.means, steps(state, rows, count).means, atol=1e-8)


def test_a_disabled_bar_shows_nothing(monkeypatch, capsys):
    monkeypatch.setattr(tqdm.auto, "tqdm", functools.partial(tqdm.auto.tqdm, disable=True))
    result = npica.fit(KEY, X, 2, PAPER, progress=True)
    assert not capsys.readouterr().err
    chex.assert_trees_all_equal(result, npica.fit(KEY, X, 2, PAPER))


def test_a_notebooks_finished_bar_is_full(monkeypatch):
    bars = []

    def bar(**settings):
        bars.append(tqdm.notebook.tqdm(**settings, display=False))
        return bars[0]

    monkeypatch.setattr(tqdm.auto, "tqdm", bar)
    result = npica.fit(KEY, X, 2, PAPER, progress=True)
    widget = bars[0].container.children[1]
    assert widget.value == widget.max == int(result.n_iter) < PAPER.max_iter


def test_a_finished_bar_gives_the_true_rate(monkeypatch):
    bars = []
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **s: bars.append(tqdm.tqdm(**s)) or bars[0])
    with messages.progress_bar(True, 300) as report:
        report("fit", 0, None)
        bars[0].start_t -= 100
        report("fit", 50, 1.0)
    shown = bars[0].format_dict
    assert (shown["n"], shown["total"], shown["rate"]) == (50, 50, None)  # so n / elapsed is shown
    assert shown["elapsed"] >= 100


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_an_endless_fit():
    code = """
import signal, jax, npica_jax as npica
signal.signal(signal.SIGINT, signal.default_int_handler)
config = npica.Config.paper(ica="none", tol=0, max_iter=10**6)
npica.fit(jax.random.key(0), npica.simulate(0, 50000, 3, 2).X, 2, config, progress=True)
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], cwd=ROOT, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            assert any("objective" in line for line in child.stderr)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=120)[1]
        finally:
            child.kill()


@pytest.mark.slow
def test_import_changes_no_setting_and_needs_no_extra():
    code = """
import importlib, sys, jax
sys.modules.update(dict.fromkeys(["sklearn", "matplotlib", "tqdm", "pandas"]))
before = dict(jax.config.values)
import npica_jax
assert before == jax.config.values
for name in ("estimator", "plot"):
    try:
        importlib.import_module("npica_jax." + name)
    except ImportError as error:
        print(error)
"""
    printed = python(code)
    assert "pip install scikit-learn" in printed
    assert "pip install matplotlib" in printed


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_a_fit_checks_and_describes_its_rows_once(large, monkeypatch):
    calls, data = [], np.tile(X[:, :1], (5 + large, 1))  # shapes of their own, to be traced anew

    def noting(name, original):
        def call(*given):
            jax.debug.callback(lambda: calls.append(name))
            return original(*given)

        return call

    preset = presets.DEFAULT._replace(describe=noting("describe", presets.DEFAULT.describe))
    config = npica.Config(ica="none", max_iter=3, start="kmeans", _preset=preset)
    monkeypatch.setattr(subsample, "SUBSAMPLE", 200 if large else 4000)
    monkeypatch.setattr(placement, "_enough", noting("check", placement._enough))
    weights = np.ones(len(data))
    jax.block_until_ready(npica.fit(KEY, data, 2, config, n_restarts=3, sample_weight=weights))
    jax.effects_barrier()
    assert sorted(calls) == ["check", "describe"]


@pytest.mark.slow
def test_on_large_data_too_fit_is_run_from_init(monkeypatch):
    monkeypatch.setattr(subsample, "SUBSAMPLE", 200)
    X, config = npica.simulate(0, 300, 3, 2).X, npica.Config()
    whole, parts = npica.fit(KEY, X, 2, config), npica.run(npica.init(KEY, X, 2, config), X)
    chex.assert_trees_all_equal(whole, parts)
