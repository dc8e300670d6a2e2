"""What users of earlier releases rely on: their programs, their files and their results."""

import dataclasses
import inspect
import io
import json
import pickle
import re

import chex
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import npica_jax as npica
from npica_jax import distributed, estimator, plot
from npica_jax.inference.selection import Selection

from .. import recorded
from ..common import DATA, KEY, PRESETS, SIM, assert_within_rounding, near, python

RELEASED = DATA / "released"
RELEASES = sorted(folder.name for folder in RELEASED.iterdir())
SIGNATURES = {
    f"{release} {name}": listed
    for release in RELEASES
    for name, listed in json.loads((RELEASED / release / "signatures.json").read_text()).items()
}
# The default's path is not promised, so its record holds only to what a user could notice.
NOTICEABLE = dict(
    weights=1e-3,
    score=1e-3,
    bandwidths=1e-3,
    means=0.01,
    posterior=0.01,
    unmixing=0.02,
    log=0.05,
    n_iter=5,
)
CHOSEN = {"67ea1e3": 2, "1120255": 2, "2abca55": 3}  # the m that each stored selection chose
MODULES = {"npica": npica, "distributed": distributed, "estimator": estimator, "plot": plot}


def parameters(name):
    """[name, kind, default] for each public parameter of the callable with this dotted name."""
    module, *path = name.split(".")
    found = MODULES[module]
    for part in path:
        found = getattr(found, part)
    listed = inspect.signature(found).parameters.values()
    return [
        [p.name, p.kind.name, "Config" if p.default == npica.Config() else repr(p.default)]
        for p in listed
        if not p.name.startswith("_")
    ]


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures_only_gain_optional_parameters(name):
    now, then = parameters(name.split()[1]), SIGNATURES[name]
    assert [p for p in now if p in then] == then
    positional = [p for p in then if p[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert all(p[2] != repr(inspect.Parameter.empty) for p in now if p not in then)


def test_fields_and_codes():
    def names(kind):
        return [field.name for field in dataclasses.fields(kind)]

    assert names(npica.State)[:6] == [
        "config",
        "weights",
        "means",
        "unmixing",
        "bandwidths",
        "status",
    ]
    assert names(npica.Result) == ["state", "status", "n_iter", "history", "score"]
    assert {status.name: int(status) for status in npica.Status} == dict(
        CONVERGED=0, MAX_ITER=1, RUNNING=2, EMPTY_COMPONENT=3, SINGULAR=4, INVALID_INPUT=5
    )


@pytest.mark.parametrize(
    "preset,settings",
    [("default", ("entropy", 256, 2e-5, 1)), ("paper", ("fastica", 1024, 1e-6, 150)),
     ("smoothed", ("entropy", 1024, 1e-6, 2))],
)  # fmt: skip
def test_the_presets_settings(preset, settings):
    c = PRESETS[preset]()
    assert (c.ica, c.grid_size, c.tol, c.ica_max_iter) == settings
    assert (c.bandwidth, c.max_iter, c.ica_tol, c.missing, c.blocks) == (
        None,
        300,
        1e-6,
        "raise",
        None,
    )
    assert (c.nonlinearity, c.alpha, c.shrinkage) == ("tanh", 1, 1)
    assert (c.n_sources, c.density, c.start) == (None, None, None)
    assert hash(c) == hash(PRESETS[preset]())


def lacking(found, names):
    return [name for name in names.split() if not hasattr(found, name)]


def test_what_the_functions_return():
    result = npica.fit(KEY, SIM.X, 2)
    draws = npica.bootstrap(KEY, result.state, SIM.X, 4)
    for found, names in [
        (result.state, "weights means unmixing mixing bandwidths config status"),
        (draws, "weights means unmixing status n_failed source_stability interval too_narrow"),
        (
            npica.summary(result, draws),
            "weights sizes means covariances status n_iter score intervals cautions table "
            "explained_variance",
        ),
    ]:
        assert lacking(found, names) == []
    assert np.shape(draws.interval("means", level=0.8)) == (2, 2, 3)
    # These can be unpacked, so their fields stay as many, and in order.
    assert SIM._fields == ("X", "labels", "weights", "means", "mixing")
    descent = npica.check_descent(result.state, SIM.X, 5)
    assert descent._fields == ("objective", "max_increase", "holds", "status")
    assert npica.step_with_info(result.state, SIM.X)[1]._fields == ("objective", "accepted")
    assert Selection._fields == (
        "n_components",
        "candidates",
        "scores",
        "standard_errors",
        "result",
    )


@pytest.mark.parametrize("name", ["default", "subspace", "estimator_chosen"])
def test_a_file_keeps_the_arrays_that_the_manual_lists(name):
    npica.save(file := io.BytesIO(), npica.load(path := RELEASED / "2abca55" / f"{name}.npz"))
    with np.load(path) as then, np.load(io.BytesIO(file.getvalue())) as now:
        cells = "solver.point_masses.values"
        assert then[cells].all()  # though none is a point mass
        assert not now[cells].any()
        for entry in set(then) - {"header", "estimator", cells}:
            np.testing.assert_array_equal(now[entry], then[entry], entry, strict=True)


def stored(release, name):
    """The rows, and the posteriors and log densities that the release gave them."""
    with np.load(RELEASED / release / "outputs.npz") as outputs:
        return outputs["X"], outputs[f"{name}.posterior"], outputs[f"{name}.log_density"]


def files(*patterns):
    found = (path for pattern in patterns for path in RELEASED.glob(pattern))
    return sorted(path.relative_to(RELEASED).as_posix() for path in found)


def opened(path):
    return npica.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


def assert_predicts(state, X, posterior, logs):
    assert_within_rounding(npica.predict_proba(state, X), posterior, 160)
    assert_within_rounding(npica.log_density(state, X), logs, 48)


@pytest.mark.slow
@pytest.mark.parametrize("file", files("*/*.pickle"))
def test_a_pickle_opens_in_a_process_that_has_not_imported_the_package(file):
    code = f"""
import pickle, sys
assert "npica_jax" not in sys.modules
with open({str(RELEASED / file)!r}, "rb") as file:
    found = pickle.load(file)
print(pickle.dumps(found).hex())
"""
    there, here = pickle.loads(bytes.fromhex(python(code))), opened(RELEASED / file)
    assert type(there) is type(here)
    if isinstance(here, dict):
        assert [type(record) for record in there.values()] == list(map(type, here.values()))
        there, here = there["result"].state, here["result"].state
    chex.assert_trees_all_equal(*(getattr(model, "state_", model) for model in (there, here)))


MODELS = [
    file for file in files("*/*.npz", "*/*.pickle") if not re.search("estim|outputs|results", file)
]
PRESET_OF = {"smoothed": "smoothed", "blocks": "smoothed", "truth": "paper"}  # or else the default


@pytest.mark.parametrize("file", MODELS)
def test_a_stored_model_predicts_the_same(file):
    state = opened(path := RELEASED / file)
    assert npica.summary(state).preset == PRESET_OF.get(path.stem, "default")
    assert_predicts(state, *stored(path.parent.name, path.stem))


@pytest.mark.slow
@pytest.mark.parametrize("file", MODELS)
def test_a_stored_model_goes_on(file):
    state = opened(path := RELEASED / file)
    X, posterior, logs = stored(path.parent.name, path.stem)
    result = npica.run(state, X)
    assert result.status <= npica.Status.MAX_ITER
    assert result.n_iter > 0
    if path.stem == "truth":  # given by its parameters, and not fitted to these rows
        assert result.score > logs.mean() + 1
    else:
        assert npica.check_descent(npica.step(state, X), X, 5).holds
        assert np.mean(npica.predict(result.state, X) == posterior.argmax(1)) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("file", files("*/estimator*"))
def test_a_stored_estimator_predicts_the_same_and_goes_on(file):
    model = opened(path := RELEASED / file)
    X, posterior, logs = stored(path.parent.name, path.stem)
    frame = pd.DataFrame(X + 100, columns=list("abc"))
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_within_rounding(copy.predict_proba(frame), posterior, 160)
        assert_within_rounding(copy.score_samples(frame), logs, 48)
    attributes = """weights_ means_ covariances_ converged_ n_iter_ labels_ n_components_ unmixing_
        mixing_ bandwidths_ result_ state_ offset_ feature_names_in_"""
    assert lacking(model, attributes) == (["labels_"] if "6ae81b9" in file else [])  # it had none
    assert ("healthy" if "streamed" in file else "converged") in str(model.summary())
    assert clone(model).get_params() == model.get_params()
    if "chosen" in file:
        assert model.selection_.n_components == model.n_components_ == CHOSEN[path.parent.name]
        assert model.selection_.criterion == "clusters"
    if file.startswith("2abca55/estimator_chosen"):
        assert np.mean(model.consensus_.argmax(1) == posterior.argmax(1)) > 0.97
    labelled = path.stem == "estimator" and "6ae81b9" not in file
    names = np.array(["left", "right"] if labelled else range(posterior.shape[1]))
    np.testing.assert_array_equal(model.predict(frame), names[posterior.argmax(1)])
    seen = model.summary().sizes.sum()
    assert copy.partial_fit(frame).summary().sizes.sum() == near(seen + len(X), rel=1e-5)
    model.set_params(warm_start=True).fit(frame)
    for later in (copy, model):
        assert np.mean(later.predict(frame) == names[posterior.argmax(1)]) > 0.97


@pytest.mark.parametrize("release", CHOSEN)
def test_every_kind_of_pickled_record_opens_whole(release):
    records = pickle.loads((RELEASED / release / "results.pickle").read_bytes())
    X, posterior, logs = stored(release, "results")
    result, draws, selection = (records[name] for name in ("result", "draws", "selection"))
    assert_predicts(result.state, X, posterior, logs)
    assert_within_rounding(result.score, npica.log_density(result.state, X).mean(), 16)
    info = npica.step_with_info(result.state, X)[1]
    assert_within_rounding(records["info"].objective, info.objective, 16)
    again = npica.check_descent(result.state, X, 2)
    assert_within_rounding(records["descent"].objective, again.objective, 160)
    assert npica.summary(result, draws).intervals.n_replicates == len(draws.status)
    assert str(records["summary"]) == str(npica.summary(result))
    assert (selection.n_components, selection.criterion) == (CHOSEN[release], "clusters")
    assert selection.result.score == selection.result.history[-1] * -1
    assert npica.run(selection.result.state, X).status == npica.Status.CONVERGED
    assert records["simulation"]._fields == SIM._fields
    if release == "2abca55":
        assert records["config"] == npica.Config(bandwidth=0.3, tol=3e-5, start="kmeans")


def test_the_first_records_open():
    records = opened(DATA / "pickles" / "6ae81b9.pickle")
    for summary in (records["summary"], pickle.loads(pickle.dumps(records["summary"]))):
        assert "Mean (less and plus one standard deviation)" in str(summary)
        assert summary.table["sd"][0] == near(0.5749**0.5, abs=1e-3)  # as that release printed it
        assert summary.cautions == ()
    assert npica.predict(records["selection"].result.state, SIM.X).shape == (300,)
    assert records["descent"].objective.shape == (3,)


@pytest.mark.slow
def test_a_pickled_stream_keeps_its_rows_and_its_unit_of_weight():
    models = opened(DATA / "pickles" / "2abca55.pickle")
    assert models["opening"].partial_fit(SIM.X[60:120]).state_.n_rows == near(120)
    later = models["buffering"].partial_fit(SIM.X[230:240], sample_weight=np.full(10, 0.5))
    assert later.state_.n_rows == near(240, rel=1e-5)
    assert len(later._stream.buffer[0]) == 40


def test_new_pickles_name_no_inner_module():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(module)
            return super().find_class(module, name)

    records = [
        opened(RELEASED / "2abca55" / "results.pickle"),
        opened(DATA / "pickles/2abca55.pickle"),
    ]
    Noting(io.BytesIO(pickle.dumps(records))).load()
    assert {module for module in named if "npica" in module} == {"npica_jax", "npica_jax.estimator"}


@pytest.mark.parametrize("preset", PRESETS)
def test_results_are_as_recorded(x64, preset):
    with np.load(recorded.FILE) as expected:
        for name, value in recorded.outputs(preset).items():
            bound = NOTICEABLE[name.split(".")[-1]] if preset == "default" else 1e-9
            np.testing.assert_allclose(value, expected[name], rtol=0, atol=bound, err_msg=name)
