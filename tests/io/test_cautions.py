import dataclasses

import jax
import numpy as np
from scipy import stats

import npica_jax as npica
from npica_jax.densities import grid
from npica_jax.estimator import NPICAMixture
from npica_jax.fitting import diagnostics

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
    draws = npica.bootstrap(KEY, state, X, 4)
    assert draws.too_narrow
    assert "too narrow" in npica.summary(state, draws).cautions[-1]

    X = NOISE + np.outer(HALVES, [3.5, 0, 0])  # too little overlap to be called heavy
    state = npica.init_from(X, np.eye(2)[HALVES])
    only(state, "too narrow", npica.bootstrap(KEY, state, X, 4), besides="may be chance")

    state = npica.fit(KEY, SIM.X, 2).state
    draws = npica.bootstrap(KEY, state, SIM.X, 4)
    assert not draws.too_narrow
    assert npica.summary(state, draws).cautions == ()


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
    gap, state = 3.0, npica.fit(KEY, SIM.X, 2).state
    v = grid.nodes(state.config.grid_size)
    two = (stats.norm.pdf(v, -gap) + stats.norm.pdf(v, gap)) / 2
    shapes = np.log(np.array([two, stats.expon.pdf(v), stats.t.pdf(v, 3)]) + 1e-30)
    state = dataclasses.replace(
        state,
        densities=state.densities._replace(log_density=np.stack([shapes, shapes]).astype("f4")),
        columns=state.columns._replace(rounding=np.zeros(3, "f4")),
    )
    # Filled, it is flat between the peaks. Half of the mass lies there, on average half a nat down.
    expected = np.log(0.5 + gap * stats.norm.pdf(0)) - 0.25
    np.testing.assert_allclose(diagnostics.valleys(state)[0], [expected, 0, 0], atol=0.005)
