import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import npica_jax as npica

from ..common import KEY, SIM

X = SIM.X
ONE_HOT = np.eye(2)[SIM.labels]


def altered(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.fixture(scope="module")
def state():
    return npica.init_from(X, ONE_HOT, npica.Config.paper(ica="none", grid_size=256))


@pytest.mark.parametrize(
    "data,message",
    [
        (X[:, 0], "2-D"),
        (X[None], "2-D"),
        (X.astype(str), "real numbers"),
        (X.astype(complex), "real numbers"),
        ([[1, 2, 3], [4, 5]], "real numbers"),
        ([[1, 2, "3"]], "real numbers"),
        ([[1, 2, None]], "NaN at row 0, column 2"),
        (np.array([[1, pd.NA, 3]]), "NaN at row 0, column 1"),
        (np.ma.masked_greater(X, 0), "masked"),
        (altered(X, (5, 2), np.nan), "NaN at row 5, column 2"),
        (altered(X, (7, 1), -np.inf), "infinity at row 7, column 1"),
        (altered(X, (7, 1), 1e300), "row 7, column 1, too large for float32"),
        (pd.DataFrame({"a": [1, 2], "b": ["1", "2"], "c": [1, 2]}), "'b' is not numeric"),
        (
            pl.DataFrame({"a": [1, 2], "b": [1, None], "c": [1, 2]}),
            "NaN at row 1, column 'b'.*marginalise",
        ),
    ],
)
def test_bad_data_everywhere(state, data, message):
    with pytest.raises(ValueError, match=message):
        npica.fit(KEY, data, 2)
    with pytest.raises(ValueError, match=message):
        npica.init_from(data, ONE_HOT[: len(data)])
    for function in (npica.step, npica.run, npica.predict, npica.sources, npica.smoothed_objective):
        with pytest.raises(ValueError, match=message):
            function(state, data)


@pytest.mark.parametrize(
    "changes,message",
    [
        ({"X": X[:0]}, "empty"),
        ({"X": X[:2]}, "too few rows"),
        ({"X": np.tile(X[:2], (50, 1))}, "too few distinct rows"),
        ({"X": np.zeros((5, 100_000))}, "transposed"),
        ({"X": np.zeros((2000, 2000), "f4"), "n_components": 1000}, "GB of memory"),
        ({"X": X + np.array([0, 1.7e9, 0])}, "destroy the variation in column 1"),
        ({"X": (10 * X).astype(int) + 10**12}, "destroy the variation"),
        ({"sample_weight": np.ones(299)}, "sample_weight must have shape"),
        ({"sample_weight": altered(np.ones(300), 4, -1)}, "row 4 has -1"),
        ({"sample_weight": altered(np.ones(300), 4, np.nan)}, "row 4 has nan"),
        ({"sample_weight": np.zeros(300)}, "zero for every row"),
        ({"sample_weight": np.arange(300) < 2}, "too few rows"),
        ({"n_components": 0}, "n_components"),
        ({"n_components": 2.0}, "n_components"),
        ({"n_restarts": 0}, "n_restarts"),
        ({"key": 0}, "jax.random.key"),
        ({"config": "paper"}, "must be a Config"),
    ],
)
def test_bad_fit_arguments(changes, message):
    with pytest.raises(ValueError, match=message):
        npica.fit(**{"key": KEY, "X": X, "n_components": 3, **changes})


def test_mild_loss_of_precision_warns(state):
    with pytest.warns(UserWarning, match="blur the variation"):
        npica.init_from(X + 5e6, ONE_HOT, state.config)


@pytest.mark.parametrize(
    "posterior,message",
    [
        (SIM.labels, "one_hot"),
        (2 * ONE_HOT, "sum to 1"),
        (altered(ONE_HOT, 3, [2, -1]), "row 3"),
        (altered(ONE_HOT, (3, 1), np.nan), "NaN at row 3"),
    ],
)
def test_bad_posterior(posterior, message):
    with pytest.raises(ValueError, match=message):
        npica.init_from(X, posterior)


def test_bad_state(state):
    with pytest.raises(ValueError, match=r"2 columns, but .* 3"):
        npica.predict(state, X[:, :2])
    with pytest.raises(ValueError, match="batch"):
        npica.predict(jax.tree.map(lambda leaf: leaf[None], state), X)
    with pytest.raises(ValueError, match=r"Pass result\.state"):
        npica.predict(npica.Result(state, 0, 0, 0, 0), X)


@pytest.mark.parametrize(
    "name,value",
    [("ica", "pca"), ("bandwidth", 0), ("bandwidth", -1), ("bandwidth", "auto"), ("grid_size", 3),
     ("grid_size", 10**6), ("max_iter", 0), ("max_iter", True), ("tol", np.nan), ("ica_tol", -1),
     ("ica_max_iter", 1.5), ("nonlinearity", "cube"), ("alpha", 3)],
)  # fmt: skip
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=name):
        npica.Config.paper(**{name: value})
