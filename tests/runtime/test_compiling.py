"""Eager calls compile seldom, and keep a bounded number of programs."""

import gc
import weakref

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.runtime import compiling, padding

from ..common import KEY, SIM


@pytest.fixture
def compiled():
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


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
    config = npica.Config.paper(grid_size=128, max_iter=5)

    def score(X):
        return npica.fit(KEY, X, 2, config).score

    np.testing.assert_allclose(score(SIM.X), jax.jit(score)(SIM.X), atol=1e-10)


def test_settings_that_survey_and_start_alike_share_those_programs(compiled):
    npica.init(KEY, SIM.X, 2, npica.Config.paper(grid_size=128))
    compiled.clear()
    npica.init(KEY, SIM.X, 2, npica.Config.paper(grid_size=24, ica="ics"))
    assert compiled == ["jit(begin)"]


def test_run_shares_its_loop_with_fit(compiled):
    state = npica.fit(KEY, SIM.X, 2).state
    compiled.clear()
    npica.run(state, SIM.X)
    assert compiled == []


def test_many_fits_compile_anew_only_if_they_are_optimised_further(compiled, monkeypatch):
    level = compiling._level
    monkeypatch.setattr(compiling, "_level", lambda *given: level(*given) and 0)
    npica.fit(KEY, SIM.X, 2)
    compiled.clear()
    npica.select_n_components(KEY, SIM.X, [1, 2], n_restarts=3)
    assert not {"jit(_search)", "jit(begin)", "jit(_advance)"} & set(compiled)


def test_padding_is_modest_and_shared():
    lengths = {n: padding.padded_length(n, 8) for n in range(1, 200_000, 7)}
    assert all(n <= length <= max(n + 255, 1.25 * n) for n, length in lengths.items())
    assert len(set(lengths.values())) < 150


def test_old_programs_are_freed_and_the_users_are_kept(compiled, monkeypatch):
    monkeypatch.setattr(compiling, "_entry", compiling._entry.__wrapped__)  # the library's own
    own, program = jax.jit(lambda x: x + 1), compiling.Program(lambda x: x)
    own(np.zeros(3))
    signature = compiling._signature((np.zeros(0),))  # of the loop's first call
    first = weakref.ref(compiling._entry(program.function, (), None, signature).jitted)
    for n in range(compiling.KEPT + 1):
        program(np.zeros(n))
    gc.collect()
    assert first() is None
    compiled.clear()
    own(np.zeros(3))
    program(np.zeros(compiling.KEPT))
    assert compiled == []
