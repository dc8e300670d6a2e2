"""Separations between components, against closed forms and scikit-learn's discriminant."""

import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import npica_jax as npica
from npica_jax.inference import separation

from ..common import near

RNG = np.random.default_rng(0)
NOISE, HALVES = RNG.normal(size=(600, 3)), np.arange(600) % 2
CHANCE = 0.7 * (3 / 300) ** 0.5


def apart(X, labels):
    return separation.separations(npica.init_from(X, np.eye(2)[labels]))[0, 1] + CHANCE


@pytest.mark.parametrize("seed", range(3))
def test_a_separation_is_along_the_discriminant_in_any_units(seed):
    rng = np.random.default_rng(seed)
    X = (NOISE * (1 + HALVES[:, None]) + np.outer(HALVES, [9, 0, 0])) @ rng.normal(size=(3, 3))
    z = LinearDiscriminantAnalysis().fit_transform(X, HALVES).reshape(-1, 2)
    expected = np.ptp(z.mean(0)) / 2 * np.ptp(np.log(z.std(0))) / np.ptp(z.std(0))
    assert apart(X * [1e-4, 1, 1e4], HALVES) == near(expected, rel=0.05)


@pytest.mark.parametrize("fold", [4, 20, 400])
def test_log_normal_clusters_are_as_far_apart_as_their_logs(fold):
    logs = 0.4 * NOISE + np.outer(HALVES, [np.log(fold), 0, 0])
    assert apart(np.exp(logs), HALVES) == near(np.log(fold) / 0.8, rel=0.12)


@pytest.mark.parametrize("share", [0.1, 0.3])
def test_a_small_piece_of_a_flat_cluster_is_no_further_apart_for_being_narrow(share):
    X = np.column_stack([np.linspace(0, 1, 600), NOISE[:, 1:]])
    assert apart(X, 1 * (X[:, 0] > share)) < separation.ONE_CLUSTER


def test_the_halves_of_a_flat_cluster():
    X = np.column_stack([np.linspace(-1, 1, 600), NOISE[:, 1:]])
    assert apart(X, 1 * (X[:, 0] > 0)) == near(3**0.5, rel=0.07)


def test_neither_an_outlier_nor_a_redundant_column_hides_a_separation():
    X = NOISE + np.outer(HALVES, [8, 0, 0])
    X[0, 0] = -45
    assert apart(X, HALVES) > 3
    X[0, 0], X[:, 2] = 0, 7
    assert apart(X, HALVES) == near(4, rel=0.1)


@pytest.mark.slow
def test_groups_join_by_way_of_a_neighbour():
    labels = np.arange(600) % 4
    X = NOISE + np.outer(np.array([0, 30, 6, 3])[labels], [1, 0, 0])
    assert separation.groups(npica.init_from(X, np.eye(4)[labels]), 4).tolist() == [0, 1, 0, 0]
