"""The first rotation, on sources whose entropies have local minima."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npica_jax as npica
from npica_jax.algorithm import entropy
from npica_jax.algorithm.e_step import Members
from npica_jax.runtime.rows import Rows
from npica_jax.state import Columns

from ..common import KEY

T = np.arange(2000)
WAVES = np.column_stack([np.sin(T / 11.7), np.sign(np.sin(T / 6.6 + 0.01))])
CONFIGS = [npica.Config(), pytest.param(npica.Config.smoothed(), marks=pytest.mark.slow)]


@jax.jit
@jax.numpy_dtype_promotion("standard")  # as in the library's own programs
def swept(X, weights, active):
    """The sweep's rotation of rows that are already centred and white."""
    given = dict(rows=Rows(X, weights), responsibilities=jnp.ones_like(weights), mass=weights.sum())
    given["columns"] = Columns(None, None, active)
    members = Members(**{**dict.fromkeys(Members._fields), **given})
    return entropy.sweep(members, jnp.zeros(len(active)), jnp.eye(len(active)))


def turned(degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return np.array([[cos, sin], [-sin, cos]])


@pytest.mark.parametrize("r", [2, 3, 4, 7, entropy._MOST_SWEPT])
def test_each_source_meets_every_other_once_and_one_at_a_time(r):
    schedule = entropy._schedule(r)
    pairs = sorted(tuple(sorted(pair)) for turn in schedule for pair in turn.T)
    assert pairs == list(itertools.combinations(range(r), 2))
    assert all(len(np.unique(turn)) == turn.size for turn in schedule)


@pytest.mark.parametrize("degrees", [0, 13, -31, 24])
def test_it_picks_the_angle_that_exact_kernel_sums_do(degrees):
    rng = np.random.default_rng(0)
    S = np.column_stack([rng.choice([-3, -1, 1, 3], 500), 3 * rng.exponential(size=500)])
    X, weights = stats.zscore(S + rng.normal(0, 0.3, S.shape)) @ turned(degrees), 1.0 + T[:500] % 3

    def entropy(angle):
        differences = (X[:, None] - X) @ turned(angle).T
        return -(weights @ np.log(weights @ stats.norm.pdf(differences, scale=0.25))).sum()

    best = min(np.arange(-45, 45, 11.25), key=entropy)
    assert abs(best - degrees) < 11.25 / 2
    np.testing.assert_allclose(swept(X, weights, np.ones(2, bool)), turned(best), atol=1e-6)


def test_neither_order_nor_a_wild_row_matters_and_an_inactive_source_stays():
    rng, active = np.random.default_rng(0), np.array([True, False, True])
    X = np.insert(stats.zscore(WAVES) @ turned(22.5), 1, WAVES[:, 1], 1)
    expected = np.eye(3)
    expected[::2, ::2] = turned(22.5)
    for rows in (X, rng.permutation(X), np.vstack([[1e30, 0, -1e20], X[1:]])):
        np.testing.assert_allclose(swept(rows, np.ones(2000), active), expected, atol=1e-6)


@pytest.mark.parametrize("config", CONFIGS, ids=["default", "smoothed"])
def test_a_sine_and_a_square_wave_are_separated_however_they_are_mixed(config):
    for rng in map(np.random.default_rng, range(100, 110)):
        mixing = rng.normal(size=(2, 2))
        X = (WAVES + rng.normal(0, 0.1, WAVES.shape)) @ mixing.T
        assert npica.amari_distance(npica.fit(KEY, X, 1, config).state.unmixing[0], mixing) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("config", CONFIGS, ids=["default", "smoothed"])
def test_so_they_are_in_each_of_three_clusters(config):
    for rng in map(np.random.default_rng, range(3)):
        mixings = [
            turned(rng.uniform(0, 180)) * [1, 2] @ turned(rng.uniform(0, 180)) for _ in "abc"
        ]
        noisy = WAVES + rng.normal(0, 0.1, (3, 2000, 2))
        X = np.vstack(
            [S @ A.T + 20 * j for j, (S, A) in enumerate(zip(noisy, mixings, strict=True))]
        )
        state = npica.fit(KEY, X, 3, config).state
        found = state.unmixing[state.means[:, 0].argsort()]
        assert max(map(npica.amari_distance, found, mixings)) < 0.03


@pytest.mark.slow
def test_four_binary_sources_which_the_sweep_alone_may_not_untangle():
    for rng in map(np.random.default_rng, range(20)):
        mixing = stats.ortho_group.rvs(4, random_state=rng)
        X = (rng.choice([-1, 1], (2000, 4)) + rng.normal(0, 0.1, (2000, 4))) @ mixing.T
        assert npica.amari_distance(npica.fit(KEY, X, 1).state.unmixing[0], mixing) < 0.02
