import dataclasses
import io
import itertools
import pickle
from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import npica_jax as npica
from npica_jax.estimator import NPICAMixture
from npica_jax.inputs import frames

from .common import KEY

SIM = npica.simulate(0, 120, 3, 2, separation=9, sources=["uniform", "laplace"])
X, NAMES = SIM.X, ["a", "b", "c"]


def mixture(**settings):
    return NPICAMixture(2, **{"random_state": 0, "n_init": 1, **settings})


@pytest.mark.parametrize(
    "data",
    [X.tolist(), (100 * X).astype(int), pd.DataFrame(X, columns=NAMES), pl.DataFrame(X, NAMES),
     X * [1, 60, 1] + [0, 1.7e9, 0], (X * 1e10).astype(np.int64) + 17 * 10**17],
    ids=["list", "integers", "pandas", "polars", "seconds", "nanoseconds"],
)  # fmt: skip
def test_inputs(data):
    assert not jax.config.jax_enable_x64
    model = mixture()
    labels = model.fit_predict(data)
    assert npica.error_rate(SIM.labels, labels) == 0
    members = np.asarray(data, float)[labels == 0]
    np.testing.assert_allclose((model.means_[0] - members.mean(0)) / members.std(0), 0, atol=0.1)
    np.testing.assert_allclose(np.diag(model.covariances_[0]), members.var(0), rtol=0.3)
    drawn, components = model.sample(200)
    assert (np.abs(drawn[components == 0].mean(0) - members.mean(0)) < members.std(0)).all()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("bad", [["x", "y", "z"], [1.0, None, 2.0], [1.0, np.nan, 2.0]])
def test_a_bad_column_is_named_and_the_last_fit_survives(frame, bad):
    model = mixture().fit(X)
    with pytest.raises(ValueError, match="'island'"):
        model.fit(frame({"mass": [1, 2, 3], "island": bad}))
    with pytest.raises(ValueError, match="distinct"):
        model.fit(np.ones((9, 5)))
    assert npica.error_rate(SIM.labels, model.predict(X)) == 0


def test_start_from_labels_or_memberships():
    for labels in (SIM.labels, 1 - SIM.labels):
        for init in (np.array(["p", "q"])[labels], np.eye(2)[labels]):
            np.testing.assert_array_equal(mixture().fit_predict(X, init=init), labels)
    with pytest.raises(ValueError, match="3 distinct labels"):
        mixture().fit(X, init=np.arange(120) % 3)


def test_methods_answer_in_the_users_units():
    rows = npica.simulate(0, 300, 3, 2).X
    model = mixture().fit(rows + 1e6)
    expected = npica.log_density(model.state_, rows + 1e6 - model.offset_)
    np.testing.assert_array_equal(model.score_samples(rows + 1e6), expected)
    filled = model.impute(np.full((1, 3), np.nan))
    np.testing.assert_allclose(filled[0] - 1e6, rows.mean(0), atol=0.05)
    means = model.bootstrap(rows + 1e6, 4).means.mean(0)
    np.testing.assert_allclose(means - 1e6, model.means_ - 1e6, atol=0.3)


def test_sample_weight():
    model = mixture().fit(X, sample_weight=1 + 3 * SIM.labels)
    share = 4 * SIM.labels.sum() / (120 + 3 * SIM.labels.sum())
    assert model.weights_.max() == pytest.approx(share, abs=1e-3)


@pytest.mark.slow
def test_warning_and_warm_start(x64):
    model = mixture(max_iter=2, start="kmeans", warm_start=True)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model.fit(X)
    assert (model.converged_, model.n_iter_) == (False, 2)
    shifted = X - model.offset_
    expected = npica.ordered(npica.step(npica.step(model.state_, shifted), shifted))
    with pytest.warns(ConvergenceWarning):
        model.fit(X)
    np.testing.assert_allclose(model.unmixing_, expected.unmixing, atol=1e-9)
    with pytest.raises(ValueError, match="warm_start"):
        model.set_params(n_components=3).fit(X)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["default", "smoothed"])
@pytest.mark.parametrize("factor", [0.1, 2])
def test_a_warm_start_on_other_rows_fits_them_as_a_new_fit_would(preset, factor):
    centres = 3 * SIM.means[SIM.labels]
    first, second = (centres + f * (X - SIM.means[SIM.labels]) for f in (1, factor))
    settings = {"preset": preset, "grid_size": 256}
    warm = mixture(warm_start=True, **settings).fit(first)
    labels = warm.labels_
    fresh = mixture(**settings).fit(second, init=labels)
    np.testing.assert_array_equal(warm.fit(second).labels_, labels)
    np.testing.assert_allclose(warm.covariances_, fresh.covariances_, atol=0.05 * factor**2)


THREE = np.arange(120) % 3
BLOBS = np.random.default_rng(0).normal(size=(120, 3)) + 9 * np.eye(3)[THREE]
STARTS = {
    "the same names": lambda names: names[THREE],
    "numbers": lambda names: (THREE + 1) % 3,
    "memberships": lambda names: np.eye(3)[THREE],
}


