"""A model remembers its columns' names."""

import dataclasses
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.inputs import frames

from ..common import KEY, SIM, pick

X, START = SIM.X.astype("f4"), np.eye(2)[SIM.labels]
FRAME = pd.DataFrame(X, columns=["a", "b", "\u00e9\n" * 200])


def reloaded(state):
    npica.save(file := io.BytesIO(), state)
    return npica.load(file)


@pytest.mark.parametrize("columns", [FRAME.columns, [2019, 2020, 2021], range(3), [2, 0, 1]])
def test_another_order_is_refused_wherever_the_model_has_been(columns):
    frame = FRAME.set_axis(columns, axis=1)
    first, swapped = npica.init_from(frame, START), frame.iloc[:, [1, 2, 0]]
    later = jax.jit(npica.step)(first, X), npica.run(first, X).state, npica.ordered(first)
    for state in (first, *later, reloaded(first), pickle.loads(pickle.dumps(first))):
        assert npica.summary(state).column_names == tuple(map(str, columns))
        np.testing.assert_array_equal(npica.predict(state, frame), npica.predict(state, X))
        for use in (npica.predict, npica.step, npica.impute, npica.smoothed_objective):
            with pytest.raises(ValueError, match="was fitted to"):
                use(state, swapped)
    with pytest.raises(ValueError, match=r"was fitted to|same order"):
        NPICAMixture(2, random_state=0).fit(frame).predict(swapped)


def test_a_process_that_knows_no_names_learns_them_or_still_checks(monkeypatch):
    state = npica.init_from(FRAME, START)
    npica.save(file := io.BytesIO(), state)
    sent = pickle.dumps(jax.tree.map(lambda a: jnp.stack([a, a]), state))
    for opened in (lambda: npica.load(file), lambda: pick(pickle.loads(sent), 1)):
        monkeypatch.setattr(frames, "_TEXT", {})
        assert npica.summary(opened()).column_names == tuple(FRAME)
    monkeypatch.setattr(frames, "_TEXT", {})
    with pytest.raises(ValueError, match="fitted to other columns"):
        npica.predict(state, FRAME.iloc[:, ::-1])


def test_names_compile_nothing_and_states_stack(compiled):
    plain, own = npica.fit(KEY, X, 2).state, jax.jit(npica.step)
    own(plain, X)
    compiled.clear()
    named = own(npica.fit(KEY, FRAME, 2).state, X)
    assert compiled == []
    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), plain, named)
    labels = jax.vmap(lambda state: npica.predict(state, FRAME.iloc[:, ::-1]))(both)
    assert labels[0].min() == 0
    assert labels[1].max() == -1
    assert jax.jit(lambda s: npica.step(s, FRAME.iloc[:, ::-1]))(named).status == 5


def test_pandas_own_numbers_are_no_names():
    for fitted, given in [(FRAME, pd.DataFrame(X)), (pd.DataFrame(X), pl.from_pandas(FRAME))]:
        assert npica.predict(npica.init_from(fitted, START), given).min() == 0


def test_a_series_is_read_by_name():
    state, given = npica.init_from(FRAME, START), pd.Series([True, True, False], FRAME.columns)
    expected = npica.log_density(state, X, given=given.to_numpy())
    for rows, marks in [(X, given[::-1]), (FRAME, given[::-1]), (X, pd.Series(given.to_numpy()))]:
        np.testing.assert_array_equal(npica.log_density(state, rows, given=marks), expected)
    unnamed = dataclasses.replace(state, names=frames.digest_of([]))
    for model, marks in [(unnamed, given), (state, given.set_axis(list("xyz")))]:
        with pytest.raises(ValueError, match="given is indexed by"):
            npica.log_density(model, X, given=marks)


@pytest.mark.parametrize("index", [None, "id"])
def test_the_index_that_pandas_stores_in_pyarrow_is_no_column(index):
    table = pa.Table.from_pandas(FRAME.rename_axis(index)[FRAME.a > -1e9].sample(frac=1))
    assert table.num_columns == 4
    for rows in (table, table.to_batches()[0]):
        assert npica.summary(npica.fit(KEY, rows, 2)).column_names == tuple(FRAME)


@pytest.mark.parametrize("dtype", ["Int64", "float64", "int64[pyarrow]", "category"])
def test_a_null_label_is_unknown(dtype):
    state, labels = npica.init_from(X, START), pd.Series([1, 0] + [None] * 298, dtype=dtype)
    expected = npica.log_joint(state, X, labels=np.array([1, 0] + [-1] * 298))
    np.testing.assert_array_equal(npica.log_joint(state, X, labels=labels), expected)
