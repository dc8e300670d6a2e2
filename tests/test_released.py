"""What users of earlier releases rely on: their programs, their files and their results."""

import dataclasses
import inspect
import json
import pickle

import numpy as np
import pandas as pd
import pytest

import npica_jax as npica
from npica_jax import distributed, estimator, plot

from . import recorded
from .common import DATA, PRESETS

RELEASED = DATA / "released"
with np.load(RELEASED / "outputs.npz") as archive:
    OUTPUTS = dict(archive)
X = OUTPUTS["X"]
SIGNATURES = json.loads((RELEASED / "signatures.json").read_text())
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
    now, then = parameters(name), SIGNATURES[name]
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


@pytest.mark.parametrize("preset", ["default", "smoothed"])
def test_a_saved_model_predicts_the_same_and_goes_on(preset):
    state = npica.load(RELEASED / f"{preset}.npz")
    assert npica.summary(state).preset == preset
    posterior = OUTPUTS[f"{preset}.posterior"]
    np.testing.assert_allclose(npica.predict_proba(state, X), posterior, atol=2e-5)
    np.testing.assert_allclose(
        npica.log_density(state, X), OUTPUTS[f"{preset}.log_density"], atol=1e-4
    )
    result = npica.run(state, X)
    assert result.status <= npica.Status.MAX_ITER
    assert result.n_iter > 0
    assert npica.check_descent(npica.step(state, X), X, 5).holds
    assert np.mean(npica.predict(result.state, X) == posterior.argmax(1)) > 0.97


def test_a_pickled_estimator_predicts_the_same_and_goes_on():
    model = pickle.loads((RELEASED / "estimator.pickle").read_bytes())
    frame, posterior = pd.DataFrame(X + 100, columns=list("abc")), OUTPUTS["estimator.posterior"]
    for copy in (model, pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(copy.predict_proba(frame), posterior, atol=2e-5)
        np.testing.assert_allclose(
            copy.score_samples(frame), OUTPUTS["estimator.log_density"], atol=1e-4
        )
    assert "converged" in str(model.summary())
    model.set_params(warm_start=True).fit(frame)
    assert np.mean(model.predict(frame) == posterior.argmax(1)) > 0.97


@pytest.mark.parametrize("preset", PRESETS)
def test_results_are_as_recorded(x64, preset):
    with np.load(recorded.FILE) as expected:
        for name, value in recorded.outputs(preset).items():
            np.testing.assert_allclose(value, expected[name], rtol=0, atol=1e-9, err_msg=name)