@pytest.mark.slow
@pytest.mark.parametrize("names", [list("abc"), [10, 20, 30], [0, 1, 2]], ids=str)
@pytest.mark.parametrize("start", [*STARTS, "the last fit"])
def test_labels_name_the_clusters_of_a_start(names, start):
    names, model = np.array(names), NPICAMixture(3, random_state=0, warm_start=True)
    labels = np.where((THREE > 0) & (np.arange(120) < 12), names[THREE].astype(object), None)
    init = STARTS[start](names) if start in STARTS else None
    if init is None:
        model.fit(BLOBS, init=(THREE + 1) % 3)
    right = model.fit(BLOBS, init=init, labels=labels).predict(BLOBS) == names[THREE]
    assert right[THREE > 0].all()
    assert right.all() or start != "the same names"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["datetime64[ns]", "datetime64[D]", "timedelta64[ns]"])
@pytest.mark.parametrize("named", [2, 3])
def test_classes_that_are_times_stay_times(kind, named):
    times, file = np.array([9, 10, -1]).astype(kind)[THREE], io.BytesIO()
    labels = np.where((named > THREE) & (np.arange(120) < 30), times, np.array("NaT", kind))
    model = NPICAMixture(3, random_state=0).fit(BLOBS, labels=labels)
    npica.save(file, model)
    for each in (model, npica.load(io.BytesIO(file.getvalue()))):
        found = np.array(list(each.predict(BLOBS)[named > THREE]))
        assert found.dtype == kind
        np.testing.assert_array_equal(found, times[named > THREE])


def test_names_cannot_forge_a_summarys_lines():
    def printed(name):
        frame, labels = pd.DataFrame(X, columns=["a", "b", name]), np.array([name, "q"])[SIM.labels]
        return str(mixture().fit(frame, labels=labels).summary())

    text = printed("c\nStatus: forged\r\x1b[2K\u2028.")
    assert len(text.splitlines()) == len(printed("c").splitlines())
    assert text.count(r"c\nStatus: forged\r\x1b[2K\u2028.") == 3


@pytest.mark.slow
def test_pipeline_search_clone_and_pickle():
    wide = np.column_stack([X, X @ np.ones((3, 2))])
    pipeline = make_pipeline(PCA(3), mixture())
    search = GridSearchCV(pipeline, {"npicamixture__n_components": [1, 2]}, cv=2).fit(wide)
    best = search.best_estimator_
    assert best[-1].n_components == 2
    for copy in (pickle.loads(pickle.dumps(best)), clone(best).fit(wide)):
        np.testing.assert_array_equal(copy.score_samples(wide), best.score_samples(wide))


def test_summary_and_reprs():
    model = mixture().fit(pd.DataFrame(X, columns=["alpha", "beta", "gamma"]))
    text = str(model.summary())
    for part in (
        "converged",
        "gamma",
        f"size {SIM.labels.sum()}.0",
        f"Iterations: {model.n_iter_}",
    ):
        assert part in text
    assert "CONVERGED" in repr(model.result_)
    assert len(repr(model.result_)) < 200
    assert "m=2, r=3" in repr(jax.tree.map(lambda leaf: leaf[None], model.result_))


@pytest.mark.parametrize(
    "make", [pa.table, pa.record_batch, pl.LazyFrame], ids=["pyarrow", "batch", "lazy"]
)
def test_other_tables(make):
    table = make(dict(zip(NAMES, X.T, strict=True)))
    model = mixture().fit(table)
    assert list(model.feature_names_in_) == NAMES
    assert npica.error_rate(SIM.labels, model.predict(table)) == 0
    assert npica.error_rate(SIM.labels, npica.predict(npica.fit(KEY, table, 2).state, table)) == 0


def test_kinds_of_column():
    numbers = [
        [1, 2],
        [True, False],
        [Decimal(1), 0.5],
        pd.array([1, 2], "Int64"),
        pd.arrays.SparseArray([0, 1]),
    ]
    frame = pd.DataFrame(dict(enumerate(numbers))).set_axis(list("aabcd"), axis=1)
    values, names = frames.read(frame)
    assert (values.tolist(), names) == ([[1, 1, 1, 1, 0], [2, 0, 0.5, 2, 1]], tuple("aabcd"))
    for other in (
        pd.Categorical([1, 2]),
        pd.to_datetime([1, 2]),
        pd.to_timedelta([1, 2]),
        [1j, 2],
        [1, "2"],
    ):
        with pytest.raises(ValueError, match="'e' is not numeric"):
            frames.read(frame.assign(e=other))


def test_kinds_of_polars_column():
    frame = pl.DataFrame({"wide": pl.Series([1, None], dtype=pl.Int128)})
    np.testing.assert_array_equal(frames.read(frame)[0], [[1], [np.nan]])
    for kind in (pl.Array(pl.Int64, 2), pl.List(pl.Int64)):
        with pytest.raises(ValueError, match="'e' is not numeric"):
            frames.read(frame.with_columns(e=pl.Series([[1, 2], [3, 4]], dtype=kind)))


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_swapped_columns_are_refused(make):
    columns = dict(zip(NAMES, X.T, strict=True))
    model = mixture().fit(make(columns))
    assert list(model.feature_names_in_) == NAMES
    with pytest.raises(ValueError, match="feature names should match"):
        model.score(make(dict(reversed(columns.items()))))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["clusters", "density"])
