"""No answer depends on the order of the rows, the units of the columns, or rows of weight zero."""

import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import initial
from npica_jax.inputs import validation

from .common import KEY, PRESETS, SIM, noisy

START = noisy(SIM.labels, 0.05)
GAPS = np.where(np.random.default_rng(0).random((300, 3)) < 0.2, np.nan, SIM.X)


def answers(state, X, rows, units=1, weights=None):
    """What the public functions say of a state, its rows X and some other `rows`, in one unit."""
    shift, report = (
        np.log(units * np.ones(3)).sum(),
        npica.summary(state, X=X, sample_weight=weights),
    )
    result = npica.run(state, X, weights)
    assert result.status <= npica.Status.MAX_ITER
    units, step = units * np.ones(3), npica.step(state, X, weights)
    aligned = np.asarray(npica.align(npica.ordered(state), state).mixing)
    return {
        "memberships": npica.predict_proba(state, rows * units),
        "density": np.mean(npica.log_density(state, rows * units)) + shift,
        "objective": npica.smoothed_objective(state, X, weights) - shift,
        "score": result.score + shift,
        "stepped": np.asarray(step.means) / units,
        "draws": np.median(np.asarray(npica.sample(KEY, state, 4096)[0]), 0) / units / 10,
        "imputed": np.asarray(npica.impute(state, GAPS * units)).mean(0) / units,
        "sizes": report.sizes / 300,
        "medians": report.table["median"].reshape(2, 3) / units,
        "deviations": np.sqrt(np.diagonal(report.covariances, 0, 1, 2)) / units,
        "aligned": abs(aligned) / units[:, None],
        "cautions": len(report.cautions),
        "descends": npica.check_descent(state, X, 2, weights).status,
    }


def assert_same(found, expected, bound):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=bound, err_msg=name)


def begun(preset, X, start=START, weights=None):
    return npica.init_from(X, start, PRESETS[preset](grid_size=256), sample_weight=weights)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("preset", PRESETS)
def test_order_and_padding(x64, preset, seed):
    rng = np.random.default_rng(seed)
    order, junk = rng.permutation(500), rng.normal(size=(200, 3)).round() * 10.0 ** (9 * seed)
    X, start = np.vstack([SIM.X, junk])[order], np.resize(START, (500, 2))[order]
    found = answers(begun(preset, X, start, order < 300), X, SIM.X, weights=order < 300)
    assert_same(found, answers(begun(preset, SIM.X), SIM.X, SIM.X), 1e-5)


@pytest.mark.parametrize("units", [1e-29, 1e29, [1e-29, 1e29, 1], [1e20, 1e-3, 1e-20]], ids=str)
@pytest.mark.parametrize("preset", PRESETS)
def test_units_over_the_range_of_float32(preset, units):
    if preset == "paper" and np.ndim(units):
        units = units[0] * np.ones(3)  # as published, its first rotation depends on their ratios
    X, units = SIM.X * units, np.asarray(units)
    found = answers(begun(preset, X), X, SIM.X, units)
    assert_same(found, answers(begun(preset, SIM.X), SIM.X, SIM.X), 0.05)


AWKWARD = {
    "an outlier": lambda X: np.where(X[0, 0] == X, 1e4, X),
    "a constant column": lambda X: X * [1, 1, 0] + [0, 0, 3],
    "a point mass": lambda X: np.maximum(X, np.quantile(X, 0.15, 0)),
    "rounding": lambda X: (2 * X).round(),
}


@pytest.mark.parametrize("start", ["search", "kmeans"])
@pytest.mark.parametrize("kind", AWKWARD)
def test_a_fit_to_awkward_rows_in_any_units(kind, start):
    X, found = AWKWARD[kind](SIM.X), []
    for unit in (1, 2.0**-90, 2.0**90):
        state = npica.fit(KEY, X * unit, 2, npica.Config(start=start)).state
        found.append(npica.predict_proba(state, X[1:] * unit))
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-29, 1e29])
@pytest.mark.parametrize(
    "settings", [{"n_sources": 2}, {"missing": "marginalise"}, {"ica": "none"}], ids=str
)
def test_the_estimator_and_the_extensions_in_any_units(settings, unit):
    X = GAPS if "missing" in settings else SIM.X
    found, expected = (NPICAMixture(2, random_state=0, **settings).fit(X * u) for u in (unit, 1))
    np.testing.assert_allclose(
        np.sort(found.means_ / unit, 0), np.sort(expected.means_, 0), atol=0.1
    )
    assert npica.error_rate(expected.labels_, found.partial_fit(X * unit).labels_) < 0.02


@pytest.mark.parametrize("unit", [1e-33, 1e33])
def test_units_beyond_that_range_are_refused(unit):
    X = (SIM.X * [1, unit, 1]).astype("f4")
    with pytest.raises(ValueError, match=r"column 1 spread over .* Change that column's unit"):
        npica.init_from(X, START)
    assert jax.jit(npica.init_from)(X, START).status == npica.Status.INVALID_INPUT


@pytest.mark.parametrize("period", [2, 3, 4, 8])
def test_a_column_that_cycles_is_seen_as_if_it_were_shuffled(period):
    n = 1024 * period
    X = np.column_stack([np.resize(SIM.X[:, :2], (n, 2)), np.arange(n) % period])
    config = npica.Config(missing="marginalise")
    X[5::97, 2] = np.nan
    view, _ = validation.rows_to_fit(X, 2, config, None, None)
    rounding = initial.described(view.rows, config).columns.rounding
    np.testing.assert_allclose(rounding[2], 12**-0.5, rtol=1e-5)
    X[:, 2] = 1e9 + np.arange(n) % period
    with pytest.raises(ValueError, match="destroy the variation in column 2"):
        npica.fit(KEY, X, 2)


def test_padding_does_not_change_the_number_of_sources():
    X = np.pad(np.random.default_rng(0).normal(size=(24, 30)), [(0, 176), (0, 0)])

    def sources(X, weights):
        return validation.rows_to_fit(X, 2, npica.Config(n_sources="auto"), weights, None)[
            0
        ].rows.X.shape[1]

    assert sources(X, np.arange(200) < 24) == sources(X[:24], None) == 9
