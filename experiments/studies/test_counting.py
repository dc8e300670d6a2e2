"""Choosing the number of clusters, and the caution that they may be chance."""

import io

import jax
import numpy as np
import pytest

import npica_jax as npica
from experiments import counting
from npica_jax.estimator import NPICAMixture
from tests.common import KEY
from tests.inference.test_cautions import only
from tests.inference.test_selection import SIM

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


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("shape", counting.SHAPES)
def test_one_cluster_cut_up_may_be_chance(shape, m):
    result = npica.fit(KEY, counting.one_cluster(m, 600, 3, shape).X, m)
    assert any("may be chance" in line for line in npica.summary(result).cautions)


def test_restarts_that_disagree():
    X = NOISE + 9 * np.random.default_rng(1).integers(2, size=(600, 3))  # eight corners
    runs = [npica.fit(key, X, 3) for key in jax.random.split(KEY, 6)]
    file = io.BytesIO()
    npica.save(file, npica.fit(KEY, X, 3, n_restarts=6).state)
    file.seek(0)
    for fit, disagree in [(runs, True), (npica.load(file), True), (runs[:1] * 6, False)]:
        assert ("restarts disagree" in str(npica.summary(fit))) == disagree
    assert npica.summary(runs).score == npica.best(runs).score


def test_modes_are_counted_where_the_likelihood_is_the_same():
    X, config = NOISE + np.outer(np.arange(600) % 2, [10, 0, 0]), npica.Config.paper(grid_size=256)
    assert npica.select_n_components(KEY, X, [1, 3, 2], config).n_components == 2


def test_density_finds_the_true_size():
    found = npica.select_n_components(KEY, SIM.X, [4, 1, 2], criterion="density", n_folds=3)
    assert (found.n_components, found.candidates, found.criterion) == (2, (4, 1, 2), "density")
    assert found.scores[1] < found.scores[2] < npica.log_density(found.result.state, SIM.X).mean()
    assert npica.error_rate(SIM.labels, npica.predict(found.result.state, SIM.X)) < 0.02


@pytest.mark.parametrize("seed", range(6))
def test_none_on_clean_data(seed):
    X = npica.simulate(seed, 600, 3, 2, separation=8).X
    result = npica.fit(KEY, np.round(X) if seed == 5 else X, 2, n_restarts=2)
    assert npica.summary(result).cautions == ()
    assert "Caution" not in str(npica.summary(result))


def test_known_classes_are_no_chance():
    model = NPICAMixture(2, random_state=0).fit(NOISE + HALVES[:, None], labels=HALVES)
    only(model.result_, "may be chance", besides="overlap heavily")
    assert not any("may be chance" in line for line in model.summary().cautions)
