import chex
import jax
import numpy as np
import pytest

import npica_jax as npica
from npica_jax.fitting import selection

from ..common import KEY, near

SIM = npica.simulate(0, 600, 3, 2, separation=8, sources=["exponential", "t3"])


def test_finds_the_true_size():
    found = npica.select_n_components(KEY, SIM.X, [3, 1, 2], n_folds=3, n_restarts=1)
    assert (found.n_components, found.candidates) == (2, (3, 1, 2))
    assert found.scores[1] < found.scores[2] < npica.log_density(found.result.state, SIM.X).mean()
    assert npica.error_rate(SIM.labels, npica.predict(found.result.state, SIM.X)) < 0.02


def test_unused_components_change_nothing():
    found = npica.select_n_components(KEY, SIM.X, [3, 2], n_folds=3, n_restarts=1).result
    alone = npica.fit(KEY, SIM.X, 2, n_restarts=1)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, alone)
    assert found.score == near(alone.score, abs=2e-3)


@pytest.mark.parametrize("advantage,expected", [(0, 1), (0.01, 1), (0.5, 2)])
def test_a_tie_goes_to_the_smaller(monkeypatch, advantage, expected):
    noise = np.resize([1.0, -1.0], 600)
    monkeypatch.setattr(selection, "fit_rows", lambda *given: npica.Result(given[3], 0, 0, 0, 0))
    monkeypatch.setattr(selection, "_without_unused", lambda result, m: result)
    monkeypatch.setattr(selection.advice, "on_bandwidth", lambda state: state)
    monkeypatch.setattr(
        selection.prediction, "row_log_densities", lambda _, m: (m - 1) * (advantage + noise)
    )
    assert npica.select_n_components(KEY, SIM.X, [2, 1]).n_components == expected


def test_a_candidate_that_fails_is_named_with_its_cause():
    X = SIM.X.copy()
    X[:10] = 50  # a component of these rows alone has no covariance
    with pytest.warns(
        UserWarning, match=r"with 3 components, in fold \d, a covariance went singular"
    ):
        found = npica.select_n_components(
            KEY, X, [1, 3], npica.Config.paper(grid_size=128), n_folds=2
        )
    assert (found.n_components, found.scores[1]) == (1, -np.inf)


def test_refusals():
    for candidates in ([], 3, [0, 1], [1.5]):
        with pytest.raises(ValueError, match="candidate"):
            npica.select_n_components(KEY, SIM.X, candidates)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda X: npica.select_n_components(KEY, X, [1]))(SIM.X)
