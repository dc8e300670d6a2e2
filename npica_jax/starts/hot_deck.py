"""Gaps filled with other rows' values, which keeps each column's distribution and nothing more.

That is all that the survey of columns and their power transforms need.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..e_step.hashing import mixed, scrambled
from ..runtime.rows import Rows

_DONORS = 1024  # values of each column, evenly spread by weight


def filled(rows: Rows) -> Rows:
    if not rows.gaps:
        return rows
    X, gaps = rows.X.T, jnp.isnan(rows.X.T)
    quantiles = (jnp.arange(_DONORS, dtype=X.dtype) + 0.5) / _DONORS

    def donors(column: Float[Array, " n"], mass: Float[Array, " n"]) -> Float[Array, " q"]:
        return rows.with_values(column[:, None]).pick(mass, quantiles)[:, 0]

    pools = jax.vmap(donors)(X, jnp.where(gaps, 0, rows.weights[None]))
    choices = mixed(scrambled(X)[None] + np.arange(len(X), dtype=np.uint32)[:, None]) % _DONORS
    filled = jnp.where(gaps, jnp.take_along_axis(pools, choices.astype(jnp.int32), 1), X)
    return Rows(filled.T, rows.weights, rows.mesh, rows.axis, labels=rows.labels)
