import re

import chex
import jax
import numpy as np
import pytest
from scipy.special import entr

import npica_jax as npica
from npica_jax.inference import selection
from npica_jax.inference.selection import EMPTIED

from ..common import KEY, near

SIM = npica.simulate(0, 600, 3, 2, separation=8, sources=["exponential", "t3"])


NOISE = np.random.default_rng(0).normal(size=(600, 3))


@pytest.mark.slow
@pytest.mark.parametrize("config", [npica.Config(), npica.Config.smoothed(grid_size=256)])
def test_the_cluster_score_is_as_documented(config):
    X, weights = NOISE + np.outer(np.arange(600) % 2, [4, 0, 0]), 1 + np.arange(600) // 300
    found = npica.select_n_components(KEY, X, [2], config, sample_weight=weights)
    entropy = entr(np.asarray(npica.predict_proba(found.result.state, X))).sum(1)
    charge = 2 * np.average(entropy, weights=weights) + 2 * (9 + 6 * 4) / 900
    assert found.scores[0] == near(found.result.score - charge, abs=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The largest candidate")
def test_standard_errors_count_a_weight_as_repeats():
    X, config = SIM.X[:300], npica.Config.paper(grid_size=256)
    weighted = npica.select_n_components(KEY, X, [1, 2], config, sample_weight=np.full(300, 2))
    repeated = npica.select_n_components(KEY, np.repeat(X, 2, 0), [1, 2], config)
    np.testing.assert_allclose(weighted.standard_errors, repeated.standard_errors, rtol=0.05)


@pytest.mark.slow
def test_unused_components_change_nothing():
    found = npica.select_n_components(KEY, SIM.X, [4, 2], n_restarts=3).result
    alone = npica.fit(KEY, SIM.X, 2, n_restarts=3)
    chex.assert_trees_all_equal_shapes_and_dtypes(found, alone)
    assert found.score == near(alone.score, abs=2e-3)


@pytest.mark.parametrize("advantage,expected", [(0, 1), (0.01, 1), (0.5, 2)])
def test_a_tie_goes_to_the_smaller(advantage, expected):
    terms = np.stack([advantage + np.resize([1.0, -1.0], 768), np.zeros(768)])
    chosen, scores, errors = selection.choice(terms, np.ones(768), (2, 1), "density")
    assert chosen == expected
    np.testing.assert_allclose([scores[0], errors.max()], [advantage, 768**-0.5], atol=1e-12)


def test_the_largest_candidate_is_said_to_have_won():
    with pytest.warns(UserWarning, match="The largest candidate, 2, was chosen"):
        npica.select_n_components(KEY, SIM.X, [2, 1])


SINGULAR = "a covariance went singular"


@pytest.mark.parametrize(
    "failures,chosen,named",
    [
        ({4: SINGULAR}, 2, None),  # three had lost already
        ({3: EMPTIED, 4: EMPTIED, 5: EMPTIED}, 2, None),
        ({1: SINGULAR}, 3, None),
        ({3: SINGULAR, 5: SINGULAR}, 2, [3]),
        ({3: EMPTIED, 4: SINGULAR}, 2, [4]),
        ({1: SINGULAR, 2: EMPTIED}, 3, [1, 2]),
    ],
)
def test_only_failures_that_could_have_won_are_warned_of(failures, chosen, named, recwarn):
    selection.advise({m: failures.get(m, "") for m in range(1, 6)}, chosen)
    found = [list(map(int, re.findall(r"with (\d) comp", str(w.message)))) for w in recwarn]
    assert found == ([named] if named else [])


@pytest.mark.slow
@pytest.mark.parametrize("criterion,where", [("clusters", ""), ("density", r"in fold \d, ")])
def test_a_candidate_that_fails_is_named_with_its_cause(criterion, where):
    X, config = SIM.X.copy(), npica.Config.paper(grid_size=256)
    X[:10] = 50  # a component of these rows alone has no covariance
    with pytest.warns(UserWarning, match=f"with 3 components, {where}a covariance went singular"):
        found = npica.select_n_components(KEY, X, [1, 3], config, criterion=criterion, n_folds=2)
    assert (found.n_components, found.scores[1]) == (1, -np.inf)


def test_refusals():
    for candidates in ([], 3, [0, 1], [1.5]):
        with pytest.raises(ValueError, match="candidate"):
            npica.select_n_components(KEY, SIM.X, candidates)
    with pytest.raises(ValueError, match="criterion must be one of"):
        npica.select_n_components(KEY, SIM.X, [1], criterion="bic")
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda X: npica.select_n_components(KEY, X, [1]))(SIM.X)
