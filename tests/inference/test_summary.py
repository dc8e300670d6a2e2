"""The summary's table and shares of variance, against pandas and closed forms."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npica_jax as npica
from npica_jax.estimator import NPICAMixture

from ..common import KEY, SIM, noisy
from ..extensions.test_reconstruction import WIDE

STATISTICS = ["mean", "sd", "q25", "median", "q75"]
FRAME = pd.DataFrame(SIM.X, columns=["Na", "K", "Mg"])


def by_pandas(frame, clusters):
    described = frame.groupby(np.asarray(clusters)).describe()
    return np.stack([described.xs(name, 1, 1) for name in ["mean", "std", "25%", "50%", "75%"]], 2)


def statistics(summary):
    return pd.DataFrame(summary.table)[STATISTICS].to_numpy().reshape(*summary.means.shape, 5)


def test_given_rows_the_table_is_pandas_description_of_each_cluster():
    state = npica.init_from(SIM.X, noisy(SIM.labels, 0), npica.Config(missing="marginalise"))
    frame = FRAME.mask(np.random.default_rng(0).random(FRAME.shape) < 0.1)
    found = npica.summary(state, X=frame)
    table = pd.DataFrame(found.table)
    assert list(table) == ["component", "column", *STATISTICS]
    assert (list(table.component), list(table.column)) == ([0] * 3 + [1] * 3, [*FRAME] * 2)
    expected = by_pandas(frame, npica.predict(state, frame))
    np.testing.assert_allclose(statistics(found), expected)
    printed = re.search(r"\n  K .*", str(found))[0]
    numbers = np.array(re.findall(r"-?[\d.]+", printed), float).reshape(2, 3)
    np.testing.assert_allclose(numbers, expected[:, 1, [3, 2, 4]], rtol=6e-3)
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_weights_count_rows_and_a_cluster_may_have_none():
    state, counts = npica.fit(KEY, SIM.X, 2).state, np.arange(300) % 3
    weighted = npica.summary(state, X=SIM.X, sample_weight=counts)
    repeated = npica.summary(state, X=SIM.X.repeat(counts, 0))
    np.testing.assert_allclose(statistics(weighted), statistics(repeated), atol=0.04)
    one = npica.summary(state, X=SIM.X[:1])
    assert np.isnan(statistics(one)[..., 3]).sum() == 3
    assert "nan (nan, nan)" in str(one)
    with pytest.raises(ValueError, match="give X too"):
        npica.summary(state, sample_weight=counts)
    with pytest.raises(ValueError, match="2 columns"):
        npica.summary(state, X=SIM.X[:, :2])


def test_without_rows_it_is_the_models():
    mixing = np.array([[[2, 0], [0, -1]], [[3, 4], [0, 1]]])
    shapes = [[stats.gumbel_r.pdf, "exponential"], ["gaussian"] * 2]
    found = npica.summary(npica.from_parameters([0.5, 0.5], [[1, 0], [20, 0]], mixing, shapes))
    exact = stats.gumbel_r(1, 2), stats.weibull_max(1, 1), stats.norm(20, 5), stats.norm()
    expected = [[each.mean(), each.std(), *each.ppf([0.25, 0.5, 0.75])] for each in exact]
    np.testing.assert_allclose(statistics(found).reshape(4, 5), expected, atol=0.03)
    first = 4 * np.pi**2 / 6
    shares = [[first / (first + 1), 1 / (first + 1)], [9 / 26, 17 / 26]]
    np.testing.assert_allclose(found.explained_variance, shares, atol=1e-3)


def test_a_wide_models_columns_include_what_the_sources_leave():
    X = WIDE + np.random.default_rng(1).normal(size=WIDE.shape)
    state = npica.init_from(X, noisy(SIM.labels, 0), npica.Config(n_sources=3))
    found, (drawn, labels) = npica.summary(state), npica.sample(KEY, state, 40_000)
    np.testing.assert_allclose(statistics(found), by_pandas(pd.DataFrame(drawn), labels), atol=0.08)
    total = np.trace(found.covariances, axis1=1, axis2=2)[:, None]
    explained = (np.asarray(state.mixing) ** 2).sum(1)  # the default's sources have unit variance
    np.testing.assert_allclose(found.explained_variance, explained / total, rtol=1e-3)
    assert found.explained_variance.sum(1).max() < 0.9
    assert "All 36 columns are in .table" in str(found)


@pytest.mark.slow
def test_the_estimator_keeps_its_names_classes_and_offset():
    frame, classes = FRAME + 1e9, np.array(["p", "q"])[SIM.labels]
    model = NPICAMixture(2, random_state=0).fit(frame, labels=classes)
    own, modelled = model.summary(X=frame), model.summary()
    assert list(own.table["component"][::3]) == ["p", "q"]
    expected = by_pandas(frame, model.predict(frame))
    np.testing.assert_allclose(statistics(own), expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(statistics(modelled), statistics(own), rtol=0, atol=0.2)
    assert f"{statistics(own)[0, 0, 3]:.1f}"[:-1] in str(own)


@pytest.mark.slow
def test_many_components_go_on_below_and_outliers_hide_no_telling_column():
    means = np.outer(np.arange(8), [0, 1, 1, 1, 1, 1, 1, 20]) + 1000
    truth = npica.from_parameters(np.full(8, 1 / 8), means, [np.eye(8)] * 8, "laplace")
    X = np.array(npica.sample(KEY, truth, 800)[0])
    X[::100, 7] = 1e6
    printed = str(npica.summary(truth, X=X))
    assert max(map(len, printed.splitlines())) <= 100
    assert re.findall(r"x\d", printed)[0] == "x7"
    assert "x0" not in printed
    assert len(re.findall(r"\(\d", printed)) == 6 * 8


def test_weights_count_rows_in_the_table_and_the_sizes():
    state, rng = npica.init_from(SIM.X, np.eye(2)[SIM.labels]), np.random.default_rng(0)
    counts = rng.integers(0, 4, 300) * np.where(SIM.labels, 1, 3)
    repeated = SIM.X.repeat(counts, 0)
    weighted, plain = (
        npica.summary(state, X=SIM.X, sample_weight=counts),
        npica.summary(state, X=repeated),
    )
    own = repeated[np.asarray(npica.predict(state, repeated)) == 0]
    expected = own.mean(0), own.std(0, ddof=1), *np.quantile(own, [0.25, 0.5, 0.75], 0)
    for found in (weighted, plain):
        table = [found.table[name][:3] for name in ("mean", "sd", "q25", "median", "q75")]
        np.testing.assert_allclose(table, expected)
        np.testing.assert_allclose(found.sizes, np.bincount(SIM.labels, counts), atol=5)
    shares, ones = (
        npica.summary(state, X=SIM.X, sample_weight=np.full(300, w)) for w in (1 / 300, 1)
    )
    np.testing.assert_allclose(shares.table["q75"], ones.table["q75"], rtol=1e-4)
