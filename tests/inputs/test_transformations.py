"""Transformed columns, against fits to columns transformed by hand and against known truths."""

import dataclasses
import io
import pickle

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate

import npica_jax as npica
from npica_jax import Status, plot
from npica_jax.estimator import NPICAMixture
from npica_jax.inputs import placement, transformations

from ..common import KEY, PRESETS, SIM, near, noisy, python

LOGS = SIM.X / 2
X, START = np.exp(LOGS), noisy(SIM.labels, 0.05)
LOG = npica.Config(transformation="log")
ZEROS = np.where(np.quantile(X, 0.1, 0) > X, 0, X)


def fitted(data=X, config=LOG, **given):
    return npica.fit(KEY, data, 2, config, **given)


def advice(summary):
    return [line for line in summary.cautions if "would clearly help" in line]


@pytest.mark.parametrize("preset", PRESETS)
def test_it_is_the_fit_of_the_logs_with_the_jacobian_added(x64, preset):
    w, labels = 1 + np.arange(300) % 3, np.where(np.arange(300) % 9, -1, SIM.labels)
    configs = (PRESETS[preset](grid_size=256, transformation=t) for t in ("log", None))
    ours, theirs = (
        npica.run(npica.init_from(data, START, config, sample_weight=w), data, w, labels=labels)
        for data, config in zip((X, LOGS), configs, strict=True)
    )
    jacobians, (a, b) = -LOGS.sum(1), (ours.state, theirs.state)
    mean = np.average(jacobians, weights=w)
    for found, expected in [
        (a.unmixing, b.unmixing),
        (ours.score, theirs.score + mean),
        (ours.history, theirs.history - mean),
        (npica.smoothed_objective(a, X, w), npica.smoothed_objective(b, LOGS, w) - mean),
        (npica.log_density(a, X), npica.log_density(b, LOGS) + jacobians),
        (npica.log_joint(a, X), npica.log_joint(b, LOGS) + jacobians[:, None]),
        (npica.sources(a, X), npica.sources(b, LOGS)),
        (npica.transformed(a, X), npica.transformed(b, LOGS)),
        (np.log(npica.sample(KEY, a, 50)[0]), npica.sample(KEY, b, 50)[0]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("wanted,data", [("log", X), ("log", ZEROS), ("arcsinh", X - 1)])
def test_a_density_integrates_to_one_in_the_columns_own_units(wanted, data):
    state = npica.init_from(data[:, :1], START, npica.Config(transformation=wanted))
    end = np.geomspace(1e-5, 1e5, 2000)
    least = -float(state.transformation.constant[0]) if data is ZEROS else 0
    u = least + np.concatenate([-end[::-1], end])
    heights = np.exp(np.asarray(npica.log_density(state, u[:, None]), float))
    assert integrate.trapezoid(heights, u) == near(1, abs=2e-3)


def test_the_sources_of_a_known_truth_are_recovered():
    truth = npica.from_parameters(SIM.weights, SIM.means / 2, SIM.mixing / 2, "uniform")
    logs, labels = npica.sample(KEY, truth, 2000)
    state = npica.align(fitted(np.exp(logs)).state, truth)
    assert np.mean(npica.predict(state, np.exp(logs)) == labels) > 0.99
    assert max(map(npica.amari_distance, state.unmixing, truth.mixing)) < 0.03


def test_zeros_get_a_shift_that_is_reported_and_no_negative_draw():
    counts = np.round(ZEROS / ZEROS[ZEROS > 0].min() / 4)
    counts[:30, 0] = 1
    counts[:, 2] = X[:, 2]
    state = fitted(counts, npica.Config(transformation=("log", None, "log"))).state
    summary = npica.summary(state)
    assert summary.transformations == ("log(x + 0.5)", "x", "log(x)")
    assert "Transformed: x0: log(x + 0.5), x2: log(x)" in str(summary)
    seen = npica.transformed(state, counts)
    np.testing.assert_allclose(seen[:, 0], np.log(counts[:, 0] + 0.5), atol=1e-5)
    drawn = np.asarray(npica.sample(KEY, state, 4096)[0])
    assert drawn.min(0).tolist()[:2] == [0, 0]
    assert drawn[:, 2].min() > 0


def test_a_negative_value_is_refused_by_name_unless_its_row_has_no_weight():
    frame = pd.DataFrame(X.copy(), columns=["a", "b$", "c"])
    state = fitted(frame).state
    model = NPICAMixture(2, transformation="log", random_state=0).fit(frame)
    frame.iloc[7, 1] = -2
    for call in (fitted, lambda data: npica.step(state, data), model.partial_fit):
        with pytest.raises(ValueError, match=r"-2 at row 7, column 'b\$', which is logged"):
            call(frame)
    result = fitted(frame, sample_weight=np.arange(300) != 7)
    assert result.status == Status.CONVERGED
    assert npica.summary(result).transformations == ("log(x)",) * 3
    assert jax.jit(npica.step)(state, frame.to_numpy()).status == Status.INVALID_INPUT


def test_a_row_outside_the_support_has_no_density_but_has_memberships():
    state, rows = fitted().state, X[:4].copy()
    rows[:2, 0] = 0, -5
    for given in (None, np.array([True, False, False])):
        logs = np.asarray(npica.log_density(state, rows, given=given))
        assert logs[:2].tolist() == [-np.inf] * 2
        assert np.isfinite(logs[2:]).all()
    np.testing.assert_allclose(npica.predict_proba(state, rows).sum(1), 1, atol=1e-5)
    assert np.isfinite(npica.log_joint(state, rows)).all()


@pytest.mark.parametrize("ica", ["entropy", "none"])
def test_a_missing_value_gets_its_mean_in_its_own_units(ica):
    """For Gaussian logs, that is the mean of a log-normal distribution."""
    rho = 0.6 if ica == "entropy" else 0
    logs = np.random.default_rng(0).multivariate_normal([0, 1], [[1, rho], [rho, 1]], 4000)
    state = npica.init_from(np.exp(logs), np.ones((4000, 1)), dataclasses.replace(LOG, ica=ica))
    rows = np.array([[np.e, np.nan], [np.nan, np.nan]], "f4")
    filled = np.asarray(npica.impute(state, rows))
    expected = np.exp([1 + rho + (1 - rho**2) / 2, 0.5, 1.5])
    np.testing.assert_allclose(filled.ravel()[1:], expected, rtol=0.12)
    drawn = np.asarray(npica.impute(state, rows, key=KEY, n_draws=1000))
    assert filled[0, 0] == rows[0, 0]
    assert (drawn[:, 0, 0] == rows[0, 0]).all()
    assert np.median(drawn[:, 0, 1]) == near(np.exp(1 + rho), rel=0.1)


def test_sources_are_removed_from_the_logs():
    ours, theirs = npica.init_from(X, START, LOG), npica.init_from(LOGS, START)
    marks = np.eye(2, 3, dtype=bool)
    expected = np.exp(npica.reconstruct(theirs, LOGS, marks))
    np.testing.assert_allclose(npica.reconstruct(ours, X, marks), expected, rtol=5e-3)
    np.testing.assert_array_equal(npica.reconstruct(ours, X, marks & False), X.astype("f4"))


def test_the_table_and_the_plots_are_in_the_columns_own_units(usual_promotion):
    state = fitted().state
    drawn, labels = map(np.asarray, npica.sample(KEY, state, 4096))
    table, own = npica.summary(state).table, drawn[labels == 0]
    np.testing.assert_allclose(table["median"][:3], np.median(own, 0), rtol=0.05)
    np.testing.assert_allclose(table["mean"][:3], own.mean(0), rtol=0.05)
    data = np.column_stack([ZEROS[:, 0] ** 4, X[:, 1] ** 4])
    state = npica.init_from(data, START, LOG)
    assert [ax.get_yscale() for ax in plot.columns(state, data)] == ["symlog", "log"]
    axes = plot.clusters(state, data)
    assert axes.get_xscale() == "symlog"
    assert axes.get_xlim()[1] > data[:, 0].max()
    plot.drawing.plt.close("all")


def columns(seed, n=1024):
    rng = np.random.default_rng(seed)

    def normal():
        return rng.normal(size=n)

    def some(share):
        return rng.random(n) < share

    return {
        "Gaussian": (10 + normal(), False),
        "a large cluster and a small one": (10 + normal() + 8 * some(0.1), False),
        "a rare cluster": (10 + normal() + 20 * some(0.03), False),
        "binary": (1.0 * some(0.1), False),
        "Gaussian, with many zeros": (some(0.6) * (6 + normal()), False),
        "constant": (np.full(n, 3.0), False),
        "log-normal": (np.exp(normal()), True),
        "log-normal, with many zeros": (some(0.6) * np.exp(normal()), True),
        "log-normal, with gaps": (np.where(some(0.3), np.nan, np.exp(normal())), True),
        "overdispersed counts": (rng.negative_binomial(1, 0.03, n), True),
        "fluorescence": (50 * normal() + some(0.4) * np.exp(8 + normal()), True),
    }


def chosen(data, wanted="auto"):
    rows = placement.rows(data, None, None, np.dtype("f4"), padded=True)
    return transformations.choose(rows, wanted=(wanted,) * data.shape[1]).transformation


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unit", [1, 1e-20, 1e20])
def test_auto_transforms_skewed_columns_but_not_clusters_or_ties(seed, unit):
    given = columns(seed)
    found = chosen(unit * np.column_stack([x for x, _ in given.values()]))
    kinds = dict(zip(given, np.asarray(found.kind) > 0, strict=True))
    assert kinds == {name: expected for name, (_, expected) in given.items()}
    assert 10 < found.constant[-1] / unit < 250  # near the dim cells' spread


def test_auto_leaves_room_for_a_zero():
    found = chosen(np.exp(np.random.default_rng(0).normal(size=(300, 3))))
    assert (np.asarray(found.kind) == transformations.SHIFTED_LOG).any()
    assert not transformations.outside(np.zeros(3, "f4"), found).any()


def test_auto_keeps_a_linear_relation_that_logs_would_spoil():
    parts = np.exp(0.6 * np.random.default_rng(0).normal(size=(300, 3)))
    assert np.asarray(chosen(parts).kind).all()
    parts[:, 2] = parts[:, :2].sum(1)
    assert not np.asarray(chosen(parts).kind).any()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2, 1), (3, 2), (300, 101)])
