"""Eager calls compile seldom, and keep a bounded number of programs."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax import presets
from npica_jax.inputs import placement
from npica_jax.runtime import compiling

from ..common import KEY, SIM, python


def test_nearby_row_counts_compile_nothing(compiled):
    def use(X):
        state = npica.fit(KEY, X, 2, sample_weight=1 + np.arange(len(X)) % 2).state
        for function in (npica.predict, npica.predict_proba, npica.log_density):
            assert len(function(state, X)) == len(X)
        npica.summary(npica.step(state, X))

    use(SIM.X)
    compiled.clear()
    for n in (299, 280, 257):
        use(SIM.X[:n])
    assert compiled == []
    jax.jit(lambda: 0)()
    assert len(compiled) == 1


def test_padding_changes_no_result(x64):
    config = npica.Config.paper(grid_size=256, tol=1e-3)

    def score(X):
        return npica.fit(KEY, X, 2, config).score

    np.testing.assert_allclose(score(SIM.X), jax.jit(score)(SIM.X), atol=1e-10)


def test_settings_that_describe_and_start_alike_share_those_programs():
    calls = []

    def noting(function):
        return lambda *given: calls.append(function) or function(*given)

    describe, start = presets.PAPER.describe, presets.PAPER.start
    preset = presets.PAPER._replace(describe=noting(describe), start=noting(start))
    for ica in ("none", "none", "fixed", "ics"):
        settings = {"ica": ica, "grid_size": 16 + len(calls)}
        jax.eval_shape(
            lambda s=settings: npica.init(KEY, SIM.X, 2, npica.Config(_preset=preset, **s))
        )
    assert calls == [describe, start, describe]  # only unmixing can make a column redundant


@pytest.mark.slow
def test_run_shares_its_loop_with_fit(compiled):
    state = npica.fit(KEY, SIM.X, 2, npica.Config(ica="none", grid_size=18)).state
    assert compiled  # no other test has these settings
    compiled.clear()
    npica.run(state, SIM.X)
    assert compiled == []


@pytest.mark.slow
def test_many_fits_compile_anew_only_if_they_are_optimised_further(compiled, usual_limits):
    for n, anew in [(600, False), (70, True)]:
        X, config = (
            npica.simulate(0, n, 1, 2).X,
            npica.Config.paper(ica="none", grid_size=17, tol=0.1),
        )
        compiled.clear()
        npica.fit(KEY, X, 2, config)
        first = {name for name in compiled if "lambda" not in name}
        compiled.clear()
        npica.select_n_components(KEY, X, [2], config, n_restarts=6)
        assert bool(first & set(compiled)) == anew


def test_one_component_is_not_searched_for():
    def start(task):
        raise LookupError

    config = npica.Config(_preset=presets.PAPER._replace(start=start), ica="none", grid_size=16)
    assert jax.eval_shape(lambda: npica.init(KEY, SIM.X, 1, config)).means.shape == (1, 3)
    with pytest.raises(LookupError):
        jax.eval_shape(lambda: npica.init(KEY, SIM.X, 2, config))


def test_padding_is_modest_and_shared():
    lengths = {n: placement.padded_length(n, 8) for n in range(1, 200_000, 7)}
    assert all(n <= length <= max(n + 255, 1.25 * n) for n, length in lengths.items())
    assert len(set(lengths.values())) < 150


def test_only_the_outermost_jit_of_modest_data_is_optimised_less(usual_limits):
    def level(size, around=lambda f: f):
        found = []
        around(lambda x: found.append(compiling._level((x,))) or x.sum())(np.ones((2, size), "f4"))
        return found[0]

    assert [level(size) for size in (100, 600, 10**4, 10**7)] == [0, 1, 1, None]
    assert [level(3000, jax.vmap), level(100, jax.jit), level(100, jax.grad)] == [1, None, None]
    assert level(100, lambda f: jax.jit(jax.vmap(f))) is None
    assert compiling._options(0)["xla_backend_optimization_level"] == 0


@pytest.mark.slow
def test_old_programs_are_freed_and_the_users_are_kept():
    code = """
import gc, jax, numpy as np
from jax.extend.backend import get_backend
from npica_jax.runtime import compiling
own, program, traces = jax.jit(lambda x: traces.append(x) or x + 1), compiling.compiled(abs), []
own(1)
for n in range(compiling.KEPT + 50):
    program(np.zeros(n))
gc.collect()
own(1)
print(len(get_backend().live_executables()) - compiling.KEPT, len(traces))
"""
    spare, traces = map(int, python(code).split())
    assert 0 <= spare < 10
    assert traces == 1
