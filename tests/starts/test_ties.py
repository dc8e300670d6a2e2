"""The errors that tied values imply, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from npica_jax.runtime.rows import Rows
from npica_jax.starts import ties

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


@pytest.mark.parametrize("kind", COLUMNS)
def test_steps_and_point_masses(kind):
    x, step, share = COLUMNS[kind]
    rows = Rows(jnp.asarray(x[:, None]), jnp.ones(len(x)))
    rounding, mass = jax.jit(ties.errors)(rows, jnp.ones(1))
    np.testing.assert_allclose(rounding, step / 12**0.5, atol=1e-4)
    np.testing.assert_allclose(mass, 0.8 * share, rtol=0.03, atol=1e-3)


def test_a_tally_has_the_errors_of_its_rows():
    x = np.log1p(np.where(RARE, 0, COUNTS))
    values, counts = np.unique(x, return_counts=True)
    found = [
        jax.jit(ties.errors)(Rows(jnp.asarray(a[:, None]), jnp.asarray(w, "f4")), jnp.ones(1))
        for a, w in [(np.sort(x), np.ones(len(x))), (values, counts)]
    ]
    np.testing.assert_allclose(*found, rtol=1e-5)
