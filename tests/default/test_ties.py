"""The errors that tied values imply, against closed forms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npica_jax.default import errors
from npica_jax.runtime.rows import Rows

RNG = np.random.default_rng(0)
Z, HALVES = RNG.normal(size=5000), np.arange(5000) % 2
COUNTS, RARE = RNG.poisson(3, 5000), np.arange(5000) < 750
# Each column, its step, and the share of the rows in a point mass.
COLUMNS = {
    "continuous": (Z, 0, 0),
    "repeated rows": (np.repeat(Z[:250], 20), 0, 0),
    "rounded": ((4 * Z).round() / 4, 0.25, 0),
    "rounded clusters far apart": ((2 * Z).round() / 2 + 100 * HALVES, 0.5, 0),
    "binary": (3.0 * HALVES, 3, 0),
    "logged counts": (np.log1p(COUNTS), np.log(3) / 2, 0),
    "censored": (np.maximum(Z, 0), 0, np.mean(Z < 0)),
    "a code for no answer": (np.where(RARE, -99, (4 * Z).round() / 4), 0.25, 0.15),
    "constant": (0 * Z, 0, 1),
}


@jax.jit
def ties_of(rows, scale):
    return errors._ties(rows, errors.sketch(rows), scale)


@pytest.mark.parametrize("kind", COLUMNS)
def test_steps_and_point_masses(kind):
    x, step, share = COLUMNS[kind]
    rows = Rows(jnp.asarray(x[:, None]), jnp.ones(len(x)))
    rounding, _, shares = ties_of(rows, jnp.ones(1))
    np.testing.assert_allclose(rounding, step / 12**0.5, atol=1e-4)
    np.testing.assert_allclose(shares[:, 0], [share, 0, 0, 0], rtol=0.03, atol=1e-3)


def test_a_tally_has_the_errors_of_its_rows():
    x = np.log1p(np.where(RARE, 0, COUNTS))
    values, counts = np.unique(x, return_counts=True)
    found = [
        ties_of(Rows(jnp.asarray(a[:, None]), jnp.asarray(w, "f4")), jnp.ones(1))
        for a, w in [(np.sort(x), np.ones(len(x))), (values, counts)]
    ]
    chex.assert_trees_all_close(*found, rtol=1e-5)


def test_a_floor_and_a_ceiling_are_both_ties_of():
    rows = Rows(jnp.asarray(np.clip(Z, -1, 1.5)[:, None]), jnp.ones(len(Z)))
    _, values, shares = ties_of(rows, jnp.ones(1))
    np.testing.assert_array_equal(values[:2, 0], [-1, 1.5])
    np.testing.assert_allclose(shares[:, 0], [np.mean(Z < -1), np.mean(Z > 1.5), 0, 0], atol=1e-3)
