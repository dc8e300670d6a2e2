"""What an accelerator would be given to run, as far as a CPU can tell."""

import re

import jax
import numpy as np
import pytest
from jax.experimental import checkify

import npica_jax as npica
from npica_jax.algorithm import grid
from npica_jax.runtime import compiling
from npica_jax.runtime.rows import Rows, in_groups, ungrouped

from ..common import KEY, SIM, assert_within_rounding

X, START = SIM.X.astype("f4"), np.eye(2)[SIM.labels]


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.fixture
def accelerated(monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, cpu, default: default(*a))


def test_a_step_adds_no_complex_numbers_on_a_gpu():
    state = jax.eval_shape(npica.init_from, X, START)
    assert "complex" in lowered(npica.step, "cpu", state, X)
    assert "complex" not in lowered(npica.step, "cuda", state, X)


@pytest.mark.parametrize("size", [256, 32])  # one copy of the bins, and several
def test_its_bins_are_the_same(request, size):
    expected, _ = grid.bin_rows(jax.numpy.asarray(X.T), jax.numpy.ones((1, 300)), size)
    request.getfixturevalue("accelerated")
    found, _ = grid.bin_rows(jax.numpy.asarray(X.T), jax.numpy.ones((1, 300)), size)
    assert_within_rounding(found, expected, 4)


@pytest.mark.slow
@pytest.mark.parametrize("m,r", [(8, 64), (32, 8)])
def test_its_blocks_of_incomplete_rows_fit_in_memory(accelerated, m, r):
    rows, config = jax.ShapeDtypeStruct((98304, r), "f4"), npica.Config(missing="marginalise")
    start = jax.ShapeDtypeStruct((98304, m), "f4")
    state = jax.eval_shape(lambda X, p: npica.init_from(X, p, config), rows, start)
    program = jax.jit(npica.predict_proba).lower(state, rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2e9


@pytest.mark.slow
def test_the_target_chooses_the_method_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    config, keys = npica.Config.smoothed(ica="ics", grid_size=17), jax.random.split(KEY, 5)
    fits = jax.vmap(lambda key: npica.fit(key, X, 2, config).score)
    for platform, vectorised in [("cpu", False), ("cuda", True)]:
        assert bool(re.search("tensor<5x2x3x300xf32>", lowered(fits, platform, keys))) is vectorised
    assert compiling._level((jax.device_put(X, jax.devices("cpu")[0]),)) is not None
    assert compiling._level((X,)) is None


def test_groups_are_joined_with_no_index_out_of_bounds():
    values = jax.numpy.array([[np.nan, 0], [1, 1], [2, 2]])
    rows = Rows(values, jax.numpy.ones(3), groups=((0, 3), (2, 2)))
    outputs = [group.X.T[1:] for group, _ in in_groups(rows)]
    error, found = checkify.checkify(ungrouped, checkify.index_checks)(rows, outputs)
    assert error.get() is None
    assert found.tolist() == [[0, 1, 2]]
