"""The parts of the default's start, against SciPy, scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

from npica_jax.ica import shrinkage
from npica_jax.runtime.rows import Rows
from npica_jax.starts import consensus, relocation, skew, student, ties

from ..common import near

RNG = np.random.default_rng(0)


def rows(X):
    return Rows(jnp.asarray(X), jnp.ones(len(X)))


def test_agreement_and_votes():
    labels = RNG.integers(3, size=20000)
    others = np.stack([(labels + 1) % 3, np.where(RNG.random(20000) < 0.3, 0, labels)])

    @jax.jit
    def compare(labels, others):
        tables = consensus.crossed(rows(labels[:, None].astype("f4")), labels, others, 3)
        return consensus.adjusted_rand(tables), consensus.vote(tables, others, jnp.array([1.0, 0]))

    rand, votes = compare(labels, others)
    np.testing.assert_allclose(rand, [adjusted_rand_score(labels, o) for o in others], atol=1e-3)
    np.testing.assert_allclose(votes.T, np.eye(3)[labels], atol=1e-6)


def test_straightening_suits_each_column_and_knows_its_jacobian():
    z = RNG.normal(size=2000)
    X = stats.zscore(np.column_stack([-np.exp(z), RNG.uniform(size=2000)]))
    found, jacobian = jax.jit(skew.straighten)(rows(X), jnp.zeros(2))
    assert np.corrcoef(found[:, 0], z)[0, 1] > 0.995
    np.testing.assert_allclose(abs(found[:, 1]), abs(X[:, 1]), atol=1e-6)
    order = X[:, 0].argsort()
    slopes = np.gradient(np.asarray(found, float)[order[::5], 0], X[order[::5], 0])
    assert jacobian.sum() == near(np.log(abs(slopes)).mean(), abs=0.02)


def test_em_finds_a_students_t():
    truth = stats.multivariate_t([1, -2], [[2, 1], [1, 1]], df=8)
    X = truth.rvs(4000, random_state=0)
    arguments = jnp.ones((1, 4000)), jnp.zeros(2), jnp.ones(2, bool), jnp.float32(8), jnp.int32(50)
    found = jax.jit(student.fit)(rows(X), *arguments)
    assert 0 < found.likelihood - truth.logpdf(X).mean() < 3e-3


def test_round_components_share_one_diagonal_covariance():
    labels = np.arange(4000) % 2
    X = (
        RNG.normal(size=(4000, 2)) @ [[1, 0.5], [0, 2]] * (1 + labels[:, None])
        + 99 * labels[:, None]
    )
    arguments = (
        jnp.zeros(2),
        jnp.ones(2, bool),
        jnp.float32(1e4),
        jnp.int32(5),
        None,
        jnp.bool_(True),
    )
    found = jax.jit(student.fit)(rows(X), jnp.eye(2)[labels].T, *arguments)
    centred = X - np.array([X[labels == j].mean(0) for j in (0, 1)])[labels]
    expected = stats.norm.logpdf(centred, scale=centred.std(0)).sum(1).mean() - np.log(2)
    assert found.likelihood == near(expected, abs=5e-3)


def test_a_swap_gives_an_indistinct_component_the_cluster_that_is_missing():
    truth = np.arange(300) // 100
    p = np.array([[0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 1, 0]], "f4")[truth].T  # the last is spare
    others = jnp.asarray(np.stack([np.minimum(truth, 1), truth]))
    swap = jax.jit(relocation.swap)
    for draws in RNG.uniform(0.01, 0.99, (10, 3)).astype("f4"):
        found = swap(rows(np.zeros((300, 1))), p, jnp.int32(3), others, jnp.ones(2), draws)
        assert adjusted_rand_score(truth, found.argmax(0)) == 1
        assert not found[3].any()


def test_only_a_plain_gap_shows_a_swallowed_cluster():
    half, noise = np.arange(400) % 2, np.random.default_rng(0).normal(size=(400, 2))
    p, swallowed = np.eye(2, dtype="f4")[np.arange(400) // 200].T, jax.jit(relocation.swallowed)

    def found(column, error=0.0):
        X = np.column_stack([noise[:, 0], np.where(p[1], column, noise[:, 1])])
        return swallowed(rows(X), p, jnp.array([0, error]))

    np.testing.assert_array_equal(found(noise[:, 1] + 8 * half), p[1] * half)
    assert not found(noise[:, 1] + 4 * half).any()
    assert not found(half, error=12**-0.5).any()  # a binary column
    assert not found(noise[:, 1] + 999 * (np.arange(400) > 396)).any()  # three outliers


def test_the_weight_of_a_shared_covariance_is_akaikes():
    groups = [stats.zscore(RNG.normal(size=(n, 2))) * s for n, s in [(60, 1), (40, 1.3)]]
    own = np.array([np.cov(g.T, bias=True) for g in groups])
    shared = 0.6 * own[0] + 0.4 * own[1]
    fits = [
        sum(
            stats.multivariate_normal(cov=c).logpdf(g).sum()
            for g, c in zip(groups, cs, strict=True)
        )
        for cs in ([shared] * 2, own)
    ]
    sharing, active = jax.jit(shrinkage.sharing), np.ones(2, bool)
    chance, found = sharing(own, np.array([60.0, 40]), active)
    assert chance == near(special.softmax(np.array(fits) - [3, 6])[0], abs=1e-4)
    np.testing.assert_allclose(found, shared, rtol=1e-5)
    assert sharing(own, np.array([60.0, 0]), active)[0] == 0


def test_errors_of_rounded_piled_and_continuous_columns():
    z = RNG.normal(size=5000)
    X = np.column_stack([(4 * z).round() / 4, np.maximum(z, 0), z])
    rounding, piles = jax.jit(ties.errors)(rows(X), jnp.asarray(X.std(0)))
    np.testing.assert_allclose(rounding, [0.25 / 12**0.5, 0, 0], atol=1e-4)
    np.testing.assert_allclose(piles[1:], [0.8 * np.mean(z < 0) * X[:, 1].std(), 0], atol=1e-3)
