"""Other libraries' marks for a missing value, and for an unknown class."""

import chex
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import npica_jax as npica
from npica_jax import distributed
from npica_jax.estimator import NPICAMixture
from npica_jax.inputs import arrays, classes

from ..common import KEY

SIM = npica.simulate(2, 500, 3, 2, separation=4)
HIDDEN = np.random.default_rng(0).random(SIM.X.shape) < 0.1
INCOMPLETE, MASKED = (
    np.where(HIDDEN, np.nan, SIM.X),
    np.ma.array(np.where(HIDDEN, -9999, SIM.X), mask=HIDDEN),
)
CONFIG = npica.Config(missing="marginalise")


@pytest.mark.parametrize(
    "X",
    [MASKED, list(MASKED), MASKED.tolist(), np.where(HIDDEN, pd.NA, SIM.X),
     np.where(HIDDEN, None, SIM.X), pd.DataFrame(INCOMPLETE).astype("Float64").to_numpy()],
    ids=["masked", "masked rows", "list", "NA", "None", "nullable"],
)  # fmt: skip
def test_a_marked_cell_is_nan(X):
    np.testing.assert_array_equal(arrays.table(X).values, INCOMPLETE)
    with pytest.raises(ValueError, match='missing="marginalise"'):
        NPICAMixture(2).fit(X)


def test_masked_integers_and_a_mask_that_hides_nothing():
    counts = np.ma.masked_equal([[1, 2], [3, -9]], -9)
    np.testing.assert_array_equal(arrays.table(counts).values, [[1, 2], [3, np.nan]])
    np.testing.assert_array_equal(arrays.table(np.ma.array(SIM.X)).values, SIM.X)


@pytest.mark.slow
def test_a_masked_cell_is_missing_on_every_way_in():
    result = npica.fit(KEY, MASKED, 2, CONFIG)
    chex.assert_trees_all_equal(result, npica.fit(KEY, INCOMPLETE, 2, CONFIG))
    for function in (npica.predict_proba, npica.log_density, npica.impute, npica.step):
        chex.assert_trees_all_equal(
            function(result.state, MASKED), function(result.state, INCOMPLETE)
        )
    a, b = (
        NPICAMixture(2, missing="marginalise", random_state=0).fit(X) for X in (MASKED, INCOMPLETE)
    )
    np.testing.assert_array_equal(a.impute(MASKED), b.impute(INCOMPLETE))
    sharded = distributed.shard_rows(MASKED, missing="marginalise")[0]
    np.testing.assert_array_equal(np.isnan(sharded)[:500], HIDDEN)
    with pytest.raises(ValueError, match="masked"):
        distributed.shard_rows(MASKED)


def test_a_masked_weight_or_membership_is_refused():
    weights = np.ma.array(np.ones(500), mask=np.arange(500) == 7)
    for call in (
        lambda: npica.fit(KEY, SIM.X, 2, sample_weight=weights),
        lambda: NPICAMixture(2).fit(SIM.X, sample_weight=weights),
        lambda: distributed.shard_rows(SIM.X, weights),
        lambda: npica.init_from(SIM.X, weights[:, None]),
        lambda: NPICAMixture(1).fit(SIM.X, init=weights[:, None]),
    ):
        with pytest.raises(ValueError, match="row 7"):
            call()
    with pytest.raises(ValueError, match="missing label"):
        NPICAMixture(1).fit(SIM.X, init=weights)
    with pytest.raises(ValueError, match="masked"):
        npica.error_rate(weights, weights)


def test_a_masked_or_null_label_is_unknown_to_the_functions():
    for labels in (
        np.ma.masked_equal(np.array([1, 255, 0], "u1"), 255),
        [1, None, 0],
        pa.array([1, None, 0]).dictionary_encode(),
        pl.Series([1, None, 0]),
    ):
        assert arrays.labels(labels, 3, 2).tolist() == [1, -1, 0]
    masked = np.ma.array(SIM.labels, mask=HIDDEN[:, 0])
    sharded = distributed.shard_rows(SIM.X, labels=masked)[2]
    np.testing.assert_array_equal(sharded[:500], masked.filled(-1))


NAMED = {
    **{f"text {mark!r}": np.array(["b", mark, "a"]) for mark in (-1, -1.0, np.nan, "", " ", "NaN")},
    "text <NA>": np.array(["b", pd.NA, "a"]).astype(str),
    "bytes": np.array(["b", "", "a"], "S"),
    "list": ["b", -1, "a"],
    "masked": np.ma.masked_equal(["b", "?", "a"], "?"),
    "pandas categories": pd.Categorical([5, -1, 4]),
    "pandas text categories": pd.Series(["b", "-1", "a"], dtype="category"),
    "pandas integers": pd.array([5, None, 4], "Int64"),
    "pyarrow dictionary": pa.array(["b", None, "a"]).dictionary_encode(),
    "pyarrow chunks": pa.chunked_array([["b", None], ["a"]]).dictionary_encode(),
    "polars categories": pl.Series(["b", None, "a"], dtype=pl.Categorical),
    "polars enum": pl.Series(["b", None, "a"], dtype=pl.Enum(["a", "b"])),
}


@pytest.mark.parametrize("kind", NAMED)
def test_a_mark_for_unknown_is_no_class(kind):
    names, codes = classes.encode(NAMED[kind], 3, 3)  # with room for a third class
    assert codes.tolist() == [1, -1, 0]
    assert names[2] in ("cluster 2", 6)


def test_text_that_may_be_a_class_or_a_mark():
    text = np.array(["b", None, "a"]).astype(str)
    assert classes.encode(text, 3, 2)[1].tolist() == [1, -1, 0]  # there is no room for it
    assert classes.encode(["None", None, "Some"], 3, 2)[1].tolist() == [0, -1, 1]
    with pytest.raises(ValueError, match="'None', which may be a class"):
        classes.encode(text, 3, 3)
    with pytest.raises(ValueError, match="'-1', which may be a class"):
        classes.encode(np.array(["1", "-1", "1"]), 3, 2)