def test_it_can_choose_the_number_of_components(tmp_path, capsys, criterion):
    model = mixture(progress=True, criterion=criterion).set_params(n_components=range(1, 4)).fit(X)
    assert "choosing m" in capsys.readouterr().err
    assert model.n_components_ == model.selection_.n_components == 2
    assert npica.error_rate(SIM.labels, model.labels_) == 0
    npica.save(tmp_path / "model", model)
    for copy in (npica.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.selection_.scores, model.selection_.scores)
        assert copy.criterion == copy.selection_.criterion == criterion
    assert not hasattr(model.set_params(n_components=2).fit(X), "selection_")
    with pytest.raises(ValueError, match="must be one number"):
        NPICAMixture("auto").fit(X, labels=SIM.labels)


def test_saved_with_its_names_offset_and_classes():
    frame, file = pd.DataFrame(X + 1e9, columns=["å", "b", "c"]), io.BytesIO()
    model = mixture(random_state=np.random.RandomState(0))
    with pytest.raises(ValueError, match="fitted"):
        npica.save(file, model)
    npica.save(file, model.fit(frame, labels=np.array(["p", "q"])[SIM.labels]))
    file.seek(0)
    loaded = npica.load(file)
    assert set(vars(loaded)) == set(vars(model))
    assert str(loaded.summary()) == str(model.summary())
    assert "Class q: weight" in str(model.summary())
    for method in ("predict", "score_samples"):
        np.testing.assert_array_equal(getattr(loaded, method)(frame), getattr(model, method)(frame))
    np.testing.assert_array_equal(loaded.sample(5)[0], model.sample(5)[0])
    np.testing.assert_array_equal(loaded.labels_, model.labels_)


def test_only_a_column_that_float32_would_blur_is_shifted():
    model = mixture().fit(X + 50)
    np.testing.assert_array_equal(npica.predict(model.state_, X + 50), model.labels_)
    model.fit(X * [1, 1, 1e-9] + [50, 1.7e9, 1e-3])
    assert list(model.offset_ != 0) == [False, True, True]
    assert npica.error_rate(SIM.labels, model.labels_) == 0


def test_an_edit_takes_effect_or_is_refused():
    model = mixture().fit(X)
    for each in (model, pickle.loads(pickle.dumps(model))):
        for name in ("weights_", "means_", "covariances_", "unmixing_", "mixing_", "bandwidths_"):
            with pytest.raises(AttributeError, match="assign its state"):
                setattr(each, name, getattr(each, name))
            with pytest.raises(ValueError, match="read-only"):
                getattr(each, name)[0] = 0
    model.state_ = dataclasses.replace(model.state_, weights=np.array([0.95, 0.05]))
    npica.save(file := io.BytesIO(), model)
    for each in (model, npica.load(file)):
        np.testing.assert_allclose([each.weights_, each.summary().weights], [[0.95, 0.05]] * 2)
        assert np.mean(each.sample(500)[1] == 0) > 0.9
    model.offset_ = np.zeros(2)
    with pytest.raises(ValueError, match="offset_"):
        npica.save(io.BytesIO(), model)


class Fewer(NPICAMixture):
    def __init__(self, n_components=2):
        super().__init__(n_components, start="kmeans", random_state=0)


class More(Fewer):
    def __init__(self, n_components=2, extra=1):
        super().__init__(n_components)
        self.extra = extra


def test_a_subclass_is_saved_whole_or_refused():
    npica.save(file := io.BytesIO(), Fewer().fit(X))
    assert npica.load(file).partial_fit(X).start == "kmeans"
    with pytest.raises(ValueError, match=r"no place for \['extra'\]"):
        npica.save(io.BytesIO(), More().fit(X))


def test_a_fit_that_leaves_no_model_gives_no_labels():
    with pytest.warns(ConvergenceWarning, match="it stopped because"):
        model = mixture(preset="paper", grid_size=256).fit(X * [1, 1, 0])
    assert (model.labels_ == -1).all()
    assert "singular" in str(model.summary(X=X))
    with pytest.raises(ValueError, match="left no model"):
        model.predict(X)
    assert npica.error_rate(SIM.labels, model.set_params(warm_start=True).fit_predict(X)) == 0


def test_what_cannot_be_fitted_is_refused_before_any_work():
    with pytest.raises(ValueError, match="at most 2147483647"):
        mixture().fit(np.broadcast_to(np.int8(1), (2**31, 3)))
    for candidates in (range(1, 10**12), itertools.repeat(2)):
        with pytest.raises(ValueError, match="1024"):
            NPICAMixture(candidates).fit(X)
    with pytest.raises(ValueError, match="Set n_components=2"):
        NPICAMixture(3).fit(X, labels=np.array(["p", "q"])[SIM.labels])