def test_auto_takes_the_fewest_rows_and_many_columns(shape):
    data = np.exp(1.5 * np.random.default_rng(0).normal(size=shape))
    data[:, ::2] = 20 + np.log(data[:, ::2])
    config = npica.Config(transformation="auto", ica="none", n_sources=min(shape[1], 2))
    state = npica.fit(KEY, data, 1, config).state
    assert np.isfinite(npica.log_density(state, data)).all()
    if len(data) == 300:
        assert np.mean((np.asarray(state.transformation.kind) > 0) == np.arange(101) % 2) > 0.95


def test_the_summary_names_the_columns_that_it_would_help():
    data = np.column_stack([SIM.X[:, :2], np.exp(1.25 * np.random.default_rng(0).normal(size=300))])
    frame = pd.DataFrame(data, columns=["a", "b", "income"])
    result = fitted(frame, npica.Config())
    for summary in (npica.summary(result), npica.summary(result, X=frame)):
        assert "would clearly help income." in advice(summary)[0]
    assert not advice(npica.summary(fitted(), X=X))
    assert not advice(npica.summary(fitted(SIM.X, npica.Config()), X=SIM.X))


def test_it_is_saved_and_pickled():
    state = fitted(ZEROS, npica.Config(transformation=["log", None, "arcsinh"])).state
    npica.save(file := io.BytesIO(), state)
    for copy in (npica.load(file), pickle.loads(pickle.dumps(state))):
        assert copy.config.transformation == ("log", None, "arcsinh")
        chex.assert_trees_all_equal(npica.step(copy, ZEROS), npica.step(state, ZEROS))
    with np.load(io.BytesIO(file.getvalue())) as saved:
        entries = dict(saved)
    kept = {name: array for name, array in entries.items() if not name.startswith("transf")}
    for arrays, words in [
        (kept, "transformation.kind is missing"),
        ({**entries, "transformation.kind": np.full(3, 9, "i4")}, "unknown kind"),
    ]:
        np.savez(spoilt := io.BytesIO(), **arrays)
        with pytest.raises(ValueError, match=words):
            npica.load(spoilt)


