"""The parts of the default's start, against SciPy, scikit-learn and closed forms."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from npica_jax.default import partitions, penalty, search, student
from npica_jax.missing import filling
from npica_jax.runtime.rows import Rows

from ..common import near


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rows(X):
    return Rows(jnp.asarray(X), jnp.ones(len(X)))


def test_agreement_and_votes(rng):
    labels = rng.integers(3, size=20000)
    others = np.stack([(labels + 1) % 3, np.where(rng.random(20000) < 0.3, 0, labels)])

    @jax.jit
    def compare(labels, others):
        tables = partitions.crossed(rows(labels[:, None].astype("f4")), labels[None], others, 3)
        voters = partitions.Voters(others, tables[0], jnp.array([1.0, 0]))
        return partitions.adjusted_rand(tables)[0], partitions.vote(voters)

    rand, votes = compare(labels, others)
    np.testing.assert_allclose(rand, [adjusted_rand_score(labels, o) for o in others], atol=1e-5)
    np.testing.assert_allclose(votes.T, np.eye(3)[labels], atol=1e-6)


def test_the_power_transform_suits_each_column_and_knows_its_jacobian(rng):
    z = rng.normal(size=2000)
    X = stats.zscore(np.column_stack([-np.exp(z), rng.uniform(size=2000)]))
    found, jacobian = jax.jit(partitions.power_transform)(rows(X), jnp.zeros(2))
    assert np.corrcoef(found[:, 0], z)[0, 1] > 0.995
    np.testing.assert_allclose(abs(found[:, 1]), abs(X[:, 1]), atol=1e-6)
    order = X[:, 0].argsort()
    slopes = np.gradient(np.asarray(found, float)[order[::5], 0], X[order[::5], 0])
    assert jacobian.sum() == near(np.log(abs(slopes)).mean(), abs=0.02)


def em(X, start, passes, *families, variances=0):
    """One mixture for each (freedom, pooling, diagonal)."""
    r, family = X.shape[1], student.Family(*map(jnp.array, zip(*families, strict=True)))
    starts = jnp.stack([jnp.asarray(start)] * len(families))
    given = starts, family, jnp.zeros(X.T.shape) + variances, jnp.ones(r, bool), jnp.int32(passes)
    return jax.jit(student.fit)(rows(X), *given)


def test_em_finds_a_students_t_in_the_mixture_that_has_its_tails():
    truth = stats.multivariate_t([1, -2], [[2, 1], [1, 1]], df=8)
    X = truth.rvs(4000, random_state=0)
    found = em(X, np.ones((1, 4000)), 50, (8.0, 0.0, False), (50.0, 0.0, False)).likelihood
    assert 0 < found[0] - truth.logpdf(X).mean() < 3e-3
    assert found[1] < truth.logpdf(X).mean()


def test_wide_data_take_another_path_to_the_same_fit(rng, monkeypatch):
    X, start = rng.normal(size=(300, 5)), rng.dirichlet([0.3, 0.3], 300).T
    variances = jnp.asarray(X.T > 1, "f4")
    narrow = em(X, start, 3, (8.0, 0.0, False), (50.0, 0.6, False), variances=variances)
    monkeypatch.setattr(student, "NARROW", 2)
    monkeypatch.setattr(student, "fit", functools.partial(student.fit))  # to be traced anew
    wide = em(X, start, 3, (8.0, 0.0, False), (50.0, 0.6, False), variances=variances)
    chex.assert_trees_all_close(narrow, wide, rtol=1e-3, atol=1e-5)


def test_round_components_share_one_diagonal_covariance(rng):
    labels = np.arange(4000) % 2
    X = rng.normal(size=(4000, 2)) @ [[1, 0.5], [0, 2]] * (1 + labels[:, None])
    X += 99 * (labels[:, None] - 0.5)
    found = em(X, np.eye(2)[labels].T, 5, (1e3, 1.0, True))
    centred = X - np.array([X[labels == j].mean(0) for j in (0, 1)])[labels]
    expected = stats.norm.logpdf(centred, scale=centred.std(0)).sum(1).mean() - np.log(2)
    assert found.likelihood[0] == near(expected, abs=5e-3)


def test_a_swap_gives_an_indistinct_component_the_cluster_that_is_missing(rng):
    truth, data = np.arange(300) // 100, rows(np.zeros((300, 1)))
    p = np.array([[0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0]], "f4")[truth].T  # one is unused
    others = jnp.asarray(np.stack([np.minimum(truth, 1), truth]))

    @jax.jit
    @jax.numpy_dtype_promotion("standard")  # as in the library's own programs
    def swaps(p, uniform):
        tables = partitions.crossed(data, p.argmax(0)[None], others, 4)[0]
        voters = partitions.Voters(others, tables, jnp.ones(2))
        given = jnp.zeros(1), jnp.int32(3), voters, uniform, jnp.bool_(False)
        return search._proposals(data, p, jnp.ones_like(p), *given)[0]

    stay, *found = swaps(p, rng.uniform(0.01, 0.99, (8, 4, 3)).astype("f4"))
    np.testing.assert_array_equal(stay, p)
    assert [adjusted_rand_score(truth, each.argmax(0)) for each in found] == [1] * 7
    assert not np.array(found)[:, 3].any()


@pytest.mark.parametrize("hidden", [0.1, 0.5])
def test_a_missing_value_takes_a_near_rows_value(rng, hidden):
    X = rng.normal(size=(500, 1)) + 0.1 * rng.normal(size=(500, 3))
    absent = (rng.random(X.shape) < hidden) & [True, False, False]
    filled, errors = jax.jit(filling.from_neighbours)(rows(np.where(absent, 9, X)), absent)
    np.testing.assert_allclose(filled.X[~absent], X[~absent], rtol=1e-6)
    assert np.std(filled.X[absent] - X[absent].astype("f4")) < 0.25
    np.testing.assert_allclose(errors, absent.mean(0) ** 2, atol=1e-6)


def test_only_a_plain_cut_shows_a_swallowed_cluster():
    half, noise = np.arange(400) % 2, np.random.default_rng(0).normal(size=(400, 2))
    p, swallowed = np.eye(2, dtype="f4")[np.arange(400) // 200].T, jax.jit(search.swallowed)

    def found(column, error=0.0):
        X = np.column_stack([noise[:, 0], np.where(p[1], column, noise[:, 1])])
        return swallowed(rows(X), p, jnp.array([0, error]))[0]

    np.testing.assert_array_equal(found(noise[:, 1] + 8 * half), p[1] * half)
    assert not found(noise[:, 1] + 4 * half).any()
    assert not found(half, error=12**-0.5).any()  # a binary column
    assert not found(noise[:, 1] + 999 * (np.arange(400) > 396)).any()  # three outliers


def test_the_weight_of_a_shared_covariance_is_akaikes(rng):
    groups = [stats.zscore(rng.normal(size=(n, 2))) * s for n, s in [(60, 1), (40, 1.3)]]
    own = np.array([np.cov(g.T, bias=True) for g in groups])
    shared = 0.6 * own[0] + 0.4 * own[1]
    fits = [
        sum(
            stats.multivariate_normal(cov=c).logpdf(g).sum()
            for g, c in zip(groups, cs, strict=True)
        )
        for cs in ([shared] * 2, own)
    ]
    sharing, active = jax.jit(penalty._sharing), np.ones(2, bool)
    chance, found = sharing(own, np.array([60.0, 40]), active)
    assert chance == near(special.softmax(np.array(fits) - [3, 6])[0], abs=1e-4)
    np.testing.assert_allclose(found, shared, rtol=1e-5)
    assert sharing(own, np.array([60.0, 0]), active)[0] == 0
