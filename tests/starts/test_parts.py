"""The parts of the default's start, against SciPy, scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats
from sklearn.metrics import adjusted_rand_score

from npica_jax.inputs import ties
from npica_jax.runtime.rows import Rows
from npica_jax.starts import consensus, skew, student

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


def test_errors_of_rounded_piled_and_continuous_columns():
    z = RNG.normal(size=5000)
    X = np.column_stack([(4 * z).round() / 4, np.maximum(z, 0), z])
    rounding, piles = jax.jit(ties.errors)(rows(X), jnp.asarray(X.std(0)))
    np.testing.assert_allclose(rounding, [0.25 / 12**0.5, 0, 0], atol=1e-4)
    np.testing.assert_allclose(piles[1:], [0.8 * np.mean(z < 0) * X[:, 1].std(), 0], atol=1e-3)
