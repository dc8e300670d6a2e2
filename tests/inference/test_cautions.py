import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica
from npica_jax.algorithm import grid
from npica_jax.estimator import NPICAMixture
from npica_jax.inference import separation
from npica_jax.inference.selection import ClusterSelection

from ..common import KEY, SIM, near

NOISE, HALVES = np.random.default_rng(0).normal(size=(600, 3)), np.arange(600) % 2


def only(fit, words, *draws, besides="never"):
    (line,) = (c for c in npica.summary(fit, *draws).cautions if besides not in c)
    assert words in line
    printed = str(npica.summary(fit, *draws))
    assert f"Caution: {line}" in " ".join(printed.split())
    assert max(map(len, printed.splitlines())) <= 100
    return line


def test_a_run_that_did_not_converge_or_failed():
    result = npica.fit(KEY, SIM.X, 2)
    for status, words in [("MAX_ITER", "did not converge"), ("SINGULAR", "failed")]:
        only(dataclasses.replace(result, status=jax.numpy.int32(npica.Status[status])), words)


def test_overlap_and_the_intervals_that_it_narrows():
    X = NOISE + np.outer(HALVES, [2, 0, 0])
    state = npica.init_from(X, np.eye(2)[HALVES])
    share = int(only(state, "overlap heavily", besides="may be chance").split("%")[0].split()[-1])
    assert share == near(100 * stats.norm.cdf(-1), abs=4)
    draws = npica.bootstrap(KEY, state, X, 4, afresh=False)
    assert draws.too_narrow
    assert "too narrow" in npica.summary(state, draws).cautions[-1]

    X = NOISE + np.outer(HALVES, [3.5, 0, 0])  # too little overlap to be called heavy
    state = npica.init_from(X, np.eye(2)[HALVES])
    only(
        state,
        "too narrow",
        npica.bootstrap(KEY, state, X, 4, afresh=False),
        besides="may be chance",
    )

    state = npica.fit(KEY, SIM.X, 2).state
    draws = npica.bootstrap(KEY, state, SIM.X, 4)
    assert not draws.too_narrow
    assert npica.summary(state, draws).cautions == ()


@pytest.mark.slow
def test_too_few_rows_under_the_classes_name():
    rare = np.arange(600) < 12
    model = NPICAMixture(2, random_state=0)
    model.fit(NOISE + 20 * rare[:, None], labels=np.where(rare, "rare", "usual"))
    (line,) = model.summary().cautions
    assert "Too few rows for the columns in class rare:" in line


def test_separate_modes():
    thirds = np.arange(600) % 3
    X = NOISE + np.array([[0, 0, 0], [40, 0, 0], [40, 8, 0]])[thirds]
    only(npica.init_from(X, np.eye(2)[np.minimum(thirds, 1)]), "separate modes in component 1,")


def test_valleys_match_the_closed_form():
    apart, state = 3.0, npica.fit(KEY, SIM.X, 2).state
    v = grid.nodes(state.config.grid_size)
    two = (stats.norm.pdf(v, -apart) + stats.norm.pdf(v, apart)) / 2
    shapes = np.log(np.array([two, stats.expon.pdf(v), stats.t.pdf(v, 3)]) + 1e-30)
    state = dataclasses.replace(
        state,
        densities=state.densities._replace(log_density=np.stack([shapes, shapes]).astype("f4")),
        columns=state.columns._replace(rounding=np.zeros(3, "f4")),
    )
    # Filled, it is flat between the peaks. Half of the mass lies there, on average half a nat down.
    expected = np.log(0.5 + apart * stats.norm.pdf(0)) - 0.25
    np.testing.assert_allclose(separation.valleys(state)[0], [expected, 0, 0], atol=0.005)


@pytest.mark.slow
def test_intervals_are_too_narrow_if_the_clusters_may_be_chance_or_restarts_disagree():
    X = np.random.default_rng(0).random((600, 3))  # the halves of one flat cluster hardly overlap
    halves = 1 * (X[:, 0] > 0.5)
    X[:, 0] += 0.04 * halves
    state = npica.init_from(X, np.eye(2)[halves])
    only(state, "may be chance")
    assert np.asarray(npica.predict_proba(state, X)).min(1).mean() < 0.01  # so overlap is no cause
    assert npica.bootstrap(KEY, state, X, 4, afresh=False).too_narrow
    assert not npica.bootstrap(KEY, state, X, 4, afresh=False, labels=halves).too_narrow

    clear = npica.fit(KEY, SIM.X, 2).state
    doubted = dataclasses.replace(clear, solver=clear.solver._replace(agreement=np.float32(0.5)))
    assert npica.bootstrap(KEY, doubted, SIM.X, 4, afresh=False).too_narrow
    assert npica.summary(
        doubted, npica.bootstrap(KEY, clear, SIM.X, 4, afresh=False)
    ).intervals.too_narrow


@pytest.mark.slow
def test_advice_applies_to_the_fit_that_it_is_given_for():
    X = np.column_stack([NOISE[:30, :2], np.ones(30)])
    result = npica.fit(KEY, X, 2)
    free = " ".join(npica.summary(result).cautions)
    for words in ("select_n_components", "fewer components", "Set n_sources=2", "consensus"):
        assert words in free
    assert "lower n_sources" not in free

    scores, errors = np.array([-9, -1.1, -1.2, -np.inf]), np.array([1, 0, 0.1, np.nan])
    selection = ClusterSelection(2, (1, 2, 3, 4), scores, errors, result)
    chosen = " ".join(npica.summary(selection).cautions)
    assert "2 and 3 tied" in chosen
    assert "select_n_components" not in chosen
    assert "fewer components" not in chosen

    model = NPICAMixture(2, missing="marginalise", random_state=0).fit(X)
    own = " ".join(model.summary().cautions)
    assert 'n_components="auto"' in own
    assert "n_init" in own
    assert "n_sources" not in own  # which cannot be combined with missing values
    assert "n_init" not in str(model.set_params(n_init=2).fit(X).summary())
    model.selection_ = selection
    assert "auto" not in str(model.summary())
