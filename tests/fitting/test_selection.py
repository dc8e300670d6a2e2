import re

import chex
import jax
import numpy as np
import pytest
from scipy.special import entr

import npica_jax as npica
from npica_jax.fitting import selection
from npica_jax.fitting.candidates import EMPTIED

from ..common import KEY, near

SIM = npica.simulate(0, 600, 3, 2, separation=8, sources=["exponential", "t3"])


RNG = np.random.default_rng(0)
NOISE, SHEAR = RNG.normal(size=(600, 3)), np.eye(3) + 0.5 * np.eye(3, k=1)
HALVES = np.arange(600) % 2
COUNTED = {
    "two round ones": (NOISE + np.outer(np.arange(600) % 2, [10, 0, 0]), 2),
    "three in a row": (NOISE + np.outer(np.arange(600) % 3, [8, 0, 0]), 3),
    "four on a square": (NOISE + RNG.integers(2, size=(600, 3)) * [9, 9, 0], 4),
    "a rare one": (NOISE + np.outer(np.arange(600) < 25, [7, 7, 7]), 2),
    "round": (NOISE, 1),
    "skewed": (RNG.exponential(size=(600, 3)) @ SHEAR, 1),
    "flat": (RNG.random((600, 3)) @ SHEAR, 1),
    "heavy-tailed": (RNG.standard_t(3, (600, 3)) @ SHEAR, 1),
    "rounded": (np.round(2 * NOISE), 1),
    "two rounded": (np.round(2 * NOISE + np.outer(np.arange(600) % 2, [18, 0, 0])), 2),
    "counts": (RNG.poisson(3, (600, 3)), 1),
    "logged counts": (np.log1p(RNG.poisson([1, 3, 6], (600, 3))), 1),
    "a scale of five": (np.round(3 + NOISE @ SHEAR).clip(1, 5), 1),
    "two on a scale of seven": (np.round(1.5 + NOISE / 2 + 5 * HALVES[:, None]).clip(1, 7), 2),
    "one row in fifty": (NOISE + np.outer(np.arange(600) < 12, [8, 0, 0]), 2),
    "five rows": (NOISE + np.outer(np.arange(600) < 5, [0, 15, 0]), 2),
    "a stray row": (NOISE + np.outer(np.arange(600) < 1, [0, 12, 0]), 1),
    "few rows": (NOISE[:24] + 7 * np.eye(3)[np.arange(24) % 3], 3),
}


@pytest.mark.parametrize("case", COUNTED)
def test_counts_clusters_as_a_person_would(case):
    X, right = COUNTED[case]
    weights = np.arange(600) < len(X)  # so that all share a program
    X = np.resize(X, (600, 3))
    found = npica.select_n_components(KEY, X, range(1, 6), sample_weight=weights)
    assert (found.n_components, found.criterion) == (right, "clusters")
    assert found.scores.argmax() == right - 1
    assert len(found.result.state.weights) == right


def test_modes_are_counted_where_the_likelihood_is_the_same():
    X, config = COUNTED["two round ones"][0], npica.Config.paper(grid_size=128)
    assert npica.select_n_components(KEY, X, [1, 3, 2], config).n_components == 2


@pytest.mark.parametrize("config", [npica.Config(), npica.Config.smoothed(grid_size=128)])
def test_the_cluster_score_is_as_documented(config):
    X, weights = NOISE + np.outer(np.arange(600) % 2, [4, 0, 0]), 1 + np.arange(600) // 300
    found = npica.select_n_components(KEY, X, [2], config, sample_weight=weights)
    entropy = entr(np.asarray(npica.predict_proba(found.result.state, X))).sum(1)
    charge = 2 * np.average(entropy, weights=weights) + 2 * (9 + 6 * 4) / 900
    assert found.scores[0] == near(found.result.score - charge, abs=1e-5)


@pytest.mark.filterwarnings("ignore:The largest candidate")
def test_standard_errors_count_a_weight_as_repeats():
    X, config = SIM.X[:300], npica.Config.paper(grid_size=128)
    weighted = npica.select_n_components(KEY, X, [1, 2], config, sample_weight=np.full(300, 2))
    repeated = npica.select_n_components(KEY, np.repeat(X, 2, 0), [1, 2], config)
    np.testing.assert_allclose(weighted.standard_errors, repeated.standard_errors, rtol=0.05)


def test_density_finds_the_true_size():
    found = npica.select_n_components(KEY, SIM.X, [4, 1, 2], criterion="density", n_folds=3)
    assert (found.n_components, found.candidates, found.criterion) == (2, (4, 1, 2), "density")
    assert found.scores[1] < found.scores[2] < npica.log_density(found.result.state, SIM.X).mean()
    assert npica.error_rate(SIM.labels, npica.predict(found.result.state, SIM.X)) < 0.02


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


@pytest.mark.parametrize("criterion,where", [("clusters", ""), ("density", r"in fold \d, ")])
def test_a_candidate_that_fails_is_named_with_its_cause(criterion, where):
    X, config = SIM.X.copy(), npica.Config.paper(grid_size=128)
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