@pytest.mark.parametrize(
    "settings,words",
    [
        (dict(transformation="sqrt"), "must be"),
        (dict(transformation=np.log), "must be"),
        (dict(transformation=("log", 1, None)), "must be"),
        (dict(transformation=("log", None)), "has 2 entries, but X has 3 columns"),
        (dict(transformation="log", ica="none", blocks=(0, 0, 1)), "combined with blocks"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(ValueError, match=words):
        fitted(config=npica.Config(**settings))


@pytest.mark.slow
def test_under_jit_and_vmap_each_table_gets_its_own_choice(x64):
    config = npica.Config(transformation="auto", max_iter=5, start="kmeans")
    tables = np.stack([np.exp(3 * LOGS), np.random.default_rng(0).normal(size=(300, 3))])
    results = jax.jit(jax.vmap(lambda data: fitted(data, config)))(tables)
    assert (np.asarray(results.state.transformation.kind) > 0).tolist() == [[True] * 3, [False] * 3]
    np.testing.assert_allclose(results.score, [fitted(t, config).score for t in tables], atol=1e-6)
    spoilt = jax.jit(lambda data: npica.init_from(data, START, LOG))(X - 1)
    assert spoilt.status == Status.INVALID_INPUT


@pytest.mark.slow
@pytest.mark.parametrize("settings", [dict(missing="marginalise"), dict(n_sources=2)], ids=str)
def test_the_estimator_with_gaps_a_subspace_restarts_and_batches(x64, settings):
    gaps = np.random.default_rng(0).random(X.shape) < 0.1 * ("missing" in settings)
    logs = np.where(gaps, np.nan, LOGS)
    ours, theirs = (
        NPICAMixture(2, transformation=t, n_init=2, random_state=0, **settings).fit(data)
        for t, data in (("log", np.exp(logs)), (None, logs))
    )
    assert np.mean(ours.labels_ == theirs.labels_) > 0.99
    np.testing.assert_allclose(ours.consensus_, theirs.consensus_, atol=0.2)
    ours.partial_fit(np.exp(logs)), theirs.partial_fit(logs)
    npica.save(file := io.BytesIO(), ours)
    expected = theirs.score(logs) - np.nansum(logs, 1).mean()
    assert npica.load(file).score(np.exp(logs)) == near(expected, abs=0.02)
    np.testing.assert_allclose(ours.transformed(np.exp(logs)), logs, atol=1e-9)


@pytest.mark.slow
def test_a_column_far_from_zero_is_shifted_and_left_as_it_is():
    data = np.column_stack([np.exp(3 * LOGS[:, :2]), 1e8 + X[:, 2] ** 3])
    model = NPICAMixture(2, transformation="auto", random_state=0).fit(data).partial_fit(data)
    assert [formula == "x" for formula in model.summary().transformations] == [False, False, True]
    assert model.sample(100)[0][:, 2].min() > 1e8 - 1e4


@pytest.mark.slow
def test_runs_are_compared_bootstrapped_and_checked():
    results = [npica.fit(jax.random.key(seed), X, 2, LOG) for seed in range(2)]
    state = npica.best(results).state
    assert npica.agreement(results, X).min() > 0.95
    assert np.mean(npica.consensus(results, X).argmax(1) == npica.predict(state, X)) > 0.99
    assert npica.check_descent(state, X, 5).holds
    assert npica.check_independence(state, X).p_value > 0.01
    draws = npica.bootstrap(KEY, state, X, 4)
    np.testing.assert_allclose(draws.means.mean(0), state.means, atol=0.1)
    assert "Mean of the transformed columns" in str(npica.summary(results, draws))


@pytest.mark.slow
@pytest.mark.parametrize("fold,count", [(1, 1), (400, 2)])
def test_by_default_log_normal_populations_are_counted_as_their_logs_are(fold, count):
    rng = np.random.default_rng(0)
    bright = rng.random(1024) < 0.3
    data = np.exp(rng.normal(size=(1024, 3))) * fold ** np.outer(bright, [1, 1, 0])
    selection = npica.select_n_components(KEY, data, [1, 2, 3])
    assert selection.n_components == count
    assert selection.result.state.transformation is None
    assert not any("chance" in line for line in npica.summary(selection).cautions)


@pytest.mark.slow
def test_sharded_rows_get_the_same_choice_and_fit():
    code = """
import jax, numpy as np, npica_jax as npica
from npica_jax.distributed import shard_rows
X = np.exp(npica.simulate(0, 201, 3, 2).X)
config = npica.Config(transformation="auto", start="kmeans", grid_size=64, max_iter=3)
for rows, weights in (shard_rows(X), (X, None)):
    result = npica.fit(jax.random.key(0), rows, 2, config, sample_weight=weights)
    print(npica.summary(result).transformations, f"{result.score:.7f}")
"""
    sharded, whole = python(code, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1").splitlines()
    assert sharded == whole
    assert "log" in whole
