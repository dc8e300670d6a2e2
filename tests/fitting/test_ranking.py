import dataclasses
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import npica_jax as npica
from npica_jax.fitting import initial
from npica_jax.fitting.fit import restart
from npica_jax.inputs import validation
from npica_jax.state import Status

from ..common import KEY, SIM, pick

FLAT = np.random.default_rng(0).normal(size=SIM.X.shape).astype("f4")
CONFIG = npica.Config.paper(grid_size=256, max_iter=10, ica_max_iter=5)


@pytest.fixture(scope="module")
def runs():
    return [npica.fit(key, FLAT, 2, CONFIG) for key in jax.random.split(KEY, 4)]


def stacked(runs):
    return jax.tree.map(lambda *each: jnp.stack(each), *runs)


@pytest.mark.parametrize(
    "scores,statuses,winner",
    [
        ([1, 3, 2, 0], [0, 1, 0, 0], 1),
        ([9, 1, 8, 2], [4, 0, 3, 1], 3),
        ([np.nan, -np.inf, -5, np.nan], [0, 0, 0, 0], 2),
        ([1, 2, 2 + 1e-5, 2], [0, 0, 0, 0], 1),
        ([1, 2, -np.inf, 0], [4, 3, 5, 4], 1),
    ],
    ids=["highest", "failures", "not finite", "a tie", "all failed"],
)
def test_best(runs, scores, statuses, winner):
    marks = {"score": jnp.array(scores, "f4"), "status": jnp.array(statuses, "i4")}
    batch = dataclasses.replace(stacked(runs), **marks)
    for found in (npica.best(batch), jax.jit(npica.best)(batch)):
        chex.assert_trees_all_equal(found, pick(batch, winner))


def test_fit_is_the_best_of_its_runs_and_remembers_how_far_they_agree():
    rows = validation.rows_to_fit(FLAT, 2, CONFIG, None, None)[0].rows
    stats = initial.described(rows, CONFIG)
    starts = [restart(rows, stats, KEY, i, CONFIG, 2, 2, run_on=False) for i in range(4)]
    runs = [npica.run(start.state, FLAT) for start in starts]
    result, labels = (
        npica.fit(KEY, FLAT, 2, CONFIG, n_restarts=4),
        [npica.predict(run.state, FLAT) for run in runs],
    )
    assert len({float(run.score) for run in runs}) > 1
    rand = np.mean([adjusted_rand_score(*pair) for pair in itertools.combinations(labels, 2)])
    assert rand < 0.9
    best = npica.best(runs)
    state = dataclasses.replace(best.state, solver=best.state.solver._replace(agreement=rand))
    chex.assert_trees_all_close(result, dataclasses.replace(best, state=state), atol=1e-6, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_agreement_is_the_adjusted_rand_index(runs, weighted):
    counts = np.arange(300) % 3 if weighted else np.ones(300, int)
    labels = [np.repeat(npica.predict(run.state, FLAT), counts) for run in runs]
    expected = np.array([[adjusted_rand_score(a, b) for a in labels] for b in labels])
    assert expected.min() < 0.5
    weights = counts if weighted else None
    np.testing.assert_allclose(npica.agreement(runs, FLAT, weights), expected, atol=1e-5)
    found = jax.jit(npica.agreement)(stacked(runs), FLAT, weights)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_agreement_on_many_rows_and_on_bad_ones(runs):
    many = np.tile(FLAT, (40, 1))
    labels = [npica.predict(run.state, many) for run in runs[:2]]
    found = npica.agreement(runs[:2], many)[0, 1]
    np.testing.assert_allclose(found, adjusted_rand_score(*labels), atol=1e-5)
    assert np.isnan(jax.jit(npica.agreement)(stacked(runs), FLAT * np.inf)).all()
    with pytest.raises(ValueError, match="columns"):
        npica.agreement(runs, FLAT[:, :2])


def test_what_is_no_batch_is_refused(runs):
    other = npica.fit(KEY, FLAT, 2)
    assert other.status <= Status.MAX_ITER
    for bad, message in [
        (runs[0], "leading axis"),
        (stacked([stacked(runs)] * 2), "leading axis"),
        (stacked(runs).state, "got State"),
        ([], "got list"),
        ([runs[0], other], "share their settings"),
    ]:
        with pytest.raises(ValueError, match=message):
            npica.best(bad)
